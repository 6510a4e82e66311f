"""Parse cells as numbers, with either decimal mark."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import Text, text_of
from torchrem.data.cells.table import Table
from torchrem.data.problems import Report, show
from torchrem.data.sequences import Floats
from torchrem.errors import DataError


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '’\u202f\u2009][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[-+−]?(?:{digits}(?:e[-+]?[0-9]+)?|inf)", re.IGNORECASE)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SPACERS = dict.fromkeys(map(ord, " '’\u202f\u2009")) | {ord("−"): "-"}
_PLAIN = {".": _SPACERS | {ord(","): None}, ",": _SPACERS | {ord("."): None, ord(","): "."}}
_SIMPLE = re.compile(r"[-+0-9.eE]*")


def parse_numbers(
    column: pd.Series,
    text: Text,
    table: Table,
    name: str,
    decimal: str | None,
    report: Report | None = None,
) -> Floats:
    """Return (rows,) the cells as numbers, NaN where they are not. `text` is the column's own."""
    if column.dtype != object or pd.api.types.infer_dtype(column) == "string":
        return _from_text(text, table, name, decimal, report)
    # A cell that is stored as a number has no decimal mark to mistake.
    stored = np.array([isinstance(cell, float) for cell in column], dtype=bool)
    written = text_of(pd.Series(np.where(stored, "", column.to_numpy()), dtype=object))
    numbers = _from_text(written, table, name, decimal, report)
    numbers[stored] = column.to_numpy()[stored]
    return numbers


def _from_text(
    text: Text, table: Table, name: str, decimal: str | None, report: Report | None
) -> Floats:
    plain = not any("," in value for value in text.values)
    if decimal or (plain and not table.semicolons):
        return _with_mark(text, decimal or ".")
    files = [(rows, own, text.take(rows)) for rows, own in table.by_file()]
    marks = [_decimal_mark(part, own) for _, own, part in files]
    numbers = np.full(len(text.codes), np.nan)
    for (rows, own, part), mark in zip(files, marks, strict=True):
        if isinstance(mark, int):
            row = int(np.argmax(part.codes == mark))
            message = (
                f"{own.where(row)}: {show(part.at(row))} in column {name!r} could hold a decimal "
                'mark or a thousands separator. Say which is the decimal mark with decimal="." or '
                'decimal=",".'
            )
            shown = {m for m in marks if m in (".", ",")}
            if len(shown) != 1 or report is None:
                raise DataError(message)
            mark = str(shown.pop())
            report.warn(f"{message} For now it is {mark!r}, as in the other files.")
        numbers[rows] = _with_mark(part, mark or ".")
    return numbers


def _with_mark(text: Text, mark: str) -> Floats:
    if mark == "." and _SIMPLE.fullmatch("".join(text.values)):
        with suppress(ValueError):  # Such as 2024-01-31: look at each cell.
            return np.array([float(v) if v else np.nan for v in text.values])[text.codes]
    fits, plain = _NUMBER[mark].fullmatch, _PLAIN[mark]
    numbers = [float(v.translate(plain)) if fits(v) else np.nan for v in text.values]
    return np.array(numbers, dtype=np.float64)[text.codes]


def _decimal_mark(text: Text, table: Table) -> str | int | None:
    """Return the decimal mark that one file's cells call for, or None if they have neither.

    1,234 alone does not tell, and the code of such a cell is returned.
    """
    if not table.semicolons and not any("," in value for value in text.values):
        return "." if any("." in value for value in text.values) else None
    undecided = []
    for code, value in enumerate(text.values):
        if "," in value or "." in value:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(value)]
            if len(marks) == 1:
                return marks[0]
            if marks:
                undecided.append(code)
    if not undecided:
        return None
    if table.semicolons and not any("." in text.values[code] for code in undecided):
        return ","
    return undecided[0]
