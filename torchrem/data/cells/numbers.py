"""Cells as numbers, with either decimal mark."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import Text, text_of
from torchrem.data.cells.table import Table
from torchrem.data.problems import show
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
    column: pd.Series, text: Text, table: Table, name: str, decimal: str | None
) -> Floats:
    """(rows,) the cells as numbers, NaN where they are not. `text` is the column's own."""
    if column.dtype != object or pd.api.types.infer_dtype(column) == "string":
        return _from_text(text, table, name, decimal)
    # A cell that is stored as a number has no decimal mark to mistake.
    stored = np.array([isinstance(cell, float) for cell in column], dtype=bool)
    written = text_of(pd.Series(np.where(stored, "", column.to_numpy()), dtype=object))
    numbers = _from_text(written, table, name, decimal)
    numbers[stored] = column.to_numpy()[stored]
    return numbers


def _from_text(text: Text, table: Table, name: str, decimal: str | None) -> Floats:
    mark = decimal or _decimal_mark(text, table, name)
    if mark == "." and _SIMPLE.fullmatch("".join(text.values)):
        try:
            return np.array([float(v) if v else np.nan for v in text.values])[text.codes]
        except ValueError:
            pass  # Such as 2024-01-31: look at each cell.
    fits, plain = _NUMBER[mark].fullmatch, _PLAIN[mark]
    numbers = [float(v.translate(plain)) if fits(v) else np.nan for v in text.values]
    return np.array(numbers, dtype=np.float64)[text.codes]


def _decimal_mark(text: Text, table: Table, name: str) -> str:
    """The mark that the column's own cells call for. 1,234 alone does not tell."""
    if not table.semicolons and not any("," in value for value in text.values):
        return "."
    undecided = []
    for code, value in enumerate(text.values):
        if "," in value or "." in value:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(value)]
            if len(marks) == 1:
                return marks[0]
            if marks:
                undecided.append(code)
    if not undecided:
        return "."
    if table.semicolons and not any("." in text.values[code] for code in undecided):
        return ","
    row = int(np.argmax(text.codes == undecided[0]))
    raise DataError(
        f"{table.where(row)}: {show(text.at(row))} in column {name!r} could hold a decimal mark or "
        'a thousands separator. Say which is the decimal mark with decimal="." or decimal=",".'
    )
