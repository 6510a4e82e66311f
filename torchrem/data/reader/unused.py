"""Warn about columns that are not used, and about a `sequence` column that only numbers rows."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from torchrem.data.cells.durations import DAY
from torchrem.data.cells.labels import NOT_AVAILABLE, clean, text_of
from torchrem.data.cells.roles import is_end, names_role
from torchrem.data.cells.table import Table
from torchrem.data.cells.time_columns import (
    DAYS,
    HOURS,
    STARTS,
    UNIX,
    UNIX_MS,
    looks_like,
    stem,
    varies,
)
from torchrem.data.cells.times import NUMBERS, READINGS, Clock, read_times
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.data.sequences import Floats, Ints
from torchrem.errors import option

_GROUPS = re.compile(
    r"(seq|session|group|team|class|classroom|room|lesson|film|movie|episode|conversation|meeting"
    r"|network|game|match|trial|observation|obs|recording|chat|channel|gruppe|sitzung|klasse|groep"
    r"|groupe|séance|grupo|sesi[oó]n|gruppo)(id|no|nr|number|name)?"
)
_AUDIENCE = re.compile(
    r"(actors|who|ids?)?(present|presence|audience|party|participants|attendees)"
)


def warn_of_unused(
    events: Table, sequence: Ints, time: Floats, clock: Clock, options: ReadOptions, report: Report
) -> None:
    """Warn about the events' unused columns that may be times, sequences or more receivers."""
    timed = "time" in events.roles
    may_split = "sequence" in events.roles or not names_role("events", "sequence", options)
    for header, column in events.columns.items():
        unused, ignore = (
            f"The column {header!r} of {events.name}",
            f"if not, {option('ignore', [header])}",
        )
        advice = None
        if timed or not names_role("events", "time", options):
            advice = _as_time(header, events, sequence, time, clock, options)
        if advice:
            report.warn(f"{unused} {advice}; {ignore}.")
        elif stem(header) in ("cc", "bcc") and not text_of(column).among(NOT_AVAILABLE).all():
            report.warn(
                f"{unused} seems to hold more receivers, and is not used. If they count, add them "
                f'to the receivers, as in b;c, and give several_receivers="split"; {ignore}.'
            )
        elif _AUDIENCE.fullmatch(stem(header)) and _lists_receivers(column, events):
            report.warn(
                f"{unused} seems to list who is there, and is not used, so everyone is at risk. "
                f"Give actors= a table with 'time' and 'present' for that; {ignore}."
            )
        elif may_split and _splits(header, events, sequence, time if timed else None):
            whole = "Each sequence" if "sequence" in events.roles else "All"
            report.warn(
                f"{whole} of {events.name} is read as one sequence. If {header!r} tells "
                f"sequences apart, give {option('columns', {'sequence': header})}; {ignore}."
            )


def _lists_receivers(column: pd.Series, events: Table) -> bool:
    """Tell whether a column varies, and most of its first cells hold their own row's receiver."""
    cells = zip(events.roles["receiver"][:100], column[:100], strict=True)
    held = [clean(own) in clean(cell) and clean(own) != clean(cell) for own, cell in cells]
    return 2 * sum(held) > len(held) and varies(column, None)


def warn_of_numbering(events: Table, report: Report) -> None:
    """Warn if the column "sequence" seems to hold each row's place in one sequence."""
    if "sequence" in events.headers and len(events) > 2:
        labels = text_of(events.roles["sequence"]).values
        if 10 * len(labels) > 9 * len(events) and all(label.isdigit() for label in labels):
            report.warn(
                f"The column {events.headers['sequence']!r} of {events.name} seems to number the "
                "rows, so each event is a sequence of its own. If they are one sequence, give "
                'columns={"sequence": None}; if not, list them in a sequences table.'
            )


