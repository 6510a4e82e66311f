"""Find the column that plays each role in a table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from difflib import get_close_matches

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import NOT_AVAILABLE, key, text_of
from torchrem.data.cells.numbers import parse_numbers
from torchrem.data.cells.table import ROW_NAMES, Table
from torchrem.data.cells.time_columns import STARTS, guess_time, join_dates, stem, unix_form
from torchrem.data.cells.values import yes_or_no
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.errors import DataError, listing, suggest

# For each kind of table, the roles that it must have and those that it may have.
ROLES = {
    "events": (
        ("sender", "receiver"),
        ("time", "sequence", "context", "type", "weight", "end", "duration"),
    ),
    "actors": (("actor",), ("sequence", "time", "enter", "exit", "sends", "receives", "present")),
    "dyads": (("sender", "receiver"), ("sequence", "time")),
    "sequences": (("sequence",), ("start", "end")),
    "contexts": (("time", "context"), ("sequence",)),
    "gaps": (("start", "end"), ("sequence",)),
    "risk_set": (("sender", "receiver"), ("sequence", "time", "allowed")),
}
_DATED = ("events", "contexts", "gaps", "risk_set")  # where a date is no covariate
_LENGTHS = {"end": ("endtime", "stop", "stoptime", "finish"), "duration": ("dur",)}
_SYNONYMS = {
    "sender": ("from", "source", "actor1", "senderid", "snd", "src", "speaker", "ego", "egoid"),
    "receiver": (
        *("to", "target", "actor2", "receiverid", "rec", "dst", "addressee", "alter", "alterid"),
        *("receivers", "recipient", "recipients"),
    ),
    "sequence": ("sequenceid",),
    "actor": ("actorid", "id", "name", "node", "label"),
    "time": ("timestamp", "datetime"),
    "type": ("eventtype",),
    "allowed": ("allow", "atrisk"),
}
_EVERY_ROLE = {role for must, may in ROLES.values() for role in (*must, *may)} | {"date"}
_NEAR_TIME = re.compile(r"time|date|onset|^(t|when|day|days|min|minutes?|sec|seconds?|hours?)$")
_UNNAMED = re.compile(r"[vx]?[0-3]")


def known_headers(kind: str, options: ReadOptions) -> set[str]:
    """Return the keys by which the header row of this kind of table is recognised."""
    must, may = ROLES[kind]
    given = {key(name) for name in _mapping(kind, options).values() if name is not None}
    return given | {word for role in (*must, *may) for word in (role, *_SYNONYMS.get(role, ()))}


def pair_columns(table: Table, kind: str, options: ReadOptions) -> int:
    """Count how many of the sender and the receiver have a column. A matrix has neither."""
    given, keys = _mapping(kind, options), {key(name) for name in table.columns}
    return sum(
        bool(keys & {key(given.get(role) or role), role, *_SYNONYMS[role]})
        for role in ("sender", "receiver")
    )


def pair_headers(table: Table, role: str) -> list[str]:
    """Return the headers, with a role or without, that name the "sender" or the "receiver"."""
    unused = [name for name in table.columns if key(name) in (role, *_SYNONYMS[role])]
    return [table.headers[role]] if role in table.headers else unused


def assign_roles(source: Table, kind: str, options: ReadOptions, report: Report) -> Table:
    """Return the table without its ignored columns, and with those of a role in `roles`."""
    must, may = ROLES[kind]
    ignored = {key(name) for name in options.ignore}
    columns = {name: c for name, c in source.columns.items() if not ignored & _keys(kind, name)}
    if kind == "events" and options.turns:
        must = ("sender",)
    table = replace(source, kind=kind, columns=columns, roles=dict(source.roles), headers={})
    roles, given = table.roles, _mapping(kind, options)
    if kind == "events" and not given and (bare := _bare_edge_list(source)):
        given, table.unix = dict(bare[0]), bare[1]
        report.note(f"The unnamed columns of {table.name} are read as {', '.join(given)}.")
    if kind == "events":
        given = _with_lengths(table, given, options, report)
    _assign_given(table, given, options)
    wanted = [role for role in (*must, *may) if given.get(role, role) is not None]
    for role in wanted:
        if role in roles:
            continue
        if name := _find(table, [role]) or _find(table, _synonyms(kind, role), role):
            table.assign(role, name)
    if kind == "events" and "time" in wanted and "time" not in roles and report.may_guess:
        guess_time(table, [header for header in columns if header and not is_end(header)], report)
    if "present" in roles:
        _settle_present(table, report)
    if kind in ("actors", "sequences") and must[0] not in roles and ROW_NAMES in columns:
        roles[must[0]] = columns.pop(ROW_NAMES)
    elif ROW_NAMES in columns:
        _pass_over_row_names(table.name, kind, columns.pop(ROW_NAMES), report)
    for role in must:
        if role not in roles:
            spoken = kind == "events" and role == "receiver" and "sender" in roles
            report.problem(
                f"{table.name} has no {role!r} column. {suggest(role, columns or source.columns)} "
                f'Rename it, or name it with columns={{"{role}": "..."}}.'
                + " If the table says only who speaks, give turns=True."
                * spoken
            )
    absent = [role for role in may if role not in roles and role in wanted and role != "present"]
    _refuse_near_misses(table, absent, report)
    if kind in _DATED:
        join_dates(table, given.get("date", "") is not None, report)
        if columns:
            report.note(f"Not used in {table.name}: {listing(columns, 8)}.")
    return table


def _assign_given(table: Table, given: Mapping[str, object], options: ReadOptions) -> None:
    """Assign the roles that have `given` headers. "date" is a role until `join_dates` uses it."""
    must, may = ROLES[table.kind]
    for role in (*must, *may, "date"):
        if given.get(role) is None:
            continue
        name = _find(table, [given[role]])
        # A header that is given for all tables need only be in some of them.
        needed = role in options.columns.get(table.kind, {})
        if name is None and (needed or (table.kind == "events" and role not in may)):
            raise DataError(
                f"{table.name} has no column {given[role]!r}, which columns= gives for the "
                f"{role}. {suggest(given[role], filter(None, table.columns))}"
            )
        if name is not None and (role != "date" or table.kind in _DATED):
            table.assign(role, name)


def is_end(header: str) -> bool:
    """Tell whether a header names an event's end or its duration."""
    return any(stem(header) in (role, *others) for role, others in _LENGTHS.items())


