"""Find each sequence's window of observation, and the events that come before it as history."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torchrem.data.cells.labels import clean
from torchrem.data.cells.table import Table
from torchrem.data.cells.times import NUMBERS, SERIALS
from torchrem.data.exports.spans import censored
from torchrem.data.problems import Report, count, show
from torchrem.data.reader.event_table import EventTable
from torchrem.data.reader.state import Reader
from torchrem.data.sequences import Floats, Ints
from torchrem.errors import DataError, suggest


class Windows(NamedTuple):
    """Hold (sequences,) each window's start and end, and how many events are history only."""

    start: Floats
    end: Floats
    history: Ints


class Closing(NamedTuple):
    """Hold the events table's closing rows, with (rows,) the sequence and time of each."""

    table: Table
    sequence: Ints
    time: Floats


def read_windows(
    reader: Reader, rows: EventTable, closing: Closing | None, opened: Floats | None = None
) -> Windows:
    """Find the windows. That of turns starts no sooner than its first turn is `opened`."""
    sequences, clock, report = reader.sequences, reader.clock, reader.report
    start, end = _given(reader, "start"), _given(reader, "end")
    if closing is not None:
        _close(end, closing, report)
    bounds = rows.bounds(len(sequences))
    dated = (clock.dated or clock.of_day) and opened is None
    history = _history(reader, rows, bounds, np.isnan(start) & dated)
    if opened is not None:
        start = np.where(history > 0, start, np.fmax(start, opened))
    time, size = np.append(rows.time, np.nan), np.diff(bounds)
    first = np.where(size > 0, time[bounds[:-1]], np.nan)
    last = np.where(size > 0, time[bounds[1:] - 1], np.nan)
    assumed = np.isnan(start) & (history == 0)
    if clock.dated and (assumed & ~np.isnan(end)).any():
        label = sequences.labels[np.argmax(assumed & ~np.isnan(end))]
        report.problem(f"Sequence {label!r} has an end, but no events and no start. Give a start.")
    start = np.where(
        np.isnan(start), np.where(history > 0, time[bounds[:-1] + history - 1], 0), start
    )
    ended = np.isfinite(rows.finish) & reader.options.durations
    np.fmax.at(last, rows.sequence[ended], rows.finish[ended])
    end = np.where(np.isnan(end), np.fmax(last, start), end)
    windows = Windows(start, end, history)
    if "time" in reader.tables.events.roles:
        _check_first_wait(reader, rows, assumed, first, end, size)
        _check_inside(reader, rows, bounds, windows)
    return windows


def _given(reader: Reader, name: str) -> Floats:
    """Return (sequences,) the starts or ends that the user gave, NaN where there is none."""
    tables, sequences, clock = reader.tables, reader.sequences, reader.clock
    table, options, report = tables.sequences, reader.options, reader.report
    listed = table is not None and name in table.roles
    if "time" not in tables.events.roles and (listed or getattr(options, name) is not None):
        report.problem(
            f"A window's {name} is given, but {tables.events.name} has no 'time' column. Name one "
            f'with columns={{"time": "..."}}, or leave the {name} out.'
        )
        return np.full(len(sequences), np.nan)
    shared = clock.option(name, options, report)
    values = np.full(len(sequences), shared)
    if table is not None and listed:
        own, index = reader.times(table, name), sequences.column(table, report)
        table.flag(report, np.isinf(own), lambda row: f"the {name} must be finite, not {own[row]}.")
        given = np.isfinite(own) & (index >= 0)
        table.flag(
            report,
            given & (own != shared) & ~np.isnan(shared),
            lambda row: (
                f"the {name} is {clock.show(own[row])}, but {name}={clock.show(shared)} is also "
                "given. Keep one of them."
            ),
        )
        values[index[given]] = own[given]
        if np.isnan(shared) and np.isnan(own).any():
            report.note(
                f"{table.name} gives no {name} for {count(np.isnan(own).sum(), 'sequence')}, so "
                "the default holds there."
            )
    return values


def _close(end: Floats, closing: Closing, report: Report) -> None:
    table, sequence, time = closing
    for row in np.flatnonzero((sequence >= 0) & np.isfinite(time)):
        if not np.isnan(end[sequence[row]]) and end[sequence[row]] != time[row]:
            report.problem(
                f"{table.where(row)}: a row without actors ends the window at {show(time[row])}, "
                f"but the end is also given as {show(end[sequence[row]])}. Keep one of them, or "
                "fill in the sender and receiver."
            )
            return
        end[sequence[row]] = time[row]
    report.note(f"{table.where(0)} has a time and no actors: such a row gives the window's end.")


