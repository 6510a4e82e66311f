"""Random small worlds and terms for the property tests, and their way into torchrem."""

import math
import os
import random

import pandas as pd
from hypothesis import settings
from hypothesis import strategies as st

import torchrem
from tests.plain import ALL, Event, Group, Term, World, possible_pairs, present

LEVELS = {
    "race": ["red", "green", "blue"],
    "bond": ["none", "kin", "work"],
    "context": ["lecture", "silent", "talk"],
    "type": ["ask", "tell"],
}
TICK = 0.25  # times are its multiples, so that events, changes and windows' ends often coincide
FEATURES = (
    "ordered",
    "broadcast",
    "self_events",
    "typed",
    "changing",
    "stays",
    "two_mode",
    "allowed",
    "history",
    "weights",
    "signed",
    "undirected",
    "untimed",
)


def examples(count):
    """Settings for `count` examples, times TORCHREM_THOROUGH if that is set."""
    return settings(max_examples=count * int(os.environ.get("TORCHREM_THOROUGH", "1")))


def worlds(on=(), off=(), salt=""):
    """Worlds with any of FEATURES: always those in `on`, never those in `off`.

    The cases of one parametrised test draw the same seeds, and `salt` makes their worlds differ.
    """

    def make(seed):
        rng = random.Random(f"{salt}{seed}")
        chosen = {name for name in FEATURES if rng.random() < (0.15 if name in RARE else 0.4)}
        return make_world(rng, (chosen - set(off)) | set(on), keep=set(on))

    return st.integers(0, 2**32).map(make)


RARE = ("two_mode", "allowed", "signed", "undirected", "untimed")
CLASHES = (
    ("undirected", "broadcast"),
    ("two_mode", "allowed"),
    ("two_mode", "self_events"),
    ("untimed", "ordered"),
)


def make_world(rng, features, keep=(), sizes=None):
    """A world with these features. Of two that clash, one in `keep` stays."""
    features = set(features)
    for first, second in CLASHES:
        if {first, second} <= features:
            features.remove(first if second in keep else second)
    world = World(
        groups=[],
        timed="untimed" not in features,
        directed="undirected" not in features,
        levels=LEVELS,
        **{name: name in features for name in ("ordered", "broadcast", "self_events", "typed")},
    )
    sizes = sizes or [rng.randint(6, 12), *rng.choices([0, 1, 7], k=rng.randint(0, 2))]
    world.groups = [_group(rng, world, features, size) for size in sizes]
    rng.shuffle(world.groups)
    return world


