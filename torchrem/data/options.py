"""Check the arguments of `read_events`."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any
from zoneinfo import available_timezones

from torchrem.errors import DataError, option, suggest

TABLES = ("events", "actors", "dyads", "sequences", "contexts", "gaps")
LIMITS = {"bytes": 500_000_000, "cells": 100_000_000, "columns": 10_000, "actors": 1_000_000}
_CHOICES: dict[str, tuple[str | None, ...]] = {
    "ties": ("simultaneous", "ordered"),
    "several_receivers": (None, "split", "broadcast", "set", "none"),
    "missing": ("error", "drop", "mean"),
    "decimal": (None, ".", ","),
    "rollover": (None, "midnight", "12h", "none"),
}
DROPS = ("self", "incomplete", "duplicate")
RISK_SETS = ("full", "observed", "two_mode")
SPEECH = "text"  # the mark that holds what was said in a turn


@dataclass
class ReadOptions:
    """Hold every keyword of `read_events`, which documents them. Any may come from YAML."""

    actors: Any = None
    dyads: Any = None
    sequences: Any = None
    contexts: Any = None
    gaps: Any = None
    columns: Any = None
    ignore: Any = None
    levels: Any = None
    broadcast: Any = None
    several_receivers: str | None = None
    start: Any = None
    end: Any = None
    history: Any = 0
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    rollover: str | None = None
    drop: Any = None
    ties: str = "simultaneous"
    directed: bool = True
    typed: bool = False
    self_events: bool = False
    durations: bool = False
    scored: Any = None
    risk_set: Any = "full"
    waves: Any = None
    symmetric: Any = False
    missing: str = "error"
    decimal: str | None = None
    encoding: str | None = None
    limits: Any = None
    marks: Any = None
    embed: Any = None
    turns: bool = False
    bounds: dict[str, int] = field(init=False)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for name in ("directed", "typed", "self_events", "durations", "turns"):
            if not isinstance(getattr(self, name), bool):
                raise DataError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        for name in ("time_unit", "time_format", "time_zone", "encoding"):
            if not isinstance(getattr(self, name), str | None):
                raise DataError(f"{name} must be text, not {getattr(self, name)!r}.")
        self.columns = _mapping("columns", self.columns, '{"sender": "send_col"}')
        self.ignore = _names("ignore", self.ignore)
        given = _mapping("levels", self.levels, '{"race": ["white", "black"]}')
        self.levels = {
            name: [] if isinstance(order, str) and order == "sorted" else _names("levels", order)
            for name, order in given.items()
        }
        if not isinstance(self.symmetric, bool):
            self.symmetric = _names("symmetric", self.symmetric)
        if not isinstance(self.waves, bool | None):
            self.waves = _names("waves", self.waves)
        if self.scored is not None:
            self.scored = _names("scored", [self.scored] if _is_count(self.scored) else self.scored)
            if not self.scored:
                raise DataError("scored= names the types of event to model. Give at least one.")
        if isinstance(self.broadcast, bool) or not isinstance(
            self.broadcast, str | Integral | None
        ):
            raise DataError(
                f'broadcast is the label of a receiver, such as "all", not {self.broadcast!r}.'
            )
        if self.several_receivers == "broadcast" and self.broadcast is None:
            self.broadcast = "all"
        self._check_drop()
        if self.time_zone is not None:
            check_choice("time_zone", self.time_zone, sorted(available_timezones()))
        self._check_sets()
        for value in self.history.values() if isinstance(self.history, Mapping) else [self.history]:
            if not _is_count(value):
                raise DataError(f"history must be a number of events, 0 or more, not {value!r}.")
        self._check_risk_set()
        self._check_encoding()
        self._check_limits()
        self._check_marks()
        self._check_turns()

    def _check_turns(self) -> None:
        """Refuse what turns cannot have. Those with one time come in the order of their rows."""
        if not self.turns:
            return
        self.ties = "ordered"
        clashes = {
            "several_receivers=": self.several_receivers not in (None, "none"),
            "broadcast=": self.broadcast is not None,
            "directed=False": not self.directed,
            "durations=True": self.durations,
            "scored=": self.scored is not None,
            'risk_set="two_mode"': self.risk_rule == "two_mode",
            'drop=["self"]': "self" in self.drop,
        }
        if given := [option for option, clash in clashes.items() if clash]:
            raise DataError(
                "With turns=True, each event passes the floor from one speaker to the next at an "
                f"instant. That cannot be combined with {' or '.join(given)}. Leave that out."
            )

    def _check_marks(self) -> None:
        """Turn `marks` into a mapping from each name to its column or its array."""
        models = _mapping("embed", self.embed, '{"text": "sentence-transformers/all-MiniLM-L6-v2"}')
        if not all(isinstance(model, str | os.PathLike) and model for model in models.values()):
            raise DataError("embed= gives each mark the name of a model, or the folder of one.")
        self.embed = {name: os.fspath(model) for name, model in models.items()}
        items = [] if self.marks is None else self.marks
        items = items if isinstance(items, Sequence) and not isinstance(items, str) else [items]
        self.marks = {}
        for item in items:
            if not isinstance(item, str | Mapping):
                raise DataError('marks is a list of columns, or arrays by name: {"text": vectors}.')
            self.marks |= {item: item} if isinstance(item, str) else _mapping("marks", item, "")
        self.marks |= {name: name for name in self.embed if name not in self.marks}

    def _check_drop(self) -> None:
        self.drop = _names("drop", self.drop)
        for kind in self.drop:
            check_choice("drop", kind, DROPS)
        if "self" in self.drop and self.self_events:
            raise DataError('drop=["self"] removes what self_events=True allows. Keep one of them.')

    def _check_sets(self) -> None:
        if self.several_receivers != "set" or (self.directed and not self.durations):
            return
        if not self.directed:
            clash = "directed=False, since undirected events have no sender who could choose a set"
        else:
            clash = (
                "durations=True, since the starts of events with durations are modelled pair by "
                "pair, and no likelihood gives the rate at which a set is chosen"
            )
        raise DataError(
            f'several_receivers="set" cannot be combined with {clash}. Leave that option out, or '
            'give several_receivers="split" for an event to each receiver.'
        )

    def _check_risk_set(self) -> None:
        if self.risk_set is None:
            self.risk_set = "full"
        word = self.risk_set
        named = isinstance(word, str) and word.replace("-", "_").isidentifier()
        if named and word not in RISK_SETS and not os.path.exists(word):
            raise DataError(
                f"Unknown risk_set={word!r}. {suggest(word, RISK_SETS)} It may also be a table "
                "of the allowed pairs."
            )

    def _check_encoding(self) -> None:
        try:
            if self.encoding is not None:
                "".encode(codecs.lookup(self.encoding).name)
        except (LookupError, ValueError):
            raise DataError(
                f'Unknown encoding={self.encoding!r}. Give one such as "cp1252" or "shift_jis".'
            ) from None

    def _check_limits(self) -> None:
        self.bounds = LIMITS | _mapping("limits", self.limits, '{"bytes": 2e9}')
        for name, value in self.bounds.items():
            if name not in LIMITS:
                raise DataError(f"Unknown limit {name!r}. {suggest(name, LIMITS)}")
            if not (_is_count(value) or (isinstance(value, float) and value >= 0)):
                raise DataError(f"The limit on {name} must be a number, not {value!r}.")

    @property
    def risk_rule(self) -> str:
        """Return how the risk set is given: one of `RISK_SETS`, or "table"."""
        named = isinstance(self.risk_set, str) and self.risk_set in RISK_SETS
        return self.risk_set if named else "table"

    def levels_of(self, kind: str, name: str) -> list[str] | None:
        """Return the levels given for a column, [] for "sorted", or None if it is not named."""
        return self.levels.get(f"{kind}.{name}", self.levels.get(name))

    def with_columns(self, kind: str, headers: Mapping[str, object]) -> str:
        """Write the option `columns` as it was given, with these headers added for one table."""
        given = {k: dict(x) if isinstance(x, Mapping) else x for k, x in self.columns.items()}
        own = {kind: {**given.get(kind, {}), **headers}}
        return option("columns", given | (dict(headers) if kind == "events" else own))

    def limit(self, name: str, amount: int, what: str) -> None:
        """Refuse `what` if `amount` is past the limit called `name`."""
        if amount > self.bounds[name]:
            raise DataError(
                f"{what} has more than {self.bounds[name]:,.0f} {name}, which is the limit. If "
                f'that is meant, raise it with limits={{"{name}": ...}}.'
            )


def check_choice(name: str, value: object, choices: Sequence[str | None]) -> None:
    """Refuse a value of the option `name` that is not among its `choices`."""
    if not isinstance(value, str | None) or value not in choices:
        raise DataError(f"Unknown {name}={value!r}. {suggest(value, filter(None, choices))}")


def _is_count(value: Any) -> bool:
    return not isinstance(value, bool) and hasattr(value, "__index__") and value >= 0


def _mapping(name: str, value: Any, example: str) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise DataError(f"{name} must be a mapping such as {example}, not {value!r}.")
    return {str(key): item for key, item in value.items()}


def _names(name: str, value: Any) -> list[str]:
    if value is None:
        return []
    if isinstance(value, str):
        return [value]
    if not isinstance(value, Iterable) or isinstance(value, Mapping):
        raise DataError(f"{name} needs a list of names, not {value!r}.")
    return [str(item) for item in value]
