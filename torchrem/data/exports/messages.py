"""Follow the ids of messages: to the author whom a reply answers, and to one message's rows."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import NOT_AVAILABLE, clean, key, text_of, vocabulary
from torchrem.data.cells.table import MESSAGE, Table
from torchrem.data.exports.signatures import REPLY
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.data.sequences import Ints, first_alike
from torchrem.errors import option

_MESSAGE_ID = re.compile(r"(message|msg|e?mail|tweet|post|comment|m)(id|no|nr|number)")


def with_authors(events: Table, options: ReadOptions, report: Report) -> Table:
    """Replace receivers that are the ids of other rows by those rows' senders."""
    header = events.headers.get("receiver", "")
    sender, receiver = (text_of(events.roles[role]) for role in ("sender", "receiver"))
    named = [label for label in receiver.values if label.lower() not in NOT_AVAILABLE]
    said = bool(re.fullmatch(REPLY, key(header)))
    # Numbers in another column may equal the receivers' by chance, unless the header speaks.
    if set(named) <= set(sender.values) or not (said or not any(map(str.isdecimal, named))):
        return events
    given, sequence = ~receiver.among(NOT_AVAILABLE), events.codes("sequence")
    for name, column in events.columns.items():
        ids = text_of(column)
        if len(ids.values) * (sequence.max() + 1) < len(events) or set(ids.values) & {""}:
            continue
        place = vocabulary([*ids.values, *receiver.values], ())[1]
        # Reddit puts the kind of a parent before its id.
        place |= {f"{kind}_{x}": place[x] for x in ids.values for kind in ("t1", "t3") if said}
        order = ids.positions(place)
        own = pd.MultiIndex.from_arrays([sequence, order])
        if not own.is_unique:
            continue
        row = own.get_indexer(pd.MultiIndex.from_arrays([sequence, receiver.positions(place)]))
        if 2 * (row >= 0).sum() <= given.sum() or (row == np.arange(len(row))).any():
            continue
        # If they may be the senders' own numbers, each must at least be that of an earlier message.
        if set(named) & set(sender.values) and (order[row] > order)[row >= 0].any():
            continue
        authors = np.array([*sender.values, clean(options.broadcast)], dtype=object)
        events.roles["receiver"] = pd.Series(authors[np.where(row < 0, -1, sender.codes[row])])
        report.note(f"A receiver is the sender of the row whose {name!r} stands in {header!r}.")
        if options.broadcast is not None or "incomplete" in options.drop or (row >= 0).all():
            return events
        report.warn(
            f"{events.where(int(np.argmin(row)))}: this message answers no other of the table, and "
            f"is left out, as are all such ({(row < 0).sum():,}). Give "
            'broadcast="all" to keep them as events to everyone, or else drop=["incomplete"].'
        )
        return events.take(np.flatnonzero(row >= 0))
    return events


def mark_messages(events: Table, options: ReadOptions, report: Report) -> None:
    """Give the role MESSAGE to a column of ids that says which rows are one message."""
    if options.several_receivers not in ("set", "broadcast"):
        return
    for name, column in events.columns.items():
        if not key(name).endswith("id") and not _MESSAGE_ID.fullmatch(key(name)):
            continue
        text = text_of(column)
        first: Ints = first_alike(text.codes, events.codes("sequence"))
        whole = all((x == x[first]).all() for x in map(events.codes, ("sender", "time")))
        repeats = (first != np.arange(len(first))).any() and "time" in events.roles
        named, sound = _MESSAGE_ID.fullmatch(key(name)), whole and "" not in text.values
        if named and not sound:
            report.warn(
                f"{name!r} in {events.name} is not used, since some are empty, or have several "
                "senders or times. Make each message's rows agree, or give "
                f"{option('ignore', [name])} to group the rows by their sender and time."
            )
        if sound and (repeats or named):
            events.roles[MESSAGE] = pd.Series(first)
            report.note(f"The rows of {events.name} that share a {name!r} are one event.")
            return
