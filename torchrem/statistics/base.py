"""Define the class that every statistic derives from."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchrem.data.events import EventData, EventSequence
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.history.roster import Roster
from torchrem.history.timeline import outset

# Reads something for each (step, sender, receiver).
Reader = Callable[[History, Tensor, Tensor, Tensor], Tensor]


class Change(NamedTuple):
    """Say which pairs can take a new value because of an event A→B, and when.

    Attributes:
        pairs: a sender and a receiver, each "A", "B" or "*" for anyone.
        lag: the change comes once the event's time stamp is this many back.
        window, clock: or else it comes when the event leaves this window.
        only: "first" or "broadcast", if only such events cause it.
        ongoing: whether it comes with the start and with the end of an event that lasts.
    """

    pairs: str
    lag: int = 1
    window: float | None = None
    clock: str = "interval"
    only: str | None = None
    ongoing: bool = False


class Walk(NamedTuple):
    """Express a term's effects as `basis` @ (their mean, and independent steps with one sd).

    Attributes:
        basis: (columns, columns).
        unitless: whether a step is a change of the log rate, and not of an effect.
    """

    basis: Tensor
    unitless: bool = False


class Statistic(nn.Module):
    """Define a term of a model: `features` reads the history, and `forward` makes the columns.

    A fixed statistic defines `features` alone. A learned one also has parameters, which only
    `forward` may use.

    Attributes:
        changes: a hint for speed. The pairs whose features an event A→B can change, such as
            "AB", "A* *B" or "" for none. None means any pair at any step.
        levels: names for the columns, if there are several.
        roles: the actors that the value depends on, of "sender" and "receiver".
        needs_direction: whether the term is meaningless for undirected events.
        random: whether the columns' effects are draws around zero with one sd.

    Examples:
        >>> class Busy(Statistic):
        ...     def features(self, history, step, sender, receiver):
        ...         return history.count(step, sender)
        >>> values(Busy())
        {'ab': 2.0, 'ac': 2.0, 'ba': 1.0, 'bc': 1.0}
    """

    changes: str | None = None
    levels: Sequence[str] | None = None
    roles: tuple[str, ...] = ("sender", "receiver")
    needs_direction: bool = False
    random: bool = False

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]
    formula_text: str | None = None  # set by the formula that made it
    _label: str | None = None
    _offset = False
    _common = False
    _alone = False

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Saved fits rebuild a statistic from its name and these arguments.
        statistic = super().__new__(cls)
        object.__setattr__(statistic, "_arguments", (args, kwargs))
        return statistic

    def setup(self, data: EventData) -> None:
        """Look at the data to be fitted, once: check its columns, fix levels, size the layers."""

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        """Read what each (step, sender, receiver) sees: three (rows,) -> (rows,) or (rows, n)."""
        raise NotImplementedError(f"{type(self).__name__} must define features().")

    def forward(self, features: Tensor) -> Tensor:
        """Turn features into columns, row by row: (rows, n) -> (rows,) or (rows, columns)."""
        return features

    @property
    def label(self) -> str:
        """Return the term's name in every output. Assign to it to choose another."""
        if self._label is not None:
            return self._label
        args, kwargs = self._arguments
        words = [*map(_word, args), *(f"{key}={_word(value)}" for key, value in kwargs.items())]
        name = type(self).__dict__.get("_name", type(self).__name__)
        return f"{name}({','.join(words)})"

    @label.setter
    def label(self, label: str) -> None:
        self._label = label

    def _hint(self) -> frozenset[Change] | None:
        """Return `changes` in full. New covariates, contexts or risk sets can change any pair."""
        if self.changes is None:
            return None
        patterns = self.changes.split() if isinstance(self.changes, str) else ["?"]
        if any(len(pairs) != 2 or set(pairs) - set("AB*") for pairs in patterns):
            raise ModelError(
                f"{self.label}: changes={self.changes!r} must be None or text such as 'AB' or "
                "'A* *B': a sender and a receiver, each A, B or *."
            )
        return frozenset(map(Change, patterns))

    def _windows(self) -> frozenset[float]:
        return frozenset()

    def _ages(self) -> tuple[str, float] | None:
        return None

    def _cuts(self, data: EventData, sequence: EventSequence, until: float) -> np.ndarray:
        return np.zeros(0)

    def _admit(self, data: EventData, actors: bool) -> None:
        pass

    def _walk(self) -> Walk | None:
        return None

    def _columns(self, features: Tensor) -> Tensor:
        return self(features)

    def _shortcut(self) -> Reader | None:
        return None

    def _readable(self, name: str, values: Tensor) -> tuple[str, Tensor]:
        return name, values


# A statistic's other hooks have private names, so that no user's class can override one by chance.


