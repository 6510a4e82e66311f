"""Keep what marks mean: in a written folder, and from the fitted data to others."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchrem.data.events import EventData
from torchrem.data.sequences import EventSequence
from torchrem.errors import DataError


def with_notes(data: EventData, notes: Mapping[str, Mapping[str, Any]]) -> EventData:
    """Add what no table says of the marks that it names: their `model`, and `past_only`."""
    marks = {name: mark._replace(**notes.get(name, {})) for name, mark in data.marks.items()}
    return replace(data, marks=marks)


def with_marks_of(fitted: EventData, data: EventData) -> EventData:
    """Give the marks' levels the fitted order, with new ones last. Refuse another kind of mark."""
    for name in (name for name in data.marks if name in fitted.marks):
        ours, theirs = fitted.marks[name], data.marks[name]
        if not ours.is_like(theirs):
            raise DataError(
                f"The mark {name!r} holds {theirs} in these data, and held {ours} in the fitted "
                "ones. Read it as it was read for the fit."
            )
        if ours.levels is None or theirs.levels is None or ours.levels == theirs.levels:
            continue
        place = {level: k for k, level in enumerate(dict.fromkeys(ours.levels + theirs.levels))}
        code = np.array([place[level] for level in theirs.levels], dtype=np.float64)
        sequences = tuple(_recoded(one, name, code) for one in data)
        marks = {**data.marks, name: theirs._replace(levels=tuple(place))}
        data = replace(data, sequences=sequences, marks=marks)
    return data


def _recoded(one: EventSequence, name: str, code: np.ndarray) -> EventSequence:
    """Give a mark's levels other indices, in the last turn too."""

    def recoded(marks: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {**marks, name: code[marks[name].astype(np.int64)]}

    floor = one.floor and replace(one.floor, marks=recoded(one.floor.marks))
    return replace(one, marks=recoded(one.marks), floor=floor)
