"""The risk set: who is present when, who may send and receive, and which pairs are allowed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchrem.data.cells.table import Table
from torchrem.data.cells.times import Clock
from torchrem.data.cells.values import read_values, yes_or_no
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, count, show
from torchrem.data.reader.covariates import CovariateColumn, first_alike
from torchrem.data.reader.event_table import EventTable
from torchrem.data.reader.members import Members
from torchrem.data.reader.presence import Spells, latest, read_spells
from torchrem.data.reader.tables import Tables
from torchrem.data.reader.window import Windows
from torchrem.data.sequences import Covariate, Flags, Floats, Ints, changes
from torchrem.errors import DataError, listing


@dataclass
class RiskRules:
    """`sends` and `receives` are (members,). The lists are as each `EventSequence` has them."""

    spells: Spells
    sends: Flags
    receives: Flags
    pairs: list[Ints | None]
    barred: list[Covariate | None]


def read_risk_set(
    events: EventTable,
    scored: Flags,
    tables: Tables,
    members: Members,
    windows: Windows,
    clock: Clock,
    options: ReadOptions,
    report: Report,
) -> RiskRules:
    """The risk set. Every event that is `scored` must lie in it."""
    size, actors, timed = len(members), tables.actors, "time" in tables.events.roles
    risk = RiskRules(
        spells=read_spells(actors, members, windows.start, timed, clock, options, report),
        sends=np.ones(size, dtype=bool),
        receives=np.ones(size, dtype=bool),
        pairs=[None] * len(members.sequences),
        barred=[None] * len(members.sequences),
    )
    if actors is not None:
        _read_roles(risk, actors, members, options, report)
    modelled, events = events.take(scored), events.take(events.counts)
    if options.risk_rule == "two_mode":
        _two_modes(risk, events, tables, members, options, report)
    risk.sends[members.code == members.broadcast] = False
    allowed = None
    if options.risk_rule == "observed":
        keys = np.unique(_keys(events.sender, events.receiver, size, options))
        allowed = Covariate(keys, np.full(len(keys), -np.inf), np.ones(len(keys)))
    elif tables.pairs is not None:
        allowed = _read_allowed(tables.pairs, members, windows.start, clock, options, report)
    _check_events(modelled, risk, allowed, tables, members, clock, options, report)
    if allowed is not None:
        _narrow(risk, allowed, members)
    real = members.size - (members.broadcast >= 0)
    among = real * (real - 1) // (1 if options.directed else 2)
    everything = among + real * (options.self_events + (members.broadcast >= 0))
    for k, pairs in enumerate(risk.pairs):
        if pairs is not None and len(pairs) == everything[k]:
            risk.pairs[k] = None
    return risk


def _read_allowed(
    table: Table,
    members: Members,
    start: Floats,
    clock: Clock,
    options: ReadOptions,
    report: Report,
) -> Covariate:
    """1 while a pair is allowed, by its key. What holds at the start holds from the outset."""
    rows, sender, receiver = member_pairs(table, members, report)
    if not options.directed:
        sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
    possible = members.code[sender] != members.broadcast
    possible &= (sender != receiver) | options.self_events
    rows, sender, receiver = rows[possible], sender[possible], receiver[possible]
    answers = yes_or_no(table.roles["allowed"]) if "allowed" in table.roles else np.ones(len(table))
    if answers is None or np.isnan(answers).any():
        raise DataError(
            f"{table.headers['allowed']!r} in {table.name} must be yes or no in every row. "
            'Correct it, or allow all the pairs listed with columns={"allowed": None}.'
        )
    key, value = _keys(sender, receiver, len(members), options), answers[rows]
    time = clock.column(table, "time", -np.inf, options, report)[rows]
    first = first_alike(time, key)
    table.flag(
        report,
        rows[value != value[first]],
        "another row says the opposite of this pair at this time. Keep one of them.",
    )
    if "allowed" not in table.roles and len(np.unique(first)) > len(np.unique(key)):
        report.warn(
            f"{table.name} lists pairs at several times, and each is allowed from its first time "
            "on, for good. To end that, add a column 'allowed' with a 0. If the times do not "
            'matter, give ignore=["risk_set.time"].'
        )
    order = np.lexsort((time, key))
    time = np.where(time > start[members.sequence[sender]], time, -np.inf)
    return changes(Covariate(key[order], time[order], value[order]))


def _narrow(risk: RiskRules, allowed: Covariate, members: Members) -> None:
    """Fills in each sequence's pairs, and when they are barred."""
    sender, receiver = np.divmod(keys := np.unique(allowed.unit), max(len(members), 1))
    cuts = np.searchsorted(sender, members.first[1:-1])
    risk.pairs = list(np.split(members.units(sender, receiver), cuts))
    if np.isneginf(allowed.time).all():
        return
    steps = changes(
        Covariate(
            np.append(keys, allowed.unit),
            np.append(np.full(len(keys), -np.inf), allowed.time),
            np.append(np.ones(len(keys)), 1 - allowed.value),
        )
    )
    sender, receiver = np.divmod(steps.unit, len(members))
    where = members.sequence[sender], members.units(sender, receiver)
    parts = CovariateColumn.split(len(risk.pairs), *where, steps.time, steps.value).parts
    risk.barred = [part if len(part.unit) else None for part in parts]