def _group(rng, world, features, size):
    actors = sorted(rng.sample("abcdef", rng.randint(3 + ("two_mode" in features), 5)))
    tick = TICK if world.timed else 1
    times = [tick]
    for _ in range(size + 1):
        times.append(times[-1] + tick * (rng.choice([0, 1, 1, 2, 3]) if world.timed else 1))
    group = Group(actors, [], 0.0, times[size] if world.timed else float(size))

    def sometime():
        return tick * rng.randint(1, int(times[-1] / tick))

    def steps(draw, chance):
        """A step function, each of whose values differs from the one before."""
        moves = "changing" in features and rng.random() < chance
        out = [(-math.inf, draw())]
        for time in sorted({sometime(), sometime()}) if moves else []:
            if (value := draw()) != out[-1][1]:
                out.append((time, value))
        return out

    def attributes():
        x = rng.choice([-1.0, 0.0, 0.1, 0.7, 2.0])
        return {"x": x, "flag": rng.randint(0, 1), "race": rng.choice(LEVELS["race"])}

    def ties():
        return {"near": rng.choice([-0.5, 0.3, 1.0]), "bond": rng.choice(LEVELS["bond"])}

    group.attributes = {actor: steps(attributes, 0.3) for actor in actors}
    pairs = [(i, j) for i in actors for j in actors if i < j or (i > j and world.directed)]
    group.dyads = {pair: steps(ties, 0.2) for pair in rng.sample(pairs, len(pairs) // 2 + 1)}
    group.contexts = steps(lambda: rng.choice(LEVELS["context"]), 1)
    if "two_mode" in features:
        group.senders = rng.sample(actors, 2)
    # One pair is always at risk, so that an event can happen at any time.
    steady = rng.choice([p for p in possible_pairs(world, group) if p[0] != p[1] and ALL not in p])
    if "allowed" in features:
        group.allowed = {steady, *(p for p in possible_pairs(world, group) if rng.random() < 0.6)}
    for actor in actors if "stays" in features else []:
        if actor not in steady:
            enter, leave = sorted((sometime(), sometime()))
            group.stays[actor] = rng.choice([(enter, leave), (enter, math.inf), (-math.inf, leave)])

    weights = [1.0]
    if features & {"weights", "signed"}:
        weights += [0.1, 0.2, 0.0, 2.5] + [-0.75] * ("signed" in features)
    for number, time in enumerate(times[:size]):
        here = [p for p in possible_pairs(world, group) if all(present(group, a, time) for a in p)]
        pair = rng.choice(here)
        pair = pair if world.directed or rng.random() < 0.5 else pair[::-1]
        kind = LEVELS["type"][number] if number < 2 else rng.choice(LEVELS["type"])
        group.events.append(Event(time, *pair, kind, rng.choice(weights)))
    if "history" in features and size > 3:
        group.start = times[1]
        group.history = 2 if world.ordered else sum(time <= group.start for time in times[:size])
    return group


def tables(world):
    """The world as the tables and options of `read_events`."""
    rows = {name: [] for name in ("events", "actors", "dyads", "sequences", "contexts", "risk_set")}

    def cell(time):
        return time if math.isfinite(time) else None

    for number, group in enumerate(world.groups):
        own = {name: [] for name in rows}
        own["events"] = [dict(zip(Event._fields[:5], e, strict=False)) for e in group.events]
        own["sequences"] = [{"end": group.end} if world.timed else {}]
        own["contexts"] = [{"time": cell(time), "context": name} for time, name in group.contexts]
        for actor, steps in group.attributes.items():
            enter, leave = group.stays.get(actor, (-math.inf, math.inf))
            fixed = {"actor": actor, "enter": cell(enter), "exit": cell(leave)}
            if group.senders is not None:
                fixed |= {"sends": actor in group.senders, "receives": actor not in group.senders}
            own["actors"] += [{**fixed, "time": cell(time), **values} for time, values in steps]
        for (i, j), steps in group.dyads.items():
            pair = {"sender": i, "receiver": j}
            own["dyads"] += [{**pair, "time": cell(time), **values} for time, values in steps]
        own["risk_set"] = [{"sender": i, "receiver": j} for i, j in sorted(group.allowed or [])]
        for name, some in own.items():
            rows[name] += [{"sequence": f"s{number}", **row} for row in some]
    frames = {name: pd.DataFrame(some) for name, some in rows.items() if some}
    if not world.timed:
        del frames["events"]["time"]
    two_mode = world.groups[0].senders is not None
    frames.setdefault("risk_set", "two_mode" if two_mode else "full")
    for table, column in [("events", "type"), ("contexts", "context")]:
        frames[table][column] = pd.Categorical(frames[table][column], LEVELS[column])
    return frames | {
        "levels": {column: world.levels[column] for column in ("race", "bond")},
        "history": {f"s{k}": group.history for k, group in enumerate(world.groups)},
        "ties": "ordered" if world.ordered else "simultaneous",
        "broadcast": ALL if world.broadcast else None,
        "directed": world.directed,
        "self_events": world.self_events,
        "typed": world.typed,
    }


def read(world):
    """The world as torchrem's data."""
    return torchrem.read_events(**tables(world))


T = Term
SHIFTS = ["AB-BA", "AB-BY", "AB-XA", "AB-XB", "AB-XY", "AB-AY", "AB-AB"]
SHIFTS += ["AB-B0", "AB-X0", "AB-A0", "A0-X0", "A0-XA", "A0-XY", "A0-AY", "A0-A0"]
SINCE = ["sender_sent", "sender_received", "receiver_sent", "receiver_received", "dyad"]
DEGREES = ["indegree", "outdegree", "degree"]
TRIADS = ["otp", "itp", "osp", "isp", "sp"]
SUMMARIES = ["difference", "average", "minimum", "maximum"]
TERMS = [
    *(T(role, column) for role in ("sender", "receiver") for column in ("x", "race", "actor")),
    T("sender", "race", level="blue"),
    T("receiver", "race", reference="green"),
    T("sender", "actor", random=True),
    T("receiver", "actor", random=True),
    T("same", "flag"),
    T("same", "race"),
    T("dyad", "near"),
    T("dyad", "bond"),
    T("broadcast"),
    T("context"),
    T("type"),
    T("recency", "send"),
    T("recency", "receive"),
    *(T("pshift", shift) for shift in SHIFTS),
    T("inertia"),
    T("reciprocity"),
    *(T(name, actor) for name in DEGREES for actor in ("sender", "receiver", "dyad")),
    *map(T, TRIADS),
    *(T("elapsed", since) for since in SINCE),
    *(T(name, "x") for name in SUMMARIES),
]


def with_options(rng, term, world):
    """The term with some of the options that it takes."""
    options = {}
    if term.name == "pshift":
        options = {"lag": [2, 3]}
    if term.name in ("inertia", "reciprocity", *DEGREES, *TRIADS, "elapsed", "recency"):
        options = {"type": ["ask", "same"] if world.typed else ["tell"]}
        if term.name != "recency":
            options |= {"scale": ["standard"], "clock": ["event"]}
        if term.name not in ("recency", "elapsed"):
            options |= {"window": [0.5, 1, 2], "half_life": [0.7, 3], "weighted": [False]}
        if term.name in (*TRIADS, *DEGREES):
            options["unique"] = [True]
        if (
            term.name not in TRIADS
            and "window" in options
            and (world.directed or term.name == "degree")
        ):
            options["scale"] += ["share"] * 2
    if term.name in SUMMARIES:
        options = {"scale": ["standard"]}
    chance = {"window": 0.5, "half_life": 0.25, "weighted": 0.15}
    chosen = {k: rng.choice(v) for k, v in options.items() if rng.random() < chance.get(k, 0.35)}
    if "unique" in chosen:
        chosen.pop("half_life", None)
    if "window" in options and not term.options and rng.random() < 0.15:
        chosen = {k: v for k, v in chosen.items() if k in ("unique", "scale")} | {"on": "near"}
    if chosen.get("scale") == "share" and chosen.keys() & {"unique", "on"}:
        del chosen["scale"]
    return T(term.name, *term.args, **term.options, **chosen)


def about(term):
    """Whether a term is about "nobody", the "sender" alone, or the "receiver" too."""
    if term.name == ":":
        return max(map(about, term.args), key=["nobody", "sender", "receiver"].index)
    if term.name in ("context", "intercept"):
        return "nobody"
    alone = term.name == "sender" or any(arg.startswith("sender") for arg in term.args)
    return "sender" if alone and term.options.get("type") != "same" else "receiver"


def needs(term):
    """The features that a world must have for a term, and those that it must not."""
    first = term.args[0] if term.args else ""
    on = {"broadcast"} if term.name == "broadcast" or "0" in first else set()
    on |= {"type": {"typed"}, "sp": {"undirected"}}.get(term.name, set())
    symmetric = term.name in ("same", "dyad", "context", "type", "inertia", "sp", *SUMMARIES)
    symmetric |= (term.name, first) in [("degree", "dyad"), ("elapsed", "dyad")]
    symmetric |= first in ("AB-AB", "AB-AY", "AB-XY")
    return on, set() if symmetric else {"undirected"}


CANCELLING = {"ordinal": ["nobody"], "sender": ["nobody"], "choice": ["nobody", "sender"]}


def suits(term, world, likelihood=None):
    """Whether a world and a likelihood can take the term."""
    if likelihood in ("rate", "sender") and about(term) == "receiver":
        return False
    if about(term) in CANCELLING.get(likelihood, []):
        return False
    if term.name == ":":
        return all(suits(part, world) for part in term.args)
    has = {"broadcast": world.broadcast, "typed": world.typed, "undirected": not world.directed}
    on, off = needs(term)
    return all(has[name] for name in on) and not any(has[name] for name in off)


def some_terms(rng, world, likelihood, count):
    """`count` distinct terms and products that suit the world and the likelihood."""
    terms = {}
    while len(terms) < count:
        parts = [with_options(rng, t, world) for t in rng.sample(TERMS, rng.choice([1, 1, 2]))]
        term = parts[0] if len(parts) == 1 else T(":", *parts)
        if suits(term, world, likelihood):
            terms[frozenset(map(repr, parts))] = term
    return list(terms.values())
