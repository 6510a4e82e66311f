"""Find the column that plays each role in a table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from difflib import get_close_matches

import numpy as np
import pandas as pd

from torchrem.data.cells.durations import split_unit
from torchrem.data.cells.labels import clean, key, text_of
from torchrem.data.cells.roles import (
    EVERY_ROLE,
    LENGTHS,
    ON_REQUEST,
    ROLES,
    SYNONYMS,
    given_headers,
    is_end,
    length_role,
    resembles,
    synonyms,
)
from torchrem.data.cells.table import ROW_NAMES, Table
from torchrem.data.cells.time_columns import STARTS, guess_time, join_dates, stem
from torchrem.data.cells.values import yes_or_no
from torchrem.data.exports.naming import advise_places, at_place, implied_headers
from torchrem.data.exports.signatures import is_unnamed
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.errors import DataError, listing, option, suggest

_DATED = ("events", "contexts", "gaps", "risk_set")  # where a date is no covariate


def assign_roles(source: Table, kind: str, options: ReadOptions, report: Report) -> Table:
    """Return the table without its ignored columns, and with those of a role in `roles`."""
    must, may = ROLES[kind]
    ignored = {key(name) for name in options.ignore}
    columns = {name: c for name, c in source.columns.items() if not ignored & _keys(kind, name)}
    if kind == "events" and options.turns:
        must = ("sender",)
    table = replace(source, kind=kind, columns=columns, roles=dict(source.roles), headers={})
    roles, given = table.roles, given_headers(kind, options)
    given = implied_headers(table, given, options, report) | given
    if kind == "events":
        given = _with_lengths(table, given, options, report)
    unnamed = is_unnamed(table)
    _assign_given(table, given, options)
    table.export = table.export or "unnamed" * unnamed
    wanted = [role for role in (*must, *may) if given.get(role, role) is not None]
    for role in wanted:
        if role in roles:
            continue
        if name := _find(table, [role]) or _find(table, synonyms(kind, role), role):
            table.assign(role, name)
    if kind == "events" and "time" in wanted and "time" not in roles and report.may_guess:
        guess_time(table, [header for header in columns if header and not is_end(header)], report)
    if "present" in roles:
        _settle_present(table, report)
    if kind in ("actors", "sequences") and must[0] not in roles and ROW_NAMES in columns:
        roles[must[0]] = columns.pop(ROW_NAMES)
    elif ROW_NAMES in columns:
        _pass_over_row_names(table.name, kind, columns.pop(ROW_NAMES), report)
    for role in (role for role in must if role not in roles):
        report.problem(
            advise_places(source, kind, options) if unnamed else _lacks(source, table, role)
        )
    quiet = ("present", *(LENGTHS if kind == "events" else ()))
    absent = [role for role in may if role not in roles and role in wanted and role not in quiet]
    _refuse_near_misses(table, absent, report)
    if kind in _DATED:
        join_dates(table, given.get("date", "") is not None, report)
        if columns:
            report.note(f"Not used in {table.name}: {listing(columns, 8)}.")
    return table


def _lacks(source: Table, table: Table, role: str) -> str:
    headers = [name for name in table.columns or source.columns if name]
    own = {role: next(iter(get_close_matches(role, headers, 1, 0.7)), "...")}
    advice = option("columns", own if table.kind == "events" else {table.kind: own})
    spoken = table.kind == "events" and role == "receiver" and "sender" in table.roles
    return (
        f"{table.name} has no {role!r} column. {suggest(role, headers)} Rename it, or name it with "
        f"{advice}." + " If the table says only who speaks, give turns=True." * spoken
    )


def _assign_given(table: Table, given: Mapping[str, object], options: ReadOptions) -> None:
    """Assign the roles that have `given` headers. "date" is a role until `join_dates` uses it."""
    (must, may), whole = ROLES[table.kind], replace(table, columns=dict(table.columns))
    for role in (*must, *may, "date", *ON_REQUEST.get(table.kind, ())):
        if given.get(role) is None:
            continue
        name = _find(whole, [given[role]]) or at_place(whole, table.kind, role, options)
        # A header that is given for all tables need only be in some of them.
        needed = role in options.columns.get(table.kind, {})
        if name is None and (needed or (table.kind == "events" and role not in may)):
            raise DataError(
                f"{table.name} has no column {given[role]!r}, which columns= gives for the "
                f"{role}. {suggest(given[role], filter(None, table.columns))}"
            )
        if name is not None and role == "increment":  # It stays a covariate.
            table.headers[role] = name
        elif name is not None and (role != "date" or table.kind in _DATED):
            table.roles[role], table.headers[role] = whole.columns[name], name
            table.columns.pop(name, None)


def _with_lengths(
    table: Table, given: Mapping[str, object], options: ReadOptions, report: Report
) -> dict[str, object]:
    """Return the `given` headers, adjusted for columns of ends and durations.

    Those roles are off unless `durations=True`. A `start` beside one of them is the time.
    """
    lengths = [name for name in table.columns if is_end(name)]
    found = dict(given)
    if not options.durations:
        found |= dict.fromkeys(LENGTHS)
        if lengths:
            report.note(
                f"{table.name} has {listing(lengths)}, but its events are taken as instants. To "
                "model how long they last, give durations=True."
            )
    elif not found.keys() & LENGTHS.keys() and all(
        stem(x) != key(x) or split_unit(x)[1] for x in lengths
    ):
        found |= {str(length_role(name)): name for name in lengths[:1]}  # such as "Duration (min)"
    # A bare date is only half of a start.
    clocks = {"time", *SYNONYMS["time"], *(() if options.durations else ("date",))}
    timed = "time" in given or clocks & set(map(key, table.columns))
    if (lengths or options.durations) and not timed:
        start = _find(table, STARTS, "time")
        found |= {} if start is None else {"time": start}
    return found


def _settle_present(table: Table, report: Report) -> None:
    """Keep `present` as a role only if it is yes or no at given times, with no enter or exit.

    It is an attribute too, unless it keeps the role and has empty cells.
    """
    roles, columns = table.roles, table.columns
    column, header = roles["present"], table.headers["present"]
    answers = yes_or_no(column)
    if answers is None or not np.isnan(answers).any():
        columns[header] = column
    if answers is not None and "time" in roles and not {"enter", "exit"} & set(roles):
        return
    columns[header] = roles.pop("present")
    del table.headers["present"]
    if answers is not None and (answers == 0).any():
        report.warn(
            f"{header!r} in {table.name} is read as an attribute, and keeps nobody out of the risk "
            "set. For that, give it a 'time' column and no 'enter' or 'exit'. If it is an "
            'attribute, give columns={"present": None}.'
        )


def check_names(tables: Iterable[Table], options: ReadOptions, report: Report) -> None:
    """Report a column that an option names and no table has, since it is likely misspelt."""
    headers = [name for table in tables for name in table.columns if name]
    keys = {word for kind in ROLES for name in headers for word in _keys(kind, name)}
    mapped = [v for v in options.columns.values() if v is not None and not isinstance(v, Mapping)]
    for given, names in (("ignore", options.ignore), ("columns", mapped)):
        for name in names:
            if key(name) not in keys and not clean(name).isdecimal() and not report.problems:
                report.problem(
                    f"No table has the column {name!r} that {given}= names. "
                    f"{suggest(name, headers)}"
                )


def _keys(kind: str, header: str) -> set[str]:
    """Return the keys by which `ignore=` may call a column: "age", or "actors.age"."""
    return {key(header), key(f"{kind}.{header}")} if header else set()


def _find(table: Table, words: Iterable[object], role: str | None = None) -> str | None:
    words = list(words)
    if role is None and str(words[0]) in table.columns and words[0] not in EVERY_ROLE:
        return str(words[0])
    keys = {key(word) for word in words}
    found = [name for name in table.columns if name and key(name) in keys]
    if len(found) > 1:
        raise DataError(
            f"{table.name}: each of the columns {listing(found)} could be the {role or words[0]}. "
            f'Rename the others, or choose one with columns={{"{role or words[0]}": "..."}}.'
        )
    return found[0] if found else None


def _refuse_near_misses(table: Table, absent: list[str], report: Report) -> None:
    """Report a header that resembles an `absent` role, lest a typo silently change the model."""
    for role in absent:
        for header in table.columns:
            if resembles(table.kind, role, header):
                report.problem(
                    f"{table.name} has no {role!r} column, but has {header!r}. If that is the "
                    f"{role}, give {option('columns', {role: header})}; if not, "
                    f"{option('ignore', [header])}."
                )
                break


def _pass_over_row_names(name: str, kind: str, column: pd.Series, report: Report) -> None:
    """Say that row names are unused, unless they are distinct integers that number the rows."""
    values = text_of(column).values
    if len(values) < len(column) or not all(value.isdigit() for value in values):
        tell = report.warn if kind == "events" else report.note
        tell(
            f"The row names of {name} ({listing(values, 2)}) are not used. If they matter, give "
            "them a header."
        )
