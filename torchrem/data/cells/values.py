"""Read a covariate's column as numbers, as yes and no, or as text with levels."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import NOT_AVAILABLE, Text, clean, look_alikes, text_of
from torchrem.data.cells.numbers import parse_numbers
from torchrem.data.cells.table import Table
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, show
from torchrem.data.sequences import Floats
from torchrem.errors import listing, option, suggest

_YES = {"yes", "true", "wahr", "vrai", "verdadero", "waar"}
_NO = {"no", "false", "falsch", "faux", "falso", "onwaar"}
_INITIALS = ({"y", "n"}, {"t", "f"})
_DRESSED = re.compile(r"[-(]?[$€£¥] ?-?[0-9][0-9.,]*\)?|-?[0-9][0-9., ]*[%$€£¥]")
_SPREADSHEET_ERRORS = {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}


class Values(NamedTuple):
    """Hold (rows,) numbers, NaN where missing. With `levels`, they are indices into those."""

    numbers: Floats
    levels: tuple[str, ...] | None = None


def as_floats(column: pd.Series) -> Floats:
    return np.array(column.to_numpy(dtype=np.float64, na_value=np.nan))


def read_values(
    table: Table, name: str, column: pd.Series, options: ReadOptions, report: Report
) -> Values:
    """Read a column: numbers stay numbers, yes and no become 1 and 0, and the rest is text."""
    if options.levels_of(table.kind, name) is not None:
        return read_levels(table, name, column, options, report)
    if column.dtype.kind in "biuf":
        numbers = as_floats(column)
    else:
        text = text_of(column)
        answers = _yes_and_no(text)
        if answers is not None:
            return Values(answers)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return read_levels(table, name, column, options, report)
        numbers = parse_numbers(column, text, table, name, options.decimal, report)
        given = ~text.among(NOT_AVAILABLE | _SPREADSHEET_ERRORS)
        words = given & np.isnan(numbers)
        dressed = np.array([bool(_DRESSED.fullmatch(v)) for v in text.values], dtype=bool)
        if 2 * (words & ~dressed[text.codes]).sum() > given.sum():
            return read_levels(table, name, column, options, report)
        table.flag(
            report,
            words,
            lambda row: (
                f"{show(text.at(row))} in column {name!r} is not a plain number. Correct it, or "
                f"read the column as text with {option('levels', {name: 'sorted'})}."
            ),
        )
        numbers[words] = 0.0
    table.flag(
        report,
        np.isinf(numbers),
        lambda row: f"column {name!r} holds {numbers[row]}. Give a finite number.",
    )
    return Values(numbers)


def read_levels(
    table: Table, name: str, column: pd.Series, options: ReadOptions, report: Report
) -> Values:
    """Read a column as text, its levels in the order of `levels=` or a Categorical, or sorted."""
    text = text_of(column)
    order = [clean(level) for level in options.levels_of(table.kind, name) or ()]
    if not order and isinstance(column.dtype, pd.CategoricalDtype):
        order = [clean(level) for level in column.dtype.categories]
    absent = (NOT_AVAILABLE | _SPREADSHEET_ERRORS) - ({"-"} if "+" in text.values else set())
    levels = [level for level in dict.fromkeys(order) if level]
    if not levels:
        levels = sorted(value for value in text.values if value.lower() not in absent)
        for group in look_alikes(levels):
            row = int(np.argmax(text.codes == text.values.index(group[-1])))
            report.problem(
                f"{table.where(row)}: the values {listing(group)} in column {name!r} differ only "
                "in case or spaces. Spell them alike, or keep them apart with "
                f"{option('levels', {name: levels if len(levels) < 13 else [...]})}."
            )
    index = text.positions({level: k for k, level in enumerate(levels)})
    missing = (index < 0) & text.among(absent)
    table.flag(
        report,
        (index < 0) & ~missing,
        lambda row: (
            f"{show(text.at(row))} is not among the levels given for {name!r}. "
            f"{suggest(text.at(row), levels)}"
        ),
        by=text.codes,
    )
    return Values(np.where(missing, np.nan, np.maximum(index, 0)), tuple(levels))


def yes_or_no(column: pd.Series) -> Floats | None:
    """Return (rows,) 1 for yes, 0 for no and NaN if empty, or None if a cell is anything else."""
    text = text_of(column)
    yes = text.among(_YES | {"y", "t", "1", "1.0", "1,0"})
    no, empty = text.among(_NO | {"n", "f", "0", "0.0", "0,0"}), text.among(NOT_AVAILABLE)
    return np.where(empty, np.nan, yes) if (yes | no | empty).all() else None


def _yes_and_no(text: Text) -> Floats | None:
    words = {value.lower() for value in text.values} - NOT_AVAILABLE
    # A column of nothing but "F" is more likely female than false.
    if words in _INITIALS or (words - {"0", "1"} and words <= _YES | _NO | {"0", "1"}):
        yes = text.among(_YES | {"y", "t", "1"})
        return np.where(text.among(NOT_AVAILABLE), np.nan, yes)
    return None
