"""Parse dates and time stamps written as text, without guessing the order of day and month."""

from __future__ import annotations

import re
import warnings
from itertools import compress

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import Text
from torchrem.data.cells.table import Table
from torchrem.data.cells.zones import OFFSETS
from torchrem.data.problems import Report, show
from torchrem.data.sequences import Floats
from torchrem.errors import DataError

ORDERS = ("day_first", "month_first", "year_first")
_YEAR_FIRST = re.compile(r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})(?![0-9])(.*)")
_YEAR_LAST = re.compile(r"([0-9]{1,2})[-/.] ?([0-9]{1,2})[-/.] ?([0-9]{4}|[0-9]{2})(?![0-9])(.*)")
LONGEST = 200  # characters of a cell that may be a date
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>(?a:{'|'.join(_MONTHS)}))[a-z]{{0,6}}\.?"
_DAY = r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th|\.)?"
_NAMED = [
    re.compile(
        rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{order},?[- ]"
        r"(?P<year>[0-9]{4}|[0-9]{2})(?![0-9:])(?P<rest>.*)",
        re.IGNORECASE,
    )
    for order in (f"{_DAY}[- ]{_MONTH}", f"{_MONTH}[- ]{_DAY}")
]
_TIME_OF_DAY = re.compile(
    r"(?:t|,? +(?:at )?)([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}(?:[.,][0-9]+)?))?"
    r"(?: ?([ap])\.? ?m\.?)? ?([a-z]{1,5})? ?([-+][0-9]{1,2}(?::?[0-9]{2})?)?"
    r"(?: ?\([^()]*\)|\[[^][]*\])?",  # after an offset, its name
    re.IGNORECASE,
)
# As `date` and git write it: Mon Mar 4 09:00:00 EST 2024.
_YEAR_AFTER_TIME = re.compile(
    r"(.*[a-zA-Z] [0-9]{1,2})( [0-9]{1,2}:[0-9:]+(?: \S+)?)( [0-9]{4})(.*)"
)
_STANDARD = re.compile(
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?)?"
)


def microseconds(column: pd.Series) -> Floats:
    """Return (rows,) durations, or stamps since 1970 UTC, in microseconds (exact as doubles)."""
    if column.dtype.kind == "M" and column.dt.tz is not None:
        column = column.dt.tz_convert("UTC").dt.tz_localize(None)
    ticks = column.to_numpy().astype(f"{column.dtype.kind}8[us]")
    return np.where(np.isnat(ticks), np.nan, ticks.astype(np.int64))


def parse_dates(
    text: Text, table: Table, role: str, form: str | None, report: Report
) -> tuple[Floats, bool]:
    """Return (rows,) microseconds since 1970, NaN if unreadable, and whether they have zones."""
    if form is not None and "%" in form:
        try:
            # A number has lost its leading zeros, and 105 would be 10:05.
            width = len(pd.Timestamp(0).strftime(form)) * bool(re.fullmatch("(%[YymdHMS])+", form))
            cells = [cell.zfill(width) if cell.isdecimal() else cell for cell in text.values]
            return _stamps(cells, form)[text.codes], "%z" in form.lower()
        except (ValueError, re.error) as error:
            raise DataError(f"time_format={form!r} is not a pattern for dates: {error}") from None
    values, zones = np.full(len(table), np.nan), np.full(len(table), "", dtype=object)
    files = [(rows, own, text.take(rows)) for rows, own in table.by_file()]
    shown = [_shown_orders(part) for *_, part in files]
    for (rows, own, part), orders in zip(files, shown, strict=True):
        order = form if form in ORDERS else _order(part, own, role, orders, shown, report)
        values[rows], zones[rows] = _read(part, order)
        if orders and form not in ORDERS:
            _warn_of_years(part, own, role, values[rows], report)
        if len(orders) == 1:
            values[rows] = _unswapped(part, own, role, values[rows], order, form, report)
    return values, _have_zones(text, table, role, zones[~np.isnan(values)], values, report)


