"""Read a table of pairs and times to be scored, and match it to some data."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchrem.data.cells.durations import unit_length
from torchrem.data.cells.headers import assign_roles
from torchrem.data.cells.labels import key, text_of, vocabulary
from torchrem.data.cells.table import Table
from torchrem.data.cells.times import NUMBERS, READINGS, read_times
from torchrem.data.events import EventData
from torchrem.data.files.sources import load
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, show
from torchrem.data.reader.members import filled
from torchrem.data.recasting import with_actors
from torchrem.data.sequences import EventSequence, Floats, Ints
from torchrem.errors import DataError, listing, suggest


class Queries(NamedTuple):
    """Hold the pairs to score as (rows,) arrays, and the `data`, extended to have all actors.

    `sender` and `receiver` index the actors of their own sequence in `data`.
    """

    data: EventData
    sequence: Ints
    time: Floats
    sender: Ints
    receiver: Ints
    kind: Ints


def read_queries(source: object, data: EventData) -> Queries:
    """Read `time`, `sender` and `receiver`, and `sequence` and `type` if the data need them."""
    report, options = Report(), ReadOptions()
    tables, several = load(source, "pairs", options, report)
    if several:
        raise DataError("The pairs to score must be one table, and not a folder.")
    table = assign_roles(tables[0], "dyads", options, report)
    for name, column in table.columns.items():
        if key(name) == "type":
            table.roles.setdefault("type", column)
    for role, needed in (("time", True), ("sequence", len(data) > 1), ("type", data.kinds > 1)):
        if needed and role not in table.roles:
            report.problem(f"{table.name} needs a {role!r} column.")
    if report.problems:
        raise DataError(report.summary())
    sequence = _places(table, "sequence", data.labels, report)
    kind = _places(table, "type", data.scored_types, report) if data.typed else 0 * sequence
    time, ends = (
        _times(table, data, report),
        [filled(table, r, report) for r in ("sender", "receiver")],
    )
    if report.problems:
        raise DataError(report.summary())

    actors, sequences = np.zeros((2, len(table)), dtype=np.int64), list(data)
    order = np.argsort(sequence, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(sequence[order])) + 1) if len(order) else ():
        used = [np.unique(end.codes[rows], return_inverse=True) for end in ends]
        labels = [
            [end.values[c] for c in codes] for end, (codes, _) in zip(ends, used, strict=True)
        ]
        one, place = _place_actors(sequences[sequence[rows[0]]], [*labels[0], *labels[1]])
        sequences[sequence[rows[0]]] = one
        for own, names, (_, inverse) in zip(actors, labels, used, strict=True):
            own[rows] = np.array([place[name] for name in names])[inverse]
    if any(new is not old for new, old in zip(sequences, data, strict=True)):
        data = replace(data, sequences=tuple(sequences))
    sender, receiver = actors if data.directed else np.sort(actors, 0)
    return Queries(data, sequence, time, sender, receiver, kind)


def _places(table: Table, role: str, known: tuple[str, ...], report: Report) -> Ints:
    if role not in table.roles:
        return np.zeros(len(table), dtype=np.int64)
    text = text_of(table.roles[role])
    place = text.positions({label: k for k, label in enumerate(known)})
    table.flag(
        report,
        place < 0,
        lambda row: f"the data have no {role} {show(text.at(row))}. {suggest(text.at(row), known)}",
        by=text.codes,
    )
    return place


def _times(table: Table, data: EventData, report: Report) -> Floats:
    """Return (rows,) the times on the data's scale. Numbers are taken to be on it already."""
    times = read_times(table, "time", ReadOptions(), report)
    table.flag(
        report, times.empty | np.isinf(times.values), "the time is missing or infinite. Fill it in."
    )
    if times.kind == NUMBERS:
        return times.values
    unit, zero = (
        unit_length(data.time_unit or ""),
        0.0 if times.kind == READINGS else data.time_zero,
    )
    if unit is None or zero is None:
        raise DataError(
            f"The times in {table.name} are {times.kind}, and the events' were not. Write them in "
            "the same way."
        )
    return (times.values - zero) / unit


def _place_actors(one: EventSequence, labels: list[str]) -> tuple[EventSequence, dict[str, int]]:
    """Add the labels that the sequence lacks, as actors with no past, and index every label."""
    place = {label: k for k, label in enumerate(one.actors)}
    if all(label in place for label in labels):
        return one, place
    code = vocabulary([*one.actors, *labels], one.actors)[1]
    known = {code[label] for label in one.actors}
    new = list({code[x]: x for x in labels if code[x] not in known}.values())
    if new and one.attributes:
        raise DataError(
            f"Sequence {one.label!r} has no actor {listing(new)}, and so no attributes for them. "
            "Add them to the actors table, or correct the labels."
        )
    if new:
        one = with_actors(one, [*one.people, *new, *one.actors[len(one.people) :]], one.broadcast)
    index = {code[label]: k for k, label in enumerate(one.actors)}
    return one, {label: index[code[label]] for label in labels}
