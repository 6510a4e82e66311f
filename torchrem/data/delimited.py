"""Text files whose cells are parted by commas, tabs, semicolons, bars or spaces."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice

import pandas as pd

from torchrem.data.grid import HEAD, find_header, from_grid
from torchrem.data.headers import known_headers
from torchrem.data.options import Options
from torchrem.data.report import Report
from torchrem.data.table import Table
from torchrem.errors import DataError

# What `write_csv` puts before a cell that a spreadsheet would take for a formula.
_GUARD = re.compile(r"^'(?='*\s*[-=+@])")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)


def read_delimited(name: str, text: str, kind: str, options: Options, report: Report) -> Table:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text.strip():
        raise DataError(f"{name} is empty. It needs a row of headers, and the rows under it.")
    separators = ",\t;| "
    if declared := _DECLARED.match(text):
        separators, text = declared[1], text[declared.end() - 1 :]
    known = known_headers(kind, options)
    heads = {separator: _head(text, separator) for separator in separators}
    separator = max(heads, key=lambda separator: _merit(heads[separator], separator, known))
    head = heads[separator]
    if not head:
        raise DataError(f"{name} is not a table: it starts with a huge cell, or an open quote.")
    header, _ = find_header(head, known)
    width = max(map(len, head))
    options.limit("columns", width, name)
    options.limit("cells", width * text.count("\n"), name)
    # R's write.table gives the row names no header. A separator that ends each row is not that.
    body = [row for row in head[header + 1 :] if any(row)]
    shift = bool(body) and all(len(row) == len(head[header]) + 1 for row in body)
    shift = shift and any(row[-1] for row in body) and len({row[0] for row in body}) == len(body)
    # R writes a quote inside a quoted cell as \" in write.table, and as "" in write.csv.
    if separator in " \t" and '\\"' in text and '""' not in text.replace('\\"', ""):
        text = text.replace('\\"', '""')
    grid = _grid(name, text, separator, width)
    if "'" in text:
        grid = grid.map(lambda cell: _GUARD.sub("", cell) if cell[:1] == "'" else cell)
    table = from_grid(name, grid, header, kind, report, shift)
    table.semicolons = separator == ";"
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


def _merit(head: list[list[str]], separator: str, known: set[str]) -> tuple[bool, int, bool, float]:
    """How well a separator parts the first rows: known headers, then rows of one width."""
    if not head:
        return False, -1, False, 0.0
    header, hits = find_header(head, known)
    widths = Counter(len(row) for row in head[header + 1 :] if any(row))
    width, rows = widths.most_common(1)[0] if widths else (len(head[header]), 1)
    fits = width - len(head[header]) in (0, 1)
    even = rows / max(widths.total(), 1) if fits and width > 1 else 0.0
    # Spaces also part the words of a title or a label, so they must earn their place.
    return fits or separator != " ", hits, even > 0.5, even - 0.5 * (separator == " ")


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
        ).fillna("")
    except pd.errors.ParserError as error:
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