def _read(text: Text, order: str) -> tuple[Floats, np.ndarray]:
    written = [_standard(value, order) for value in text.values]
    zones = np.array([zone for _, zone in written], dtype=object)
    return _stamps([stamp for stamp, _ in written], "ISO8601")[text.codes], zones[text.codes]


def _have_zones(
    text: Text, table: Table, role: str, zones: np.ndarray, values: Floats, report: Report
) -> bool:
    """Tell whether the dates have time zones, and refuse a mixture.

    `zones` are those of the rows that have `values`: "" for none, "+" or an unknown name.
    """
    kinds = set(zones)
    if len(kinds) > 1:
        odd = max(kinds) if kinds - {"", "+"} else ""
        row = int(np.flatnonzero(~np.isnan(values))[np.argmax(zones == odd)])
        why = (
            "has a zone whose offset is unknown or ambiguous. Write the offset, as in +05:30"
            if odd
            else "has no time zone, while others in its column do. Give a zone to all or to none"
        )
        raise DataError(f"{table.where(row)}: the {role} {show(text.at(row))} {why}.")
    if unknown := kinds - {"", "+"}:
        report.note(f"All of {table.name} is in {unknown.pop()}, and is read as local time.")
    return kinds == {"+"}


def _stamps(cells: list[str], form: str) -> Floats:
    with warnings.catch_warnings(action="ignore"):
        stamps = pd.to_datetime(pd.Series(cells), format=form, errors="coerce", utc=True)
    return microseconds(stamps)


def _shown_orders(text: Text) -> set[str]:
    """Return the orders of day and month that a number above 12 proves."""
    matches = list(filter(None, map(_YEAR_LAST.match, text.values)))
    return {order for k, order in enumerate(ORDERS[:2], 1) if any(int(m[k]) > 12 for m in matches)}


def _order(
    text: Text, table: Table, role: str, own: set[str], shown: list[set[str]], report: Report
) -> str:
    """Return the order that a file's `own` dates prove, or else the one that all others show."""
    if len(own) == 1:
        return next(iter(own))
    matches = ((k, _YEAR_LAST.match(value)) for k, value in enumerate(text.values))
    unsettled = next((k for k, m in matches if m and int(m[1]) != int(m[2])), None)
    if unsettled is None:
        return ORDERS[0]
    row, others = int(np.argmax(text.codes == unsettled)), set().union(*shown)
    why = "the column has dates in both orders" if own else "both readings fit its column"
    years = ', or "year_first"' * (len(text.at(row).split()[0]) <= 8)
    message = (
        f"{table.where(row)}: the {role} {show(text.at(row))} could start with the day or the "
        f'month, and {why}. Give time_format="day_first" or time_format="month_first"{years}.'
    )
    if len(others) != 1:
        raise DataError(message)
    order = others.pop()
    if not any(warning.endswith("as the other files are.") for warning in report.warnings):
        report.warn(
            f"{message} For now it is read {order.replace('_', ' ')}, as the other files are."
        )
    return order


def _span(values: Floats) -> float:
    return float(np.nanmax(values) - np.nanmin(values)) if not np.isnan(values).all() else 0.0


def _warn_of_years(text: Text, table: Table, role: str, values: Floats, report: Report) -> None:
    """Warn if dates such as 24-03-04 lie closer together when the year is read first."""
    matches = list(filter(None, map(_YEAR_LAST.match, text.values)))
    if any(len(match[1]) != 2 or len(match[3]) != 2 for match in matches):
        return
    other = _read(text, "year_first")[0]
    if np.isnan(other).sum() <= np.isnan(values).sum() and _span(other) < _span(values):
        row = int(np.argmax(~np.isnan(values)))
        report.warn(
            f"{table.where(row)}: the order of year, month and day in the {role} "
            f"{show(text.at(row))} is unknown. It is read as {_day(values[row])}, and may be "
            f'{_day(other[row])}. Give time_format="year_first", or else time_format="day_first" '
            'or time_format="month_first".'
        )


