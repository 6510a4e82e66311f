"""Hold what the steps of one reading share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchrem.data.cells.table import Table
from torchrem.data.cells.times import Clock
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.data.reader.members import Members, SequenceIndex
from torchrem.data.reader.tables import Tables
from torchrem.data.sequences import Flags, Floats, Ints


@dataclass(frozen=True)
class Reader:
    """Hold the tables, and the sequences, actors and clock by which all of them are read.

    Attributes:
        dropped: (sequences,) set by the steps that find a missing value, under `missing="drop"`.
    """

    tables: Tables
    sequences: SequenceIndex
    members: Members
    clock: Clock
    dropped: Flags
    options: ReadOptions
    report: Report

    def times(self, table: Table, role: str = "time") -> Floats:
        """Return (rows,) a column's times on the events' clock, as `Clock.column` does."""
        return self.clock.column(table, role, self.options, self.report)

    def ordered(self, sender: Ints, receiver: Ints) -> tuple[Ints, Ints]:
        """Return the pairs, each with its lower index first if events have no direction."""
        if self.options.directed:
            return sender, receiver
        return np.minimum(sender, receiver), np.maximum(sender, receiver)