def names_role(kind: str, role: str, options: ReadOptions) -> bool:
    """Tell whether `columns=` gives this role a header, or turns it off."""
    return role in _mapping(kind, options)


def may_play_role(header: str, options: ReadOptions) -> bool:
    """Tell whether a header of the events is a role's own name, or is given for one."""
    must, may = ROLES["events"]
    return key(header) in {*must, *may, *map(key, _mapping("events", options).values())}


def _with_lengths(
    table: Table, given: Mapping[str, object], options: ReadOptions, report: Report
) -> dict[str, object]:
    """Return the `given` headers, adjusted for columns of ends and durations.

    Those roles are off unless `durations=True`. A `start` beside one of them is the time.
    """
    lengths = [name for name in table.columns if is_end(name)]
    found = dict(given)
    if not options.durations:
        found |= dict.fromkeys(_LENGTHS)
        if lengths:
            report.note(
                f"{table.name} has {listing(lengths)}, but its events are taken as instants. To "
                "model how long they last, give durations=True."
            )
    # A bare date is only half of a start.
    clocks = {"time", *_SYNONYMS["time"], *(() if options.durations else ("date",))}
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


def resembles(kind: str, role: str, header: str) -> bool:
    """Tell whether a header is the role's name, a synonym or a likely misspelling."""
    word = key(header)
    if word in (role, *_synonyms(kind, role)):
        return True
    if kind == "events" and role == "time" and _NEAR_TIME.search(word):
        return True
    # Among covariates a name that is merely close, such as "starts", is likely meant.
    close = (kind == "events" or role == "sequence") and get_close_matches(word, [role], 1, 0.82)
    return word[:1] == role[0] and bool(close or sorted(word) == sorted(role))


