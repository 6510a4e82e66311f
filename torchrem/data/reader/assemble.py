"""Build `EventData` from the tables. All sequences are handled at once, and cut apart last."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial

import numpy as np

from torchrem.data.cells.labels import clean, text_of
from torchrem.data.cells.table import MARK, Table
from torchrem.data.cells.times import Clock
from torchrem.data.events import EventData
from torchrem.data.exports.changes import as_changes
from torchrem.data.exports.messages import mark_messages, with_authors
from torchrem.data.exports.signatures import implied_options
from torchrem.data.exports.spans import joined_rows, warn_of_other_rows
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, count
from torchrem.data.reader.contexts import contexts_of_events, contexts_of_table
from torchrem.data.reader.covariates import read_attributes, read_sequence_covariates
from torchrem.data.reader.dropping import without_duplicates, without_incomplete, without_self
from torchrem.data.reader.dyads import read_dyads
from torchrem.data.reader.endings import read_endings, refuse_overlaps, with_censoring
from torchrem.data.reader.event_table import closing_rows, read_clock, read_log, scored_types
from torchrem.data.reader.gaps import read_gaps, unwatched
from torchrem.data.reader.marks import final_marks, read_marks, take_vectors
from torchrem.data.reader.members import Members, SequenceIndex
from torchrem.data.reader.receivers import unpack_lists
from torchrem.data.reader.risk_set import read_risk_set
from torchrem.data.reader.side_columns import warn_of_side_columns
from torchrem.data.reader.spellings import warn_of_long_numbers
from torchrem.data.reader.state import Reader
from torchrem.data.reader.tables import Tables, load_tables
from torchrem.data.reader.turns import as_speakers, read_turns
from torchrem.data.reader.unused import warn_of_numbering, warn_of_unused
from torchrem.data.reader.window import Closing, read_windows
from torchrem.data.sequences import EventSequence, Floats, Floor
from torchrem.errors import DataError, listing, suggest

_COVARIATES = ("actors", "dyads", "sequences")
_LABELS = ("sender", "receiver", "actor")
_RULE = re.compile(r"[-=_*~`]{3,}")
_SUMS = {"total", "totals", "sum", "mean", "average"}


def assemble(events: object, options: ReadOptions, report: Report) -> EventData:
    """Return the data, or raise once all the problems that can be found are in `report`."""
    tables, options = load_tables(events, options, report)
    if options.turns:
        as_speakers(tables.events, report)
    options = implied_options(tables.events, tables.actors, options, report)
    if tables.events.unix and options.time_format is None and options.start is None:
        options = replace(options, time_format=tables.events.unix)
        report.note(f"The times in {tables.events.name} are read as Unix time.")
    matrices = take_vectors(tables.events, options, report)
    report.stop_if_problems()
    listed = set() if tables.actors is None else set(text_of(tables.actors.roles["actor"]).values)
    _check_tables(tables, options, report)
    replies = with_authors(tables.events, options, report)
    complete = without_incomplete(replies, listed, options, report)
    tables.events = without_duplicates(complete, options, report)
    sequences = SequenceIndex.of(tables, options, report)
    clock, time, closing = _prepare_events(tables, listed, sequences, options, report)
    assumed = _assumed(tables, options, closing is not None)
    where = sequences.column(tables.events, report)
    members = Members(tables, sequences, where, options, report)
    dropped = np.zeros(len(sequences), dtype=bool)
    reader = Reader(tables, sequences, members, clock, dropped, options, report)
    tables.actors = tables.actors and as_changes(reader, tables.actors)
    tables.dyads = [as_changes(reader, table) for table in tables.dyads]
    tables.pairs = tables.pairs and as_changes(reader, tables.pairs)
    report.write_time = partial(clock.cell, form=options.time_format)
    finish = read_endings(reader, time) if options.durations else time
    marks = read_marks(tables.events, matrices, options, report)
    entries, types, contexts = read_log(reader, where, time, finish)
    if options.durations:
        refuse_overlaps(reader, entries)
    if turns := read_turns(reader, entries, marks, matrices) if options.turns else None:
        entries, marks, matrices = turns.passes, turns.marks, turns.matrices
    event_table = entries.take(entries.leads)
    windows = read_windows(reader, event_table, closing, turns.opened if turns else None)
    event_table = with_censoring(reader, event_table, windows.end)
    bounds = event_table.bounds(len(sequences))
    position = np.cumsum(entries.leads) - 1 - bounds[entries.sequence]
    scored, gaps = entries.counts & (position >= windows.history[entries.sequence]), None
    if tables.gaps is not None:
        gaps = read_gaps(reader, tables.gaps, windows, event_table)
        scored &= ~unwatched(entries, gaps, report)
    risk = read_risk_set(reader, entries, scored, windows.start)
    _check_sizes(members, tables, options, report)
    if not report.written:
        warn_of_side_columns(reader, entries.take(scored), windows)

    attributes = read_attributes(reader, risk.spells, windows)
    dyads = read_dyads(reader, windows.start)
    covariates = read_sequence_covariates(reader)
    context = None
    if tables.contexts is not None:
        context = contexts_of_table(reader, tables.contexts, windows.start)
    elif "context" in tables.events.roles:
        context = contexts_of_events(reader, event_table, contexts, windows)
    if dropped.all():
        report.problem('Every sequence has a missing value, so missing="drop" leaves none.')
    report.stop_if_problems()
    if dropped.any():
        gone = listing((sequences.labels[k] for k in np.flatnonzero(dropped)), 20)
        report.note(f"Dropped {count(dropped.sum(), 'sequence')} with missing values: {gone}.")

    first = members.first[event_table.sequence]
    sender, receiver = reader.ordered(event_table.sender - first, event_table.receiver - first)
    copies = np.stack([position, entries.receiver - members.first[entries.sequence]], 1)
    cuts = np.searchsorted(entries.sequence[~entries.leads], np.arange(1, len(sequences)))
    sets = np.split(copies[~entries.leads], cuts) if options.several_receivers == "set" else None

    # After the events' marks come those of each sequence's last turn.
    marked_rows = np.append(turns.ended, turns.last) if turns else event_table.row
    described, marked = final_marks(marks, matrices, marked_rows, options.embed)

    def sequence(k: int) -> EventSequence:
        rows, own = slice(*bounds[k : k + 2]), slice(*members.first[k : k + 2])
        enter, exit, away = risk.spells.of_members(own.start, own.stop)
        floor = None
        if turns:
            last = {name: values[[len(event_table) + k]] for name, values in marked.items()}
            floor = Floor(int(turns.opener[k] - own.start), last)
        return EventSequence(
            label=sequences.labels[k],
            actors=members.actors(k),
            broadcast=members.broadcast >= 0,
            time=event_table.time[rows],
            sender=sender[rows],
            receiver=receiver[rows],
            type=event_table.type[rows],
            weight=event_table.weight[rows],
            start=float(windows.start[k]),
            end=float(windows.end[k]),
            enter=enter,
            exit=exit,
            sends=risk.sends[own],
            receives=risk.receives[own],
            history=int(windows.history[k]),
            pairs=risk.pairs[k],
            attributes={name: steps.parts[k] for name, steps in attributes.items()},
            dyads={name: steps.parts[k] for name, steps in dyads.items()},
            context=None if context is None else context.parts[k],
            covariates=covariates[k],
            finish=event_table.finish[rows] if options.durations else None,
            copies=None if sets is None else sets[k],
            gaps=None if gaps is None else gaps[k],
            away=away,
            barred=risk.barred[k],
            marks={name: values[rows] for name, values in marked.items()},
            floor=floor,
        )

    return EventData(
        sequences=tuple(sequence(k) for k in np.flatnonzero(~dropped).tolist()),
        timed="time" in tables.events.roles,
        directed=options.directed,
        ties=options.ties,
        self_events=options.self_events,
        typed=options.typed,
        types=types,
        contexts=() if context is None else context.levels or (),
        attribute_levels={n: s.levels for n, s in attributes.items() if s.levels is not None},
        dyad_levels={n: s.levels for n, s in dyads.items() if s.levels is not None},
        time_unit=clock.unit,
        time_zero=clock.origin if clock.dated else None,
        notes=tuple(report.notes),
        observed_pairs=options.risk_rule == "observed",
        incomplete=dict(report.incomplete),
        marks=described,
        unscored=len(types) - len(scored_types(types, options)),
        assumed=assumed,
    )


def _assumed(tables: Tables, options: ReadOptions, closed: bool) -> tuple[str, ...]:
    roles, actors, sequences = tables.events.roles, tables.actors, tables.sequences
    modes = options.risk_rule == "two_mode"
    given: dict[str, object] = {
        "actors": actors is not None and (not modes or {"sends", "receives"} & set(actors.roles)),
        "end": closed
        or options.end is not None
        or (sequences is not None and "end" in sequences.roles),
        "weights": "weight" in roles,
    }
    for name in ("type", *options.marks):
        column = roles.get(MARK + name, roles.get(name))
        declared = column is None or column.dtype == "category"
        given[f"levels.{name}"] = declared or options.levels_of("events", name)
    return tuple(name for name, known in given.items() if not known)


def _check_tables(tables: Tables, options: ReadOptions, report: Report) -> None:
    events = tables.events
    if not len(events) and tables.actors is None:
        raise DataError(f"{events.name} has no events. Add rows, or name the actors with actors=.")
    if tables.contexts is not None and "context" in events.roles:
        report.problem(
            f"Both {tables.contexts.name} and a column of {events.name} give the context. Leave "
            'one out: the column with columns={"events": {"context": None}}.'
        )
    sides = tables.sides()
    columns = [(t.kind, name) for t in sides if t.kind in _COVARIATES for name in t.columns]
    columns += [(t.kind, r) for t in (events, *sides) for r in ("type", "context") if r in t.roles]
    columns += [("events", name) for name in options.marks]
    names = [name for _, name in columns]
    for name in options.levels:
        if name not in names and tuple(name.split(".", 1)) not in columns:
            report.problem(f"levels= names no column {name!r}. {suggest(name, names)}")
    for table in (events, *sides):
        _check_stray_rows(table, report)
        warn_of_long_numbers(table, report)
    if tables.sequences is None:
        warn_of_numbering(events, report)
    warn_of_other_rows(events, report)
    for table in sides:
        has_times = table.kind == "gaps" or {"time", "enter", "exit"} & set(table.roles)
        if has_times and "time" not in events.roles:
            report.note(
                f"The events have no times, so those in {table.name} count events: 1 is a "
                "sequence's first."
            )


def _check_stray_rows(table: Table, report: Report) -> None:
    """Report a header repeated in joined files or a last row of totals, which pass for labels."""
    cells = [(table.headers[r], table.roles[r]) for r in table.headers if r in _LABELS]
    cells = [*cells, *table.columns.items()][:2]
    if len(cells) == 2 and all(column.dtype.kind == "O" for _, column in cells):
        again = [text_of(column).positions({header: 0}) == 0 for header, column in cells]
        table.flag(report, again[0] & again[1], "this row repeats the header. Remove it.")
    role = {"actors": "actor", "sequences": "sequence"}.get(table.kind)
    last = clean(table.roles[role].iloc[-1]) if role and len(table) else ""
    if last.lower() in _SUMS or _RULE.fullmatch(last):
        purpose = "sums up the others" if last.lower() in _SUMS else "only closes the table"
        report.warn(
            f"{table.where(len(table) - 1)}: {last!r} is read as one more {role}. If the row "
            f"{purpose}, remove it."
        )


def _prepare_events(
    tables: Tables, listed: set[str], sequences: SequenceIndex, options: ReadOptions, report: Report
) -> tuple[Clock, Floats, Closing | None]:
    """Leave one event in each row of `tables.events`; return the clock, times and closing rows."""
    known = {clean(options.broadcast), *text_of(tables.events.roles["sender"]).values}
    events = unpack_lists(tables.events, known | listed, options, report)
    tables.events = events = without_self(events, options, report)
    if not len(events) and tables.actors is None:
        raise DataError(f"No event of {events.name} is left after drop=. Leave that out.")
    sequence = sequences.column(events, report)
    clock, time = read_clock(events, sequence, options, report)
    warn_of_unused(events, sequence, time, clock, options, report)
    events, time = joined_rows(events, time, options, report)
    mark_messages(events, options, report)
    tables.events = events
    closes = closing_rows(events, listed, options)
    if not closes.any():
        return clock, time, None
    last = events.take(np.flatnonzero(closes))
    tables.events = events.take(np.flatnonzero(~closes))
    return clock, time[~closes], Closing(last, sequences.column(last, report), time[closes])


def _check_sizes(members: Members, tables: Tables, options: ReadOptions, report: Report) -> None:
    few = np.flatnonzero((members.people < 1) | (members.size < 2 - options.self_events))
    if len(few) and not report.problems:
        where = "an actors table" if tables.actors is None else tables.actors.name
        report.problem(
            f"No event is possible in {listing(members.sequences.labels[k] for k in few)}: a "
            f"sequence needs a pair of actors. List them in {where}, or remove the sequence."
        )
