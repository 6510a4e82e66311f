"""Find the table in a grid of cells, past a title, empty rows and empty columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import clean, key
from torchrem.data.cells.table import ROW_NAMES, Table
from torchrem.data.problems import Report, count, show
from torchrem.data.sequences import Ints
from torchrem.errors import DataError

HEAD = 60
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_UNIX = re.compile(r"[0-9]{9,13}(\.[0-9]+)?")
_NO_HEADER = re.compile(r"Unnamed: [0-9]+|\.\.\.[0-9]+")


def find_header(head: Sequence[Sequence[object]], known: set[str]) -> tuple[int, int]:
    """Return the header's index among the first rows, and how many `known` headers it has."""
    # Comments above a bare edge list may name roles, and are no header.
    start = next(
        (k for k, row in enumerate(head) if not clean([*row, ""][0]).startswith(("#", "%"))), 0
    )
    bare = start and len(head[start]) == 3 and all(_NUMBER.fullmatch(clean(x)) for x in head[start])
    if bare and not any(len(r) == 3 and len(known & set(map(key, r))) > 1 for r in head[:start]):
        return start, 0
    hits = [len(known & {key(cell) for cell in row}) for row in head]
    filled = [sum(clean(cell) != "" for cell in row) for row in head]
    usual = Counter(filter(None, filled)).most_common(1)[0][0] if any(filled) else 0
    # A header may lack the cell above the row names. A title has far fewer.
    wide = next((k for k, n in enumerate(filled) if n and n >= usual - 1), 0)
    named = [
        k
        for k, n in enumerate(hits)
        if n > 1 or (n and k < wide + 8 and filled[k] >= min(2, usual))
    ]
    # Above the header, a line such as "time, 9:00" may name a role too, but is narrower.
    header = max(
        (k for k in named if k == named[0] or hits[k] > 1), key=filled.__getitem__, default=wide
    )
    return header, hits[header] if hits else 0


def from_grid(
    name: str, grid: pd.DataFrame, header: int, kind: str, report: Report, shift: bool = False
) -> Table:
    """Return the table under row `header`. With `shift`, the header lacks the row names' cell."""
    for k in range(header):
        if title := " ".join(filter(None, map(clean, grid.iloc[k]))):
            report.note(f"{name}, row {k + 1} is above the header and not read: {show(title)}.")
    names = [clean(cell) for cell in grid.iloc[header]]
    if shift:
        names = [ROW_NAMES, *names[:-1]]
    numbers = len(names) == 3 and (all(map(_NUMBER.fullmatch, names)) or _UNIX.fullmatch(names[2]))
    # pandas heads unnamed columns 0, 1, 2; any other row of numbers is an event.
    if kind == "events" and numbers and names != ["0", "1", "2"]:
        names, header = ["V1", "V2", "V3"], header - 1
    elif kind == "events" and numbers:
        report.warn(f"{name}, row {header + 1}: 0, 1, 2 is read as the header, not as an event.")
    body = grid.iloc[header + 1 :]
    columns = [body.iloc[:, k] for k in range(body.shape[1])]
    return tidy(name, names, columns, np.arange(header + 2, len(grid) + 1), report)


def tidy(
    name: str, headers: Sequence[object], cells: list[pd.Series], rows: Ints, report: Report
) -> Table:
    """Build a table without empty rows, and without empty columns that have no header."""
    columns: dict[str, pd.Series] = {}
    for k, (given, column) in enumerate(zip(headers, cells, strict=True)):
        header = ROW_NAMES if _NO_HEADER.fullmatch(clean(given)) else clean(given)
        if header == ROW_NAMES:
            filled = np.flatnonzero(~_blank(column))
            if not len(filled):
                continue
            if set(columns) - {ROW_NAMES}:
                raise DataError(
                    f"{name}, row {rows[filled[0]]}: {show(column.iloc[filled[0]])} is in column "
                    f"{k + 1}, which has no header. Name the column, or put quotes around a cell "
                    "that holds the separator."
                )
        elif header in columns:
            raise DataError(f"{name} has two columns called {header!r}. Rename or remove one.")
        columns[header] = column
    table = Table(name, columns, rows)
    named = [(header, column) for header, column in columns.items() if header != ROW_NAMES]
    empty = np.arange(len(rows))
    for _, column in named if len(named) > 1 else columns.items():
        empty = empty[_blank(column if len(empty) == len(rows) else column.iloc[empty])]
        if not len(empty):
            return table
    if ROW_NAMES in columns:
        labelled = ~_blank(columns[ROW_NAMES].iloc[empty])
        empty = empty[~labelled]
    if len(empty) and empty[0] < len(rows) - len(empty):
        report.note(f"{name} has {count(len(empty), 'empty row')}.")
    return table.take(np.setdiff1d(np.arange(len(rows)), empty))


def _blank(column: pd.Series) -> np.ndarray:
    missing = column.isna().to_numpy()
    if column.dtype.kind in "biufmM":
        return missing
    spaces = [isinstance(cell, str) and not cell.strip() for cell in column.tolist()]
    return missing | np.array(spaces, dtype=bool)
