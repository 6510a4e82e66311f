"""Find columns that look like times, whatever their headers, and join dates to times of day."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import NOT_AVAILABLE, key, text_of
from torchrem.data.cells.table import Table
from torchrem.data.problems import Report
from torchrem.errors import option

STAMPS, DAYS, HOURS, UNIX, UNIX_MS = "time stamps", "dates", "times of day", "unix", "unix_ms"
_YEAR, _SMALL = "(?:19|20)[0-9]{2}", "[0-3]?[0-9]"
_DATE = re.compile(
    rf"(?<![0-9])(?:{_YEAR}\D{{1,2}}{_SMALL}\D{{1,2}}{_SMALL}|{_SMALL}\D{{1,16}}(?:{_SMALL}\D{{1,2}})?"
    rf"{_YEAR}|{_SMALL}([-/.]){_SMALL}\1[0-9]{{2}}|{_YEAR}[01][0-9][0-3][0-9](?:T?[0-9]{{4,6}})?"
    rf"|[a-zA-Z]{{3}} +{_SMALL} .*{_YEAR}|{_SMALL}[- ][^\W\d]{{3,9}}[- ][0-9]{{2}})(?![0-9])"
)
_HOUR = re.compile(r"(?<![0-9])[0-9]{1,3}[:h时時][0-5][0-9](?![0-9])")
_NUMBER = re.compile(r"[0-9]{9,13}(?:\.[0-9]*)?")
_MIDNIGHT = re.compile(r"[ T]00:00(?::00(?:\.0+)?)? ?(?:Z|UTC|[-+][0-9:]+)?$")
_SAMPLE = 100
_DAY_WORDS = re.compile(r"date|datum|fecha|日期|日付|дата|^(day|tag|dag|jour|d[ií]a|data|giorno)$")
_TIME_WORDS = re.compile(
    r"time|zeit|tijd|stamp|时间|時間|時刻|время|^(ts|t|when|hora|heure|ora|tempo|tiempo|temps|tid|czas"
    r"|(created|sent|posted|published|occurred|started)(at|on|utc)?)$"
)
STARTS = ("start", "starttime", "onset", "begin")


def looks_like(column: pd.Series) -> str | None:
    """Return STAMPS, DAYS, HOURS, UNIX or UNIX_MS, if most of a sample of the cells look so."""
    if column.dtype.kind in "mb":
        return HOURS if column.dtype.kind == "m" else None
    sample = column.dropna().iloc[:: max(1, len(column) // _SAMPLE)]
    values = [v for v in text_of(sample).values if v.lower() not in NOT_AVAILABLE]
    kinds = Counter(map(_kind, values))
    if kinds[STAMPS] and not _one_hour(sample):
        kinds[STAMPS] += kinds.pop(DAYS, 0)
    else:
        kinds[DAYS] += kinds.pop(STAMPS, 0)
    kind, number = kinds.most_common(1)[0]
    return kind if 4 * number > 3 * len(values) else None


def _kind(cell: str) -> str | None:
    if len(cell) > 80 or cell.count(" ") > 9:
        return None
    if _NUMBER.fullmatch(cell) and (form := unix_form(np.array([float(cell)]))):
        return form
    date = _DATE.search(cell)
    if date and sum(map(str.isalpha, cell[: date.start()])) < 20 and "@" not in cell:
        return (
            STAMPS
            if _HOUR.search(_MIDNIGHT.sub("", cell))
            or (len(date[0]) > 11 and date[0][:8].isdigit())
            else DAYS
        )
    return HOURS if _HOUR.match(cell) and len(cell) < 20 else None


def _one_hour(column: pd.Series) -> bool:
    """Tell whether these are local midnights, seen from another zone in summer and in winter."""
    if column.dtype.kind != "M" or column.dt.tz is None or column.nunique() < 2:
        return False
    hours = column.dt.hour + column.dt.minute / 60
    return bool(
        hours.max() - hours.min() <= 1
        and (column == column.dt.floor("30min", ambiguous=True)).all()
        and column.dt.date.nunique() > 1
    )


def unix_form(numbers: np.ndarray) -> str | None:
    """Return UNIX or UNIX_MS, if all the numbers could be such times of 1985 to 2064."""
    for form, unit in ((UNIX, 1), (UNIX_MS, 1000)):
        if len(numbers) and ((numbers > 4.7e8 * unit) & (numbers < 3e9 * unit)).all():
            return form
    return None


def stem(header: str) -> str:
    """Return a header's key without its unit: "Start (s)" gives "start"."""
    return key(re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", header))


def guess_time(table: Table, headers: list[str], report: Report) -> None:
    """Assign the time, and perhaps the date, to those of these unused columns that look so."""
    looks = {header: looks_like(table.columns[header]) for header in headers}
    named = [h for h in looks if _TIME_WORDS.search(stem(h)) or stem(h) in STARTS]
    days, hours, stamps = ([h for h in looks if looks[h] == kind] for kind in (DAYS, HOURS, STAMPS))
    if len(days) == len(hours) == 1 and not stamps:
        header = hours[0]
        if "date" not in table.roles:
            table.assign("date", days[0])
    elif len(named) == 1 and (looks[named[0]] or stem(named[0]) in ("ts", *STARTS)):
        header = named[0]
    elif len(stamps) == 1 and not named:
        header = stamps[0]
    else:
        return
    table.assign("time", header)
    table.unix = looks[header] if looks[header] in (UNIX, UNIX_MS) else None
    report.guessed = True
    read = f"The column {header!r} of {table.name} is read as the time."
    if header in named or _DAY_WORDS.search(stem(header)):
        report.note(read)
    else:
        report.warn(
            f"{read} If it is, say so with {option('columns', {'time': header})}; if not, "
            f"{option('ignore', [header])}."
        )


def join_dates(table: Table, may_search: bool, report: Report) -> None:
    """Join a table's times of day to the dates in its role "date", which is then removed.

    If it has no such role and `may_search`, look for the dates among its other columns.
    """
    roles = table.roles
    clocks = [r for r in ("time", "start", "end") if r in roles and _are_hours(roles[r])]
    timed = "time" in clocks or "start" in clocks
    if timed and may_search and "date" not in roles and (beside := _date_beside(table, report)):
        table.assign("date", beside)
    if "date" not in roles:
        return
    dates, header = roles.pop("date"), table.headers.pop("date")
    if timed:
        roles |= {role: _joined(dates, roles[role]) for role in clocks}
        report.note(f"The times of day in {table.name} are joined to the dates in {header!r}.")
    else:
        report.problem(
            f"The dates in {header!r} of {table.name} have no times of day to join. If they are "
            f"the time, give {option('columns', {'time': header})}."
        )


def _date_beside(table: Table, report: Report) -> str | None:
    """Return the header of the dates that plainly belong to a table's times of day, if any."""
    columns, sequence = table.columns, table.roles.get("sequence")
    if exact := [header for header in columns if key(header) == "date"]:
        return exact[0]
    days = [h for h in columns if _DAY_WORDS.search(stem(h)) and looks_like(columns[h]) == DAYS]
    if len(days) == 1 and report.may_guess and varies(columns[days[0]], sequence):
        report.guessed = True
        return days[0]
    return None


def varies(column: pd.Series, sequence: pd.Series | None) -> bool:
    """Tell whether the column takes two different values within some sequence."""
    text = text_of(column)
    given = ~text.among(NOT_AVAILABLE)
    own = 0 * text.codes if sequence is None else text_of(sequence).codes
    pairs = (own * len(text.values) + text.codes)[given]
    return len(np.unique(pairs)) > len(np.unique(own[given]))


def _are_hours(column: pd.Series) -> bool:
    """Tell whether a column holds times of day."""
    if column.dtype.kind in "biufM":
        return False
    return column.dtype.kind == "m" or any(map(_HOUR.match, text_of(column).values))


def _joined(dates: pd.Series, hours: pd.Series) -> pd.Series:
    """Join each row's date and time of day into one stamp."""
    if dates.dtype.kind == "M":
        local = dates.dt.tz_localize(None)
        dates = local.dt.round("D") if _one_hour(dates) else local.dt.floor("D")
    date = text_of(dates)
    days = [_MIDNIGHT.sub("", day) for day in date.values]
    days = [re.sub(rf"^({_YEAR})([0-9]{{2}})([0-9]{{2}})$", r"\1-\2-\3", day) for day in days]
    time = text_of(hours)
    clock = [value.removeprefix("0 days ") for value in time.values]
    stamps = (f"{days[d]} {clock[t]}" for d, t in zip(date.codes, time.codes, strict=True))
    return pd.Series([stamp if stamp[-1] != " " else "" for stamp in stamps], dtype=object)