def member_pairs(table: Table, members: Members, report: Report) -> tuple[Ints, Ints, Ints]:
    """The row and members of each entry. A row for all sequences holds where both actors are."""
    rows, sequence = members.sequences.expand(table, report)
    sender = members.find(table, "sender", rows, sequence, report)
    receiver = members.find(table, "receiver", rows, sequence, report)
    both = (sender >= 0) & (receiver >= 0)
    if not both.all() and (apart := len(table) - len(np.unique(rows[both]))):
        report.note(f"{table.name} has {count(apart, 'pair')} whose actors share no sequence.")
    return rows[both], sender[both], receiver[both]


def _keys(sender: Ints, receiver: Ints, size: int, options: ReadOptions) -> Ints:
    if not options.directed:
        sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
    return sender * size + receiver


def _read_roles(
    risk: RiskRules, actors: Table, members: Members, options: ReadOptions, report: Report
) -> None:
    for role in ("sends", "receives"):
        if role not in actors.roles:
            continue
        values = _yes_or_no(actors, role, options, report)
        rows, member, target = members.rows, members.row_member, getattr(risk, role)
        target[member[::-1]] = values[rows[::-1]]
        actors.flag(
            report,
            rows[target[member] != values[rows]],
            f"{role!r} differs from an earlier row of this actor. An actor has one in each "
            "sequence: make the rows agree.",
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
    risk: RiskRules,
    events: EventTable,
    tables: Tables,
    members: Members,
    options: ReadOptions,
    report: Report,
) -> None:
    """Senders and receivers are apart: as the actors table says, or else as the events show."""
    real = members.code != members.broadcast
    given = set() if tables.actors is None else {"sends", "receives"} & set(tables.actors.roles)
    if given == {"sends"}:
        risk.receives = ~risk.sends | ~real
    elif given == {"receives"}:
        risk.sends = ~risk.receives
    elif not given:
        sends, receives = (
            np.isin(np.arange(len(members)), e) for e in (events.sender, events.receiver)
        )
        idle = ~sends & ~receives
        risk.sends = sends | (idle & np.isin(members.code, members.code[events.sender]))
        risk.receives = (
            receives | (idle & np.isin(members.code, members.code[events.receiver])) | ~real
        )
    for bad, fault in (
        (risk.sends & risk.receives & real, "both send and receive"),
        (~risk.sends & ~risk.receives, "neither send nor receive"),
    ):
        if bad.any():
            names = dict.fromkeys(members.label(member) for member in np.flatnonzero(bad).tolist())
            report.problem(
                f'With risk_set="two_mode" each actor is a sender or a receiver, but in '
                f"{tables.events.name} {listing(names)} {fault}. Give the two kinds different "
                "labels, or say which is which in a yes/no column 'sends' of the actors table."
            )


def _check_events(
    events: EventTable,
    risk: RiskRules,
    allowed: Covariate | None,
    tables: Tables,
    members: Members,
    clock: Clock,
    options: ReadOptions,
    report: Report,
) -> None:
    def flag(bad: Flags, explain: Callable[[int], str]) -> None:
        def at(row: int) -> str:
            return explain(int(np.argmax(bad & (events.row == row))))

        tables.events.flag(report, events.row[bad], at)

    def pair(k: int) -> str:
        return f"{members.label(events.sender[k])!r} to {members.label(events.receiver[k])!r}"

    for member in (events.sender, events.receiver):

        def absent(k: int, member: Ints = member) -> str:
            own = risk.spells.member == member[k]
            stays = zip(risk.spells.enter[own][:4], risk.spells.exit[own][:4], strict=True)
            when = " and ".join(f"from {clock.show(a)} to {clock.show(b)}" for a, b in stays)
            return (
                f"{members.label(member[k])!r} is present {when}{' and later' * int(own.sum() > 4)}"
                f", but the event is at {clock.show(events.time[k])}. Correct the time, or the "
                "actor's 'enter', 'exit' or 'present'."
            )

        flag(~risk.spells.present(member, events.time), absent)
    able = risk.sends[events.sender] & risk.receives[events.receiver]
    if not options.directed:
        able |= risk.sends[events.receiver] & risk.receives[events.sender]
    flag(
        ~able & (members.code[events.sender] != members.broadcast),
        lambda k: (
            f"the event from {pair(k)} goes against the actors' 'sends' and 'receives'. Correct "
            "the row, or those columns."
        ),
    )
    if allowed is not None and (listed := tables.pairs) is not None:
        keys = _keys(events.sender, events.receiver, len(members), options)
        holds = np.append(allowed.value, 0)[latest(allowed.unit, allowed.time, keys, events.time)]

        def barred(k: int) -> str:
            when = f" at {clock.show(events.time[k])}" * ("time" in listed.roles)
            return (
                f"the pair {pair(k)} is not allowed{when}. Add it to {listed.name}, or remove the "
                "row."
            )

        flag(holds == 0, barred)