def hint_of(statistic: Statistic) -> frozenset[Change] | None:
    """Return where a statistic can change: None for anywhere, and empty if no event changes it."""
    return statistic._hint()


def windows_of(statistic: Statistic) -> frozenset[float]:
    """Return the windows whose ends are change points."""
    return statistic._windows()


def time_scales_of(statistics: Iterable[Statistic], clock: str) -> list[float]:
    """Return the time over which each term changes much, of those whose ages have this clock."""
    parts = (part for one in statistics for part in one.modules() if isinstance(part, Statistic))
    return [ages[1] for part in parts if (ages := part._ages()) and ages[0] == clock]


def cuts_of(
    statistic: Statistic, data: EventData, sequence: EventSequence, until: float
) -> np.ndarray:
    """Return the times at which it changes by the clock alone: all up to `until`, and the next."""
    return statistic._cuts(data, sequence, until)


def admit(statistic: Statistic, data: EventData, actors: bool) -> None:
    """Extend a statistic that is set up to new sequences and, with `actors`, to their actors."""
    statistic._admit(data, actors)


def walk_of(statistic: Statistic) -> Walk | None:
    """Return the random walk that a statistic's effects follow, if they do."""
    return statistic._walk()


def shortcut_of(statistic: Statistic) -> Reader | None:
    """Return a quicker way to a statistic's columns than through its features, if it has one."""
    return statistic._shortcut()


def readable(statistic: Statistic, name: str, values: Tensor) -> tuple[str, Tensor]:
    """Return the name and the values under which users read a weight. They rise with its own."""
    return statistic._readable(name, values)


def is_common(statistic: Statistic) -> bool:
    """Tell whether a statistic's effects are random, and the same in all sequences."""
    return statistic.random and statistic._common


def stands_alone(statistic: Statistic) -> bool:
    """Tell whether a statistic has a prior of its own, and so cannot be part of another term."""
    return statistic._alone


def is_offset(statistic: Statistic) -> bool:
    """Tell whether a statistic adds to the log rate with no effect to estimate."""
    return statistic._offset


def arguments_of(statistic: Statistic) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return what a statistic's constructor was given."""
    return statistic._arguments


def _word(value: object) -> str:
    if isinstance(value, Statistic):
        return value.label
    if isinstance(value, list | tuple):
        return "+".join(map(_word, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def read_features(
    statistic: Statistic, history: History, step: Tensor, sender: Tensor, receiver: Tensor
) -> Tensor:
    """Return a statistic's features as (rows, features), in their own dtype."""
    features = statistic.features(history, step, sender, receiver)
    return _matrix(features, len(step), f"{statistic.label}: features()")


def read_columns(statistic: Statistic, features: Tensor) -> Tensor:
    """Return a statistic's columns as (rows, columns)."""
    return _matrix(statistic._columns(features), len(features), f"{statistic.label}: forward()")


def _matrix(value: object, rows: int, source: str) -> Tensor:
    if not isinstance(value, Tensor) or value.ndim not in (1, 2) or len(value) != rows:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ModelError(f"{source} must return a tensor ({rows},) or ({rows}, n), not {found}.")
    return value[:, None] if value.ndim == 1 else value


def is_learned(statistic: nn.Module) -> bool:
    """Tell whether a statistic has parameters that are still to be trained."""
    return any(parameter.requires_grad for parameter in statistic.parameters())


def is_built_in(module: nn.Module) -> bool:
    """Tell whether a module has no part whose class is a user's."""
    return all(type(x).__module__.startswith(("torchrem.", "torch.")) for x in module.modules())


def has_weights(*modules: nn.Module) -> bool:
    """Tell whether any of these has parameters, trainable or frozen."""
    return any(True for module in modules for _ in module.parameters())


def probe(data: EventData) -> History:
    """Return a history that is just large enough for `measure`."""
    roster = Roster(replace(data, sequences=(data.sequences[0].head(0),)))
    return History(roster, outset(roster))


def measure(statistic: Statistic, history: History) -> tuple[int, list[str]]:
    """Return the number of features and the columns' labels, from one row."""
    zero = torch.zeros(1, dtype=torch.int64)
    other = zero + min(1, history.roster.n_actors - 1)
    features = read_features(statistic, history, zero, zero, other).double()
    with torch.no_grad():
        columns = read_columns(statistic, features).shape[1]
    if statistic.levels is None and columns == 1:
        return features.shape[1], [statistic.label]
    levels = range(columns) if statistic.levels is None else statistic.levels
    if len(levels) != columns:
        raise ModelError(f"{statistic.label} has {columns} columns but {len(levels)} levels.")
    return features.shape[1], [f"{statistic.label}[{level}]" for level in levels]
