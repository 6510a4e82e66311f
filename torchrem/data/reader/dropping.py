"""Leave out the rows of the events table that the user excludes with `drop=`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import NOT_AVAILABLE, text_of
from torchrem.data.cells.table import MARK, Table
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, count
from torchrem.data.reader.event_table import NO_ACTOR
from torchrem.data.reader.marks import is_text
from torchrem.data.reader.spellings import NOBODY
from torchrem.data.sequences import Flags
from torchrem.errors import DataError


def without_incomplete(
    events: Table, listed: set[str], options: ReadOptions, report: Report
) -> Table:
    """Drop the rows with a missing value, if asked. The `listed` actors never count as missing.

    An event's end may be missing, and a last row without actors may close its window.
    """
    if "incomplete" not in options.drop:
        return events
    missing = {}
    for role in events.roles.keys() - {"end", "duration"}:
        text = text_of(events.roles[role])
        marks = NOT_AVAILABLE | (NOBODY if role in ("sender", "receiver") else set())
        if role.startswith(MARK) and is_text(role[len(MARK) :], events.roles[role], options):
            marks = frozenset({""} if not options.turns else ())  # Somebody may have written "?".
        own = {*listed, *(options.levels_of("events", role) or ())} - {""}
        missing[role] = text.among(marks) & (text.positions(dict.fromkeys(own, 0)) < 0)
    gone = np.any(list(missing.values()), 0)
    if "time" in missing and not options.turns:
        last = ~pd.Series(events.codes("sequence")).duplicated(keep="last").to_numpy()
        gone &= ~(last & missing["sender"] & missing["receiver"] & ~missing["time"])
    return _without(events, gone, "with a missing value", report)


def without_duplicates(events: Table, options: ReadOptions, report: Report) -> Table:
    """Drop the rows that repeat another in every column used, if asked, or else count them."""
    asked = "duplicate" in options.drop
    if "time" not in events.roles and asked:
        raise DataError(
            'drop=["duplicate"] needs times. Without them, two equal rows are two turns. Leave it '
            "out."
        )
    if "time" not in events.roles or len(pd.unique(events.codes("time"))) == len(events):
        return events
    ends = np.stack(events.ends())
    others = [events.codes(role) for role in events.roles if role not in ("sender", "receiver")]
    keys = [*(ends if options.directed else np.sort(ends, 0)), *others]
    again = pd.DataFrame(np.stack(keys, 1)).duplicated().to_numpy()
    if again.any() and not asked:
        report.note(
            f"{events.name} has {count(again.sum(), 'duplicate row')}, the first at row "
            f"{events.rows[np.argmax(again)]}. Each counts as an event, unless you give "
            'drop=["duplicate"].'
        )
    return _without(events, again & asked, "as duplicates", report)


def without_self(events: Table, options: ReadOptions, report: Report) -> Table:
    """Drop the events from an actor to themself, if asked. Each row must have one receiver."""
    if "self" not in options.drop:
        return events
    sender, receiver = events.ends()
    named = text_of(events.roles["sender"]).positions(NO_ACTOR) < 0  # a closing row stays
    return _without(events, (sender == receiver) & named, "from an actor to themself", report)


def _without(events: Table, gone: Flags, why: str, report: Report) -> Table:
    if not gone.any():
        return events
    first = events.where(int(np.argmax(gone)))
    report.note(f"Dropped {count(gone.sum(), 'row')} {why}, the first at {first}.")
    return events.take(np.flatnonzero(~gone))
