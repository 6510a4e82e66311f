"""Make one event that lasts from several rows, and read the flags of those that were cut short."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import clean, key, text_of
from torchrem.data.cells.table import Table
from torchrem.data.cells.values import yes_or_no
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, count
from torchrem.data.sequences import Flags, Floats, Ints, first_alike
from torchrem.errors import option

READING = 20  # seconds, up to its time, for which a row of SocioPatterns stands
_EDGE = re.compile(
    r"(?:state[ _])?(?:(start(?:ed)?|begin|onset)|(stop(?:ped)?|end(?:ed)?|offset)|(point))",
    re.IGNORECASE,
)
_CENSORED = {
    "start": ("onsetcensored", "leftcensored", "startcensored"),
    "end": ("terminuscensored", "rightcensored", "endcensored", "censored"),
}


def joined_rows(
    events: Table, time: Floats, options: ReadOptions, report: Report
) -> tuple[Table, Floats]:
    """Return the events and their times, with one row for each that had several."""
    if "time" not in events.roles or {"end", "duration"} & set(events.roles) or options.turns:
        return events, time
    found = _starts_and_stops(events, time, options, report) or _readings(
        events, time, options, report
    )
    if found is None:
        return events, time
    rows, start, end = found
    order = np.argsort(rows)
    events = events.take(rows[order])
    if options.durations:
        events.set_times("end", end[order])
    return events, start[order]


def _pair(events: Table, directed: bool) -> Ints:
    """Number the rows by their sequence, their pair and their type."""
    ends = np.stack(events.ends())
    keys = (*(ends if directed else np.sort(ends, 0)), *map(events.codes, ("sequence", "type")))
    return first_alike(*keys)


def _edges(column: pd.Series) -> list[Flags] | None:
    """Mark the rows that start, stop and are points, if the column says little else."""
    if column.dtype.kind != "O" or not any(_EDGE.fullmatch(clean(cell)) for cell in column[:5]):
        return None
    text = text_of(column)
    kind = np.array([getattr(_EDGE.fullmatch(x), "lastindex", 0) for x in text.values])[text.codes]
    return (
        [kind == k for k in (1, 2, 3)] if (kind > 0).mean() > 0.7 and {1, 2} <= set(kind) else None
    )


def _starts_and_stops(
    events: Table, time: Floats, options: ReadOptions, report: Report
) -> tuple[Ints, Floats, Floats] | None:
    """Match a pair's first START with its first STOP, and so on. A POINT ends as it starts."""
    kinds = {events.headers["type"]: events.roles["type"]} if "type" in events.headers else {}
    for header, column in (events.columns | kinds).items():
        if (edges := _edges(column)) is None:
            continue
        starts, stops, points = edges
        if header in kinds:
            if not options.levels_of("events", "type") and "type" not in options.columns:
                report.warn(
                    f"{header!r} in {events.name} is read as the events' type, so a start and its "
                    'stop are two events. If they are one, give columns={"type": None}; if not, '
                    f"{option('columns', {'type': header})}."
                )
            return None
        pair, order = _pair(events, options.directed), np.argsort(time, kind="stable")
        number = np.empty(len(time), dtype=np.int64)
        number[order] = pd.Series(order).groupby((3 * pair + starts + 2 * stops)[order]).cumcount()
        begun, stopped = np.flatnonzero(starts), np.flatnonzero(stops)
        both = np.append(begun, stopped)
        match = both[first_alike(pair[both], number[both])][len(begun) :]
        odd = ~(starts | stops | points)
        odd[stopped] = stops[match] | (time[match] > time[stopped])
        if odd.any():
            report.warn(
                f"{events.where(int(np.argmax(odd)))}: {header!r} marks starts and stops, but this "
                "row is neither, or stops what has not started. So every row is read as an event. "
                f"Correct it; if every row is an event, give {option('ignore', [header])}."
            )
            return None
        end = np.where(points, time, np.nan)
        end[match] = time[stopped]
        report.note(f"By {header!r}, {count(len(match), 'row')} only end the event of another.")
        return np.flatnonzero(~stops), time[~stops], end[~stops]
    return None


def _readings(
    events: Table, time: Floats, options: ReadOptions, report: Report
) -> tuple[Ints, Floats, Floats] | None:
    """Join the rows in which a badge of SocioPatterns goes on reading one contact."""
    if events.export not in ("SocioPatterns", "unnamed") or len(time) < 2:
        return None
    waits = np.diff(np.unique(time))
    # The times may be in any unit by now, but the cells are in seconds.
    cells = np.unique(pd.to_numeric(events.roles["time"], errors="coerce").to_numpy(float))
    if (
        not len(waits)
        or np.diff(cells).min(initial=np.inf) != READING
        or (np.diff(cells) % READING).any()
    ):
        return None
    pair, step = _pair(events, False), waits.min()
    order = np.lexsort((time, pair))
    goes_on = (np.diff(pair[order], prepend=-1) == 0) & (
        np.diff(time[order], prepend=0) < 1.5 * step
    )
    if not options.durations:
        if goes_on.mean() > 0.2:
            report.warn(
                f"{events.name} looks like SocioPatterns' readings of who is in contact, every "
                f"{READING} seconds, but each row is read as a new event. Give durations=True and "
                "directed=False to join them into contacts."
            )
        return None
    first, last = order[~goes_on], order[np.roll(~goes_on, -1)]
    report.note(f"Readings every {READING} seconds are joined into {count(len(first), 'contact')}.")
    return first, time[first] - step, time[last]


def censored(events: Table, edge: str, options: ReadOptions) -> Flags:
    """Mark (rows,) the events whose "start" or "end" a column says was not seen."""
    for header, column in events.columns.items() if options.durations else ():
        if key(header) in _CENSORED[edge] and (answers := yes_or_no(column)) is not None:
            return answers == 1
    return np.zeros(len(events), dtype=bool)


def warn_of_other_rows(events: Table, report: Report) -> None:
    """Warn of rows that a column marks as no events: ties that dissolve, and drawn contests."""
    for header, column in events.columns.items() if "type" not in events.roles else ():
        if key(header) not in ("increment", "draw"):
            continue
        text = text_of(column).values
        odd = [x for x in text if x.startswith("-") or (key(header) == "draw" and _is_yes(x))]
        if odd:
            what = "end a tie" if key(header) == "increment" else "have no winner"
            usual = option("scored", [x for x in text if x not in odd])
            report.warn(
                f"By {header!r}, some rows of {events.name} {what}, yet are read as the others "
                f"are. To model just the others, give {option('columns', {'type': header})} and "
                f"{usual}; if not, {option('ignore', [f'events.{header}'])}."
            )


def _is_yes(label: str) -> bool:
    return label.lower() in ("true", "t", "yes", "1")
