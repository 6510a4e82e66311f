"""Read when each event ends, from a column of ends or of durations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchrem.data.cells.durations import split_unit
from torchrem.data.cells.table import Table
from torchrem.data.cells.times import NUMBERS, READINGS, SERIALS, Clock, localised, read_times
from torchrem.data.exports.spans import censored
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, count
from torchrem.data.reader.event_table import EventTable
from torchrem.data.reader.rollover import PERIODS
from torchrem.data.reader.state import Reader
from torchrem.data.reader.unused import as_times
from torchrem.data.sequences import Floats
from torchrem.errors import DataError, listing, option


def read_endings(reader: Reader, time: Floats) -> Floats:
    """Return (rows,) each event's end, which is infinite if it has none."""
    clock, options, report = reader.clock, reader.options, reader.report
    events = reader.tables.events
    if "time" not in events.roles or not {"end", "duration"} & set(events.roles):
        role = "end" if "time" in events.roles else "time"
        needed = "an 'end' or 'duration'" if role == "end" else "a 'time'"
        could = [header for header in events.columns if _could_end(reader, header, time)]
        raise DataError(
            f"durations=True needs {needed} column in {events.name}. Add one, or name it with "
            f"{option('columns', {role: '...'})}"
            + ' or columns={"duration": "..."}' * (role == "end")
            + (f". It could be {listing(could)}." if could else ".")
        )
    finish = reader.times(events, "end")
    if period := PERIODS.get(options.rollover or ""):  # the end is the clock's next such reading
        finish = time + (finish - time) % (period / clock.scale)
    elif options.time_zone and "end" in events.roles:  # or lies in an hour's second round
        written = read_times(events, "end", options, report)
        later = clock.convert(localised(written, events, options, report, True))
        finish = np.where(finish < time, later, finish)
    if "duration" in events.roles:
        summed = _snapped(time + _lengths(events, clock, options, report), time)
        slack = 1e-6 * abs(finish - time) + 1e-14 * abs(finish)
        events.flag(
            report,
            abs(summed - finish) > slack,
            lambda row: (
                f"the end is {clock.show(finish[row])}, but the duration leads to "
                f'{clock.show(summed[row])}. Correct one, or give columns={{"duration": None}}.'
            ),
        )
        finish = np.where(np.isnan(finish), summed, finish)
    events.flag(
        report,
        finish < time,
        lambda row: (
            f"the event ends at {clock.show(finish[row])}, before it starts at "
            f"{clock.show(time[row])}. Correct the row."
        ),
    )
    if (unknown := np.isnan(finish)).any():
        report.note(
            f"{count(unknown.sum(), 'event')} with no end still go on when the window closes."
        )
    if (instant := finish == time).any():
        report.note(f"{count(instant.sum(), 'event')} end as they start, and count as endings.")
    return np.where(unknown, np.inf, finish)


def _could_end(reader: Reader, header: str, time: Floats) -> bool:
    """Tell whether a column holds lengths, or times that are never before the events' own."""
    values, kind = as_times(reader.tables.events, header, reader.options)
    least = 0 if kind in (NUMBERS, READINGS) else time * reader.clock.scale + reader.clock.origin
    return bool(np.isfinite(values).any() and not (values < least).any())


def _lengths(events: Table, clock: Clock, options: ReadOptions, report: Report) -> Floats:
    """Return (rows,) the durations in the clock's unit."""
    pattern = "%" in (options.time_format or "") or options.time_format in SERIALS  # for dates
    lengths = read_times(
        events, "duration", replace(options, time_format=None) if pattern else options, report
    )
    if lengths.kind == NUMBERS:
        header = events.headers["duration"]
        if (own := split_unit(header)[1]) not in (None, 1e6) and not clock.length:
            report.warn(
                f"{header!r} names a unit, and the times in {events.name} do not, so they are "
                'taken to be in the same. Name theirs, as in time_unit="seconds".'
            )
        elif clock.kind != NUMBERS and not own:
            report.note(f"The durations are taken to be in {clock.unit}, the unit of time.")
        return lengths.values * clock.per_unit_of(header)
    if lengths.kind != READINGS or not clock.length:
        raise DataError(
            f"The durations in {events.name} are {lengths.kind}, which cannot be added to the "
            "times. Write them as numbers or as h:mm:ss, and name the times' unit with time_unit=."
        )
    return lengths.values / clock.length


def _snapped(finish: Floats, time: Floats) -> Floats:
    """Make equal the ends that differ from a start, or from one another, only by rounding."""
    marks = np.append(time, finish)
    order = np.argsort(marks)
    with np.errstate(invalid="ignore"):
        apart = ~(np.diff(marks[order]) <= 4 * np.spacing(abs(marks[order][:-1])))
    cluster = np.empty(len(marks), dtype=np.int64)
    cluster[order] = np.append(0, np.cumsum(apart))[: len(marks)]
    value = marks[np.unique(cluster, return_index=True)[1]][cluster[len(time) :]]
    return np.where(finish >= time, np.maximum(value, time), finish)


def with_censoring(reader: Reader, table: EventTable, end: Floats) -> EventTable:
    """Take the ends that a column flags as not seen. `end` (sequences,) closes the windows."""
    flagged = censored(reader.tables.events, "end", reader.options)[table.row]
    if (early := flagged & (table.finish < end[table.sequence])).any():
        reader.report.warn(
            f"{reader.tables.events.where(table.row[early][0])}: this event is censored before its "
            "window closes, and is read as ending there. Give the time that nobody watched as "
            "gaps=, or close the window sooner with end=."
        )
    return replace(table, finish=np.where(flagged & ~early, np.inf, table.finish))


def refuse_overlaps(reader: Reader, table: EventTable) -> None:
    """Report a pair that starts an event during another, when it is not at risk."""
    members, clock = reader.members, reader.clock
    table = table.take(table.counts)
    pair = reader.ordered(table.sender, table.receiver)
    keys = np.stack([*pair, table.type * reader.options.typed])
    order = np.lexsort((table.finish, table.time, *keys))
    table, same = table.take(order), (np.diff(keys[:, order], prepend=-1) == 0).all(0)

    def explain(k: int) -> str:
        until, types = table.finish[k - 1], ""
        if table.type[k] != table.type[k - 1]:
            types = ", or tell the types apart with typed=True or scored="
        return (
            f"the event from {members.label(table.sender[k])!r} to "
            f"{members.label(table.receiver[k])!r} starts at {clock.show(table.time[k])}, while "
            f"that of row {reader.tables.events.rows[table.row[k - 1]]} "
            f"{f'goes on until {clock.show(until)}' if np.isfinite(until) else 'has no end'}. A "
            f"pair has one event at a time: join the two, or correct a time{types}."
        )

    table.flag(reader, same & (table.time < np.roll(table.finish, 1)), explain)
