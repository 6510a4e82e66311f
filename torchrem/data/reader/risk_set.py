"""Read the risk set: who is present when, who may send and receive, and the allowed pairs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchrem.data.cells.table import Table
from torchrem.data.cells.values import read_values, yes_or_no
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, show
from torchrem.data.reader.covariates import CovariateColumn, without_repeats
from torchrem.data.reader.event_table import EventTable
from torchrem.data.reader.members import Members
from torchrem.data.reader.presence import Spells, read_spells
from torchrem.data.reader.state import Reader
from torchrem.data.sequences import Covariate, Flags, Floats, Ints, changes, latest
from torchrem.errors import DataError, listing

LEAST_REPEATS = 18  # times that actors come again in the same role, to tell two modes


@dataclass
class RiskRules:
    """Hold `sends` and `receives` (members,), and each `EventSequence`'s `pairs` and `barred`."""

    spells: Spells
    sends: Flags
    receives: Flags
    pairs: list[Ints | None]
    barred: list[Covariate | None]


def read_risk_set(reader: Reader, events: EventTable, scored: Flags, start: Floats) -> RiskRules:
    """Read the risk set, and report every `scored` event that lies outside it."""
    tables, members, options = reader.tables, reader.members, reader.options
    risk = RiskRules(
        spells=read_spells(reader, start),
        sends=np.ones(len(members), dtype=bool),
        receives=np.ones(len(members), dtype=bool),
        pairs=[None] * len(members.sequences),
        barred=[None] * len(members.sequences),
    )
    if tables.actors is not None:
        _read_roles(reader, tables.actors, risk)
    modelled, events = events.take(scored), events.take(events.counts)
    if options.risk_rule == "two_mode":
        _two_modes(reader, events, risk)
    elif options.risk_rule == "full" and not reader.report.written:
        _warn_of_two_modes(reader, events)
    risk.sends[members.is_broadcast] = False
    if tables.actors is not None and "receives" in tables.actors.roles:
        _bar_broadcasts(reader, tables.actors, modelled, risk)
    allowed = None
    if options.risk_rule == "observed":
        keys = np.unique(_keys(reader, events.sender, events.receiver))
        allowed = Covariate(keys, np.full(len(keys), -np.inf), np.ones(len(keys)))
    elif tables.pairs is not None:
        allowed = _read_allowed(reader, tables.pairs, start)
    _check_events(reader, modelled, risk, allowed)
    if allowed is not None:
        _narrow(risk, allowed, members)
    real = members.people
    among = real * (real - 1) // (1 if options.directed else 2)
    everything = among + real * (options.self_events + (members.broadcast >= 0))
    for k, pairs in enumerate(risk.pairs):
        if pairs is not None and len(pairs) == everything[k]:
            risk.pairs[k] = None
    return risk


def _read_allowed(reader: Reader, table: Table, start: Floats) -> Covariate:
    """Return a step function by pair key, 1 while allowed. Times up to the start become -inf."""
    members, report = reader.members, reader.report
    rows, sender, receiver = members.pairs(table, report)
    sender, receiver = reader.ordered(sender, receiver)
    possible = ~members.is_broadcast[sender] & ((sender != receiver) | reader.options.self_events)
    rows, sender, receiver = rows[possible], sender[possible], receiver[possible]
    answers = yes_or_no(table.roles["allowed"]) if "allowed" in table.roles else np.ones(len(table))
    if answers is None or np.isnan(answers).any():
        raise DataError(
            f"{table.headers['allowed']!r} in {table.name} must be yes or no in every row. "
            'Correct it, or allow all the pairs listed with columns={"allowed": None}.'
        )
    key, value = _keys(reader, sender, receiver), answers[rows]
    time = reader.times(table)[rows]
    conflict = "another row says the opposite of this pair at this time. Keep one of them."
    distinct = without_repeats(reader, table, rows, (time, key), value, conflict).sum()
    if "allowed" not in table.roles and distinct > len(np.unique(key)):
        report.warn(
            f"{table.name} lists pairs at several times, and each is allowed from its first time "
            "on, for good. To end that, add a column 'allowed' with a 0. If the times do not "
            'matter, give ignore=["risk_set.time"].'
        )
    order = np.lexsort((time, key))
    time = np.where(time > start[members.sequence[sender]], time, -np.inf)
    return changes(Covariate(key[order], time[order], value[order]))


def _narrow(risk: RiskRules, allowed: Covariate, members: Members) -> None:
    """Fill in each sequence's pairs in `risk`, and when they are barred."""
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


