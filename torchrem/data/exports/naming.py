"""Name the columns of a table whose headers are a tool's own, or that has none."""

from __future__ import annotations

from collections.abc import Mapping

from torchrem.data.cells.labels import clean, key
from torchrem.data.cells.roles import (
    ON_REQUEST,
    ROLES,
    SYNONYMS,
    given_headers,
    synonyms,
)
from torchrem.data.cells.table import Table
from torchrem.data.exports.signatures import edge_list, exported_roles, is_unnamed
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report


def lacking_roles(table: Table, kind: str, options: ReadOptions) -> list[str]:
    """Return the roles that the table must have, and has no header for. A matrix has neither."""
    given, keys = given_headers(kind, options), {key(name) for name in table.columns}
    return [
        role
        for role in ROLES[kind][0]
        if not keys & {key(given.get(role) or role), role, *synonyms(kind, role)}
        and at_place(table, kind, role, options) is None
    ]


def implied_headers(
    table: Table, given: Mapping[str, object], options: ReadOptions, report: Report
) -> dict[str, object]:
    """Return the headers by role that the table's own form shows, as that of a known export."""
    (must, may), kind = ROLES[table.kind], table.kind
    if kind == "events" and not given and is_unnamed(table) and (guess := edge_list(table))[1]:
        report.note(f"The unnamed columns of {table.name} are read as {', '.join(guess[0])}.")
        return {role: table.names[place] for role, place in guess[0].items()}
    lacking = [] if options.turns and kind == "events" else lacking_roles(table, kind, options)
    roles = (*must, *may, *ON_REQUEST.get(kind, ()))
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
    clocks = keys & {"date", "time", *SYNONYMS["time"]}
    if kind == "dyads" and options.waves and clocks == {"date"}:
        found["time"] = "date"
    return found


def advise_places(table: Table, kind: str, options: ReadOptions) -> str:
    places = {role: k for k, role in enumerate(ROLES[kind][0])}
    advice = options.with_columns(kind, edge_list(table)[0] if kind == "events" else places)
    return f"{table.name} has no header. Name its columns by their places from 0, as in {advice}."


def at_place(table: Table, kind: str, role: str, options: ReadOptions) -> str | None:
    """Return the header at the place that `columns=` gives. One for all tables is the events'."""
    given = given_headers(kind, options) if kind == "events" else options.columns.get(kind, {})
    place, names = clean(given.get(role)), table.names
    if place.isdecimal() and int(place) < len(names):
        return names[int(place)]
    if not place or not is_unnamed(table):
        return None
    # A table without a header may also have been named by the cells of its first row.
    return next((x for x in names if clean(table.columns[x].iloc[:1].tolist()) == place), None)
