"""Read cells as times (numbers, clock readings or dates), and put all tables on one scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchrem.data.cells.dates import ORDERS, microseconds, parse_dates
from torchrem.data.cells.durations import DAY, MICROSECONDS, split_unit, unit_length
from torchrem.data.cells.labels import NOT_AVAILABLE, text_of
from torchrem.data.cells.numbers import parse_numbers
from torchrem.data.cells.readings import READING, parse_readings
from torchrem.data.cells.table import Table
from torchrem.data.cells.values import as_floats
from torchrem.data.cells.zones import in_utc
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, show
from torchrem.data.sequences import Flags, Floats
from torchrem.errors import DataError, listing, suggest

NUMBERS, READINGS = "numbers", "clock readings"
DATES, ZONED = "dates without a time zone", "dates with a time zone"
# Numbers that stand for dates: microseconds for each, and the number of 1 January 1970.
SERIALS = {"unix": (1e6, 0), "unix_ms": (1e3, 0), "excel": (DAY, 25569)}
_FORMATS = (*ORDERS, "mm:ss", "hh:mm", *SERIALS)
_YEARS = -6.2e16, 2.5e17  # from about 5 to 9890, in microseconds


class Times(NamedTuple):
    """Hold (rows,) numbers, or microseconds for the other kinds; NaN if empty or unreadable."""

    values: Floats
    kind: str
    empty: Flags


@dataclass(frozen=True)
class Clock:
    """Hold the events' kind of time, and how it becomes a number: (value - origin) / scale."""

    kind: str = NUMBERS
    origin: float = 0.0
    scale: float = 1.0
    unit: str | None = None
    of_day: bool = False  # its readings are known to be times of day
    length: float | None = None  # of its unit in microseconds, if that is known

    @classmethod
    def of(cls, times: Times, header: str, options: ReadOptions, report: Report) -> Clock:
        """Make the clock for these events' times. Dates count from the earliest."""
        if times.kind == NUMBERS:
            length = split_unit(header)[1] or unit_length(options.time_unit or "")
            return cls(unit=options.time_unit, length=length)
        unit = (options.time_unit or "seconds").lower().removesuffix("s") + "s"
        if unit not in MICROSECONDS:
            raise DataError(
                f"Unknown time_unit={options.time_unit!r}. Choose from {listing(MICROSECONDS)}."
            )
        scale, of_day = MICROSECONDS[unit], options.rollover in ("midnight", "12h")
        if times.kind == READINGS or np.isnan(times.values).all():
            return cls(times.kind, 0.0, scale, unit, of_day, scale)
        origin = float(np.nanmin(times.values))
        zone = " UTC" if times.kind == ZONED else ""
        report.note(f"Time is in {unit} since {pd.Timestamp(int(origin), unit='us')}{zone}.")
        return cls(times.kind, origin, scale, unit, length=scale)

    @property
    def dated(self) -> bool:
        return self.kind in (DATES, ZONED)

    def show(self, time: float) -> str:
        """Format a time for a message, as the user would know it."""
        if not self.dated or not _YEARS[0] < time * self.scale + self.origin < _YEARS[1]:
            return show(time) + f" {self.unit}" * (self.kind == READINGS)
        stamp = pd.Timestamp(round(time * self.scale + self.origin), unit="us")
        return f"{stamp}{' UTC' * (self.kind == ZONED)}"

    def cell(self, time: float, form: str | None = None) -> str:
        """Format a time for a table, so that it is read back as exactly this time."""
        if self.kind == NUMBERS:
            return repr(float(time)).removesuffix(".0")
        ticks = round(time * self.scale + self.origin)
        if self.kind == READINGS:
            minutes, rest = divmod(ticks, 60_000_000)
            seconds = f"{rest / 1e6:09.6f}".removesuffix(".000000")
            return f"{minutes // 60}:{minutes % 60:02}:{seconds}"
        stamp = pd.Timestamp(ticks, unit="us", tz="UTC" if self.kind == ZONED else None)
        return stamp.strftime(form) if form and "%" in form else stamp.isoformat(" ")

    def convert(self, times: Times) -> Floats:
        return (times.values - self.origin) / self.scale

    def per_unit_of(self, header: str) -> float:
        """Return how many of the clock's units make one of those that a header names, or else 1."""
        unit = split_unit(header)[1]
        return unit / self.length if unit and self.length else 1.0

    def column(self, table: Table, role: str, options: ReadOptions, report: Report) -> Floats:
        """Read (rows,) a role's times. An absent "time" is -inf, and any other role's NaN."""
        empty = -np.inf if role == "time" else np.nan
        if role not in table.roles:
            return np.full(len(table), empty)
        if role in table.on_clock:
            return as_floats(table.roles[role])
        times = localised(read_times(table, role, options, report), table, options, report)
        finite = np.isfinite(times.values)
        utc = self.kind == ZONED and times.kind == DATES and "unix" in (options.time_format or "")
        if times.kind != self.kind and finite.any() and not utc:
            row = int(np.argmax(finite))
            raise DataError(
                f"{table.where(row)}: {role} is {show(table.roles[role].iloc[row])}, but the "
                f"events' times are {self.kind}. Write all times in the same way."
            )
        if role == "time" and times.empty.any():
            _explain_blanks(times, table, options, report)
        unit = self.per_unit_of(table.headers.get(role, "")) if self.kind == NUMBERS else 1.0
        return np.where(np.isnan(times.values), empty, self.convert(times) * unit)

    def option(self, name: str, options: ReadOptions, report: Report) -> float:
        """Return `start=` or `end=` as a number, or NaN if it is not given."""
        value = getattr(options, name)
        if value is None:
            return np.nan
        table = _Argument(f"{name}=", {}, np.ones(1, dtype=np.int64), {name: pd.Series([value])})
        plain = self.kind == READINGS and table.roles[name].dtype.kind in "iuf"
        number = float((Clock() if plain else self).column(table, name, options, report)[0])
        if not np.isfinite(number):
            raise DataError(f"{name} must be a finite time, not {value!r}.")
        return number


