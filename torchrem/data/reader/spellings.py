"""Warn about labels that are likely no actors: lists, second spellings and rounded numbers."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

import numpy as np

from torchrem.data.cells.labels import Text, fold, look_alikes, text_of
from torchrem.data.cells.table import Table
from torchrem.data.problems import Report
from torchrem.errors import listing

NO_RECEIVERS = {"[]", "{}", "()", "c()", "set()", "list()", "character(0)"}
NOBODY = {"na", "n/a", "#n/a", "nan", "null", "none", "?", "<na>", "unknown", "-", *NO_RECEIVERS}
_JOINS = re.compile(r"\s+(?:and|und|et|en|y|e|och|og)\s+|\s*[&+/;,|\n]\s*", re.IGNORECASE)
_ADDRESS = re.compile(r"[^\s<>()\"',;:]+@[^\s<>()\"',;:]+")
_SHORTENED = re.compile(r"[0-9][.,][0-9]+[eE]\+?(1[1-9]|[2-9][0-9])")
_MOST = 5  # warnings of one kind


def listed_actors(label: str, known: Collection[str]) -> list[str]:
    """Return the actors in a label such as "Ann and Bob", if it seems to list `known` ones."""
    if len(label) > 1000 or len(parts := _JOINS.split(label)) < 2:
        return []
    parts = [part for part in parts if part]
    seen = sum(part in known for part in parts)
    # A comma or a slash may well belong to a name, and so needs all parts to be known.
    enough = len(parts) if re.search("[,/]", label) else 1
    return list(dict.fromkeys(parts)) if len(parts) > 1 and seen >= enough else []


def warn_of_labels(events: Table, ends: list[Text], names: Collection[str], report: Report) -> None:
    """Warn about odd `names`, which became actors only because there is no actors table."""
    uses = Counter[str]()
    for end in ends:
        counts = np.bincount(end.codes, minlength=len(end.values)).tolist()
        uses.update({v: n for v, n in zip(end.values, counts, strict=True) if v in names})

    def where(label: str) -> str:
        rows = sum(end.positions({label: 1}) > 0 for end in ends)
        return events.where(int(np.argmax(rows)))

    if lists := [label for label in uses if listed_actors(label, uses)]:
        lists.sort(key=lambda label: label not in ends[0].values)
        more = f", like {listing(lists[1:])}," * (len(lists) > 1)
        way = (
            "An event has one sender: write a row for each"
            if lists[0] in ends[0].values
            else 'Give several_receivers="split" for an event to each, or "set" for one to these'
        )
        report.warn(
            f"{where(lists[0])}: {lists[0]!r}{more} seems to list "
            f"actors, but is read as one more. {way}. If it is one actor, list all in an actors "
            "table, with actors=."
        )
    spellings = [group for group in look_alikes(uses, _form) if len(set(map(fold, group))) > 1]
    for group in [*spellings, *_slips(uses)][:_MOST]:
        report.warn(
            f"{where(min(group, key=uses.__getitem__))}: {listing(group)} seem to be spellings of "
            "one actor, but are read as several. Spell them alike, or list each in an actors "
            "table, with actors=."
        )
    for label in sorted(label for label in uses if label.lower() in NOBODY):
        if label.isupper() or label.lower() != "nan" or label in ("nan", "NaN"):
            report.warn(
                f"{label!r} in {events.name} is read as an actor's label. If it marks an unknown "
                'actor, give drop=["incomplete"]; if not, list it in an actors table.'
            )


def _form(label: str) -> str:
    """Strip accents, punctuation, leading zeros, and the name around an email address."""
    if label.isdecimal():
        return label.lstrip("0")
    if "@" in label[1:] and len(addresses := _ADDRESS.findall(label[:1000])) == 1:
        return addresses[0].casefold()
    family, comma, given = label.partition(",")
    text = unicodedata.normalize("NFKD", f"{given} {family}" if comma else label).casefold()
    # Marks tell letters apart in most scripts but the Latin, and a sign between digits does too.
    text = re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", text)
    bare = re.sub(r"(?<![0-9])[\s_.'’@-]+(?=[^\W\d])|(?<=[^\W\d])[\s_.'’-]+(?=[0-9])", "", text)
    return bare.strip() or text


def _slips(uses: Counter[str]) -> list[list[str]]:
    """Pair a busy long name with one used once that swaps, omits or doubles a letter of it."""
    rare = {label for label, n in uses.items() if n == 1 and len(label) >= 4}
    found = []
    for label in (label for label, n in uses.items() if rare and n >= 5 and 5 <= len(label) < 60):
        inner = [k for k in range(1, len(label) - 1) if label[k : k + 2].isalpha()]
        slips = {label[:k] + label[k + 1] + label[k] + label[k + 2 :] for k in inner}
        slips |= {label[:k] + label[k + 1 :] for k in inner}
        slips |= {label[:k] + label[k] + label[k:] for k in inner}
        found += [[label, slip] for slip in sorted(slips & rare)]
    return found


def warn_of_long_numbers(table: Table, report: Report) -> None:
    """Warn about rounded ids. A float or a spreadsheet keeps about 15 digits, merging some."""
    for role in {"sender", "receiver", "actor", "sequence"} & set(table.headers):
        column = table.roles[role]
        if column.dtype.kind == "f":
            exact = 2.0 ** (24 if "32" in str(column.dtype) else 53)
            odd = [f"{x:.17g}" for x in column[column.abs() >= exact].head(1)]
        elif column.dtype.kind in "iub":
            odd = []
        else:
            values = text_of(column).values
            odd = [value for value in values if _SHORTENED.fullmatch(value)]
            long = [value for value in values if len(value) > 15 and value.isdecimal()]
            if (column.dtype == object and long and any(isinstance(x, float) for x in column)) or (
                sum(len(x) - 15 for x in long) > 3 and not any(x[15:].strip("0") for x in long)
            ):
                odd += long
        if odd:
            report.warn(
                f"The {role} {odd[0]!r} in {table.name} is an id too long for a floating-point "
                "number, and seems to have been rounded, which can merge several. Export or read "
                "the column as text, as pandas does with the dtype str, or pass the file itself."
            )
