"""Read the covariates of pairs."""

from __future__ import annotations

import re

import numpy as np

from torchrem.data.cells.labels import key
from torchrem.data.cells.table import Table
from torchrem.data.cells.values import read_values
from torchrem.data.options import ReadOptions
from torchrem.data.reader.covariates import CovariateColumn, without_repeats
from torchrem.data.reader.state import Reader
from torchrem.data.sequences import ABSENT, Flags, Floats, Ints, first_alike
from torchrem.errors import DataError, option, suggest

LEAST_WAVE = 3  # pairs
_WAVE = re.compile(r"(survey|(survey)?(wave|round|period|timepoint|semester))(id|no|nr|number)?")
_Index = tuple[Ints, Ints, Ints, Floats]  # each entry's row, sender, receiver and time


def read_dyads(reader: Reader, start: Floats) -> dict[str, CovariateColumn]:
    """Read every pair covariate. With `missing="drop"`, mark sequences in `reader.dropped`."""
    members, options, report = reader.members, reader.options, reader.report
    names = [name for table in reader.tables.dyads for name in table.columns]
    for name in {name for name in names if names.count(name) > 1}:
        report.problem(f"Two tables of dyads have a covariate {name!r}. Rename one.")
    for word, given in (("symmetric", options.symmetric), ("waves", options.waves)):
        for name in given if isinstance(given, list) else ():
            if name not in names:
                report.problem(f"{word}= names no pair covariate {name!r}. {suggest(name, names)}")
    timed = any("time" in table.roles for table in reader.tables.dyads)
    for table in reader.tables.dyads:
        waves = [name for name in table.columns if _WAVE.fullmatch(key(name))]
        numbered = options.waves is not False and any(table.columns[x].nunique() > 1 for x in waves)
        if "time" not in table.roles and (numbered or (options.waves is True and not timed)):
            report.warn(
                f"The waves of {table.name} have no times, so all of them hold throughout. Add a "
                "column 'time' or 'date' with each wave's, on the events' clock, and give "
                "waves=True. If there are no waves, give waves=False."
            )
    dyads = {}
    for table in reader.tables.dyads:
        rows, sender, receiver = members.pairs(table, report)
        table.flag(
            report,
            rows[members.is_broadcast[sender] | members.is_broadcast[receiver]],
            "a pair with the broadcast actor has no value of its own: it takes the mean of "
            "the sender's pairs. Remove the row.",
        )
        # A matrix has a diagonal, which is not at risk.
        keep = (sender != receiver) | options.self_events
        times = reader.times(table)
        index = rows[keep], sender[keep], receiver[keep], times[rows[keep]]
        for name in table.columns:
            with report.collecting():
                entries = _Entries(reader, table, name, index)
                if not entries.settle_gaps():
                    continue
                entries.merge_repeats()
                asked = options.symmetric is True or name in (options.symmetric or ())
                if asked or not options.directed:
                    entries.mirror(asked)
                if _in_waves(name, table, options):
                    entries.end_unlisted(times)
                elif options.waves is None and not {"increment", "end"} & set(table.headers):
                    entries.warn_of_waves()
                dyads[name] = entries.steps(start)
    return dyads


def _in_waves(name: str, table: Table, options: ReadOptions) -> bool:
    if options.waves is True:
        return "time" in table.roles
    if name in (options.waves or ()) and "time" not in table.roles:
        raise DataError(
            f"waves= needs a 'time' column in {table.name}, with each wave's. Add one, or name it "
            'with columns={"dyads": {"time": "..."}}.'
        )
    return name in (options.waves or ())


