"""Read Excel workbooks."""

from __future__ import annotations

import io
import zipfile
from contextlib import closing
from datetime import timedelta
from typing import Any

import pandas as pd

from torchrem.data.cells.labels import unguarded
from torchrem.data.cells.roles import known_headers
from torchrem.data.cells.table import Table
from torchrem.data.files.table_bounds import HEAD, find_header, from_grid
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.errors import DataError, listing, suggest

_MOST_ROWS = 1_048_576


def read_workbook(
    name: str, content: bytes, sheet: str | None, kind: str, options: ReadOptions, report: Report
) -> Table:
    """Read the named sheet, or else the one called like the table, or the only one that fits."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        options.limit("bytes", sum(i.file_size for i in archive.infolist()), f"{name}, unpacked,")
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError(f"{name} is an archive, but no .xlsx. Unpack it, or save it as .xlsx.")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    with closing(book):
        sheets = {page.title: page for page in book.worksheets}
        for page in sheets.values():
            page.reset_dimensions()  # The size that a file states may be wrong.
        known = known_headers(kind, options)
        title = _choose(name, sheets, sheet, kind, known)
        if len(sheets) > 1:
            name = f"{name}#{title}"
            if sheet is None:
                report.note(f"The {kind} are read from {name}.")
        rows = _rows(name, sheets[title], options)
    if not any(cell is not None for row in rows for cell in row):
        raise DataError(f"{name} is empty. It needs a row of headers, and the rows under it.")
    header, _ = find_header(rows[:HEAD], known)
    table = from_grid(name, pd.DataFrame(rows, dtype=object), header, kind, known, report)
    table.workbook, table.epoch = True, 1462 * (book.epoch.year == 1904)
    return table


def _choose(
    name: str, sheets: dict[str, Any], sheet: str | None, kind: str, known: set[str]
) -> str:
    called = [title for title in sheets if title.strip().casefold() == (sheet or kind).casefold()]
    if called:
        return sheet if sheet in called else called[0]
    if sheet is not None:
        raise DataError(f"{name} has no sheet {sheet!r}. {suggest(sheet, sheets)}")
    heads = {
        t: list(p.iter_rows(max_row=HEAD, max_col=200, values_only=True)) for t, p in sheets.items()
    }
    filled = [t for t, head in heads.items() if any(c is not None for row in head for c in row)]
    fitting = [title for title in filled if find_header(heads[title], known)[1]]
    if len(filled) > 1 and len(fitting) != 1:
        raise DataError(
            f"{name} has the sheets {listing(filled)}. Say which holds the {kind}, as in "
            f"{name}#{filled[0]}."
        )
    return (fitting or filled or list(sheets))[0]


def _rows(name: str, sheet: Any, options: ReadOptions) -> list[list[object]]:
    rows: list[list[object]] = []
    width = 1
    for cells in sheet.iter_rows(values_only=True):
        row = [_plain(cell) for cell in cells]
        while row and row[-1] is None:
            row.pop()
        rows.append(row)
        if len(rows) > _MOST_ROWS:
            raise DataError(f"{name} has more rows than a sheet can hold. Save it as CSV.")
        width = max(width, len(row))
        options.limit("columns", width, name)
        options.limit("cells", width * len(rows), name)
    return [row + [None] * (width - len(row)) for row in rows]


def _plain(cell: object) -> object:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return unguarded(cell) if isinstance(cell, str) else cell