def _keys(reader: Reader, sender: Ints, receiver: Ints) -> Ints:
    sender, receiver = reader.ordered(sender, receiver)
    return sender * len(reader.members) + receiver


def _read_roles(reader: Reader, actors: Table, risk: RiskRules) -> None:
    rows, member = reader.members.rows, reader.members.row_member
    for role in ("sends", "receives"):
        if role not in actors.roles:
            continue
        values = _yes_or_no(actors, role, reader.options, reader.report)[rows]
        conflict = (
            f"{role!r} differs from an earlier row of this actor. An actor has one in each "
            "sequence: make the rows agree."
        )
        first = without_repeats(reader, actors, rows, (member,), values, conflict)
        getattr(risk, role)[member[first]] = values[first]


def _bar_broadcasts(reader: Reader, actors: Table, scored: EventTable, risk: RiskRules) -> None:
    """Take the broadcast actor out of the risk set, where its own row says so."""
    members, (rows, sequence) = reader.members, reader.members.broadcast_rows
    receives = _yes_or_no(actors, "receives", reader.options, Report())
    barred = members.first[sequence[receives[rows] == 0] + 1] - 1
    if np.isin(scored.receiver, barred).any():
        reader.report.note(
            f"{actors.name} says that the broadcast actor does not receive, but events to it are "
            "scored, so that row is not used. To make them history only, give scored=."
        )
    else:
        risk.receives[barred] = False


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


def _warn_of_two_modes(reader: Reader, events: EventTable) -> None:
    """Warn if the senders and the receivers are different actors, and nothing says so."""
    members, actors = reader.members, reader.tables.actors
    events = events.take(~members.is_broadcast[events.receiver])
    told = actors is not None and {"sends", "receives"} & set(actors.roles)
    senders, receivers = (np.unique(members.code[x]) for x in (events.sender, events.receiver))
    # Where each has just an event or two, the roles may be apart by chance.
    actors_seen = len(senders) + len(receivers)
    busy = actors_seen > 2 and 2 * len(events) - actors_seen >= LEAST_REPEATS
    if busy and not told and not np.isin(senders, receivers).any():
        reader.report.warn(
            f"No sender of {reader.tables.events.name} ever receives, yet all pairs are at risk, "
            "which inflates the effects of the history. If there are two kinds of actor, give "
            "risk_set=\"two_mode\"; if not, give the actors table a column 'sends' of yes."
        )


def _two_modes(reader: Reader, events: EventTable, risk: RiskRules) -> None:
    """Split actors into senders and receivers, as the actors table or else the events show."""
    tables, members, report = reader.tables, reader.members, reader.report
    real = ~members.is_broadcast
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
    reader: Reader, events: EventTable, risk: RiskRules, allowed: Covariate | None
) -> None:
    members, clock = reader.members, reader.clock

    def pair(k: int) -> str:
        return f"{members.label(events.sender[k])!r} to {members.label(events.receiver[k])!r}"

    # Whoever holds the floor passes it on, even if they have left in the meantime.
    for member in [events.receiver] if reader.options.turns else [events.sender, events.receiver]:

        def absent(k: int, member: Ints = member) -> str:
            own = risk.spells.member == member[k]
            stays = zip(risk.spells.enter[own][:4], risk.spells.exit[own][:4], strict=True)
            when = " and ".join(f"from {clock.show(a)} to {clock.show(b)}" for a, b in stays)
            return (
                f"{members.label(member[k])!r} is present {when}{' and later' * int(own.sum() > 4)}"
                f", but the event is at {clock.show(events.time[k])}. Correct the time, or the "
                "actor's 'enter', 'exit' or 'present'."
            )

        events.flag(reader, ~risk.spells.present(member, events.time), absent)
    able = risk.sends[events.sender] & risk.receives[events.receiver]
    if not reader.options.directed:
        able |= risk.sends[events.receiver] & risk.receives[events.sender]
    events.flag(
        reader,
        ~able & ~members.is_broadcast[events.sender],
        lambda k: (
            f"the event from {pair(k)} goes against the actors' 'sends' and 'receives'. Correct "
            "the row, or those columns."
        ),
    )
    if allowed is not None and (listed := reader.tables.pairs) is not None:
        keys = _keys(reader, events.sender, events.receiver)
        holds = np.append(allowed.value, 0)[latest(allowed.unit, allowed.time, keys, events.time)]

        def barred(k: int) -> str:
            when = f" at {clock.show(events.time[k])}" * ("time" in listed.roles)
            return (
                f"the pair {pair(k)} is not allowed{when}. Add it to {listed.name}, or remove the "
                "row."
            )

        events.flag(reader, holds == 0, barred)
