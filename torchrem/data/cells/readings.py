"""Parse readings of a stopwatch or a clock: mm:ss, hh:mm, hh:mm:ss, and times with am or pm."""

from __future__ import annotations

import re

import numpy as np

from torchrem.data.cells.labels import Text
from torchrem.data.cells.table import Table
from torchrem.data.problems import Report, show
from torchrem.data.sequences import Flags, Floats
from torchrem.errors import DataError

HOUR, DAY = 3600, 86400
READING = re.compile(
    r"(?:([0-9]{1,9}):)?([0-9]{1,9}):([0-5][0-9](?:[.,][0-9]+)?)(?:\s?([aApP])\.?\s?[mM]\.?)?"
)


def parse_readings(text: Text, table: Table, role: str, form: str | None, report: Report) -> Floats:
    """Return (rows,) the readings in microseconds, NaN where unreadable."""
    seconds = np.full(len(table), np.nan)
    for rows, own in table.by_file():
        seconds[rows] = _of_file(text.take(rows), own, role, form, report)
    return np.round(seconds * 1e6)


def _of_file(text: Text, table: Table, role: str, form: str | None, report: Report) -> Floats:
    seconds, short, noon = _seconds(text, form)
    long = ~short & ~np.isnan(seconds)
    # A spreadsheet takes a typed 12:30 for 12:30:00, and shows its seconds from 24 hours on.
    typed = long.any() and not noon and not (seconds[long] % 60).any()
    typed = typed and (table.workbook or seconds[long].max() >= DAY)
    first = int(np.argmax((short if short.any() else long)[text.codes])) if len(table) else 0
    if (
        form == "mm:ss"
        and typed
        and (table.workbook or not short.any() or seconds[long].min() >= DAY)
    ):
        report.note(f"In {table.name}, what a spreadsheet took for h:mm is read as mm:ss.")
        seconds[long] /= 60
    elif form != "mm:ss" and short.any():
        # A stopwatch goes from 59:59 to 1:00:00. Any other mixture could be times of day.
        either = (
            f"{table.where(first)}: the {role} {show(text.at(first))} could be minutes and seconds "
            'or hours and minutes. Give time_format="mm:ss" or time_format="hh:mm".'
        )
        least, most = seconds[short].min(), seconds[short].max()
        if long.any() and not (HOUR <= seconds[long].min() < 2 * HOUR and most < HOUR):
            raise DataError(either)
        of_day = most <= 24 * 60 and not (seconds[short] % 1).any() and not long.any()
        # A stopwatch starts near 0, and seldom stops just short of 24:00.
        if (
            of_day
            and (least >= 60 or most >= 22 * 60)
            and table.kind == "events"
            and role == "time"
        ):
            report.warn(f"{either} For now it is read as mm:ss.")
        else:
            report.note('Times with one colon are read as mm:ss; time_format="hh:mm" changes that.')
    elif form is None and typed and long.sum() > 1 and table.kind == "events" and role == "time":
        over_a_day = table.workbook and seconds[long].max() >= DAY
        if seconds[long].min() < HOUR or over_a_day:
            report.warn(
                f"{table.where(first)}: the {role} {show(text.at(first))} is read as hours and "
                "minutes. A spreadsheet makes that of minutes and seconds typed as 12:30, and no "
                'time here has seconds. Give time_format="mm:ss" if so, and else '
                'time_format="hh:mm".'
            )
    return seconds[text.codes]


def _seconds(text: Text, form: str | None) -> tuple[Floats, Flags, bool]:
    """Return each value's seconds, which were read as mm:ss, and whether any has am or pm."""
    seconds = np.full(len(text.values), np.nan)
    short, halves = np.zeros(len(text.values), dtype=bool), False
    for code, value in enumerate(text.values):
        if not (match := READING.fullmatch(value)):
            continue
        first, middle, last, noon = match.groups()
        parts = [float(first or 0), float(middle), float(last.replace(",", "."))]
        if first is None and (noon or form == "hh:mm"):
            parts = [*parts[1:], 0.0]
        elif first is None:
            short[code] = True
        elif parts[1] >= 60:
            continue
        if noon and parts[0] > 12:
            continue
        if noon:
            parts[0], halves = parts[0] % 12 + 12 * (noon.lower() == "p"), True
        seconds[code] = HOUR * parts[0] + 60 * parts[1] + parts[2]
    return seconds, short, halves
