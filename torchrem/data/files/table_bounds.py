"""Find the table in a grid of cells, past a title, empty rows and empty columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import NOT_AVAILABLE, clean, key
from torchrem.data.cells.table import ROW_NAMES, Table
from torchrem.data.problems import Report, count, show
from torchrem.data.sequences import Ints
from torchrem.errors import DataError

HEAD = 60
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_FIGURES = re.compile(r"[-+]?[0-9][-+0-9.,:/ TZe]*")  # a number, a date or a time
_NO_HEADER = re.compile(r"Unnamed: [0-9]+|\.\.\.[0-9]+")


def find_header(head: Sequence[Sequence[object]], known: set[str]) -> tuple[int, int]:
    """Return the header's index among the first rows, and how many `known` headers it has."""
    # Comments above a bare edge list may name roles, and are no header.
    start = next(
        (k for k, row in enumerate(head) if not clean([*row, ""][0]).startswith(("#", "%"))), 0
    )
    bare = start and len(head[start]) > 1 and all(_NUMBER.fullmatch(clean(x)) for x in head[start])
    above = (row for row in head[:start] if len(row) == len(head[start]))
    if bare and not any(len(known & set(map(key, row))) > 1 for row in above):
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
    name: str,
    grid: pd.DataFrame,
    header: int,
    kind: str,
    known: set[str],
    report: Report,
    shift: bool = False,
) -> Table:
    """Return the table under row `header`. With `shift`, the header lacks the row names' cell."""
    for k in range(header):
        if title := " ".join(filter(None, map(clean, grid.iloc[k]))):
            report.note(f"{name}, row {k + 1} is above the header and not read: {show(title)}.")
    names = [clean(cell) for cell in grid.iloc[header]]
    if shift:
        names = [ROW_NAMES, *names[:-1]]
    # pandas and R number the columns that have no names.
    counted = [str(k) for k in range(len(names) + 1)]
    numbered = names == counted[:-1] or (len(names) > 3 and names == counted[1:])
    alike = not shift and _is_like_the_rest(names, grid.iloc[header + 1 :], kind)
    if alike and not numbered and not known & set(map(key, names)):
        names, header = [f"V{k}" for k in counted[1:]], header - 1
    elif alike and kind == "events" and (len(names) == 3 or not numbered):
        report.warn(
            f"{name}, row {header + 1}: {', '.join(names[:4])} is read as the header, not as an "
            "event. If it is an event, add a header above it."
        )
    body = grid.iloc[header + 1 :]
    columns = [body.iloc[:, k] for k in range(body.shape[1])]
    return tidy(name, names, columns, np.arange(header + 2, len(grid) + 1), report)


def _is_like_the_rest(first: list[str], body: pd.DataFrame, kind: str) -> bool:
    """Tell whether a row has figures just where those below do, or labels that come again."""
    rows = [row for row in body[:HEAD].map(clean).to_numpy().tolist() if row != first]
    matrix = kind in ("dyads", "risk_set") and {row[0] for row in rows} <= set(first[1:])
    if matrix or not first[0] or _NO_HEADER.fullmatch(first[0]):
        return False
    below = [
        {row[k] for row in rows if row[k].lower() not in NOT_AVAILABLE} for k in range(len(first))
    ]
    figures = [
        x for x, own in zip(first, below, strict=True) if own and all(map(_FIGURES.fullmatch, own))
    ]
    figures = [cell for cell in (figures if rows else first) if cell.lower() not in NOT_AVAILABLE]
    if figures:
        return 2 * sum(bool(_FIGURES.fullmatch(cell)) for cell in figures) > len(figures)
    return sum(cell in set().union(*below) for cell in first) > 1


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
