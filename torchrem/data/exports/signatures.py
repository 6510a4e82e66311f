"""Recognise a tool's export by its first line or by its headers, and name its columns' roles."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import NOT_AVAILABLE, key, text_of
from torchrem.data.cells.numbers import parse_numbers
from torchrem.data.cells.table import Table
from torchrem.data.cells.time_columns import stem, unix_form
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report

REPLY = r"(in)?(reply|response|responds|answer)(to|id|to(status|message)?id)|parentid"
_KONECT = re.compile(r"% *(sym|asym|bip)[ \t]+(\w+).*\n(?:%.*\n)*")
_KONECT_THIRD = {"dynamic": "increment", "signed": "sign", "weighted": "rating"}
_FEATURES = "comma_separated_list_of_features"
_UNNAMED = re.compile(r"[vx]?[0-9]+")


class Export(NamedTuple):
    """Describe a table by patterns for its headers, which have lost case, separators and unit.

    Attributes:
        signature: those that it must have.
        roles: the header of each role.
        bookkeeping: those that are no covariates.
    """

    tool: str
    signature: tuple[str, ...]
    roles: dict[str, str]
    bookkeeping: str = ""


def _pairs(tool: str, sender: str, receiver: str, *more: str, **roles: str) -> Export:
    return Export(tool, (sender, receiver, *more), {"sender": sender, "receiver": receiver} | roles)


_BORIS = {"sender": "subject", "receiver": "modifiers|modifier#?1", "type": "behaviou?r"}
_BORIS |= {"time": "start", "end": "stop", "sequence": "observationid"}
_SPELLS = {"sender": "tail", "receiver": "head", "time": "onset", "end": "terminus"}
_STAYS = {"actor": "vertexid", "enter": "onset", "exit": "terminus"}
_SPELL_FACTS = "(onset|terminus)censored|duration|edgeid"
EXPORTS = (
    Export("BORIS", ("subject", "behaviou?r(type)?"), _BORIS),
    Export("networkDynamic", ("tail", "head", "onset"), _SPELLS, _SPELL_FACTS),
    Export("networkDynamic", ("vertexid", "onset"), _STAYS, _SPELL_FACTS),
    _pairs("EloRating", "winner", "loser"),
    _pairs("SocioPatterns", "i", "j", "t", time="t"),
    _pairs("JODIE", "user(id)?", "item(id)?", "timestamp"),
    _pairs("DyGLib", "u", "i", "ts"),
    _pairs("DyGLib", "source", "destination"),
    _pairs("goldfish", "nodea", "nodeb"),
    _pairs("a forum", "(author|user)(id|name)?|speaker|sender", REPLY),
)


def with_headers(text: str) -> tuple[str, str]:
    """Rewrite a file of KONECT's or JODIE's as a plain table. Return that, and what it was."""
    if konect := _KONECT.match(text):
        body = text[konect.end() :].replace("\t", " ")
        first = body[: body.find("\n") if "\n" in body else None].split()
        third = _KONECT_THIRD.get(konect[2].removeprefix("multi"), "weight")
        stamped = len(first) == 3 and first[2].isdecimal() and unix_form(np.array([int(first[2])]))
        headers = ["sender", "receiver", "time" if stamped else third, "time"][: len(first)]
        blank = "\n" * (konect[0].count("\n") - 1)  # so that the rows keep their numbers
        return f"{blank}{' '.join(headers)}\n{body}", f"KONECT {konect[1]}"
    header, _, body = text.partition("\n")
    if header.endswith(_FEATURES) and body.partition("\n")[0].count(",") > header.count(","):
        cells = rf"(?m)^((?:[^,\n]*,){{{header.count(',')}}})(.*)$"
        return header + "\n" + re.sub(cells, r'\1"[\2]"', body), ""
    return text, ""


def exported_roles(table: Table, roles: tuple[str, ...], needed: list[str]) -> dict[str, object]:
    """Mark the table as the export that it is, and return the headers of these `roles` in it.

    They are offered only if some `needed` role has no column, so other tables stay as they are.
    """

    def header(pattern: str) -> str | None:
        return next((name for name in table.columns if re.fullmatch(pattern, stem(name))), None)

    for export in EXPORTS:
        if roles[0] in export.roles and all(map(header, export.signature)):
            table.export = table.export or export.tool
            if set(needed) & set(export.roles):
                while table.kind != "events" and export.bookkeeping and header(export.bookkeeping):
                    del table.columns[str(header(export.bookkeeping))]
                found = {role: header(x) for role, x in export.roles.items() if role in roles}
                return {role: name for role, name in found.items() if name}
    return {}


def is_unnamed(table: Table) -> bool:
    """Tell whether the columns have only numbers for headers, such as R and pandas give them."""
    return bool(table.names) and all(_UNNAMED.fullmatch(key(name)) for name in table.names)


def edge_list(table: Table) -> tuple[dict[str, int], bool]:
    """Guess the places of the roles among unnamed columns, and tell whether that is sure.

    relevent and SocioPatterns have the time first, and SNAP last. Only three columns can be sure.
    """
    names, pair = table.names, {"sender": 0, "receiver": 1}
    if len(names) < 3 or not len(table):
        return pair, False
    texts = [text_of(table.columns[name]) for name in names]
    numbers = [
        parse_numbers(table.columns[name], text, table, name, "." if k else None)
        for k, (name, text) in enumerate(zip(names, texts, strict=True))
    ]
    three = len(names) == 3
    first, last = {"time": 0, "sender": 1, "receiver": 2}, pair | {"time": len(names) - 1}
    if unix_form(numbers[-1]) and not unix_form(numbers[0]) and not unix_form(numbers[1]):
        return last, three
    closed = all(text.among(NOT_AVAILABLE)[-1] for text in texts[1:])
    if closed or (np.diff(numbers[0]) > 0).all():
        return first, three
    senders, receivers, ends = (set(texts[k].values) for k in (0, 1, -1))
    if (np.diff(numbers[-1]) >= 0).all() and len(ends) > max(len(senders), len(receivers)):
        return last, three and bool(senders & receivers)
    if np.nan_to_num(numbers[-1]).max() > 10 * np.nan_to_num(numbers[:2]).max(initial=1):
        return last, False
    return first if (np.diff(numbers[0]) >= 0).all() or np.isnan(numbers[-1]).all() else pair, False


def implied_options(
    events: Table, actors: Table | None, options: ReadOptions, report: Report
) -> ReadOptions:
    """Return the options with what an export says of its network, and tell two modes apart."""
    if "time" in events.roles and events.export.startswith(("KONECT", "Socio", "unnamed")):
        stamps = pd.to_numeric(events.roles["time"], errors="coerce").to_numpy(float)
        # Numbers stay numbers where the user has said where they start, as for any table.
        told = options.history or options.sequences is not None
        snap = not options.columns and key(events.headers["time"]) in ("v3", "x3", "2", "3")
        events.unix = unix_form(stamps) if snap or not told else None
    if events.export.startswith("KONECT") and "time" not in events.roles:
        report.warn(
            f"{events.name} has no times, and KONECT's rows are not in the order of events. Such a "
            "network can serve as a covariate: give it as dyads=."
        )
    if events.export == "KONECT sym" and options.directed and "sender" not in options.columns:
        report.note(f"{events.name} says that its events have no direction.")
        return replace(options, directed=False)
    modes = {"JODIE": ("user", "item"), "KONECT bip": ("left", "right")}.get(events.export)
    if modes is None:
        return options
    ends = [text_of(events.roles[role]) for role in ("sender", "receiver")]
    shared = set(ends[0].values) & set(ends[1].values)
    numbered = all(label.isdecimal() for end in ends for label in end.values)
    # The benchmarks number each mode from 0, though a part of one may have no number in both.
    marked = [source for source in options.marks.values() if isinstance(source, str)]
    sure = _FEATURES in (*events.columns, *marked)
    if actors is not None and all(map(str.isdecimal, text_of(actors.roles["actor"]).values)):
        return options
    if not numbered or not (shared or sure or events.export != "JODIE"):
        return options
    for role, mode, end in zip(("sender", "receiver"), modes, ends, strict=True):
        labels = [f"{mode} {label}" for label in end.values]
        events.roles[role] = pd.Series(pd.Categorical.from_codes(end.codes, labels))
    report.note(
        f"{events.name} numbers two kinds of actor apart, so they are called '{modes[0]} 1', "
        f"'{modes[1]} 1' and so on. The first kind sends, and the second receives."
    )
    return replace(options, risk_set="two_mode") if options.risk_rule == "full" else options
