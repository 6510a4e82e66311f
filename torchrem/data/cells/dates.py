"""Dates and time stamps written as text. Day and month are never guessed."""

from __future__ import annotations

import re
import warnings

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import Text
from torchrem.data.cells.table import Table
from torchrem.data.problems import show
from torchrem.data.sequences import Floats
from torchrem.errors import DataError

_YEAR_FIRST = re.compile(r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})(?![0-9])(.*)")
_YEAR_LAST = re.compile(r"([0-9]{1,2})[-/.] ?([0-9]{1,2})[-/.] ?([0-9]{4}|[0-9]{2})(?![0-9])(.*)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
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
    r"(?:\s?([ap])\.?m\.?)? ?(z|utc|gmt)?([-+][0-9]{2}(?::?[0-9]{2})?)?",
    re.IGNORECASE,
)
_STANDARD = re.compile(
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?)?"
)


def microseconds(column: pd.Series) -> Floats:
    """(rows,) durations, or stamps since 1970 in UTC. A double holds these exactly."""
    if column.dtype.kind == "M" and column.dt.tz is not None:
        column = column.dt.tz_convert("UTC").dt.tz_localize(None)
    ticks = column.to_numpy().astype(f"{column.dtype.kind}8[us]")
    return np.where(np.isnat(ticks), np.nan, ticks.astype(np.int64))


def parse_dates(text: Text, table: Table, role: str, form: str | None) -> tuple[Floats, bool]:
    """(rows,) microseconds since 1970, NaN where unreadable; and whether they have zones."""
    if form is not None and "%" in form:
        try:
            return _stamps(text.values, form)[text.codes], "%z" in form.lower()
        except (ValueError, re.error) as error:
            raise DataError(f"time_format={form!r} is not a pattern for dates: {error}") from None
    day_first = _day_first(text, table, role, form)
    written = [_standard(value, day_first) for value in text.values]
    values = _stamps([stamp for stamp, _ in written], "ISO8601")[text.codes]
    zoned = np.array([zone for _, zone in written], dtype=bool)[text.codes]
    bare = ~zoned & ~np.isnan(values)
    if zoned.any() and bare.any():
        row = int(np.argmax(bare))
        raise DataError(
            f"{table.where(row)}: the {role} {show(text.at(row))} has no time zone, while others "
            "in its column do. Give a zone to all or to none."
        )
    return values, bool(zoned.any())


def _stamps(cells: list[str], form: str) -> Floats:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stamps = pd.to_datetime(pd.Series(cells), format=form, errors="coerce", utc=True)
    return microseconds(stamps)


def _day_first(text: Text, table: Table, role: str, form: str | None) -> bool:
    if form in ("day_first", "month_first"):
        return form == "day_first"
    matches = [(k, m) for k, value in enumerate(text.values) if (m := _YEAR_LAST.match(value))]
    days = any(int(match[1]) > 12 for _, match in matches)
    months = any(int(match[2]) > 12 for _, match in matches)
    unsettled = [k for k, match in matches if int(match[1]) != int(match[2])]
    if days == months and unsettled:
        row = int(np.argmax(text.codes == unsettled[0]))
        why = "the column has dates in both orders" if days else "both readings fit its column"
        raise DataError(
            f"{table.where(row)}: the {role} {show(text.at(row))} could start with the day or the "
            f'month, and {why}. Give time_format="day_first" or time_format="month_first".'
        )
    return days


def _standard(cell: str, day_first: bool) -> tuple[str, bool]:
    """The cell in ISO 8601, or "" if it is no date; and whether it has a zone."""
    if _STANDARD.fullmatch(cell):
        return cell, False
    if match := _YEAR_FIRST.fullmatch(cell):
        year, month, day, rest = match.groups()
    elif match := _YEAR_LAST.fullmatch(cell):
        month, day, year, rest = match.groups()
        if day_first:
            day, month = month, day
    elif match := _NAMED[0].fullmatch(cell) or _NAMED[1].fullmatch(cell):
        year, day, rest = match["year"], match["day"], match["rest"]
        month = str(_MONTHS.index(match["month"].casefold()) + 1)
    else:
        return "", False
    if len(year) == 2:
        year = ("19" if int(year) >= 69 else "20") + year
    date = f"{year}-{month:0>2}-{day:0>2}"
    if not rest:
        return date, False
    if not (match := _TIME_OF_DAY.fullmatch(rest)):
        return "", False
    hour, minute, second, noon, utc, offset = match.groups()
    if noon and int(hour) > 12:
        return "", False
    if noon:
        hour = str(int(hour) % 12 + 12 * (noon.lower() == "p"))
    zone = offset or ("Z" if utc else "")
    return f"{date}T{hour:0>2}:{minute}:{(second or '00').replace(',', '.')}{zone}", bool(zone)
