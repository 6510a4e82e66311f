"""Covariates of pairs."""

from __future__ import annotations

import numpy as np

from torchrem.data.cells.table import Table
from torchrem.data.cells.times import Clock
from torchrem.data.cells.values import Values, read_values
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.data.reader.covariates import CovariateColumn, differ, first_alike
from torchrem.data.reader.risk_set import seated_pairs
from torchrem.data.reader.seats import Seating
from torchrem.data.sequences import Flags, Floats, Ints
from torchrem.errors import suggest

ABSENT = "none"


def read_dyads(
    tables: list[Table],
    seating: Seating,
    start: Floats,
    dropped: Flags,
    clock: Clock,
    options: ReadOptions,
    report: Report,
) -> dict[str, CovariateColumn]:
    """Every pair covariate. With `missing="drop"`, marks sequences in `dropped` (sequences,)."""
    names = [name for table in tables for name in table.columns]
    for name in {name for name in names if names.count(name) > 1}:
        report.problem(f"Two tables of dyads have a covariate {name!r}. Rename one.")
    for name in [] if isinstance(options.symmetric, bool) else options.symmetric:
        if name not in names:
            report.problem(f"symmetric= names no pair covariate {name!r}. {suggest(name, names)}")
    dyads = {}
    for table in tables:
        rows, sender, receiver = seated_pairs(table, seating, report)
        table.flag(
            report,
            rows[
                (seating.code[sender] == seating.broadcast)
                | (seating.code[receiver] == seating.broadcast)
            ],
            lambda row: (
                "a pair with the broadcast actor has no value of its own: it takes the mean of "
                "the sender's pairs. Remove the row."
            ),
        )
        # A matrix has a diagonal, which is not at risk.
        keep = (sender != receiver) | options.self_events
        rows, sender, receiver = rows[keep], sender[keep], receiver[keep]
        time = clock.column(table, "time", -np.inf, options, report)[rows]
        for name, column in table.columns.items():
            with report.collecting():
                values = read_values(table, name, column, options, report)
                entries = _Entries(table, name, rows, sender, receiver, time, values)
                entries.refuse_gaps(seating, dropped, options, report)
                entries.merge_repeats(report)
                asked = options.symmetric is True or name in (options.symmetric or ())
                if asked or not options.directed:
                    entries.mirror(asked, report)
                dyads[name] = entries.steps(seating, start, options, report)
    return dyads


class _Entries:
    """One covariate's values. Every array is (entries,); `sender` and `receiver` are seats."""

    def __init__(
        self,
        table: Table,
        name: str,
        rows: Ints,
        sender: Ints,
        receiver: Ints,
        time: Floats,
        values: Values,
    ) -> None:
        self.table, self.name, self.levels = table, name, values.levels
        self.rows, self.sender, self.receiver, self.time = rows, sender, receiver, time
        self.value = values.numbers[rows]

    def _keep(self, index: Ints | Flags) -> None:
        self.rows, self.time, self.value = self.rows[index], self.time[index], self.value[index]
        self.sender, self.receiver = self.sender[index], self.receiver[index]

    def refuse_gaps(
        self, seating: Seating, dropped: Flags, options: ReadOptions, report: Report
    ) -> None:
        gaps = np.isnan(self.value)
        if options.missing == "drop":
            dropped[seating.sequence[self.sender[gaps]]] = True
        else:
            self.table.flag(
                report,
                self.rows[gaps],
                lambda row: (
                    f"a pair's {self.name!r} is missing. Fill it in (0 if there is no tie), or "
                    f'give missing="drop" to drop those sequences, or ignore=["{self.name}"].'
                ),
            )
        self._keep(~gaps)

    def merge_repeats(self, report: Report) -> None:
        first = first_alike(self.time, self.receiver, self.sender)
        self.table.flag(
            report,
            self.rows[differ(self.value, self.value[first])],
            lambda row: (
                f"this pair is listed again, with another {self.name!r}. Remove a row, or tell "
                "them apart by a 'sequence' or 'time' column."
            ),
        )
        self._keep(first == np.arange(len(first)))

    def mirror(self, asked: bool, report: Report) -> None:
        """Gives both orders of a pair one value. If `asked`, a tie in one order beats a 0."""
        low, high = np.minimum(self.sender, self.receiver), np.maximum(self.sender, self.receiver)
        first = first_alike(self.time, high, low)
        clash = self.value != self.value[first]
        if asked and self.levels is None:
            fills = clash & (self.value[first] == 0)
            clash &= ~fills & (self.value != 0)
            self.value[first[fills]] = self.value[fills]
        advice = "" if asked else f', or let a tie beat a 0 with symmetric=["{self.name}"]'
        self.table.flag(
            report,
            self.rows[clash],
            lambda row: (
                f"{self.name!r} must be the same for both orders of this pair, and is not. Make "
                f"them agree{advice}."
            ),
        )
        self._keep(first == np.arange(len(first)))
        size = len(self.rows)
        self._keep(np.append(np.arange(size), np.flatnonzero(self.sender != self.receiver)))
        self.sender[size:], self.receiver[size:] = self.receiver[size:], self.sender[size:].copy()

    def steps(
        self, seating: Seating, start: Floats, options: ReadOptions, report: Report
    ) -> CovariateColumn:
        sequence = seating.sequence[self.sender]
        value, levels = self.value, self.levels
        if levels is not None and not options.levels_of("dyads", self.name):
            n = seating.size - (seating.broadcast >= 0)
            known = (self.sender * len(seating) + self.receiver)[self.time <= start[sequence]]
            if len(np.unique(known)) < (n * (n - (not options.self_events))).sum():
                # An absent pair is 0, which must not be taken for the first of the real levels.
                order = (ABSENT, *(level for level in levels if level != ABSENT))
                index = np.array([order.index(level) for level in levels], dtype=np.float64)
                value, levels = index[value.astype(np.int64)], order
                report.note(f"A pair with no {self.name!r} has the level {ABSENT!r}.")
        unit = seating.units(self.sender, self.receiver)
        return CovariateColumn.split(len(start), sequence, unit, self.time, value, levels)
