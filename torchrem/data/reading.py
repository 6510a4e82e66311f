"""Hold how a fit's data were read, and bring other data into line with that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import clean
from torchrem.data.cells.values import yes_or_no
from torchrem.data.events import EventData
from torchrem.data.recasting import Column, columns_of, recoded, values_in, with_actors, with_levels
from torchrem.data.sequences import ABSENT, EventSequence, Floats, first_alike
from torchrem.errors import DataError, ModelError, listing, option, warn


class Reading:
    """Stand between a fitted model and any other data that it is given.

    What the data merely lack, such as a type, a level or the broadcast actor, is filled in from the
    fitted data. So a sequence that was read alone scores as it does when it is selected. What
    would give the effects another meaning is refused.

    Args:
        fitted: the data that the model was set up on.
        depends_on: tells whether the model's terms read the events' "times" or "weights".
    """

    def __init__(self, fitted: EventData, depends_on: Callable[[str], bool]) -> None:
        self.fitted, self._depends_on = fitted, depends_on
        self._latest: tuple[EventData, EventData] | None = None
        first = fitted.sequences[0]
        self.broadcast = first.actors[-1] if first.broadcast else None

    def options(self) -> dict[str, Any]:
        """Return the keywords of `read_events` that read other tables as the fitted ones were."""
        fitted = self.fitted
        names = ("ties", "directed", "typed", "self_events", "durations", "turns", "time_unit")
        # Vectors that were not embedded may have come from a file, which the user must name again.
        marks = [name for name, mark in fitted.marks.items() if mark.model or not mark.width]
        return {name: getattr(fitted, name) for name in names} | {
            "scored": list(fitted.scored_types) if fitted.unscored else None,
            "several_receivers": "set" if fitted.sets else None,
            "broadcast": self.broadcast,
            "marks": marks or None,
            "embed": {name: x.model for name, x in fitted.marks.items() if x.model} or None,
        }

    def conform(self, data: EventData) -> EventData:
        """Return the data as if they had been read along with the fitted ones."""
        if data is self.fitted:
            return data
        if self._latest is None or not any(data is known for known in self._latest):
            self._refuse_conflicts(data)
            self._latest = data, self._filled(data)
        if doubt := self._doubt_of_weights(data):
            warn(doubt, depth=3)
        return self._latest[1]

    def _refuse_conflicts(self, data: EventData) -> None:
        fitted = self.fitted
        scored = set(fitted.scored_types) & set(data.types) == set(data.scored_types)
        units = {data.time_unit, fitted.time_unit} - {None}
        differs = {
            name: getattr(data, name) != getattr(fitted, name)
            for name in ("directed", "typed", "durations", "turns")
        } | {
            "scored": bool(data.unscored or fitted.unscored) and not scored,
            "time_unit": len(units) > 1,
            "ties": (data.ties, fitted.ties) == ("ordered", "simultaneous")
            and _have_ties(data)
            and _have_ties(fitted),
            # Among turns, the option has decided already whether a speaker's rows were joined.
            "self_events": data.self_events != fitted.self_events
            and (data.turns or any((one.sender == one.receiver).any() for one in data)),
            "several_receivers": fitted.sets and not data.sets and _have_ties(data, True),
            "broadcast": self.broadcast is None and any(map(_has_broadcasts, data)),
        }
        if wrong := [name for name, conflict in differs.items() if conflict]:
            ours = " and ".join(f"{name}={self.options()[name]!r}" for name in wrong)
            raise ModelError(
                f"Read these data with {ours}, as the fitted data were. If they cannot be read "
                "so, they need a fit of their own."
            )
        if data.timed != fitted.timed and self._depends_on("times"):
            advice = (
                "The fitted events had times, and these have none. Give them a 'time' column."
                if fitted.timed
                else 'The fitted events had only an order. Read these with columns={"time": None}.'
            )
            raise ModelError(f"The model's terms depend on how long ago events were. {advice}")
        for name in data.marks.keys() & fitted.marks.keys():
            ours_, theirs = fitted.marks[name], data.marks[name]
            if (ours_.width or theirs.width) and not ours_.is_like(theirs):
                raise self._other_mark(name, data)

    def _other_mark(self, name: str, data: EventData) -> DataError:
        return DataError(
            f"The mark {name!r} holds {data.marks[name]} in these data, and held "
            f"{self.fitted.marks[name]} in the fitted ones. Read it as it was read for the fit."
        )

    def _doubt_of_weights(self, data: EventData) -> str | None:
        if "weights" in data.assumed and _are_weighted(self.fitted):
            advice = "have no weights, so each counts as 1. Give them a 'weight' column"
        elif "weights" in self.fitted.assumed and _are_weighted(data):
            advice = 'have weights. Leave those out with columns={"weight": None}'
        else:
            return None
        if not self._depends_on("weights"):
            return None
        return (
            f"Unlike the fitted events, these {advice}, or the model's counts are on another scale "
            "than its effects."
        )

    def _filled(self, data: EventData) -> EventData:
        fitted = self.fitted
        changes: dict[str, Any] = {"self_events": fitted.self_events}
        changes |= {"ties": "ordered"} if fitted.ties == "ordered" else {}
        sequences = tuple(self._with_covariates(self._with_cast(data, one)) for one in data)
        if any(new is not old for new, old in zip(sequences, data, strict=True)):
            changes["sequences"] = sequences
        if any(getattr(data, name) is not value for name, value in changes.items()):
            data = replace(data, **changes)
        ours = columns_of(fitted)
        for column, levels in columns_of(data).items():
            if column in ours and ours[column] != levels:
                data = self._with_fitted_levels(data, column, ours[column], levels)
        return data

    def _with_cast(self, data: EventData, one: EventSequence) -> EventSequence:
        """Give a sequence the fit's broadcast actor or none, and its two modes if it has those."""
        fitted, everyone = self.fitted, self.broadcast
        if everyone is None and one.broadcast:
            one = with_actors(one, one.people, False)
        elif everyone is not None and not one.broadcast:
            if everyone in one.actors and (one.sender == one.actors.index(everyone)).any():
                raise ModelError(
                    f"{everyone!r} sends in sequence {one.label!r}, but was the broadcast actor of "
                    "the fitted data. Give that sender another label."
                )
            one = with_actors(one, [*(x for x in one.actors if x != everyone), everyone], True)
            scored = one.take(data.scored(one))
            if not _has_broadcasts(scored) and not any(x.receives[-1] for x in fitted):
                one = replace(one, receives=np.append(one.receives[:-1], False))
        both = one.sends & one.receives
        if both.any() and not any((x.sends & x.receives).any() for x in fitted):
            one = self._in_two_modes(one)
        return one

    def _in_two_modes(self, one: EventSequence) -> EventSequence:
        senders = {x for own in self.fitted for x in np.array(own.actors, dtype=object)[own.sends]}
        known = {label for own in self.fitted for label in own.actors}
        index, named = np.arange(len(one.actors)), np.array([x in senders for x in one.actors])
        sent, received = np.isin(index, one.sender), np.isin(index, one.addressees()[1])
        idle = ~sent & ~received & (index < len(one.people))
        if (sent & received).any() or not known.issuperset(one.actors[k] for k in index[idle]):
            raise ModelError(
                "The fitted actors were each a sender or a receiver, and those of sequence "
                f'{one.label!r} can be both. Read these data with risk_set="two_mode".'
            )
        sends = sent | (idle & named)
        return replace(one, sends=sends, receives=~sends & one.receives)

    def _with_covariates(self, one: EventSequence) -> EventSequence:
        """Give a sequence's own covariates the fitted ones' kind, text or numbers."""
        ours, changed = self.fitted.sequences[0].covariates, dict[str, float | str]()
        for name, value in one.covariates.items():
            if isinstance(ours.get(name), str) and not isinstance(value, str):
                levels = tuple({str(x.covariates[name]) for x in self.fitted})
                changed[name] = _label(value, levels) or clean(value)
            elif isinstance(value, str) and isinstance(ours.get(name), float):
                answer = yes_or_no(pd.Series([value], dtype=object))
                changed[name] = value if answer is None else float(answer[0])
        return replace(one, covariates={**one.covariates, **changed}) if changed else one

    def _with_fitted_levels(
        self,
        data: EventData,
        column: Column,
        ours: tuple[str, ...] | None,
        theirs: tuple[str, ...] | None,
    ) -> EventData:
        """Give a column the fitted levels, and after them any others that it uses.

        A part of the data may show another kind than the whole: "1" and "2" without "other" are
        numbers, and "Y" without "N" is text. A column that is truly of another kind stays as it is,
        for the terms that need it to refuse.
        """
        table, name = column
        used = values_in(data, column)
        if table == "dyads" and theirs is not None:
            used = np.union1d(used, 0.0)  # which an absent pair has
        labels = [theirs[int(x)] if theirs else _label(x, ours or ()) for x in used.tolist()]
        levels, code = None, None
        if ours is None:
            code = yes_or_no(pd.Series([x if x != ABSENT else "no" for x in labels], dtype=object))
        elif None not in labels:
            if table == "dyads" and labels[:1] == [ABSENT] and ABSENT not in ours:
                labels[0] = ours[0]
            levels = tuple(dict.fromkeys([*ours, *map(str, labels)]))
            if table == "dyads" and theirs is not None and self._has_absent_pairs(data, name):
                levels = tuple(dict.fromkeys([str(labels[0]), *levels]))
            place = {level: k for k, level in enumerate(levels)}
            code = np.array([place[str(label)] for label in labels], dtype=np.float64)
        if code is None or np.isnan(code).any():
            if table == "marks":
                raise self._other_mark(name, data)
            return data

        def change(values: Floats) -> Floats:
            return code[used.searchsorted(values)]

        changes: dict[str, Any] = with_levels(data, column, levels)
        if table == "types":
            changes["unscored"] = self._unscored(data, levels or ())
        return replace(data, sequences=tuple(recoded(x, column, change) for x in data), **changes)

    @staticmethod
    def _has_absent_pairs(data: EventData, name: str) -> bool:
        """Tell whether a pair lacks a row, and so has whichever level comes first."""
        for one in data:
            own, n = one.dyads[name], len(one.people)
            if len(np.unique(own.unit[own.time <= one.start])) < n * (n - 1):
                return True
        return False

    def _unscored(self, data: EventData, types: tuple[str, ...]) -> int:
        """Count the types that are history only, and refuse a new one that would be predicted."""
        fitted, new = self.fitted, types[len(self.fitted.types) :]
        if fitted.unscored or data.unscored:
            return len(types) - len(fitted.scored_types)
        if fitted.typed and new:
            raise ModelError(
                f"The fitted events had no type {listing(new)}, so the model has no rate for it. "
                f"Keep it as history only with {option('scored', list(fitted.types))}."
            )
        return 0


def _label(number: float, levels: tuple[str, ...]) -> str | None:
    """Return the one of the `levels` that is read as this number when it stands alone, if any."""
    for level in levels:
        answer = yes_or_no(pd.Series([level], dtype=object))
        if clean(number) == level or (answer is not None and answer[0] == number):
            return level
    return None


def _have_ties(data: EventData, of_one_sender: bool = False) -> bool:
    for one in data:
        keys = (one.time, one.sender, one.type) if of_one_sender else (one.time,)
        if (first_alike(*keys) != np.arange(len(one))).any():
            return True
    return False


def _has_broadcasts(one: EventSequence) -> bool:
    return one.broadcast and bool((one.addressees()[1] == len(one.people)).any())


def _are_weighted(data: EventData) -> bool:
    return any((one.weight != 1).any() for one in data)
