"""Turn a record of speakers into the events by which the floor passes from each to the next.

Until its rows are in order of time, each is read as an event from the speaker to themself.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchrem.data.cells.roles import pair_headers
from torchrem.data.cells.table import Table
from torchrem.data.cells.values import Values
from torchrem.data.problems import Report, count
from torchrem.data.reader.event_table import EventTable
from torchrem.data.reader.marks import free_text, is_text
from torchrem.data.reader.state import Reader
from torchrem.data.sequences import Floats, Ints
from torchrem.errors import DataError, listing, option


class Turns(NamedTuple):
    """Hold the turns of all sequences, in order.

    Attributes:
        passes: the events. Each has the row of the turn that it begins.
        opener, opened: (sequences,) the member who has the first turn, and its time.
        ended, last: the turn that each event ends, and each sequence's last turn.
        marks, matrices: as `read_marks` and `take_vectors` give them, but for each turn.
    """

    passes: EventTable
    opener: Ints
    opened: Floats
    ended: Ints
    last: Ints
    marks: dict[str, Values]
    matrices: dict[str, np.ndarray]


def as_speakers(table: Table, report: Report) -> None:
    """Give each row its speaker as its receiver."""
    for header in pair_headers(table, "receiver"):
        report.warn(
            f"The column {header!r} of {table.name} is not used, since with turns=True the floor "
            "passes to whoever speaks next. To model who is addressed, leave turns out; if not, "
            f"{option('ignore', [header])}."
        )
    table.roles["receiver"] = table.roles["sender"]


def read_turns(
    reader: Reader, rows: EventTable, marks: dict[str, Values], matrices: dict[str, np.ndarray]
) -> Turns:
    """Join the rows of one speaker in a run, and make an event of each change of turn."""
    table, options, report = reader.tables.events, reader.options, reader.report
    report.stop_if_problems()
    labels = reader.sequences.labels
    if silent := [labels[k] for k in np.flatnonzero(np.diff(rows.bounds(len(labels))) == 0)]:
        raise DataError(f"Nobody speaks in {listing(silent)}. Leave such a sequence out.")
    if moved := int(((np.diff(rows.row) < 0) & (np.diff(rows.sequence) == 0)).sum()):
        report.note(f"{table.name} goes back in time {count(moved, 'time')}, and is sorted.")
    # Members are numbered through all sequences, so a new sequence is a new speaker too.
    begins = np.flatnonzero((np.diff(rows.sender, prepend=-1) != 0) | options.self_events)
    turns, runs = rows.take(begins), np.split(rows.row, begins[1:])
    report.note(f"The {count(len(rows), 'row')} of {table.name} make {count(len(turns), 'turn')}.")
    bounds = turns.bounds(len(labels))
    if "time" not in table.roles:
        turns = replace(turns, time=np.arange(float(len(turns))) - bounds[turns.sequence])
    ended = np.flatnonzero(np.diff(turns.sequence) == 0)
    passes = replace(turns.take(ended + 1), sender=turns.sender[ended])

    marks, matrices = dict(marks), dict(matrices)
    for name, (numbers, levels) in marks.items():
        if name in matrices:
            vectors = matrices[name][numbers[rows.row].astype(np.int64)]
            matrices[name], marks[name] = (
                _means(vectors, begins),
                Values(np.arange(len(turns), dtype=np.float64)),
            )
        elif levels is None:
            marks[name] = Values(_means(numbers[rows.row], begins))
        elif is_text(name, pd.Series(levels, dtype=object), options):
            texts = [" ".join(filter(None, (levels[int(k)] for k in numbers[x]))) for x in runs]
            marks[name] = free_text(pd.Series(texts), options.levels_of("events", name) or [])
            continue
        else:
            marks[name] = Values(numbers[[run[-1] for run in runs]], levels)
        if any(np.ptp(numbers[run]) for run in runs if len(run) > 1):
            rule = "their mean" if levels is None else "the last"
            report.note(f"Where a turn's rows differ in {name!r}, the turn has {rule}.")
    first = turns.take(bounds[:-1])
    return Turns(passes, first.sender, first.time, ended, bounds[1:] - 1, marks, matrices)


def _means(values: np.ndarray, begins: Ints) -> np.ndarray:
    sizes = np.diff(begins, append=len(values)).astype(values.dtype)
    return (np.add.reduceat(values, begins).T / sizes).T
