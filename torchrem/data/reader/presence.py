"""When each actor is there: from spells of `enter` and `exit`, or from `time` and `present`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchrem.data.cells.table import Table
from torchrem.data.cells.times import Clock
from torchrem.data.cells.values import yes_or_no
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.data.reader.seats import Seating
from torchrem.data.sequences import Covariate, Flags, Floats, Ints


def latest(unit: Ints, time: Floats, wanted: Ints, when: Floats) -> Ints:
    """Among entries sorted by unit and time, each wanted unit's last one up to `when`, or -1."""
    rank = np.unique(np.append(time, when), return_inverse=True)[1]
    keys = np.append(unit, wanted) * (len(rank) + 1) + rank
    found = np.searchsorted(keys[: len(unit)], keys[len(unit) :], side="right") - 1
    return np.where(np.append(unit, -1)[found] == wanted, found, -1)


@dataclass(frozen=True)
class Spells:
    """Stays, edges included, in order of seat and time. Every seat has one. All are (spells,)."""

    seat: Ints
    enter: Floats
    exit: Floats

    @classmethod
    def of(cls, seats: int, seat: Ints, enter: Floats, exit: Floats) -> Spells:
        """From spells in any order. A seat with none is always present."""
        rest = np.setdiff1d(np.arange(seats), seat)
        always = np.full(len(rest), np.inf)
        seat, enter, exit = (
            np.append(seat, rest),
            np.append(enter, -always),
            np.append(exit, always),
        )
        order = np.lexsort((exit, enter, seat))
        seat, enter, exit = seat[order], enter[order], exit[order]
        opens = np.diff(seat, prepend=-1) != 0
        opens |= np.nextafter(enter, -np.inf) > np.roll(exit, 1)
        return cls(seat[opens], enter[opens], exit[np.roll(opens, -1)])

    def present(self, seat: Ints, time: Floats) -> Flags:
        """Whether each seat's actor is there at that time."""
        spell = latest(self.seat, self.enter, seat, time)
        return (spell >= 0) & (time <= self.exit[spell])

    def stays(self, seat: Ints, start: Floats, stop: Floats) -> Flags:
        """Whether each is there for more than a parting moment of the times [start, stop)."""
        spell = latest(self.seat, self.enter, seat, np.nextafter(stop, -np.inf))
        lasts = (self.exit[spell] > start) | (self.enter[spell] >= start)
        return (spell >= 0) & lasts & (start < stop)

    def of_seats(self, first: int, stop: int) -> tuple[Floats, Floats, Covariate | None]:
        """One sequence's `enter`, `exit` and `away`."""
        own = slice(*np.searchsorted(self.seat, [first, stop]))
        seat, enter, exit = self.seat[own] - first, self.enter[own], self.exit[own]
        if len(seat) == stop - first:
            return enter, exit, None
        back = np.diff(seat, prepend=-1) == 0
        leaves = np.roll(back, -1)
        times = np.stack([np.nextafter(exit[leaves], np.inf), enter[back]], 1).ravel()
        away = Covariate(seat[back].repeat(2), times, np.tile([1.0, 0.0], back.sum()))
        return enter[~back], exit[~leaves], away


def read_spells(
    actors: Table | None,
    seating: Seating,
    start: Floats,
    timed: bool,
    clock: Clock,
    options: ReadOptions,
    report: Report,
) -> Spells:
    """`start` (sequences,) is when each window opens."""
    found = np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0)
    if actors is not None and "present" in actors.roles:
        found = _of_changes(actors, seating, start, timed, clock, options, report)
    elif actors is not None and {"enter", "exit"} & set(actors.roles):
        found = _of_rows(actors, seating, clock, options, report)
    return Spells.of(len(seating), *found)


def _of_rows(
    actors: Table, seating: Seating, clock: Clock, options: ReadOptions, report: Report
) -> tuple[Ints, Floats, Floats]:
    """Each row is a spell, unless all of an actor's rows name just one between them."""
    rows, seat = seating.rows, seating.row_seats
    edges = np.stack(
        [clock.column(actors, r, np.nan, options, report) for r in ("enter", "exit")], 1
    )
    edges = edges[rows]
    actors.flag(
        report,
        rows[edges[:, 1] < edges[:, 0]],
        lambda row: "this actor exits before entering. Correct 'enter' or 'exit'.",
    )
    least, most = np.full((2, len(seating), 2), np.nan)
    np.fmin.at(least, seat, edges)
    np.fmax.at(most, seat, edges)
    single = ~(least < most).any(1) & ~(most[:, 1] < least[:, 0])
    edges = np.where(single[seat, None], least[seat], edges)
    given = np.flatnonzero(~np.isnan(edges).all(1))
    enter, exit = np.where(np.isnan(edges), [-np.inf, np.inf], edges).T
    order = given[np.lexsort((exit[given], enter[given], seat[given]))]
    rows, seat, enter, exit = rows[order], seat[order], enter[order], exit[order]
    same = np.diff(seat, prepend=-1) == 0
    again = same & (enter == np.roll(enter, 1)) & (exit == np.roll(exit, 1))
    actors.flag(
        report,
        rows[same & ~again & (enter < np.roll(exit, 1))],
        lambda row: (
            "this actor enters while still there, by another row. Make the rows agree, or give "
            "each stay an 'enter' after the last one's 'exit'."
        ),
    )
    return seat[~again], enter[~again], exit[~again]


def _of_changes(
    actors: Table,
    seating: Seating,
    start: Floats,
    timed: bool,
    clock: Clock,
    options: ReadOptions,
    report: Report,
) -> tuple[Ints, Floats, Floats]:
    """Before an actor's first row the opposite holds: one who leaves was there until then."""
    answers = yes_or_no(actors.roles["present"])
    assert answers is not None
    time = clock.column(actors, "time", -np.inf, options, report)[seating.rows]
    given = np.flatnonzero(~np.isnan(answers[seating.rows]))
    order = given[np.lexsort((time[given], seating.row_seats[given]))]
    rows, seat, time = seating.rows[order], seating.row_seats[order], time[order]
    there, first = answers[rows] == 1, np.diff(seat, prepend=-1) != 0
    moves = first | (there != np.roll(there, 1))
    actors.flag(
        report,
        rows[moves & ~first & (time == np.roll(time, 1))],
        lambda row: "another row says the opposite of this actor at this time. Keep one of them.",
    )
    seat, time, there, first = seat[moves], time[moves], there[moves], first[moves]
    opens, last = start[seating.sequence[seat]], np.roll(first, -1)
    # An event's number is that of the first event that the actor misses.
    leaves = time if timed else time - 0.5
    until = np.where(last, np.inf, np.roll(leaves, -1))
    was = first & ~there & ((time > opens) | last)
    before = np.where(time > opens, leaves, opens - 1)[was]
    enter = np.append(time[there], np.full(len(before), -np.inf))
    return np.append(seat[there], seat[was]), enter, np.append(until[there], before)
