"""Warn about a side table's column that seems to say who is at risk, or when, and has no role.

A header alone proves little, so each is held against the events: nobody has an event after their
exit, and no event of a sequence comes after its end.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from torchrem.data.cells.labels import key, text_of
from torchrem.data.cells.roles import names_role
from torchrem.data.cells.table import Table
from torchrem.data.cells.time_columns import HOURS, STAMPS, looks_like, varies
from torchrem.data.cells.values import yes_or_no
from torchrem.data.problems import Report
from torchrem.data.reader.event_table import EventTable
from torchrem.data.reader.state import Reader
from torchrem.data.reader.window import Windows
from torchrem.data.sequences import Floats, Ints, latest
from torchrem.errors import option

IMPROBABLE = 8.0  # events that were to be expected where there is none, if no header says why
# What a header can hint at, by its words. Beside such a word it may have only those of time.
_HINTS = {
    "begins": r"(start|beg[iau]n|join|ente?r|arriv)\w*|onset|since|from|first|in|hired",
    "ends": r"(stop|leav|exit|depart[eu])\w*|end(s|ed)?|left|terminus|until|to|last|out",
    "lasts": r"duration|length",
    "there": r"activ\w+|attend\w*|present|eligible|available|alive|online|enroll?ed|replace",
}
_OF_TIME = re.compile(
    r"t|time(stamp)?|date|datetime|day|week|month|year|period|at|on|of|is|seen|valid|log|check|sign"
    r"|m?s|sec(onds?)?|min(utes?)?|h(ours?)?|session|observation|obs|window|[0-9]+"
)
_MOMENTS = {"t", "time", "timestamp", "date", "day", "week", "month", "year", "period"}
_MEANINGS = {
    "sequence": "which sequence a row is for",
    "enter": "when an actor enters",
    "exit": "when an actor leaves",
    "present": "whether an actor is there",
    "sends": "who can take part",
    "receives": "who can take part",
    "allowed": "whether a pair is at risk",
    "start": "from when a row holds",
    "end": "until when a row holds",
    "time": "from when a row holds",
    "date": "the dates of the times",
    "increment": "how much a row adds to the value so far",
}


def warn_of_side_columns(reader: Reader, events: EventTable, windows: Windows) -> None:
    """Look at every column without a role. In gaps and a risk set, each one is warned of."""
    for table in reader.tables.sides():
        kind, options = table.kind, reader.options
        taken: dict[str, str] = {}
        for header in table.columns:
            roles = (column := _SideColumn(reader, events, windows, table, header)).roles()
            if roles and not any(names_role(kind, x, options) or x in taken for x in roles):
                taken |= dict.fromkeys(roles, header)
            elif kind in ("gaps", "risk_set") or (kind == "contexts" and column.leaves_holes()):
                reader.report.warn(
                    f"The column {header!r} of {table.name} is not used, so each row holds as "
                    "its other columns say. Change the rows if they should not, and give "
                    f"{option('ignore', [*options.ignore, f'{kind}.{header}'])}."
                )
        if not taken:
            continue
        says = dict.fromkeys(f"{x!r} seems to say {_MEANINGS[role]}" for role, x in taken.items())
        fate, leave = "read as a covariate", options.with_columns(kind, dict.fromkeys(taken))
        if kind in ("gaps", "risk_set", "contexts"):
            names = [f"{kind}.{header}" for header in dict.fromkeys(taken.values())]
            fate, leave = "not used", option("ignore", [*options.ignore, *names])
        reader.report.warn(
            f"In {table.name}, the column {', and '.join(says)}, but is {fate}. If so, give "
            f"{options.with_columns(kind, taken)}; if not, {leave}."
        )


def _hint(header: str) -> str | None:
    """Return the key of `_HINTS` that a header suggests, "when" for a bare time, or None."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z]|time$|date$)", " ", header.replace("datetime", "date"))
    every = re.findall(r"[^\W_]+", spaced.lower())
    words = [word for word in every if not _OF_TIME.fullmatch(word)]
    if not words:
        return "when" if _MOMENTS.intersection(every) else None
    if len(words) > 1 or every in (["in"], ["out"], ["first"], ["last"]):  # Alone they say little.
        return None
    return next((name for name, pattern in _HINTS.items() if re.fullmatch(pattern, words[0])), None)