class _Entries:
    """Hold one covariate's values in (entries,) arrays. `sender` and `receiver` are members."""

    def __init__(self, reader: Reader, table: Table, name: str, index: _Index) -> None:
        self.reader, self.members, self.report = reader, reader.members, reader.report
        self.table, self.name = table, name
        self.rows, self.sender, self.receiver, self.time = index
        values = read_values(table, name, table.columns[name], reader.options, self.report)
        self.value, self.levels = values.numbers[self.rows], values.levels
        self.ended = np.zeros(0, dtype=np.int64), np.zeros(0)  # an entry's pair is 0 from a time

    def _keep(self, index: Ints | Flags) -> None:
        self.rows, self.time, self.value = self.rows[index], self.time[index], self.value[index]
        self.sender, self.receiver = self.sender[index], self.receiver[index]

    def settle_gaps(self) -> bool:
        """Deal with missing values, and tell whether the covariate can be used."""
        gaps = np.isnan(self.value)
        if gaps.any() and self.reader.options.missing != "drop":
            where = self.table.where(int(self.rows[gaps].min()))
            self.report.leave_out(
                "dyads",
                self.name,
                f"{where}: a pair's {self.name!r} is missing. Fill it in (0 if there is no tie), "
                'or give missing="drop" to drop those sequences.',
            )
            return False
        self.reader.dropped[self.members.sequence[self.sender[gaps]]] = True
        self._keep(~gaps)
        return True

    def merge_repeats(self) -> None:
        keys = (self.time, self.receiver, self.sender)
        conflict = (
            f"this pair is listed again, with another {self.name!r}. Remove a row, or tell them "
            "apart by a 'sequence' or 'time' column."
        )
        self._keep(without_repeats(self.reader, self.table, self.rows, keys, self.value, conflict))

    def mirror(self, asked: bool) -> None:
        """Give both orders of a pair one value. If `asked`, a tie in one order beats a 0."""
        low, high = np.minimum(self.sender, self.receiver), np.maximum(self.sender, self.receiver)
        first = first_alike(self.time, high, low)
        clash = self.value != self.value[first]
        if asked and self.levels is None:
            fills = clash & (self.value[first] == 0)
            clash &= ~fills & (self.value != 0)
            self.value[first[fills]] = self.value[fills]
        advice = f", or let a tie beat a 0 with {option('symmetric', [self.name])}" * (not asked)
        self.table.flag(
            self.report,
            self.rows[clash],
            f"{self.name!r} must be the same for both orders of this pair, and is not. Make "
            f"them agree{advice}.",
        )
        self._keep(first == np.arange(len(first)))
        size = len(self.rows)
        self._keep(np.append(np.arange(size), np.flatnonzero(self.sender != self.receiver)))
        self.sender[size:], self.receiver[size:] = self.receiver[size:], self.sender[size:].copy()

    def _unlisted(self, sequence: Ints, time: Floats) -> Floats:
        """Return (entries,) the time of the next of these waves if it omits the pair, or inf."""
        times, rank = np.unique(np.append(time, self.time), return_inverse=True)
        waves = np.append(np.unique(sequence * len(times) + rank[: len(time)]), -1)
        own = self.members.sequence[self.sender]
        wave = waves[np.searchsorted(waves[:-1], own * len(times) + rank[len(time) :], "right")]
        following = np.where(wave // len(times) == own, times[wave % len(times)], np.inf)
        both = (np.tile(self.sender, 2), np.tile(self.receiver, 2))
        listed = first_alike(np.append(self.time, following), *both)[len(own) :] < len(own)
        return np.where(listed, np.inf, following)

    def end_unlisted(self, times: Floats) -> None:
        """Set a pair to 0 at a wave that omits it. Each of the `times` (rows,) is a wave."""
        if len(self.rows):
            rows, sequence = self.members.sequences.expand(self.table, self.report)
            until = self._unlisted(sequence, times[rows])
            self.ended = np.flatnonzero(np.isfinite(until)), until[np.isfinite(until)]

    def warn_of_waves(self) -> None:
        """Warn if the times look like waves: lists of like length in which no tie ever ends."""
        if len(np.unique(self.time)) < 2:
            return
        sequence = self.members.sequence[self.sender]
        wave = first_alike(self.time, sequence)
        order = np.lexsort((self.time, self.receiver, self.sender))
        again = np.diff((self.sender * len(self.members) + self.receiver)[order]) == 0
        tied = (self.value != 0) | (self.levels is not None)
        ends = (again & tied[order][:-1] & ~tied[order][1:]).any()
        repeats = (again & (np.diff(self.value[order]) == 0) & tied[order][1:]).sum()
        size = np.bincount(wave)[wave]
        largest = np.zeros(len(self.members.sequences))
        np.maximum.at(largest, sequence, size)
        whole = (size >= LEAST_WAVE) & (2 * size >= largest[sequence])
        several = len(np.unique(wave[whole])) > len(np.unique(sequence[whole]))
        looks = (several and whole.mean() > 0.5 and not ends) or repeats > len(wave) / 5
        if looks and (np.isfinite(self._unlisted(sequence, self.time)) & tied).any():
            self.report.warn(
                f"{self.table.name} looks like waves of a survey, but is read as changes: a pair "
                f"that a later time leaves out keeps its {self.name!r}. If each time lists the "
                f"whole network, give {option('waves', [self.name])}; if not, waves=False."
            )

    def steps(self, start: Floats) -> CovariateColumn:
        sequence = self.members.sequence[self.sender]
        value, levels, (ended, until) = self.value, self.levels, self.ended
        if levels is not None and not self.reader.options.levels_of("dyads", self.name):
            n, self_events = self.members.people, self.reader.options.self_events
            known = (self.sender * len(self.members) + self.receiver)[self.time <= start[sequence]]
            if len(ended) or len(np.unique(known)) < (n * (n - (not self_events))).sum():
                # An absent pair is 0, which must not be taken for the first of the real levels.
                order = (ABSENT, *(level for level in levels if level != ABSENT))
                index = np.array([order.index(level) for level in levels], dtype=np.float64)
                value, levels = index[value.astype(np.int64)], order
                self.report.note(f"A pair with no {self.name!r} has the level {ABSENT!r}.")
        unit = self.members.units(self.sender, self.receiver)
        sequence, unit = np.append(sequence, sequence[ended]), np.append(unit, unit[ended])
        time, value = np.append(self.time, until), np.append(value, np.zeros(len(ended)))
        return CovariateColumn.split(len(start), sequence, unit, time, value, levels)
