"""The risk set: who is present when, who may send and receive, and which pairs are allowed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchrem.data.cells.table import Table
from torchrem.data.cells.times import Clock
from torchrem.data.cells.values import read_values
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, count, show
from torchrem.data.reader.event_table import EventTable
from torchrem.data.reader.seats import Seating
from torchrem.data.reader.tables import Tables
from torchrem.data.reader.window import Windows
from torchrem.data.sequences import Flags, Floats, Ints
from torchrem.errors import listing


@dataclass
class RiskSet:
    """The arrays are (seats,). `pairs` has each sequence's sorted units, or None for all."""

    enter: Floats
    exit: Floats
    sends: Flags
    receives: Flags
    pairs: list[Ints | None]


def read_risk_set(
    events: EventTable,
    tables: Tables,
    seating: Seating,
    windows: Windows,
    clock: Clock,
    options: ReadOptions,
    report: Report,
) -> RiskSet:
    """The risk set. Every event that is not history must lie in it."""
    seats, actors = len(seating), tables.actors
    risk = RiskSet(
        enter=np.full(seats, -np.inf),
        exit=np.full(seats, np.inf),
        sends=np.ones(seats, dtype=bool),
        receives=np.ones(seats, dtype=bool),
        pairs=[None] * len(seating.sequences),
    )
    if actors is not None:
        _read_presence(risk, actors, seating, clock, options, report)
    if options.risk_rule == "two_mode":
        _two_modes(risk, events, tables, seating, options, report)
    risk.sends[seating.code == seating.broadcast] = False
    allowed = None
    if options.risk_rule == "observed":
        allowed = _keys(events.sender, events.receiver, seats, options)
    elif tables.pairs is not None:
        _, sender, receiver = seated_pairs(tables.pairs, seating, report)
        if not options.directed:
            sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
        possible = seating.code[sender] != seating.broadcast
        possible &= (sender != receiver) | options.self_events
        allowed = _keys(sender[possible], receiver[possible], seats, options)
    first = events.bounds(len(seating.sequences))[events.sequence]
    modelled = events.take(np.arange(len(events)) - first >= windows.history[events.sequence])
    _check_events(modelled, risk, allowed, tables, seating, clock, options, report)
    if allowed is not None:
        sender, receiver = np.divmod(np.unique(allowed), max(seats, 1))
        cuts = np.searchsorted(sender, seating.first[1:-1])
        risk.pairs = list(np.split(seating.units(sender, receiver), cuts))
    real = seating.size - (seating.broadcast >= 0)
    among = real * (real - 1) // (1 if options.directed else 2)
    everything = among + real * (options.self_events + (seating.broadcast >= 0))
    for k, pairs in enumerate(risk.pairs):
        if pairs is not None and len(pairs) == everything[k]:
            risk.pairs[k] = None
    return risk


def seated_pairs(table: Table, seating: Seating, report: Report) -> tuple[Ints, Ints, Ints]:
    """The row and two seats of each entry. A row for all sequences holds where both actors are."""
    rows, sequence = seating.sequences.spread(table, report)
    sender = seating.find(table, "sender", rows, sequence, report)
    receiver = seating.find(table, "receiver", rows, sequence, report)
    both = (sender >= 0) & (receiver >= 0)
    if not both.all() and (apart := len(table) - len(np.unique(rows[both]))):
        report.note(f"{table.name} has {count(apart, 'pair')} whose actors share no sequence.")
    return rows[both], sender[both], receiver[both]


def _keys(sender: Ints, receiver: Ints, seats: int, options: ReadOptions) -> Ints:
    if not options.directed:
        sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
    return sender * seats + receiver


def _read_presence(
    risk: RiskSet,
    actors: Table,
    seating: Seating,
    clock: Clock,
    options: ReadOptions,
    report: Report,
) -> None:
    for role in ("enter", "exit", "sends", "receives"):
        if role not in actors.roles:
            continue
        if role in ("enter", "exit"):
            values = clock.column(actors, role, np.nan, options, report)
        else:
            values = _yes_or_no(actors, role, options, report)
        given = ~np.isnan(values[seating.rows])
        rows, seats, target = seating.rows[given], seating.row_seats[given], getattr(risk, role)
        target[seats[::-1]] = values[rows[::-1]]
        actors.flag(
            report,
            rows[target[seats] != values[rows]],
            lambda row, role=role: (  # type: ignore[misc]
                f"{role!r} differs from an earlier row of this actor. An actor has one in each "
                "sequence: make the rows agree."
            ),
        )
    actors.flag(
        report,
        seating.rows[(risk.exit < risk.enter)[seating.row_seats]],
        lambda row: "this actor exits before entering. Correct 'enter' or 'exit'.",
    )