class _SideColumn:
    """Hold one column, with all that it is judged by."""

    def __init__(
        self, reader: Reader, events: EventTable, windows: Windows, table: Table, header: str
    ) -> None:
        self.reader, self.events, self.windows, self.table = reader, events, windows, table
        self.header, self.hint, self.cells = header, _hint(header), table.columns[header]

    def roles(self) -> list[str]:
        """Return the role that the column seems to play, or two at once, or none."""
        table, kind, has = self.table, self.table.kind, set(self.table.roles)
        if self.header in table.headers.values():
            return []
        if "sequence" not in has and self._names_sequences():
            return ["sequence"]
        if key(self.header) == "increment" and "time" in has:
            return ["increment"]
        answers = None if self.hint == "begins" else yes_or_no(self.cells)
        if answers is not None and kind in ("actors", "risk_set"):
            if not (answers == 0).any():
                return []
            return ["allowed"] if kind == "risk_set" else self._takes_part(answers)
        if kind == "actors":
            free = [role for role in ("enter", "exit") if not {role, "present"} & has]
            return [role for role in free if self._bounds_stays(1 if role == "exit" else -1)][:1]
        if kind == "sequences":
            role = {"begins": "start", "ends": "end", "lasts": "end"}.get(self.hint or "")
            return [role] if role and role not in has and self._bounds_windows(role) else []
        if self.hint == "ends" and kind in ("dyads", "risk_set"):
            return ["end"] if self._inside(self._times) else []
        dated = looks_like(self.cells) and varies(self.cells, table.roles.get("sequence"))
        if {"time", "start"} & has:
            return ["date"] if dated and kind != "dyads" else []
        timely = dated or self.hint in ("begins", "when")
        if not timely or kind != "dyads":
            return ["time"] if timely else []
        times = self._times  # A later date would put a tie of the future in force.
        later = self.reader.clock.dated and (times > self.events.time.min(initial=np.inf)).any()
        return ["time"] if later or self._inside(times) else []

    def leaves_holes(self) -> bool:
        """Tell whether the cells end a context before the next one begins."""
        times = self._times if self.hint == "ends" else np.zeros(0)
        return self._inside(times[~np.isin(times, self.reader.times(self.table))])

    @cached_property
    def _times(self) -> Floats:
        """Return (rows,) the cells as times on the events' clock, all NaN if some are none."""
        table, scratch = replace(self.table, roles={"edge": self.cells}), Report()
        with scratch.collecting():
            times = self.reader.clock.column(table, "edge", self.reader.options, scratch)
            if not scratch.problems:
                return times
        return np.full(len(table), np.nan)

    def _inside(self, times: Floats) -> bool:
        """Tell whether some of the times, other than a mere 1, fall among the events."""
        first, last = self.events.time.min(initial=np.inf), self.events.time.max(initial=-np.inf)
        return bool(((times > first) & (times < last) & (times != 1)).any())

    def _names_sequences(self) -> bool:
        reader, members, text = self.reader, self.reader.members, text_of(self.cells)
        sequence = text.positions(reader.sequences.positions)
        if len(reader.sequences) < 2 or not len(sequence) or (sequence < 0).any():
            return False
        if self.table.kind == "actors":  # Each sender would have to be listed in their sequence.
            own = sequence[members.rows] == members.sequence[members.row_member]
            return not own.all() and bool(
                np.isin(self.events.sender, members.row_member[own]).all()
            )
        named = key(self.header) == key(reader.tables.events.headers.get("sequence", ""))
        return named or self.table.kind != "dyads" or not any(map(str.isdecimal, text.values))

    def _bounds_windows(self, role: str) -> bool:
        """Tell whether the cells could be the sequences' starts or ends, and would change some."""
        sign, times, windows = 1 if role == "end" else -1, self._times, self.windows
        index = self.reader.sequences.column(self.table, Report())
        edge = _farthest(len(windows.end), index[index >= 0], sign * times[index >= 0])
        moved = abs(edge - sign * getattr(windows, role))
        fits = not (sign * self.events.time > edge[self.events.sequence]).any()
        near = (moved > 0) & (moved < 9 * (windows.end - windows.start))
        return fits and bool(near.any()) and not np.isin(times, (0, 1)).all()

    def _bounds_stays(self, sign: int) -> bool:
        """Tell whether the cells are the actors' exits, or with time reversed their entries."""
        events, members, times = self.events, self.reader.members, self._times
        edge = _farthest(len(members), members.row_member, sign * times[members.rows])
        member, time = np.append(events.sender, events.receiver), sign * np.tile(events.time, 2)
        beyond = np.unique(member[time > edge[member]])
        # How many events of their sequence each actor would see, and miss.
        order = np.lexsort((sign * events.time, events.sequence))
        last = latest(
            events.sequence[order],
            sign * events.time[order],
            members.sequence,
            np.nan_to_num(edge, nan=np.inf),
        )
        bounds = events.bounds(len(self.windows.end))
        seen = np.where(last < 0, 0, last + 1 - bounds[members.sequence])
        missed = np.diff(bounds)[members.sequence] - seen
        if self.hint in ("begins", "ends"):
            # A slip or two in a real table must not hide it, nor times that are written otherwise.
            plain = self.reader.clock.dated or re.search(
                "time|date|onset|terminus", key(self.header)
            )
            fits = (plain or 4 * len(beyond) < (missed > 0).sum()) and self._inside(times)
            look = looks_like(self.cells) if np.isnan(times).all() else None
            unread = look in (STAMPS, HOURS) or (look and self.reader.clock.dated)
            return bool(fits or unread) and (self.hint == "ends") == (sign > 0)
        expected = missed * np.bincount(member, minlength=len(members)) / np.maximum(seen, 1)
        return not len(beyond) and expected.sum() > IMPROBABLE

    def _takes_part(self, answers: Floats) -> list[str]:
        """Return the roles that a yes or no seems to decide, as nobody takes them under a no."""
        events, members, has = self.events, self.reader.members, set(self.table.roles)
        time = self.reader.clock.column(self.table, "time", self.reader.options, Report())
        member, time, no = members.row_member, time[members.rows], answers[members.rows] == 0
        order = np.lexsort((time, member))
        under_no, ends = np.append(no[order], False), {"sends": events.sender}
        ends["receives"] = events.receiver
        roles = [
            role
            for role, actor in ends.items()
            if not under_no[latest(member[order], time[order], actor, events.time)].any()
        ]
        named = self.hint == "there" and len(roles) == 2
        if np.isin(member[no], member[~no]).any():  # It changes in time.
            return ["present"] * (
                named and "time" in has and not {"enter", "exit", "present"} & has
            )
        # How likely these actors all were to be among the idle ones by chance.
        everyone, barred = len(np.unique(members.code)), len(np.unique(members.code[member[no]]))
        idle = min(
            (everyone - len(np.unique(members.code[ends[x]])) for x in roles), default=everyone
        )
        unlikely = 1000 * math.comb(idle, barred) < math.comb(everyone, barred)
        free = not {"sends", "receives"} & has and self.reader.options.risk_rule == "full"
        return roles if free and (named or unlikely) else []


def _farthest(size: int, owner: Ints, values: Floats) -> Floats:
    """Return (size,) each owner's largest value, or NaN if it has none."""
    found = np.full(size, np.nan)
    np.fmax.at(found, owner, values)
    return found
