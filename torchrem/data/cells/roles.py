"""List the roles that columns can play, and the headers by which each is known."""

from __future__ import annotations

import re
from collections.abc import Mapping
from difflib import get_close_matches

from torchrem.data.cells.durations import split_unit
from torchrem.data.cells.labels import key
from torchrem.data.cells.table import Table
from torchrem.data.cells.time_columns import STARTS, stem
from torchrem.data.options import ReadOptions
from torchrem.errors import DataError, suggest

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
# Roles that only columns= or a known export gives, since such a header may be a covariate's.
ON_REQUEST = {"dyads": ("end", "increment"), "risk_set": ("end",), "actors": ("increment",)}
LENGTHS = {"end": ("endtime", "stop", "stoptime", "finish"), "duration": ("dur",)}
SYNONYMS = {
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
EVERY_ROLE = {role for must, may in ROLES.values() for role in (*must, *may)} | {
    "date",
    "increment",
}
_NEAR_TIME = re.compile(r"time|date|onset|^(t|when|day|days|min|minutes?|sec|seconds?|hours?)$")


def known_headers(kind: str, options: ReadOptions) -> set[str]:
    """Return the keys by which the header row of this kind of table is recognised."""
    must, may = ROLES[kind]
    given = {key(name) for name in given_headers(kind, options).values() if name is not None}
    usual = {word for role in (*must, *may) for word in (role, *SYNONYMS.get(role, ()))}
    return usual | {word for word in given if not word.isdecimal()}


def given_headers(kind: str, options: ReadOptions) -> dict[str, object]:
    """Return the headers that `columns=` gives for this kind of table, by role."""
    shared = {role: name for role, name in options.columns.items() if role not in ROLES}
    own = options.columns.get(kind, {})
    if not isinstance(own, Mapping):
        raise DataError(f'columns["{kind}"] must map roles to headers, not be {own!r}.')
    for role in (*shared, *own):
        if role not in EVERY_ROLE:
            raise DataError(
                f"columns= maps a role to your header, and {role!r} is not a role. "
                f"{suggest(role, sorted(EVERY_ROLE))}"
            )
    return shared | dict(own)


def synonyms(kind: str, role: str) -> tuple[str, ...]:
    # In a table of covariates, "date" or "id" may well be one of them.
    if role == "time" and kind in ("events", "contexts"):
        return (*SYNONYMS[role], "date")
    if role == "sequence" and kind == "sequences":
        return (*SYNONYMS[role], "id")
    if kind in ("events", "gaps") and role in LENGTHS:
        return LENGTHS[role]
    if kind == "gaps" and role == "start":
        return STARTS[1:]
    return SYNONYMS.get(role, ())


def resembles(kind: str, role: str, header: str) -> bool:
    """Tell whether a header is the role's name, a synonym or a likely misspelling."""
    word = key(header)
    if word in (role, *synonyms(kind, role)):
        return True
    if kind == "events" and role == "time" and _NEAR_TIME.search(word):
        return True
    # Among covariates a name that is merely close, such as "starts", is likely meant.
    close = (kind == "events" or role == "sequence") and get_close_matches(word, [role], 1, 0.82)
    return word[:1] == role[0] and bool(close or sorted(word) == sorted(role))


def is_end(header: str) -> bool:
    """Tell whether a header names an event's end or its duration."""
    return length_role(header) is not None


def length_role(header: str) -> str | None:
    word = stem(split_unit(header)[0])
    return next((role for role, others in LENGTHS.items() if word in (role, *others)), None)


def names_role(kind: str, role: str, options: ReadOptions) -> bool:
    """Tell whether `columns=` gives this role a header, or turns it off."""
    return role in given_headers(kind, options)


def may_play_role(header: str, options: ReadOptions) -> bool:
    """Tell whether a header of the events is a role's own name, or is given for one."""
    must, may = ROLES["events"]
    return key(header) in {*must, *may, *map(key, given_headers("events", options).values())}


def pair_headers(table: Table, role: str) -> list[str]:
    """Return the headers, with a role or without, that name the "sender" or the "receiver"."""
    unused = [name for name in table.columns if key(name) in (role, *SYNONYMS[role])]
    return [table.headers[role]] if role in table.headers else unused
