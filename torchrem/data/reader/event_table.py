"""Turn the rows of the events table into arrays, in order of sequence and time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from torchrem.data.cells.labels import clean, text_of, vocabulary
from torchrem.data.cells.table import MARK, MESSAGE, Table
from torchrem.data.cells.times import NUMBERS, Clock, read_times
from torchrem.data.cells.values import Values, read_levels, read_values
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, count
from torchrem.data.reader.members import Members
from torchrem.data.reader.receivers import ROW
from torchrem.data.reader.rollover import unwrapped
from torchrem.data.reader.state import Reader
from torchrem.data.sequences import Flags, Floats, Ints, first_alike
from torchrem.errors import DataError, listing, suggest

NO_ACTOR = {"": 0, "NA": 1, "NaN": 2, "nan": 3}  # what a closing row has for its actors, numbered


@dataclass(frozen=True)
class EventTable:
    """Hold (events,) arrays. `row` indexes the table; `sender` and `receiver` are members.

    An event to a set has an entry for each receiver, of which the first `leads`. `finish` is the
    time itself if events have no duration. `counts` is whether the type is one that is scored.
    """

    row: Ints
    sequence: Ints
    time: Floats
    sender: Ints
    receiver: Ints
    type: Ints
    weight: Floats
    context: Ints
    finish: Floats
    leads: Flags
    counts: Flags

    def __len__(self) -> int:
        return len(self.row)

    def take(self, index: Ints | Flags) -> EventTable:
        return EventTable(*(getattr(self, item.name)[index] for item in fields(self)))

    def bounds(self, sequences: int) -> Ints:
        """Return (sequences + 1,) where each sequence's events begin."""
        return np.searchsorted(self.sequence, np.arange(sequences + 1))

    def flag(self, reader: Reader, bad: Flags, explain: Callable[[int], str]) -> None:
        """Report the rows of the `bad` events. `explain` is given an index into these arrays."""
        reader.tables.events.flag(
            reader.report, self.row[bad], lambda row: explain(int(np.argmax(self.row == row)))
        )


def closing_rows(events: Table, actors: set[str], options: ReadOptions) -> Flags:
    """Mark (rows,) those with a time and no actors, which in relevent give a window's end."""
    if "time" not in events.roles or options.turns:
        return np.zeros(len(events), dtype=bool)
    sender, receiver = (text_of(events.roles[role]) for role in ("sender", "receiver"))
    first, second = sender.positions(NO_ACTOR), receiver.positions(NO_ACTOR)
    closing = (first >= 0) & (first == second)
    for label, mark in NO_ACTOR.items():
        # Where NA is an actor and may address themself, the row is an event.
        elsewhere = label in actors or ((first == mark) != (second == mark)).any()
        if label and options.self_events and elsewhere:
            closing &= first != mark
    return closing


def read_clock(
    events: Table, sequence: Ints, options: ReadOptions, report: Report
) -> tuple[Clock, Floats]:
    """Return the clock and (rows,) the times on it. Without times, the rows are numbered."""
    if "time" not in events.roles:
        if options.time_zone or options.rollover:
            raise DataError(f"time_zone= and rollover= need a 'time' column in {events.name}.")
        return Clock(), np.arange(1, len(events) + 1, dtype=np.float64)
    times = read_times(events, "time", options, report)
    events.flag(
        report,
        times.empty | np.isinf(times.values),
        lambda row: (
            f"the time is {'missing' if times.empty[row] else times.values[row]}. Fill it in, give "
            'drop=["incomplete"], or use the order of the rows with columns={"time": None}.'
        ),
    )
    if times.kind == NUMBERS and len(events) and (form := _compact_form(times.values)):
        report.warn(
            f"The times in {events.name} are read as plain numbers. If {times.values[0]:.0f} is a "
            f'{"date" if "Y" in form else "time of day"}, give time_format="{form}".'
        )
    times = unwrapped(times, events, sequence, options, report)
    clock = Clock.of(times, events.headers.get("time", ""), options, report)
    return clock, clock.convert(times)


