"""Read the context in force, from a table of changes or from a column of the events."""

from __future__ import annotations

import numpy as np

from torchrem.data.cells.table import Table
from torchrem.data.reader.covariates import CovariateColumn, without_repeats
from torchrem.data.reader.event_table import EventTable, levels_of
from torchrem.data.reader.state import Reader
from torchrem.data.reader.window import Windows
from torchrem.data.sequences import Floats


def contexts_of_events(
    reader: Reader, event_table: EventTable, levels: tuple[str, ...], windows: Windows
) -> CovariateColumn:
    """Take the context from the events. Each one's is in force over the whole wait before it."""
    events, report = reader.tables.events, reader.report
    opens = np.diff(event_table.sequence, prepend=-1) != 0
    changes = opens | (np.diff(event_table.context, prepend=-1) != 0)
    previous = np.where(opens, -np.inf, np.roll(event_table.time, 1))
    events.flag(
        report,
        event_table.row[changes & (previous == event_table.time)],
        "this event has the time of another, but not its context. One context is in force at "
        "a time: make them agree.",
    )
    silent = np.diff(event_table.bounds(len(windows.start))) == 0
    if (silent & (windows.end > windows.start)).any():
        report.problem(
            f"A sequence without events gets no context from the column in {events.name}. Give "
            "the contexts as a table of their own, with contexts=."
        )
    # The first of a sequence holds from the outset, and so does the stand-in for a silent one.
    time = np.where(opens, -np.inf, np.nextafter(previous, np.inf))[changes]
    sequence = np.append(event_table.sequence[changes], np.flatnonzero(silent))
    time = np.append(time, np.full(silent.sum(), -np.inf))
    value = np.append(event_table.context[changes], np.zeros(silent.sum()))
    return CovariateColumn.split(
        len(silent), sequence, np.zeros_like(sequence), time, value, levels
    )


def contexts_of_table(reader: Reader, table: Table, start: Floats) -> CovariateColumn:
    """Read contexts that hold from each row's time. One must be in force as the window opens."""
    sequences, report = reader.sequences, reader.report
    rows, sequence = sequences.expand(table, report)
    time = reader.times(table)[rows]
    index, levels = levels_of(table, "context", reader.options, report)
    value = index[rows].astype(np.float64)
    conflict = "an earlier row starts another context at this time. Keep one of them."
    keep = without_repeats(reader, table, rows, (time, sequence), value, conflict)
    earliest = np.full(len(sequences), np.inf)
    np.minimum.at(earliest, sequence, time)
    for k in np.flatnonzero(earliest > start)[:5]:
        report.problem(
            f"{table.name}: no context is in force{sequences.mention(k)} at the window's start, "
            f"{reader.clock.show(start[k])}. Add a row for that time, or one with an empty time."
        )
    unit = np.zeros(keep.sum(), dtype=np.int64)
    return CovariateColumn.split(
        len(sequences), sequence[keep], unit, time[keep], value[keep], levels
    )
