"""Unwrap clocks that start again: at midnight, after 12 hours, or when summer time ends.

Only the order of the rows shows it. Each sequence's rows are taken to run forwards in time, or
backwards if most of its steps do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchrem.data.cells.durations import DAY, HOUR
from torchrem.data.cells.labels import text_of
from torchrem.data.cells.table import Table
from torchrem.data.cells.times import DATES, NUMBERS, READINGS, Times, localised
from torchrem.data.cells.zones import comes_twice, zone_that_repeats
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, show
from torchrem.data.sequences import Flags, Floats, Ints
from torchrem.errors import DataError

PERIODS = {"midnight": DAY, "12h": DAY / 2}


class _Course(NamedTuple):
    """Hold the timed `rows` as they happened, and each one's `step` from the last, or 0."""

    rows: Ints
    time: Floats
    step: Floats
    opens: Flags

    @classmethod
    def of(cls, times: Times, sequence: Ints) -> _Course:
        def along(rows: Ints) -> _Course:
            time, opens = times.values[rows], np.diff(sequence[rows], prepend=-2) != 0
            return cls(rows, time, np.where(opens, 0, np.diff(time, prepend=0)), opens)

        rows = np.flatnonzero(np.isfinite(times.values))
        first = along(rows := rows[np.argsort(sequence[rows], kind="stable")])
        # One step back in two rows is a rollover as much as it is an order.
        rising = np.bincount(sequence[rows] + 1, np.sign(first.step))[sequence[rows] + 1] > -2
        return along(rows[np.lexsort((np.where(rising, rows, -rows), sequence[rows]))])

    def rounds(self, marked: Flags, anew: Flags) -> Ints:
        """Count the `marked` rows up to each row, since the last start `anew`."""
        return pd.Series(marked).groupby(np.cumsum(anew)).cumsum().to_numpy()


def unwrapped(
    times: Times, events: Table, sequence: Ints, options: ReadOptions, report: Report
) -> Times:
    """Apply `rollover` and `time_zone` to the times. Without them, warn if the clock wraps."""
    if times.kind == NUMBERS and options.rollover in PERIODS:
        raise DataError("rollover= is for times of day, and these are numbers. Leave it out.")
    if options.time_zone is not None and times.kind in (NUMBERS, READINGS):
        raise DataError(f"time_zone= is for dates, and these are {times.kind}. Leave it out.")
    if times.kind == NUMBERS:
        return times
    course, later = _Course.of(times, sequence), np.zeros(len(events), dtype=bool)
    if period := PERIODS.get(options.rollover or ""):
        day = np.floor(course.time / DAY) * (times.kind != READINGS)
        anew = course.opens | (np.diff(day, prepend=0) != 0)
        # Rows that are a few minutes out of order have not gone round the clock.
        rounds = course.rounds((course.step < -HOUR) & ~anew, anew)
        times = times._replace(values=times.values.copy())
        times.values[course.rows] += period * rounds
        report.note(
            f"The clock is taken to start again before {int((np.diff(rounds) > 0).sum())} rows."
        )
        course = _Course.of(times, sequence)
    elif options.rollover is None and options.time_zone is None:
        _warn_of_wrapping(course, times.kind, events, report)
    if options.time_zone is not None and times.kind == DATES:
        twice = comes_twice(course.time, options.time_zone)
        anew = course.opens | ~twice | ~np.roll(twice, 1) | (course.step > HOUR)
        later[course.rows] = course.rounds((course.step < 0) & ~anew, anew) > 0
    return localised(times, events, options, report, later)


def _warn_of_wrapping(course: _Course, kind: str, events: Table, report: Report) -> None:
    back = np.flatnonzero(course.step < 0)
    if not len(back) or len(back) > max(1, (~course.opens).sum() / 3):
        return
    before, after = course.time[back - 1], course.time[back]

    def say(at: int, cause: str, option: str) -> None:
        cells = [show(events.roles["time"].iloc[course.rows[k]]) for k in (at - 1, at)]
        report.warn(
            f"{events.where(course.rows[at])}: the time goes back from {cells[0]} to {cells[1]}, "
            f"so sorting moves these rows. The clock seems to wrap {cause}. If so, give {option}; "
            'if the times are right as they stand, rollover="none".'
        )

    near = np.flatnonzero(before - after < HOUR)
    if kind == DATES and len(near) and (found := zone_that_repeats(before[near], after[near])):
        zone, pair = found
        say(back[near[pair]], "as summer time ends", f'your zone, such as time_zone="{zone}"')
        return
    if kind == READINGS and course.time.max() >= DAY:
        return
    same_day = np.floor(before / DAY) == np.floor(after / DAY)
    far = same_day & (before - after > 3 * HOUR)
    if 2 * far.sum() <= len(back) or _sorted_by_actor(course, back, events):
        return
    hour, first = course.time % DAY / HOUR, int(back[np.argmax(far)])
    if hour.min() >= 1 and hour.max() < 13 and (before - after)[far].min() > 6 * HOUR:
        say(first, "as a 12-hour clock without am and pm does", 'rollover="12h"')
    elif kind == READINGS or (before - after)[far].min() > 12 * HOUR:
        say(first, "at midnight", 'rollover="midnight"')


def _sorted_by_actor(course: _Course, back: Ints, events: Table) -> bool:
    """Tell whether the rows are grouped by sender or receiver, which explains the steps back."""
    for role in ("sender", "receiver"):
        actor = text_of(events.roles[role]).codes[course.rows]
        new = course.opens | (np.diff(actor, prepend=-1) != 0)
        distinct = len(np.unique(np.cumsum(course.opens) * (actor.max() + 1) + actor))
        if new[back].all() and new.sum() == distinct <= len(actor) / 2:
            return True
    return False