def _compact_form(numbers: Floats) -> str | None:
    """Return the pattern of dates or times of day that lack their separators, if these are such."""
    if not np.isfinite(numbers).all() or (numbers % 1).any() or (numbers < 0).any():
        return None
    low, high, last, middle = numbers.min(), numbers.max(), numbers % 100, numbers // 100 % 100
    if 1800e4 < low <= high < 2100e4 and (last <= 31).all() and (middle <= 12).all():
        return "%Y%m%d"
    if high >= 240000 or (last >= 60).any() or (high > 2400 and (middle >= 60).any()):
        return None
    # How likely plain numbers were to miss the endings 60 to 99, as a clock must.
    hundreds, tries = (
        high // 100 - low // 100,
        min(len(np.unique(last)), len(np.unique(numbers)) - 2),
    )
    chance = (1 - 40 * hundreds / max(high - low, 1)) ** max(tries, 0)
    daytime = low > (50000 if high > 2400 else 500) and (last % 10).any()
    return ("%H%M%S" if high > 2400 else "%H%M") if chance < (0.04 if daytime else 1e-4) else None


def read_log(
    reader: Reader, sequence: Ints, time: Floats, finish: Floats
) -> tuple[EventTable, tuple[str, ...], tuple[str, ...]]:
    """Return the readable events, with the levels of their types and contexts."""
    members, options, report = reader.members, reader.options, reader.report
    events = reader.tables.events
    rows = np.arange(len(events))
    sender = members.find(events, "sender", rows, sequence, report)
    receiver = members.find(events, "receiver", rows, sequence, report)
    if options.typed and "type" not in events.roles:
        report.problem(_needs_types("typed=True", events))
    types, type_levels = levels_of(events, "type", options, report)
    counts = np.ones(len(events), dtype=bool)
    if options.scored is not None:
        types, type_levels, counts = _scored_first(events, types, type_levels, options, report)
    contexts, context_levels = levels_of(events, "context", options, report)
    weight, leads = _weights(events, options, report), np.ones(len(events), dtype=bool)
    event_table = EventTable(
        rows, sequence, time, sender, receiver, types, weight, contexts, finish, leads, counts
    )
    event_table = event_table.take(
        (sequence >= 0) & np.isfinite(time) & (sender >= 0) & (receiver >= 0)
    )
    event_table = event_table.take(np.lexsort((event_table.time, event_table.sequence)))
    _check_actors(reader, event_table)
    if options.several_receivers == "set":
        event_table = _gather_sets(event_table, events, report)
    if "time" not in events.roles:
        number = np.cumsum(event_table.leads)
        first = event_table.bounds(len(members.sequences))[event_table.sequence]
        event_table = replace(event_table, time=1.0 + number - number[first])
    elif options.several_receivers == "broadcast":
        event_table = _merge_repeats(event_table, events, members, report)
    return event_table, type_levels, context_levels


def _needs_types(option: str, events: Table) -> str:
    remedy = 'Add one, or name it with columns={"type": "..."}.'
    return f"{option} needs a 'type' column in {events.name}. {remedy}"


def scored_types(levels: tuple[str, ...], options: ReadOptions) -> list[str]:
    """Return the levels that `scored=` names, or all of them if it is not given."""
    if options.scored is None:
        return list(levels)
    names = [clean(name) for name in options.scored]
    position = vocabulary([*levels, *names], levels)[1]
    known = {position[level]: level for level in levels}
    for name in names:
        if position.get(name) not in known:
            raise DataError(f"scored= names no type {name!r}. {suggest(name, levels)}")
    wanted = {position[name] for name in names}
    return [level for code, level in known.items() if code in wanted]


def _scored_first(
    events: Table, types: Ints, levels: tuple[str, ...], options: ReadOptions, report: Report
) -> tuple[Ints, tuple[str, ...], Flags]:
    """Put the scored types first. Return the new indices, levels, and which rows are scored."""
    if "type" not in events.roles:
        raise DataError(_needs_types("scored=", events))
    scored = scored_types(levels, options)
    order = (*scored, *(level for level in levels if level not in scored))
    types = np.array([order.index(level) for level in levels])[types]
    if rest := order[len(scored) :]:
        others = count(int((types >= len(scored)).sum()), "row")
        report.note(f"The {others} of the type {listing(rest)} serve as history only.")
    return types, order, types < len(scored)


def levels_of(
    table: Table, role: str, options: ReadOptions, report: Report
) -> tuple[Ints, tuple[str, ...]]:
    """Return a column of types or contexts as (rows,) indices, and its levels."""
    if role not in table.roles:
        return np.zeros(len(table), dtype=np.int64), ()
    values = read_levels(table, role, table.roles[role], options, report)
    return _complete(table, role, values, report).astype(np.int64), values.levels or ()