def _as_time(
    header: str, events: Table, sequence: Ints, time: Floats, clock: Clock, options: ReadOptions
) -> str | None:
    column, take = events.columns[header], option("columns", {"time": header})
    timed, look = "time" in events.roles, looks_like(column)
    if timed and (is_end(header) or not (look or stem(header) in STARTS)):
        return None
    if not varies(column, events.roles.get("sequence")):
        return None
    values, kind = as_times(events, header, options)
    if not timed:
        if not (look or stem(header) in STARTS or is_end(header) or _rises(values, sequence)):
            return None
        form = f' and time_format="{look}"' * (look in (UNIX, UNIX_MS))
        return (
            "looks like times, but is not used, so only the order of the rows counts. If it is the "
            f"time, give {take}{form}"
        )
    if _says_the_same(values, kind, look, time, clock):
        return None
    own = events.headers["time"]
    if look == DAYS and clock.kind == READINGS:
        take = option("columns", {"date": header})
    elif look == HOURS and clock.dated and not ((time * clock.scale + clock.origin) % DAY).any():
        take = option("columns", {"date": own, "time": header})
    return f"looks like times, but only {own!r} is used. If it belongs to the time, give {take}"


def as_times(events: Table, header: str, options: ReadOptions) -> tuple[Floats, str]:
    """Read a column as times, with NaN for whatever cannot be read, and return their kind too."""
    table, scratch = replace(events, roles={"time": events.columns[header]}), Report()
    with scratch.collecting():
        return read_times(table, "time", replace(options, time_format=None), scratch)[:2]
    return np.full(len(events), np.nan), NUMBERS


@np.errstate(invalid="ignore")  # the column may hold inf
def _rises(values: Floats, sequence: Ints) -> bool:
    """Tell whether the values go up along each sequence, and unevenly, as no numbering does."""
    order = np.argsort(sequence, kind="stable")
    steps = np.diff(values[order])[np.diff(sequence[order]) == 0]
    if len(steps) < 4 or not (steps >= 0).all():
        return False
    return bool(
        (steps > 0).mean() > 0.5 and np.isin(steps, (0, 1)).mean() < 0.7 and steps.std() > 0
    )


def _says_the_same(values: Floats, kind: str, look: str | None, time: Floats, clock: Clock) -> bool:
    """Tell whether a column is the time in another form, or just its date or its time of day."""
    both = np.isfinite(values) & np.isfinite(time)
    if 10 * both.sum() < 9 * len(values) or both.sum() < 2:
        return False
    values, time = values[both], time[both]
    if look in (DAYS, HOURS) and kind != NUMBERS and clock.dated:
        stamp = time * clock.scale + clock.origin
        # Another zone's date or hour is off by a part of a day.
        return bool(
            np.ptp(stamp - values) < DAY
            if look == DAYS
            else np.ptp((stamp - values + 1e6) % DAY) < 2e6
        )
    if look == DAYS and clock.kind == NUMBERS:
        order = np.lexsort((-values, time))
        return bool((np.diff(values[order]) >= 0).all())
    if not np.ptp(time):
        return False
    line = np.polynomial.Polynomial.fit(time, values - values[0], 1)
    return bool(np.abs(line(time) - (values - values[0])).max() <= 1e-6 * np.ptp(values))


def _splits(header: str, events: Table, sequence: Ints, time: Floats | None) -> bool:
    """Tell whether a column is named like a group, or its groups share no actor or reset time."""
    text = text_of(events.columns[header])
    group = pd.factorize(sequence * len(text.values) + text.codes)[0]
    groups, alone = group.max(initial=-1) + 1, "sequence" not in events.roles
    if groups <= len(np.unique(sequence)):
        return False
    if alone and _GROUPS.fullmatch(stem(header)):
        return True
    if 2 * groups > len(events):
        return False
    ends = [text_of(events.roles[role]) for role in ("sender", "receiver")]
    labels = np.concatenate([np.array(end.values, dtype=object)[end.codes] for end in ends])
    actor = pd.factorize(labels)[0]
    if alone and len(np.unique(np.tile(group, 2) * len(actor) + actor)) == actor.max() + 1:
        return True
    edges = (np.diff(group) != 0) & (np.diff(sequence) == 0)
    in_runs = (np.diff(group) != 0).sum() == groups - 1
    # Rows that are sorted by an actor start anew with each, and so with a column of their names.
    of_actor = any(len(np.unique(end.codes * groups + group)) == groups for end in ends)
    if time is None or not in_runs or of_actor:
        return False
    back = (np.diff(time) < 0) & (np.diff(sequence) == 0)
    return bool(back[edges].mean() > 0.5 and back[~edges].mean() < 0.2)
