"""Read when each actor is there, from `enter` and `exit` or from `time` and `present`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchrem.data.cells.table import Table
from torchrem.data.cells.values import yes_or_no
from torchrem.data.reader.state import Reader
from torchrem.data.sequences import Covariate, Flags, Floats, Ints, latest


@dataclass(frozen=True)
class Spells:
    """Hold (spells,) stays, edges included, sorted by member and time. Each member has some."""

    member: Ints
    enter: Floats
    exit: Floats

    @classmethod
    def of(cls, size: int, member: Ints, enter: Floats, exit: Floats) -> Spells:
        """Sort spells and join those that meet. A member with none is always present."""
        rest = np.setdiff1d(np.arange(size), member)
        always = np.full(len(rest), np.inf)
        member = np.append(member, rest)
        enter, exit = np.append(enter, -always), np.append(exit, always)
        order = np.lexsort((exit, enter, member))
        member, enter, exit = member[order], enter[order], exit[order]
        opens = np.diff(member, prepend=-1) != 0
        opens |= np.nextafter(enter, -np.inf) > np.roll(exit, 1)
        return cls(member[opens], enter[opens], exit[np.roll(opens, -1)])

    def present(self, member: Ints, time: Floats) -> Flags:
        """Tell whether each member is there at that time."""
        spell = latest(self.member, self.enter, member, time)
        return (spell >= 0) & (time <= self.exit[spell])

    def stays(self, member: Ints, start: Floats, stop: Floats) -> Flags:
        """Tell whether each member is there in [start, stop), other than to leave at `start`."""
        spell = latest(self.member, self.enter, member, np.nextafter(stop, -np.inf))
        lasts = (self.exit[spell] > start) | (self.enter[spell] >= start)
        return (spell >= 0) & lasts & (start < stop)

    def of_members(self, first: int, stop: int) -> tuple[Floats, Floats, Covariate | None]:
        """Return the `enter`, `exit` and `away` of the sequence with members [first, stop)."""
        own = slice(*np.searchsorted(self.member, [first, stop]))
        member, enter, exit = self.member[own] - first, self.enter[own], self.exit[own]
        if len(member) == stop - first:
            return enter, exit, None
        back = np.diff(member, prepend=-1) == 0
        leaves = np.roll(back, -1)
        times = np.stack([np.nextafter(exit[leaves], np.inf), enter[back]], 1).ravel()
        away = Covariate(member[back].repeat(2), times, np.tile([1.0, 0.0], back.sum()))
        return enter[~back], exit[~leaves], away


def read_spells(reader: Reader, start: Floats) -> Spells:
    """Read every member's spells. `start` (sequences,) is when each window opens."""
    actors = reader.tables.actors
    found = np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0)
    if actors is not None and "present" in actors.roles:
        found = _of_changes(reader, actors, start)
    elif actors is not None and {"enter", "exit"} & set(actors.roles):
        found = _of_rows(reader, actors)
    return Spells.of(len(reader.members), *found)


def _of_rows(reader: Reader, actors: Table) -> tuple[Ints, Floats, Floats]:
    """Read each row as a spell, unless all of an actor's rows name just one between them."""
    members, report = reader.members, reader.report
    rows, member = members.rows, members.row_member
    edges = np.stack([reader.times(actors, "enter"), reader.times(actors, "exit")], 1)[rows]
    actors.flag(
        report,
        rows[edges[:, 1] < edges[:, 0]],
        "this actor exits before entering. Correct 'enter' or 'exit'.",
    )
    least, most = np.full((2, len(members), 2), np.nan)
    np.fmin.at(least, member, edges)
    np.fmax.at(most, member, edges)
    single = ~(least < most).any(1) & ~(most[:, 1] < least[:, 0])
    edges = np.where(single[member, None], least[member], edges)
    given = np.flatnonzero(~np.isnan(edges).all(1))
    enter, exit = np.where(np.isnan(edges), [-np.inf, np.inf], edges).T
    order = given[np.lexsort((exit[given], enter[given], member[given]))]
    rows, member, enter, exit = rows[order], member[order], enter[order], exit[order]
    same = np.diff(member, prepend=-1) == 0
    again = same & (enter == np.roll(enter, 1)) & (exit == np.roll(exit, 1))
    actors.flag(
        report,
        rows[same & ~again & (enter < np.roll(exit, 1))],
        "this actor enters while still there, by another row. Make the rows agree, or give "
        "each stay an 'enter' after the last one's 'exit'.",
    )
    return member[~again], enter[~again], exit[~again]


def _of_changes(reader: Reader, actors: Table, start: Floats) -> tuple[Ints, Floats, Floats]:
    """Read spells from `present`, taking the opposite to hold before an actor's first row."""
    members, report = reader.members, reader.report
    answers = yes_or_no(actors.roles["present"])
    assert answers is not None
    time = reader.times(actors)[members.rows]
    given = np.flatnonzero(~np.isnan(answers[members.rows]))
    order = given[np.lexsort((time[given], members.row_member[given]))]
    rows, member, time = members.rows[order], members.row_member[order], time[order]
    there, first = answers[rows] == 1, np.diff(member, prepend=-1) != 0
    moves = first | (there != np.roll(there, 1))
    actors.flag(
        report,
        rows[moves & ~first & (time == np.roll(time, 1))],
        "another row says the opposite of this actor at this time. Keep one of them.",
    )
    member, time, there, first = member[moves], time[moves], there[moves], first[moves]
    opens, last = start[members.sequence[member]], np.roll(first, -1)
    # An event's number is that of the first event that the actor misses.
    leaves = time if "time" in reader.tables.events.roles else time - 0.5
    until = np.where(last, np.inf, np.roll(leaves, -1))
    was = first & ~there & ((time > opens) | last)
    before = np.where(time > opens, leaves, opens - 1)[was]
    enter = np.append(time[there], np.full(len(before), -np.inf))
    return np.append(member[there], member[was]), enter, np.append(until[there], before)