def check_names(tables: Iterable[Table], options: ReadOptions, report: Report) -> None:
    """Report a column that an option names and no table has, since it is likely misspelt."""
    headers = [name for table in tables for name in table.columns if name]
    keys = {word for kind in ROLES for name in headers for word in _keys(kind, name)}
    mapped = [v for v in options.columns.values() if v is not None and not isinstance(v, Mapping)]
    for option, names in (("ignore", options.ignore), ("columns", mapped)):
        for name in names:
            if key(name) not in keys and not report.problems:
                report.problem(
                    f"No table has the column {name!r} that {option}= names. "
                    f"{suggest(name, headers)}"
                )


def _keys(kind: str, header: str) -> set[str]:
    """Return the keys by which `ignore=` may call a column: "age", or "actors.age"."""
    return {key(header), key(f"{kind}.{header}")} if header else set()


def _mapping(kind: str, options: ReadOptions) -> dict[str, object]:
    """Return the headers that `columns=` gives for this kind of table, by role."""
    shared = {role: name for role, name in options.columns.items() if role not in ROLES}
    own = options.columns.get(kind, {})
    if not isinstance(own, Mapping):
        raise DataError(f'columns["{kind}"] must map roles to headers, not be {own!r}.')
    for role in (*shared, *own):
        if role not in _EVERY_ROLE:
            raise DataError(
                f"columns= maps a role to your header, and {role!r} is not a role. "
                f"{suggest(role, sorted(_EVERY_ROLE))}"
            )
    return shared | dict(own)


def _synonyms(kind: str, role: str) -> tuple[str, ...]:
    # In a table of covariates, "date" or "id" may well be one of them.
    if role == "time" and kind in ("events", "contexts"):
        return (*_SYNONYMS[role], "date")
    if role == "sequence" and kind == "sequences":
        return (*_SYNONYMS[role], "id")
    if kind in ("events", "gaps") and role in _LENGTHS:
        return _LENGTHS[role]
    if kind == "gaps" and role == "start":
        return STARTS[1:]
    return _SYNONYMS.get(role, ())


def _find(table: Table, words: Iterable[object], role: str | None = None) -> str | None:
    words = list(words)
    if role is None and str(words[0]) in table.columns and words[0] not in _EVERY_ROLE:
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
                    f'{role}, give columns={{"{role}": "{header}"}}; if not, ignore=["{header}"].'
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


def _bare_edge_list(table: Table) -> tuple[dict[str, str], str | None] | None:
    """Return the headers of three unnamed columns by role, and their form of Unix time if any.

    relevent has the time first, and SNAP's edge lists last.
    """
    names = [name for name in table.columns if name != ROW_NAMES]
    if len(names) != 3 or not len(table) or not all(_UNNAMED.fullmatch(key(n)) for n in names):
        return None
    texts = [text_of(table.columns[name]) for name in names]
    first, second, third = (
        parse_numbers(table.columns[name], text, table, name, None if k == 0 else ".")
        for k, (name, text) in enumerate(zip(names, texts, strict=True))
    )
    time_last = dict(zip(("sender", "receiver", "time"), names, strict=True))
    if (unix := unix_form(third)) and not unix_form(first) and not unix_form(second):
        return time_last, unix
    closed = all(text.among(NOT_AVAILABLE)[-1] for text in texts[1:])
    if closed or (np.diff(first) > 0).all():
        return dict(zip(("time", "sender", "receiver"), names, strict=True)), None
    senders, receivers, last = (set(text.values) for text in texts)
    rises = (np.diff(third) >= 0).all() and len(last) > max(len(senders), len(receivers))
    return (time_last, None) if rises and senders & receivers else None
