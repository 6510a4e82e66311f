"""The random worlds of `tests.strategies`, recorded in the ways that real events are."""

import math

import pandas as pd

import torchrem
from tests import strategies
from tests.plain import ALL, Moment, Term, possible_pairs
from tests.recording.loop import candidate, modelled, watched
from tests.strategies import FEATURES, RARE, TICK, TRIADS

WAYS = ("gaps", "returns", "schedule", "scored", "durations", "sets")


def make_world(rng, ways, off=()):
    """A world with these WAYS, and any other features but those that are `off`."""
    features = {name for name in FEATURES if rng.random() < (0.2 if name in RARE else 0.4)}
    features -= {*off, *(("typed", "undirected") if "sets" in ways else ())}
    world = strategies.make_world(rng, features)
    world.durations, world.sets = "durations" in ways, "sets" in ways
    world.scored = ["tell"] if "scored" in ways else None
    for group in world.groups:
        _record(rng, world, group, ways)
    return world


def _record(rng, world, group, ways):
    tick = TICK if world.timed else 1

    def two_times():
        return sorted(tick * k for k in rng.sample(range(1, int(group.end / tick) + 4), 2))

    def at_risk(time):
        return Moment(world, group, False, [], time, time, time).risk

    steady = next(
        (i, j)
        for i, j in possible_pairs(world, group)
        if i != j and j != ALL and not {i, j} & set(group.stays)
    )
    if "gaps" in ways:
        group.gaps = [two_times()] + [[group.end - tick / 2, group.end + 1]] * (rng.random() < 0.3)
        group.gaps = group.gaps[: 1 + (group.gaps[0][1] < group.end - tick)]
    for actor in group.actors if "returns" in ways else ():
        if actor not in (*steady, *group.stays):
            group.away[actor] = two_times()
    if "schedule" in ways:
        group.allowed = set(possible_pairs(world, group))
        for pair in sorted(group.allowed - {steady}):
            if rng.random() < 0.5:
                first, second = two_times()
                was, changes = rng.random() < 0.5, [t for t in (first, second) if t > group.start]
                steps = [(time, was == bool(k % 2)) for k, time in enumerate(changes)]
                group.open[pair] = [(-math.inf, was), *steps]
    events, history = [], 0
    for number, event in enumerate(group.events):
        if world.timed and world.sets and events and events[-1].time == event.time:
            event = event._replace(type="ask" if world.scored else event.type)
        busy = [
            candidate(world, e)
            for e in events
            if world.durations and modelled(world, e) and e.end > event.time
        ]
        kind = event.type if world.typed else None
        pairs = sorted({(i, j) for i, j, _ in at_risk(event.time)})
        if modelled(world, event):
            pairs = [pair for pair in pairs if (*pair, kind) not in busy]
        if not (modelled(world, event) and watched(group, event.time)):  # need not be at risk
            pairs += [(i, j) for i, j in [group.actors[:2]] if (i, j, kind) not in busy]
        if not pairs:
            continue
        i, j = rng.choice(pairs)
        others = {b for a, b in pairs if a == i and b != j and rng.random() < 0.5 * world.sets}
        length = tick * rng.choice([0, 1, 1, 2, 3, 5, math.inf])
        if any(candidate(world, e) == (i, j, kind) and e.time == event.time for e in events):
            length = length or tick  # so that it is clear which of the two came first
        end = event.time + length if world.durations else None
        events.append(event._replace(sender=i, receiver=j, end=end, others=tuple(sorted(others))))
        history += number < group.history
    group.events, group.history = events, history
    group.start = events[history - 1].time if history else 0.0


def read(world):
    """The world as torchrem's data."""
    tables = strategies.tables(world) | {"durations": world.durations, "scored": world.scored}
    groups = {f"s{k}": group for k, group in enumerate(world.groups)}
    events = [event for group in world.groups for event in group.events]
    if world.durations:
        tables["events"]["end"] = [e.end if math.isfinite(e.end) else None for e in events]
    if world.sets:
        tables["events"]["receiver"] = [f"[{', '.join((e.receiver, *e.others))}]" for e in events]
        tables["several_receivers"] = "set"
    if any(group.gaps for group in world.groups):
        rows = [(label, *gap) for label, group in groups.items() for gap in group.gaps]
        tables["gaps"] = pd.DataFrame(rows, columns=["sequence", "start", "end"])
    spells = []
    for row in tables["actors"].to_dict("records"):
        left, back = groups[row["sequence"]].away.get(row["actor"], (None, None))
        spells += [row] if left is None else [row | {"exit": left}, row | {"enter": back}]
    tables["actors"] = pd.DataFrame(spells)
    if any(group.open for group in world.groups):
        rows = [
            (label, *pair, time if time > 0 else None, allowed)
            for label, group in groups.items()
            for pair in sorted(group.allowed)
            for time, allowed in group.open.get(pair, [(0, True)])
        ]
        names = ["sequence", "sender", "receiver", "time", "allowed"]
        tables["risk_set"] = pd.DataFrame(rows, columns=names)
    return torchrem.read_events(**tables, waves=False)


def some_terms(rng, world, likelihood, count):
    """As in `tests.strategies`, with ongoing counts, typed legs and four-cycles among them."""
    likelihood = "temporal" if likelihood == "ending" else likelihood
    terms = {}
    while len(terms) < count:
        (term,) = strategies.some_terms(rng, world, likelihood, 1)
        if likelihood not in ("rate", "sender") and rng.random() < 0.4:
            names = ["inertia", *(TRIADS[:4] if world.directed else ["sp"])]
            term = strategies.with_options(rng, Term(rng.choice(names)), world)
            if term.name != "inertia" and rng.random() < 0.3:
                term.name = "four_cycle"
            elif term.name != "inertia" and "on" not in term.options and rng.random() < 0.5:
                term.options["type"] = rng.choice(["[ask,tell]", "[tell,ask]"])
        counts = term.name in ("inertia", "reciprocity", "four_cycle", *TRIADS, *strategies.DEGREES)
        if world.durations and counts and rng.random() < 0.6:
            kept = {k: v for k, v in term.options.items() if k not in ("window", "half_life", "on")}
            term.options = kept | {"ongoing": True}
        one_kind = world.scored and "type()" in repr(term)
        if not one_kind and (term.name != ":" or "actor" not in repr(term)):
            terms[frozenset(map(repr, term.args if term.name == ":" else [term]))] = term
    return list(terms.values())
