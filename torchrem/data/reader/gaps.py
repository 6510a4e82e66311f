"""Read the stretches of each window in which nobody watched."""

from __future__ import annotations

import numpy as np

from torchrem.data.cells.durations import DAY
from torchrem.data.cells.table import Table
from torchrem.data.cells.times import read_times
from torchrem.data.problems import Report, count
from torchrem.data.reader.event_table import EventTable
from torchrem.data.reader.state import Reader
from torchrem.data.reader.window import Windows
from torchrem.data.sequences import Flags, Floats, in_gaps


def read_gaps(reader: Reader, table: Table, windows: Windows, events: EventTable) -> list[Floats]:
    """Return each sequence's (gaps, 2), joined where they meet. An empty edge is the window's."""
    sequences, clock, report = reader.sequences, reader.clock, reader.report
    start, end = reader.times(table, "start"), reader.times(table, "end")
    table.flag(
        report,
        end < start,
        lambda row: (
            f"the gap ends at {clock.show(end[row])}, before its start at "
            f"{clock.show(start[row])}. Correct the row."
        ),
    )
    table.flag(
        report,
        ~np.isfinite(start) & ~np.isfinite(end),
        "the gap has neither a start nor an end. Fill one in, or remove the row.",
    )
    end = _through_the_day(reader, table, start, end, events)
    if number := int((np.isnan(start) != np.isnan(end)).sum()):
        report.note(f"Open at one end, and so run to the window's edge: {count(number, 'gap')}.")
    rows, sequence = sequences.expand(table, report)
    opens, closes = windows.start[sequence], windows.end[sequence]
    start, end = start[rows], end[rows]
    start = np.where(np.isfinite(start), start, np.nextafter(opens, -np.inf))
    end = np.where(np.isfinite(end), end, np.nextafter(closes, np.inf))
    if len(rows) and not ((start < closes) & (end > opens)).any():
        report.warn(
            f"No gap of {table.name} lies in a window of observation, so they change nothing. "
            "Check that their times are written as the events' are."
        )
    gaps = np.stack([start, end], 1)
    parts = np.split(gaps, np.searchsorted(sequence, np.arange(1, len(sequences))))
    return [_joined(part[part[:, 1] > part[:, 0]]) for part in parts]


def _through_the_day(
    reader: Reader, table: Table, start: Floats, end: Floats, events: EventTable
) -> Floats:
    """Let bare dates include their last day, if a gap of one day shows that they are meant to."""
    clock, roles = reader.clock, ("start", "end")
    if not clock.dated:
        return end
    edges = np.concatenate([read_times(table, x, reader.options, Report()).values for x in roles])
    if (edges[np.isfinite(edges)] % DAY).any():
        return end
    following, times = end + DAY / clock.scale, np.sort(events.time)
    if (start == end).any():
        reader.report.note(f"The gaps in {table.name} are whole days, the last one included.")
        return following
    idle = (times.searchsorted(end) == times.searchsorted(following)).all()
    bare = not any(":" in cell for cell in table.roles["end"] if isinstance(cell, str))
    if bare and idle and (end < times.max(initial=-np.inf)).any() and not reader.report.written:
        reader.report.warn(
            f"The gaps in {table.name} end as their last day begins, yet no event falls on such a "
            "day. If nobody watched then, add the time 23:59:59 to the ends; if not, 00:00."
        )
    return end


def _joined(gaps: Floats) -> Floats:
    start, end = gaps[np.argsort(gaps[:, 0])].T
    reach = np.maximum.accumulate(end)
    opens = start > np.append(-np.inf, reach[:-1])
    return np.stack([start[opens], reach[np.roll(opens, -1)]], 1)


def unwatched(events: EventTable, gaps: list[Floats], report: Report) -> Flags:
    """Return (events,) whether each event lies in a gap."""
    times = np.split(events.time, events.bounds(len(gaps))[1:-1])
    inside = np.concatenate([in_gaps(*own) for own in zip(times, gaps, strict=True)])
    if number := int((inside & events.leads).sum()):
        report.note(f"In a gap, and so history only: {count(number, 'event')}.")
    if 2 * number > max(events.leads.sum(), 8) and not report.written:
        report.warn(
            f"{number:,} of the {events.leads.sum():,} events lie in gaps, and are not scored, so "
            "these look like the times that were watched. If they are, give the stretches between "
            "them as gaps=."
        )
    return inside
