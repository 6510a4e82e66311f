"""Give a sequence other actors, or its text columns other levels, and keep what it says."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchrem.data.sequences import Covariate, EventSequence, Floats, Ints, Sequences

Column = tuple[str, str]  # "types", "contexts", "actors", "dyads" or "marks", and any name


def with_actors(one: EventSequence, actors: Sequence[str], broadcast: bool) -> EventSequence:
    """Return the sequence among these actors, who must include all that have an event.

    A new actor is never there, unless it is the broadcast actor, who has no covariates.
    """
    place = {label: k for k, label in enumerate(actors)}
    moved = np.array([place.get(label, -1) for label in one.actors])
    person = np.where(moved < len(actors) - broadcast, moved, -1)

    def units(unit: Ints, index: Ints) -> Ints:
        sender, receiver = (index[end] for end in np.divmod(unit, len(one.actors)))
        return np.where((sender < 0) | (receiver < 0), -1, sender * len(actors) + receiver)

    def steps(covariate: Covariate, unit: Ints) -> Covariate:
        return Covariate(unit[unit >= 0], covariate.time[unit >= 0], covariate.value[unit >= 0])

    def each(values: np.ndarray, new: float, everyone: float) -> np.ndarray:
        found = np.full(len(actors), new, dtype=values.dtype)
        found[moved[moved >= 0]] = values[moved >= 0]
        if broadcast and not one.broadcast:
            found[-1] = everyone
        return found

    pairs = None if one.pairs is None else np.sort(units(one.pairs, moved))
    copies = one.copies
    if copies is not None:
        copies = np.unique(np.stack([copies[:, 0], moved[copies[:, 1]]], 1), axis=0)
    return replace(
        one,
        actors=tuple(actors),
        broadcast=broadcast,
        sender=moved[one.sender],
        receiver=moved[one.receiver],
        copies=copies,
        enter=each(one.enter, np.inf, -np.inf),
        exit=each(one.exit, -np.inf, np.inf),
        sends=each(one.sends, False, False),
        receives=each(one.receives, False, True),
        pairs=None if pairs is None else pairs[pairs >= 0],
        away=one.away and steps(one.away, person[one.away.unit]),
        barred=one.barred and steps(one.barred, units(one.barred.unit, moved)),
        attributes={name: steps(x, person[x.unit]) for name, x in one.attributes.items()},
        dyads={name: steps(x, units(x.unit, person)) for name, x in one.dyads.items()},
        floor=one.floor and replace(one.floor, opener=int(moved[one.floor.opener])),
    )


def columns_of(data: Sequences) -> dict[Column, tuple[str, ...] | None]:
    """Return the levels of every column that the data have, or None for one of numbers."""
    first = data.sequences[0]
    found: dict[Column, tuple[str, ...] | None] = {}
    found |= {("types", ""): data.types} if data.types else {}
    found |= {("contexts", ""): data.contexts} if data.contexts else {}
    found |= {("actors", name): data.attribute_levels.get(name) for name in first.attributes}
    found |= {("dyads", name): data.dyad_levels.get(name) for name in first.dyads}
    return found | {("marks", name): x.levels for name, x in data.marks.items() if not x.width}


def recoded(
    one: EventSequence, column: Column, change: Callable[[Floats], Floats]
) -> EventSequence:
    """Return the sequence with `change` applied to the stored values of a column."""
    table, name = column

    def steps(covariate: Covariate) -> Covariate:
        return replace(covariate, value=change(covariate.value))

    def marks(own: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {**own, name: change(own[name])}

    if table == "types":
        return replace(one, type=change(one.type.astype(np.float64)).astype(np.int64))
    if table == "contexts":
        return replace(one, context=one.context and steps(one.context))
    if table == "actors":
        return replace(one, attributes={**one.attributes, name: steps(one.attributes[name])})
    if table == "dyads":
        return replace(one, dyads={**one.dyads, name: steps(one.dyads[name])})
    floor = one.floor and replace(one.floor, marks=marks(one.floor.marks))
    return replace(one, marks=marks(one.marks), floor=floor)


def values_in(data: Sequences, column: Column) -> Floats:
    """Return the distinct values that a column stores, sorted. Those of text index its levels."""
    found = [np.zeros(0)]

    def look(values: Floats) -> Floats:
        found.append(np.unique(values))
        return values

    for one in data:
        recoded(one, column, look)
    return np.unique(np.concatenate(found))


def with_levels(
    data: Sequences, column: Column, levels: tuple[str, ...] | None
) -> dict[str, object]:
    """Return the fields of the data that give a column these levels, or make it numbers."""
    table, name = column
    if table in ("types", "contexts"):
        return {table: levels}
    if table == "marks":
        return {"marks": {**data.marks, name: data.marks[name]._replace(levels=levels)}}
    field = "attribute_levels" if table == "actors" else "dyad_levels"
    every = {**getattr(data, field), name: levels}
    return {field: {key: own for key, own in every.items() if own is not None}}