def _explain_blanks(times: Times, table: Table, options: ReadOptions, report: Report) -> None:
    """Warn if each time is written once and followed by blanks, as people write "the same"."""
    filled = np.flatnonzero(~times.empty)
    heads = (
        len(filled) > 1
        and (np.diff(filled) > 1).all()
        and (np.diff(times.values[filled]) > 0).all()
    )
    waves = table.kind == "dyads" and options.waves
    read = f"In {table.name}, a row with no time holds from the outset."
    if times.empty[0] or report.written or not (heads or waves):
        report.note(read)
    else:
        report.warn(
            f'{read} If a blank means "as above", fill the times in; if not, move those rows to '
            "the top."
        )


class _Argument(Table):
    def where(self, row: int) -> str:
        return f"The argument {self.name}"


def localised(
    times: Times, table: Table, options: ReadOptions, report: Report, later: Flags | bool = False
) -> Times:
    """Place dates that have no zone in `time_zone`, if given. `later` is as in `in_utc`."""
    if options.time_zone is None or times.kind != DATES:
        return times
    values = in_utc(times.values, options.time_zone, later)
    table.flag(
        report,
        np.isnan(values) & np.isfinite(times.values),
        f"clocks in {options.time_zone} skip this time. Correct it, or the time_zone.",
    )
    return Times(values, ZONED, times.empty)


def read_times(table: Table, role: str, options: ReadOptions, report: Report) -> Times:
    """Read the times in a column. Most of its cells set the kind, and the rest must follow."""
    times = _as_written(table, role, options, report)
    if times.kind == NUMBERS and (form := options.time_format) in SERIALS:
        length, zero = SERIALS[form][0], np.full(len(table), SERIALS[form][1])
        for rows, own in table.by_file():
            zero[rows] -= own.epoch * (form == "excel")
        with np.errstate(over="ignore"):
            # A day number holds no more than milliseconds.
            values = np.round((times.values - zero) * length, -3 if form == "excel" else 0)
        times = Times(values, DATES if form == "excel" else ZONED, times.empty)
    if times.kind not in (DATES, ZONED):
        return times
    far = ((times.values < _YEARS[0]) | (times.values > _YEARS[1])) & np.isfinite(times.values)
    hint = ' If these are milliseconds, give time_format="unix_ms".' * (
        options.time_format == "unix"
    )
    table.flag(
        report,
        far,
        lambda row: (
            f"the {role} {show(table.roles[role].iloc[row])} is beyond the years that a date can "
            f"have. Correct it.{hint}"
        ),
    )
    return times._replace(values=np.where(far, np.nan, times.values))


def _as_written(table: Table, role: str, options: ReadOptions, report: Report) -> Times:
    column, form = table.roles[role], options.time_format
    if form is not None and "%" not in form and form not in _FORMATS:
        raise DataError(
            f"Unknown time_format={form!r}. {suggest(form, _FORMATS)} It may also be a pattern "
            'such as "%d.%m.%Y %H:%M".'
        )
    pattern = form is not None and "%" in form
    if column.dtype.kind in "mM":
        kind = READINGS if column.dtype.kind == "m" else ZONED if column.dt.tz else DATES
        return Times(microseconds(column), kind, column.isna().to_numpy())
    if column.dtype.kind in "iuf" and not pattern:
        values = as_floats(column)
        return Times(values, NUMBERS, np.isnan(values))
    text = text_of(column)
    empty = text.among(NOT_AVAILABLE)
    values, kind = np.full(len(table), np.nan), NUMBERS
    if not pattern:
        values = parse_numbers(column, text, table, role, options.decimal, report)
    if 2 * (~np.isnan(values)).sum() < (~empty).sum():
        if not pattern and READING.fullmatch(text.at(int(np.argmax(~empty)))):
            values, kind = parse_readings(text, table, role, form, report), READINGS
        else:
            values, zoned = parse_dates(text, table, role, form, report)
            kind = ZONED if zoned else DATES
    advice = f"The column's other times are {kind}: write it as they are."
    if np.isnan(values).all():
        advice = (
            "Write a number, mm:ss, hh:mm:ss or a date such as 2024-01-31, or give time_format=."
        )
    table.flag(
        report,
        np.isnan(values) & ~empty,
        lambda row: f"{show(text.at(row))} cannot be read as the {role}. {advice}",
    )
    return Times(values, kind, empty)
