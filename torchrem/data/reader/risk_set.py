"""The risk set: who is present when, who may send and receive, and which pairs are allowed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchrem.data.cells.table import Table
from torchrem.data.cells.times import Clock
from torchrem.data.cells.values import read_values
from torchrem.data.events import Flags, Floats, Ints
from torchrem.data.options import Options
from torchrem.data.problems import Report, count, show
from torchrem.data.reader.event_table import Log
from torchrem.data.reader.seats import Roster
from torchrem.data.reader.tables import Tables
from torchrem.data.reader.window import Windows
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
    log: Log,
    tables: Tables,
    roster: Roster,
    windows: Windows,
    clock: Clock,
    options: Options,
    report: Report,
) -> RiskSet:
    """The risk set. Every event that is not history must lie in it."""
    seats, actors = len(roster), tables.actors
    risk = RiskSet(
        enter=np.full(seats, -np.inf),
        exit=np.full(seats, np.inf),
        sends=np.ones(seats, dtype=bool),
        receives=np.ones(seats, dtype=bool),
        pairs=[None] * len(roster.sequences),
    )
    if actors is not None:
        _read_presence(risk, actors, roster, clock, options, report)
    if options.risk_rule == "two_mode":
        _two_modes(risk, log, tables, roster, options, report)
    risk.sends[roster.code == roster.broadcast] = False
    allowed = None
    if options.risk_rule == "observed":
        allowed = _keys(log.sender, log.receiver, seats, options)
    elif tables.pairs is not None:
        _, sender, receiver = seated_pairs(tables.pairs, roster, report)
        if not options.directed:
            sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
        possible = roster.code[sender] != roster.broadcast
        possible &= (sender != receiver) | options.self_events
        allowed = _keys(sender[possible], receiver[possible], seats, options)
    first = log.bounds(len(roster.sequences))[log.sequence]
    modelled = log.take(np.arange(len(log)) - first >= windows.history[log.sequence])
    _check_events(modelled, risk, allowed, tables, roster, clock, options, report)
    if allowed is not None:
        sender, receiver = np.divmod(np.unique(allowed), max(seats, 1))
        cuts = np.searchsorted(sender, roster.first[1:-1])
        risk.pairs = list(np.split(roster.units(sender, receiver), cuts))
    real = roster.size - (roster.broadcast >= 0)
    among = real * (real - 1) // (1 if options.directed else 2)
    everything = among + real * (options.self_events + (roster.broadcast >= 0))
    for k, pairs in enumerate(risk.pairs):
        if pairs is not None and len(pairs) == everything[k]:
            risk.pairs[k] = None
    return risk


def seated_pairs(table: Table, roster: Roster, report: Report) -> tuple[Ints, Ints, Ints]:
    """The row and two seats of each entry. A row for all sequences holds where both actors are."""
    rows, sequence = roster.sequences.spread(table, report)
    sender = roster.find(table, "sender", rows, sequence, report)
    receiver = roster.find(table, "receiver", rows, sequence, report)
    both = (sender >= 0) & (receiver >= 0)
    if not both.all() and (apart := len(table) - len(np.unique(rows[both]))):
        report.note(f"{table.name} has {count(apart, 'pair')} whose actors share no sequence.")
    return rows[both], sender[both], receiver[both]


def _keys(sender: Ints, receiver: Ints, seats: int, options: Options) -> Ints:
    if not options.directed:
        sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
    return sender * seats + receiver


def _read_presence(
    risk: RiskSet, actors: Table, roster: Roster, clock: Clock, options: Options, report: Report
) -> None:
    for role in ("enter", "exit", "sends", "receives"):
        if role not in actors.roles:
            continue
        if role in ("enter", "exit"):
            values = clock.column(actors, role, np.nan, options, report)
        else:
            values = _yes_or_no(actors, role, options, report)
        given = ~np.isnan(values[roster.rows])
        rows, seats, target = roster.rows[given], roster.row_seats[given], getattr(risk, role)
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
        roster.rows[(risk.exit < risk.enter)[roster.row_seats]],
        lambda row: "this actor exits before entering. Correct 'enter' or 'exit'.",
    )


def _yes_or_no(actors: Table, role: str, options: Options, report: Report) -> Floats:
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
    risk: RiskSet, log: Log, tables: Tables, roster: Roster, options: Options, report: Report
) -> None:
    """Senders and receivers are apart: as the actors table says, or else as the events show."""
    real = roster.code != roster.broadcast
    given = set() if tables.actors is None else {"sends", "receives"} & set(tables.actors.roles)
    if given == {"sends"}:
        risk.receives = ~risk.sends | ~real
    elif given == {"receives"}:
        risk.sends = ~risk.receives
    elif not given:
        sends, receives = (np.isin(np.arange(len(roster)), e) for e in (log.sender, log.receiver))
        idle = ~sends & ~receives
        risk.sends = sends | (idle & np.isin(roster.code, roster.code[log.sender]))
        risk.receives = receives | (idle & np.isin(roster.code, roster.code[log.receiver])) | ~real
    for bad, fault in (
        (risk.sends & risk.receives & real, "both send and receive"),
        (~risk.sends & ~risk.receives, "neither send nor receive"),
    ):
        if bad.any():
            names = dict.fromkeys(roster.label(seat) for seat in np.flatnonzero(bad).tolist())
            report.problem(
                f'With risk_set="two_mode" each actor is a sender or a receiver, but in '
                f"{tables.events.name} {listing(names)} {fault}. Give the two kinds different "
                "labels, or say which is which in a yes/no column 'sends' of the actors table."
            )


def _check_events(
    log: Log,
    risk: RiskSet,
    allowed: Ints | None,
    tables: Tables,
    roster: Roster,
    clock: Clock,
    options: Options,
    report: Report,
) -> None:
    def flag(bad: Flags, explain: Callable[[int], str]) -> None:
        def at(row: int) -> str:
            return explain(int(np.argmax(bad & (log.row == row))))

        tables.events.flag(report, log.row[bad], at)

    def pair(k: int) -> str:
        return f"{roster.label(log.sender[k])!r} to {roster.label(log.receiver[k])!r}"

    for seats in (log.sender, log.receiver):

        def absent(k: int, seats: Ints = seats) -> str:
            return (
                f"{roster.label(seats[k])!r} is present from {clock.show(risk.enter[seats[k]])} "
                f"to {clock.show(risk.exit[seats[k]])}, but the event is at "
                f"{clock.show(log.time[k])}. Correct the time, or the actor's 'enter' or 'exit'."
            )

        flag((log.time < risk.enter[seats]) | (log.time > risk.exit[seats]), absent)
    able = risk.sends[log.sender] & risk.receives[log.receiver]
    if not options.directed:
        able |= risk.sends[log.receiver] & risk.receives[log.sender]
    flag(
        ~able & (roster.code[log.sender] != roster.broadcast),
        lambda k: (
            f"the event from {pair(k)} goes against the actors' 'sends' and 'receives'. Correct "
            "the row, or those columns."
        ),
    )
    if allowed is not None and (listed := tables.pairs) is not None:
        flag(
            ~np.isin(_keys(log.sender, log.receiver, len(roster), options), allowed),
            lambda k: (
                f"the pair {pair(k)} is not allowed. Add it to {listed.name}, or remove the row."
            ),
        )
