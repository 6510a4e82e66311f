"""Find the column that plays each role in a table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from difflib import get_close_matches

import numpy as np
import pandas as pd

from torchrem.data.cells.durations import split_unit
from torchrem.data.cells.labels import clean, key, text_of
from torchrem.data.cells.table import ROW_NAMES, Table
from torchrem.data.cells.time_columns import STARTS, guess_time, join_dates, stem
from torchrem.data.cells.values import yes_or_no
from torchrem.data.exports.signatures import edge_list, exported_roles, is_unnamed
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.errors import DataError, listing, option, suggest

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
# Roles that only columns= or a known export gives, since such a header may be a covariate's.
_ON_REQUEST = {"dyads": ("end", "increment"), "risk_set": ("end",), "actors": ("increment",)}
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
_EVERY_ROLE = {role for must, may in ROLES.values() for role in (*must, *may)} | {
    "date",
    "increment",
}
_NEAR_TIME = re.compile(r"time|date|onset|^(t|when|day|days|min|minutes?|sec|seconds?|hours?)$")


def known_headers(kind: str, options: ReadOptions) -> set[str]:
    """Return the keys by which the header row of this kind of table is recognised."""
    must, may = ROLES[kind]
    given = {key(name) for name in _mapping(kind, options).values() if name is not None}
    return {word for word in given if not word.isdecimal()} | {
        word for role in (*must, *may) for word in (role, *_SYNONYMS.get(role, ()))
    }


def lacking_roles(table: Table, kind: str, options: ReadOptions) -> list[str]:
    """Return the roles that the table must have, and has no header for. A matrix has neither."""
    given, keys = _mapping(kind, options), {key(name) for name in table.columns}
    return [
        role
        for role in ROLES[kind][0]
        if not keys & {key(given.get(role) or role), role, *_synonyms(kind, role)}
        and _at_place(table, kind, role, options) is None
    ]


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
    given = _implied(table, given, options, report) | given
    if kind == "events":
        given = _with_lengths(table, given, options, report)
    unnamed = is_unnamed(table)
    _assign_given(table, given, options)
    table.export = table.export or "unnamed" * unnamed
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
    for role in (role for role in must if role not in roles):
        report.problem(_by_place(source, kind, options) if unnamed else _lacks(source, table, role))
    quiet = ("present", *(_LENGTHS if kind == "events" else ()))
    absent = [role for role in may if role not in roles and role in wanted and role not in quiet]
    _refuse_near_misses(table, absent, report)
    if kind in _DATED:
        join_dates(table, given.get("date", "") is not None, report)
        if columns:
            report.note(f"Not used in {table.name}: {listing(columns, 8)}.")
    return table


def _implied(
    table: Table, given: Mapping[str, object], options: ReadOptions, report: Report
) -> dict[str, object]:
    """Return the headers by role that the table's own form shows, as that of a known export."""
    (must, may), kind = ROLES[table.kind], table.kind
    if kind == "events" and not given and is_unnamed(table) and (guess := edge_list(table))[1]:
        report.note(f"The unnamed columns of {table.name} are read as {', '.join(guess[0])}.")
        names = [name for name in table.columns if name != ROW_NAMES]
        return {role: names[place] for role, place in guess[0].items()}
    lacking = [] if options.turns and kind == "events" else lacking_roles(table, kind, options)
    roles = (*must, *may, *_ON_REQUEST.get(kind, ()))
    keys, taken = set(map(key, table.columns)), set(map(key, given.values()))
    settled = keys | set(given)
    found = exported_roles(table, roles, lacking)
    found = {role: x for role, x in found.items() if role not in settled and key(x) not in taken}
    if found:
        pairs = ", ".join(f"{header!r} is the {role}" for role, header in found.items())
        report.note(f"{table.name} is read as a table of {table.export}: {pairs}.")
    # Our own tables have a sequence, and their values are totals whatever their header.
    if kind in ("dyads", "actors") and {"increment", "time"} <= keys and "sequence" not in settled:
        found["increment"] = "increment"
    if (
        kind == "dyads"
        and options.waves
        and "date" in keys
        and not keys & {"time", *_SYNONYMS["time"]}
    ):
        found["time"] = "date"
    return found


def _lacks(source: Table, table: Table, role: str) -> str:
    headers = [name for name in table.columns or source.columns if name]
    own = {role: next(iter(get_close_matches(role, headers, 1, 0.7)), "...")}
    advice = option("columns", own if table.kind == "events" else {table.kind: own})
    spoken = table.kind == "events" and role == "receiver" and "sender" in table.roles
    return (
        f"{table.name} has no {role!r} column. {suggest(role, headers)} Rename it, or name it with "
        f"{advice}." + " If the table says only who speaks, give turns=True." * spoken
    )


def _by_place(table: Table, kind: str, options: ReadOptions) -> str:
    places = {role: k for k, role in enumerate(ROLES[kind][0])}
    advice = options.with_columns(kind, edge_list(table)[0] if kind == "events" else places)
    return f"{table.name} has no header. Name its columns by their places from 0, as in {advice}."


def _at_place(table: Table, kind: str, role: str, options: ReadOptions) -> str | None:
    """Return the header at the place that `columns=` gives. One for all tables is the events'."""
    given = _mapping(kind, options) if kind == "events" else options.columns.get(kind, {})
    place, names = clean(given.get(role)), [name for name in table.columns if name != ROW_NAMES]
    if place.isdecimal() and int(place) < len(names):
        return names[int(place)]
    # A table without a header may also have been named by the cells of its first row.
    first = [
        name
        for name in names
        if is_unnamed(table) and clean(table.columns[name].iloc[:1].tolist()) == place
    ]
    return first[0] if place and first else None


def _assign_given(table: Table, given: Mapping[str, object], options: ReadOptions) -> None:
    """Assign the roles that have `given` headers. "date" is a role until `join_dates` uses it."""
    (must, may), whole = ROLES[table.kind], replace(table, columns=dict(table.columns))
    for role in (*must, *may, "date", *_ON_REQUEST.get(table.kind, ())):
        if given.get(role) is None:
            continue
        name = _find(whole, [given[role]]) or _at_place(whole, table.kind, role, options)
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


def is_end(header: str) -> bool:
    """Tell whether a header names an event's end or its duration."""
    return _length_role(header) is not None


def _length_role(header: str) -> str | None:
    word = stem(split_unit(header)[0])
    return next((role for role, others in _LENGTHS.items() if word in (role, *others)), None)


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
    elif not found.keys() & _LENGTHS.keys() and all(
        stem(x) != key(x) or split_unit(x)[1] for x in lengths
    ):
        found |= {str(_length_role(name)): name for name in lengths[:1]}  # such as "Duration (min)"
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