def _history(reader: Reader, rows: EventTable, bounds: Ints, dated: np.ndarray) -> Ints:
    """Count each sequence's history-only events. `dated` ones start at their first stamp."""
    sequences, options, report = reader.sequences, reader.options, reader.report
    size = np.diff(bounds)
    history = np.zeros(len(size), dtype=np.int64)
    if isinstance(options.history, Mapping):
        for label, events in options.history.items():
            if clean(label) not in sequences.positions:
                raise DataError(
                    f"history= names no sequence {label!r}. {suggest(label, sequences.labels)}"
                )
            history[sequences.positions[clean(label)]] = min(events, len(rows) + 1)
    else:
        history[size > 0] = min(options.history, len(rows) + 1)
    if (history > size).any():
        k = int(np.argmax(history > size))
        report.problem(
            f"history= is more than the {count(size[k], 'event')}{sequences.mention(k)}. Lower it; "
            "a mapping gives each sequence its own."
        )
    # An event that was under way as the window opened did not start in it.
    begun = censored(reader.tables.events, "start", options)[rows.row]
    begun &= rows.time == rows.time[bounds[rows.sequence]]
    np.maximum.at(
        history, rows.sequence[begun], (np.arange(len(rows)) + 1 - bounds[rows.sequence])[begun]
    )
    history = np.minimum(history, size)
    stamped = dated & (history == 0) & (size > 0)
    whole = stamped | ((history > 0) & (options.ties == "simultaneous"))
    for k in np.flatnonzero(whole):
        time = rows.time[bounds[k] : bounds[k + 1]]
        through = int(np.searchsorted(time, time[max(history[k], 1) - 1], side="right"))
        if not stamped[k] and through > history[k]:
            report.note("history= ends among events with one time, so all of those are history.")
        history[k] = through
    if stamped.any():
        report.note(
            f"With no start, a window opens at its first time stamp, so "
            f"{count(history[stamped].sum(), 'event')} there can serve only as history."
        )
    return history


def _check_first_wait(
    reader: Reader, rows: EventTable, assumed: np.ndarray, first: Floats, end: Floats, size: Ints
) -> None:
    """Report times so far from 0 that they are likely clock stamps.

    Among a few events a long first wait may be chance, so it gets a warning at most.
    """
    events, sequences, report = reader.tables.events, reader.sequences, reader.report
    rest = end - first
    long = assumed & (first > rest) & (rest >= 0)
    if assumed.sum() > 4:  # Among many sequences, some are like this by chance.
        with np.errstate(all="ignore"):
            chance = (rest / end) ** (size - 1)
        few = (
            long.sum() <= 1 + 2 * (0.5 ** (size[assumed] - 1.0)).sum() + np.sqrt(assumed.sum()) / 10
        )
        long &= ~(few & (first <= 1e6) & (chance * assumed.sum() > 1e-3))
    sure = long & ((size >= 10) | (first > 1e6) | ((size > 2) & (first > 100 * rest) & (rest > 0)))
    for chosen, tell in ((sure, report.problem), (long & ~sure & (size > 2), report.warn)):
        if chosen.any():
            k = int(np.argmax(chosen))
            more = f" {count(chosen.sum(), 'sequence')} are like this." if chosen.sum() > 1 else ""
            if reader.clock.kind == NUMBERS:
                more += _serial_advice(first[k])
            tell(
                f"{events.where(rows.row[size[:k].sum()])}: the wait from 0 to the first event"
                f"{sequences.mention(k)}, at {show(first[k])}, is longer than all the rest "
                "together, so the times look like clock stamps. Give start= (0 if that is right) "
                f"or a start column in the sequences table, or start there with history=1.{more}"
            )


def _serial_advice(time: float) -> str:
    """Suggest a `time_format` if the number could be a date between about 1973 and 2096."""
    names = {"unix": "Unix seconds", "unix_ms": "Unix milliseconds", "excel": "Excel's day numbers"}
    for form, (length, zero) in SERIALS.items():
        if 1e14 < (time - zero) * length < 4e15:
            return f' If they are {names[form]}, give time_format="{form}" instead.'
    return ""


def _check_inside(reader: Reader, rows: EventTable, bounds: Ints, windows: Windows) -> None:
    sequences, clock, report = reader.sequences, reader.clock, reader.report
    start, end, history = windows
    for k in np.flatnonzero(end < start)[:5]:
        report.problem(
            f"The window{sequences.mention(k)} ends at {clock.show(end[k])}, before its start at "
            f"{clock.show(start[k])}. Correct one of them."
        )
    past = np.arange(len(rows)) - bounds[rows.sequence] < history[rows.sequence]
    opens, closes = start[rows.sequence], end[rows.sequence]
    for bad, edge, what in (
        (~past & (rows.time < opens), opens, "before the window's start at {}. Give an earlier "
            "start, or keep the first events as history only with history="),
        (past & (rows.time > opens), opens, "history only, but after the window's start at {}. "
            "Lower history=, or leave the start out"),
        (rows.time > closes, closes, "after the window's end at {}. Give a later end, or remove "
            "the row"),
    ):  # fmt: skip

        def explain(event: int, edge: Floats = edge, what: str = what) -> str:
            return (
                f"the event at {clock.show(rows.time[event])}"
                f"{sequences.mention(rows.sequence[event])} is "
                f"{what.format(clock.show(edge[event]))}."
            )

        rows.flag(reader, bad, explain)
