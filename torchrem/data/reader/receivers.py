"""Unpack events that list several receivers in one cell."""

from __future__ import annotations

import json
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import Text, clean, text_of
from torchrem.data.cells.table import Table
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, count, show
from torchrem.data.reader.spellings import NO_RECEIVERS, listed_actors

ROW = "row"  # the role of a column that tells which receivers stood in one cell
# A list as R, Python, JSON or a database writes it.
_BRACKETS = re.compile(r"(c|list|set|array)?[(\[{](.*)[)\]}]", re.DOTALL)
_QUOTED = r""""(?:[^"\\]|\\.)*"|'[^']*'"""
_QUOTED_LIST = re.compile(rf"(?:\s*(?:{_QUOTED})\s*,?)++")
_OUTCOMES = {"split": "an event to each", "broadcast": "broadcasts", "set": "events to a set"}


def unpack_lists(events: Table, known: set[str], options: ReadOptions, report: Report) -> Table:
    """Return the events with one receiver in each row. A `known` label is never a list."""
    text = text_of(events.roles["receiver"])
    lists = {} if options.several_receivers == "none" else _lists(text, known, options)
    if not lists:
        return events
    several = np.array([len(lists.get(v, [v])) > 1 for v in text.values], dtype=bool)[text.codes]
    if options.several_receivers is None:
        events.flag(
            report,
            several,
            lambda row: (
                f"the receiver {show(text.at(row))} looks like a list. Give "
                'several_receivers="split" for an event to each, "set" for one event to these, or '
                '"broadcast" for one to all. If no cell is a list, give several_receivers="none".'
            ),
        )
    elif several.any():
        outcome = _OUTCOMES[options.several_receivers]
        report.note(f"{count(several.sum(), 'row')} with a list of receivers became {outcome}.")
    if options.several_receivers == "broadcast":
        lists = {v: [clean(options.broadcast)] if len(to) > 1 else to for v, to in lists.items()}
    parts = [lists.get(value, [value]) for value in text.values]
    sizes = np.array([len(part) for part in parts])[text.codes]
    events = events.take(row := np.repeat(np.arange(len(events)), sizes))
    if options.several_receivers == "set":
        events.roles[ROW] = pd.Series(row)
    receivers = [label for code in text.codes.tolist() for label in parts[code]]
    events.roles["receiver"] = pd.Series(receivers, dtype=object)
    return events


def _lists(text: Text, known: set[str], options: ReadOptions) -> dict[str, list[str]]:
    unknown = [value for value in text.values if value not in known]
    # Where labels hold commas ("Lee, Ann"), a comma alone does not make a list.
    commas = any("," in label for label in known)
    commas |= options.risk_rule == "two_mode" and options.several_receivers is None
    marks = [mark for mark in ";|\n" if any(mark in value for value in unknown)]
    lists = {}
    for value in unknown:
        bracketed = _BRACKETS.fullmatch(value)
        inner = bracketed[2] if bracketed else value
        if value in NO_RECEIVERS or (bracketed and _QUOTED_LIST.fullmatch(inner)):
            lists[value] = _quoted_labels(inner)
            continue
        if value[:1] == "(" and not known & {part.strip() for part in inner.split(",")}:
            bracketed, inner = None, value  # a label such as "(no name)"
        mark = next((mark for mark in (*marks, ",", " ") if mark in inner), None)
        if mark is None and not (bracketed and inner.strip("'\"") in known):
            continue
        parts = [part.strip() for part in inner.split(mark or ";")]
        parts = [part.strip("'\"") if bracketed else part for part in parts if part]
        familiar = all(part in known or part in text.values for part in parts)
        certain = mark in marks or bracketed or (mark == "," and not commas)
        if parts and (familiar or certain) and not _is_floated(parts, mark, known):
            lists[value] = list(dict.fromkeys(parts))
    if options.several_receivers is not None:  # or else such labels are only warned of
        actors = known | set(text.values)
        for value in unknown:
            parts = [
                own for part in lists.get(value, [value]) for own in _actors_of(part, known, actors)
            ]
            lists |= {value: list(dict.fromkeys(parts))} if len(parts) > 1 else {}
    return lists


def _actors_of(label: str, known: set[str], actors: set[str]) -> list[str]:
    return (label not in known and listed_actors(label, actors)) or [label]


def _quoted_labels(value: str) -> list[str]:
    """Return the labels of a list in quotes, which may hold any separator. No label is ""."""
    labels = []
    for quoted in re.findall(_QUOTED, value):
        labels.append(quoted[1:-1])
        with suppress(ValueError):
            labels[-1] = json.loads(quoted)
    return list(dict.fromkeys(map(clean, labels))) or [""]


def _is_floated(parts: list[str], mark: str | None, known: set[str]) -> bool:
    """Tell whether this is such as 7,0: the label 7 from a spreadsheet with decimal commas."""
    return mark == "," and len(parts) == 2 and not parts[1].strip("0") and parts[1] not in known
