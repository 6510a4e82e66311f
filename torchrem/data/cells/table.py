"""Hold a table as it was read, so that a message can say where each row came from."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import text_of, vocabulary
from torchrem.data.problems import Report, count
from torchrem.data.sequences import Flags, Floats, Ints

ROW_NAMES = ""
MARK = "mark:"  # what the role of a mark starts with
MESSAGE = "message"  # the role of ids that tell which rows are one event
_SHOWN = 5


@dataclass
class Table:
    """Hold columns by header and, once `headers.assign_roles` has run, by role.

    Attributes:
        name: the file, or "the events table", for messages.
        columns: those without a role. Row names are under `ROW_NAMES`.
        rows: (rows,) each row's number in its source.
        roles: the columns that play a part, such as "sender".
        headers: the header under which each role was found.
        kind: "events", "actors" and so on, once the roles are known.
        files: (rows,) each row's file, if there were several.
        semicolons: whether semicolons parted the cells, which goes with decimal commas.
        workbook: whether a spreadsheet has had its way with the cells.
        parts: the files' own tables by name, if there were several.
        unix: whether its times were found to be Unix time, as "unix" or "unix_ms".
        stem: the file's name without its folder and ending.
        silent: the sequences whose files have no rows.
        export: the tool that wrote it, if it shows that.
        on_clock: the roles whose cells are numbers on the events' clock already.
        epoch: how many days after Excel's usual first day a workbook's day numbers start.
    """

    name: str
    columns: dict[str, pd.Series]
    rows: Ints
    roles: dict[str, pd.Series] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)
    kind: str = ""
    files: np.ndarray | None = None
    semicolons: bool = False
    workbook: bool = False
    parts: dict[str, Table] = field(default_factory=dict)
    unix: str | None = None
    stem: str | None = None
    silent: list[str] = field(default_factory=list)
    export: str = ""
    on_clock: frozenset[str] = frozenset()
    epoch: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> list[str]:
        """Return the headers of the columns without a role, leaving out the row names."""
        return [name for name in self.columns if name != ROW_NAMES]

    def where(self, row: int) -> str:
        return f"{self.name if self.files is None else self.files[row]}, row {self.rows[row]}"

    def assign(self, role: str, header: str) -> None:
        """Move the column under `header` to `roles`."""
        self.roles[role], self.headers[role] = self.columns.pop(header), header

    def set_times(self, role: str, times: Floats) -> None:
        self.roles[role], self.on_clock = pd.Series(times), self.on_clock | {role}

    def codes(self, role: str) -> Ints:
        """Number (rows,) the distinct cells of a role. They are all 0 if it has no column."""
        if role not in self.roles:
            return np.zeros(len(self), dtype=np.int64)
        column = self.roles[role]
        return pd.factorize(column)[0] if column.dtype.kind in "iufmM" else text_of(column).codes

    def ends(self) -> tuple[Ints, Ints]:
        """Number (rows,) the senders and the receivers, with one number for each actor."""
        sender, receiver = text_of(self.roles["sender"]), text_of(self.roles["receiver"])
        positions = vocabulary([*sender.values, *receiver.values], ())[1]
        return sender.positions(positions), receiver.positions(positions)

    def take(self, rows: Ints) -> Table:
        return replace(
            self,
            columns={name: column.iloc[rows] for name, column in self.columns.items()},
            roles={name: column.iloc[rows] for name, column in self.roles.items()},
            rows=self.rows[rows],
            files=None if self.files is None else self.files[rows],
        )

    def by_file(self) -> Iterator[tuple[Ints, Table]]:
        """Yield each file's rows, and a table without columns that has the file's details."""
        if self.files is None:
            yield np.arange(len(self)), self
            return
        codes, names = pd.factorize(self.files)
        order = np.argsort(codes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        for name, rows in zip(names, groups, strict=False):
            yield rows, replace(self.parts[name], columns={}, roles={}, rows=self.rows[rows])

    def flag(
        self,
        report: Report,
        bad: Flags | Ints,
        message: str | Callable[[int], str],
        by: np.ndarray | None = None,
    ) -> None:
        """Report the `bad` rows (a mask or indices): the first, and how many more there are.

        `message` is text, or a function of the row. `by` (rows,) tells one mistake from another, so
        that each gets its own message.
        """
        rows = np.flatnonzero(bad) if bad.dtype == bool else np.unique(bad.astype(np.int64))
        if not len(rows):
            return
        explain = message if callable(message) else lambda row: message
        kind = np.zeros(len(rows), dtype=np.int64) if by is None else pd.factorize(by[rows])[0]
        for k in range(min(kind.max() + 1, _SHOWN)):
            first, *rest = rows[kind == k].tolist()
            more = f" The same goes for {count(len(rest), 'more row')}." if rest else ""
            report.problem(f"{self.where(first)}: {explain(first)}{more}")
        if (others := rows[kind >= _SHOWN]).size:
            report.problem(
                f"{self.where(others[0])}: {explain(others[0])} There are "
                f"{count(len(others), 'such row')} from here on."
            )