def _day(stamp: float) -> str:
    return "no date" if np.isnan(stamp) else str(np.datetime64(int(stamp), "us").astype("M8[D]"))


def _unswapped(
    text: Text,
    table: Table,
    role: str,
    values: Floats,
    order: str,
    form: str | None,
    report: Report,
) -> Floats:
    """Undo a spreadsheet's swap of day and month if `form` gives the order, or else warn.

    A spreadsheet that expects the other order makes dates of the cells that allow it. Those have
    day and month swapped, and the rest stay text.
    """
    made = [bool(_STANDARD.fullmatch(value)) for value in text.values]
    if not any(made) or any(int(v[8:10]) > 12 for v in compress(text.values, made)):
        return values
    cells = zip(text.values, made, strict=True)
    cells_ = [f"{v[:5]}{v[8:10]}-{v[5:7]}{v[10:]}" if swap else v for v, swap in cells]
    other = _read(text._replace(values=cells_), order)[0]
    if not (
        _span(other) < _span(values) or (np.diff(other) < 0).sum() < (np.diff(values) < 0).sum()
    ):
        return values
    row = int(np.argmax(np.abs(other - values) > 0))
    if form in ORDERS:
        report.note(f"In {table.name}, a spreadsheet's swap of day and month is undone.")
        return other
    report.warn(
        f"{table.where(row)}: the {role} is read as {_day(values[row])}, but may be "
        f"{_day(other[row])}. The column mixes dates with text, as when a spreadsheet has swapped "
        f'day and month wherever it could. Give time_format="{order}" to swap them back.'
    )
    return values


def _standard(cell: str, order: str) -> tuple[str, str]:
    """Return the cell in ISO 8601 ("" if no date), and its zone: "", "+" or an unknown name."""
    if _STANDARD.fullmatch(cell):
        return cell, ""
    cell = " ".join(cell[:LONGEST].split())
    if match := _YEAR_AFTER_TIME.fullmatch(cell):
        cell = match.expand(r"\1\3\2\4")
    if match := _YEAR_FIRST.fullmatch(cell):
        year, month, day, rest = match.groups()
    elif match := _YEAR_LAST.fullmatch(cell):
        month, day, year, rest = match.groups()
        if order == "day_first":
            day, month = month, day
        elif order == "year_first":
            year, month, day = month.zfill(2), day, year
    elif match := _NAMED[0].fullmatch(cell) or _NAMED[1].fullmatch(cell):
        year, day, rest = match["year"], match["day"], match["rest"]
        month = str(_MONTHS.index(match["month"].casefold()) + 1)
    else:
        return "", ""
    if len(year) == 2:
        year = ("19" if int(year) >= 69 else "20") + year
    date = f"{year}-{month:0>2}-{day:0>2}"
    if not rest:
        return date, ""
    if not (match := _TIME_OF_DAY.fullmatch(rest)):
        return "", ""
    hour, minute, second, noon, name, offset = match.groups()
    if (noon and int(hour) > 12) or (name and offset and OFFSETS.get(name.lower()) != "+00:00"):
        return "", ""
    if name and not (name.isupper() or name.lower() in OFFSETS):
        return "", ""
    if noon:
        hour = str(int(hour) % 12 + 12 * (noon.lower() == "p"))
    if offset and len(offset.split(":")[0]) in (2, 4):  # an hour of one digit
        offset = f"{offset[0]}0{offset[1:]}"
    if (name or "").lower() == "msk" and "2011-03-27 02" <= f"{date} {hour:0>2}" < "2014-10-26 02":
        offset = "+04:00"  # Moscow kept summer time all year.
    offset = offset or OFFSETS.get((name or "").lower(), "")
    stamp = f"{date}T{hour:0>2}:{minute}:{(second or '00').replace(',', '.')[:9]}{offset}"
    return stamp, "+" if offset else name or ""