def _yes_or_no(actors: Table, role: str, options: ReadOptions, report: Report) -> Floats:
    column = actors.roles[role]
    values = read_values(actors, role, column, options, report)
    bad = ~np.isin(values.numbers, (0, 1)) | (values.levels is not None)
    actors.flag(
        report,
        bad,
        lambda row: (
            f"{role!r} says whether the actor may take that role: yes or no, not "
            f'{show(column.iloc[row])}. If it is an attribute, give columns={{"{role}": None}}.'
        ),
    )
    return np.where(bad, 1.0, values.numbers)


def _two_modes(
    risk: RiskSet,
    events: EventTable,
    tables: Tables,
    seating: Seating,
    options: ReadOptions,
    report: Report,
) -> None:
    """Senders and receivers are apart: as the actors table says, or else as the events show."""
    real = seating.code != seating.broadcast
    given = set() if tables.actors is None else {"sends", "receives"} & set(tables.actors.roles)
    if given == {"sends"}:
        risk.receives = ~risk.sends | ~real
    elif given == {"receives"}:
        risk.sends = ~risk.receives
    elif not given:
        sends, receives = (
            np.isin(np.arange(len(seating)), e) for e in (events.sender, events.receiver)
        )
        idle = ~sends & ~receives
        risk.sends = sends | (idle & np.isin(seating.code, seating.code[events.sender]))
        risk.receives = (
            receives | (idle & np.isin(seating.code, seating.code[events.receiver])) | ~real
        )
    for bad, fault in (
        (risk.sends & risk.receives & real, "both send and receive"),
        (~risk.sends & ~risk.receives, "neither send nor receive"),
    ):
        if bad.any():
            names = dict.fromkeys(seating.label(seat) for seat in np.flatnonzero(bad).tolist())
            report.problem(
                f'With risk_set="two_mode" each actor is a sender or a receiver, but in '
                f"{tables.events.name} {listing(names)} {fault}. Give the two kinds different "
                "labels, or say which is which in a yes/no column 'sends' of the actors table."
            )


def _check_events(
    events: EventTable,
    risk: RiskSet,
    allowed: Ints | None,
    tables: Tables,
    seating: Seating,
    clock: Clock,
    options: ReadOptions,
    report: Report,
) -> None:
    def flag(bad: Flags, explain: Callable[[int], str]) -> None:
        def at(row: int) -> str:
            return explain(int(np.argmax(bad & (events.row == row))))

        tables.events.flag(report, events.row[bad], at)

    def pair(k: int) -> str:
        return f"{seating.label(events.sender[k])!r} to {seating.label(events.receiver[k])!r}"

    for seats in (events.sender, events.receiver):

        def absent(k: int, seats: Ints = seats) -> str:
            return (
                f"{seating.label(seats[k])!r} is present from {clock.show(risk.enter[seats[k]])} "
                f"to {clock.show(risk.exit[seats[k]])}, but the event is at "
                f"{clock.show(events.time[k])}. Correct the time, or the actor's 'enter' or 'exit'."
            )

        flag((events.time < risk.enter[seats]) | (events.time > risk.exit[seats]), absent)
    able = risk.sends[events.sender] & risk.receives[events.receiver]
    if not options.directed:
        able |= risk.sends[events.receiver] & risk.receives[events.sender]
    flag(
        ~able & (seating.code[events.sender] != seating.broadcast),
        lambda k: (
            f"the event from {pair(k)} goes against the actors' 'sends' and 'receives'. Correct "
            "the row, or those columns."
        ),
    )
    if allowed is not None and (listed := tables.pairs) is not None:
        flag(
            ~np.isin(_keys(events.sender, events.receiver, len(seating), options), allowed),
            lambda k: (
                f"the pair {pair(k)} is not allowed. Add it to {listed.name}, or remove the row."
            ),
        )
