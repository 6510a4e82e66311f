"""Read text files whose cells are parted by commas, tabs, semicolons, bars or spaces."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice

import pandas as pd

from torchrem.data.cells.labels import GUARDED, unguarded
from torchrem.data.cells.roles import known_headers
from torchrem.data.cells.table import Table
from torchrem.data.exports.signatures import with_headers
from torchrem.data.files.table_bounds import HEAD, find_header, from_grid
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, show
from torchrem.errors import DataError

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)


def read_delimited(name: str, text: str, kind: str, options: ReadOptions, report: Report) -> Table:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text.strip():
        raise DataError(f"{name} is empty. It needs a row of headers, and the rows under it.")
    text, export = with_headers(text)
    separators = " " if export else ",\t;| "
    if declared := _DECLARED.match(text):
        separators, text = declared[1], text[declared.end() - 1 :]
    known = known_headers(kind, options)
    heads = {separator: _head(text, separator) for separator in separators}
    separator = max(heads, key=lambda separator: _merit(heads[separator], separator, known, text))
    head = heads[separator]
    if not head:
        raise DataError(f"{name} is not a table: it starts with a huge cell, or an open quote.")
    header, _ = find_header(head, known)
    width = max(map(len, head))
    options.limit("columns", width, name)
    options.limit("cells", width * text.count("\n"), name)
    shift = _has_row_names(head, header, text)
    if shift:
        report.note(f"{name} has one header too few, so its first column is read as row names.")
    # R writes a quote inside a quoted cell as \" in write.table, and as "" in write.csv.
    if separator in " \t" and '\\"' in text and '""' not in text.replace('\\"', ""):
        text = text.replace('\\"', '""')
    grid = _grid(name, text, separator, width)
    if len(grid) < text.count("\n"):
        _warn_of_quotes(name, grid, separator, report)
    if separator == " " and '""' not in text:
        _refuse_uneven_rows(name, grid.iloc[header + 1 :])
    if GUARDED.search(text):
        grid = grid.map(unguarded)
    table = from_grid(name, grid, header, kind, known, report, shift)
    table.semicolons, table.export = separator == ";", export
    return table


def _head(text: str, separator: str) -> list[list[str]]:
    lines = islice(io.StringIO(text[:4_000_000]), 20 * HEAD)
    if separator == " ":
        cleaned = (line.replace("\t", " ").replace('\\"', '""').strip() + "\n" for line in lines)
        lines = islice(cleaned, None)
    try:
        return list(islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), HEAD))
    except csv.Error:
        return []


def _merit(
    head: list[list[str]], separator: str, known: set[str], text: str
) -> tuple[bool, bool, int, bool, float]:
    """Score how well a separator parts the first rows: by even widths, and by known headers."""
    if not head:
        return False, False, -1, False, 0.0
    header, hits = find_header(head, known)
    widths = Counter(len(row) for row in head[header + 1 :] if any(row))
    width, rows = widths.most_common(1)[0] if widths else (len(head[header]), 1)
    fits = width == len(head[header]) + _has_row_names(head, header, text)
    even = rows / max(widths.total(), 1) if fits and width > 1 else 0.0
    # Spaces also part the words of a title or a label, so they must earn their place.
    spaces = separator == " "
    sound = even > 0.5 and (hits > 0 or not spaces)
    return sound, fits or hits > 1 or not spaces, hits, even > 0.5, even - 0.5 * spaces


def _has_row_names(head: list[list[str]], header: int, text: str) -> bool:
    """Tell whether this is from R's write.table, in which the row names have no header.

    They are numbers, or quoted, or in a matrix the headers again.
    """
    body = [row for row in head[header + 1 :] if any(row)]
    if not body or any(len(row) != len(head[header]) + 1 for row in body):
        return False
    names = {row[0] for row in body}
    if len(names) < len(body) or not any(row[-1] for row in body):
        return False
    quoted = text.startswith('"') and f'\n"{body[0][0]}"' in text
    return quoted or names <= set(head[header]) or all(name.isdigit() for name in names)


def _grid(name: str, text: str, separator: str, width: int) -> pd.DataFrame:
    try:
        return pd.read_csv(
            io.StringIO(text),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        ).fillna("")
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from error
        if long := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise DataError(
                f"{name}, row {long[1]}: the row has {long[2]} cells, which is more than the "
                "header has. Put quotes around a cell that holds the separator."
            ) from None
        if unclosed := re.search(r"string starting at row (\d+)", str(error)):
            raise DataError(
                f"{name}, row {int(unclosed[1]) + 1}: a quote opens and never closes. Close it."
            ) from None
        raise DataError(f"{name} cannot be read as a table: {error}") from None


def _warn_of_quotes(name: str, grid: pd.DataFrame, separator: str, report: Report) -> None:
    """Warn about a stray quote, which runs on to the next and makes one cell of several rows."""
    for _, column in grid.items():
        for row, cell in column[column.str.contains("\n", regex=False)].items():
            lines = cell.split("\n")[1:]
            if separator != " " and any(
                line.count(separator) >= grid.shape[1] - 1 for line in lines
            ):
                report.warn(
                    f"{name}, row {row + 1}: a quoted cell runs over lines that look like rows, "
                    f"and is read as one cell: {show(cell)}. If its quote is stray, remove it."
                )
                return


def _refuse_uneven_rows(name: str, body: pd.DataFrame) -> None:
    """Refuse rows of unequal length: between spaces, an empty cell shifts the later ones left."""
    cells = (body != "").sum(axis=1)
    cells = cells[cells > 0]
    if cells.nunique() > 1:
        usual = cells.mode().iloc[-1]
        odd = cells[cells != usual]
        raise DataError(
            f"{name}, row {odd.index[0] + 1}: the row has {odd.iloc[0]} cells, and others have "
            f"{usual}. Write NA for a missing cell, and put quotes around one with spaces."
        )