def _weights(events: Table, options: ReadOptions, report: Report) -> Floats:
    if "weight" not in events.roles:
        return np.ones(len(events))
    column = events.roles["weight"]
    values = read_values(events, "weight", column, options, report)
    if values.levels is not None and len(events):
        raise DataError(
            f"{events.where(0)}: the weight {column.iloc[0]!r} is not a number. Give numbers, or "
            'ignore=["weight"].'
        )
    return _complete(events, "weight", values, report)


def _complete(table: Table, role: str, values: Values, report: Report) -> Floats:
    missing = np.isnan(values.numbers)
    table.flag(
        report,
        missing,
        f"the {role} is missing. Fill it in, or leave the column out with "
        f'columns={{"{role}": None}}.',
    )
    return np.where(missing, 0.0, values.numbers)


def _check_actors(reader: Reader, event_table: EventTable) -> None:
    members, sender = reader.members, event_table.sender
    from_all = members.is_broadcast[sender]
    event_table.flag(
        reader,
        from_all,
        lambda k: (
            f"the sender is the broadcast actor {members.label(sender[k])!r}, who only receives. "
            "Write a row for each real sender, or remove the row."
        ),
    )
    if not (reader.options.self_events or reader.options.turns):
        event_table.flag(
            reader,
            (sender == event_table.receiver) & ~from_all,
            lambda k: (
                f"{members.label(sender[k])!r} is both sender and receiver. Correct the row, "
                'leave such rows out with drop=["self"], or allow them with self_events=True.'
            ),
        )


def _merge_repeats(
    event_table: EventTable, events: Table, members: Members, report: Report
) -> EventTable:
    """Merge rows with one sender, time and type and several receivers into a broadcast."""
    several, first = _repeats(event_table, events, "broadcast", report)
    leads = first == np.arange(len(event_table))
    receiver = np.where(several, members.first[event_table.sequence + 1] - 1, event_table.receiver)
    return replace(event_table, receiver=receiver).take(leads | ~several)


def _gather_sets(event_table: EventTable, events: Table, report: Report) -> EventTable:
    """Bring each set's entries together. Where cells hold lists, each row is an event."""
    own = np.arange(len(event_table))
    if ROW in events.roles:
        group = np.cumsum(np.diff(events.roles[ROW].to_numpy()[event_table.row], prepend=-1) != 0)
    elif {"time", MESSAGE} & set(events.roles):
        several, first = _repeats(event_table, events, "set", report)
        group = np.where(several, first, own)
    else:
        group = own
    order = np.lexsort((event_table.receiver, group))
    event_table, leads = event_table.take(order), np.diff(group[order], prepend=-1) != 0
    new = leads | (np.diff(event_table.receiver, prepend=-1) != 0)
    if not new.all():
        report.note(f"A set has each receiver once, so {count((~new).sum(), 'repeat')} went.")
    if leads[new].all():
        report.note(f"No event in {events.name} has several receivers.")
    return replace(event_table, leads=leads).take(new)


def _repeats(
    event_table: EventTable, events: Table, outcome: str, report: Report
) -> tuple[Flags, Ints]:
    """Group events by sender, time and type, and report a group that disagrees in the rest.

    Return (events,) whether each one's group has several receivers, and the group's first event.
    """
    moment = events.codes(MESSAGE)[event_table.row] if MESSAGE in events.roles else event_table.time
    first = first_alike(event_table.sender, moment, event_table.type)
    several = np.isin(first, first[event_table.receiver != event_table.receiver[first]])
    marks = (x.to_numpy()[event_table.row] for r, x in events.roles.items() if r.startswith(MARK))
    finish = event_table.finish * ("time" in events.roles)
    others = (event_table.weight, event_table.context, finish, *marks)
    events.flag(
        report,
        event_table.row[several & np.any([values != values[first] for values in others], 0)],
        f"this row and an earlier one become one {outcome}, but their weights, contexts, "
        'marks or ends differ. Make them agree, or give several_receivers="split".',
    )
    if several.any():
        report.note(
            f"{count(several.sum(), 'row')} from one sender at one time to several receivers "
            f"became {count(len(np.unique(first[several])), outcome)}."
        )
    return several, first
