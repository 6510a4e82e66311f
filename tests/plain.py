"""The model as a plain loop over intervals and pairs. It shares no code with torchrem.

Everything here follows the written definitions, however slowly, so that the compressed
likelihoods have something independent to equal.
"""

import math
import statistics
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

ALL = "all"  # the broadcast actor


class Event(NamedTuple):
    time: float
    sender: str
    receiver: str
    type: str
    weight: float
    end: float | None = None
    others: tuple = ()  # the rest of a set of receivers


@dataclass
class Group:
    """One sequence. A step function is a list of (time, value), the first from -inf."""

    actors: list
    events: list
    start: float
    end: float
    history: int = 0
    attributes: dict = field(default_factory=dict)  # actor -> step function of {column: value}
    dyads: dict = field(default_factory=dict)  # (i, j) -> step function of {column: value}
    contexts: list = field(default_factory=list)
    stays: dict = field(default_factory=dict)  # actor -> (enter, exit)
    senders: list | None = None  # in a two-mode network; the others receive
    allowed: set | None = None
    gaps: list = field(default_factory=list)
    away: dict = field(default_factory=dict)  # actor -> (exit, return)
    open: dict = field(default_factory=dict)  # pair -> step function of whether it is allowed


@dataclass
class World:
    """Sequences, and the conventions under which they are read."""

    groups: list
    timed: bool = True
    directed: bool = True
    ordered: bool = False
    broadcast: bool = False
    self_events: bool = False
    typed: bool = False
    levels: dict = field(default_factory=dict)  # of text columns, "type" and "context"
    durations: bool = False
    sets: bool = False
    scored: list | None = None


class Term:
    """A term as a formula writes it."""

    def __init__(self, name, *args, **options):
        self.name, self.args, self.options = name, args, options
        self.labels = None  # of the columns to keep, out of all its levels; by default the usual

    def __repr__(self):
        if self.name == ":":
            return ":".join(map(repr, self.args))
        words = [*map(str, self.args), *(f"{k}={str(v).lower()}" for k, v in self.options.items())]
        return f"{self.name}({','.join(words)})"

    def windows(self):
        if self.name in (":", *TRANSFORMS):
            return [window for part in self.args for window in part.windows()]
        moves = "window" in self.options and self.options.get("clock") != "event"
        return [self.options["window"]] if moves else []


def at(steps, time):
    return [value for since, value in steps if since <= time][-1]


def present(group, actor, time):
    enter, leave = group.stays.get(actor, (-math.inf, math.inf))
    left, back = group.away.get(actor, (0, 0))
    return enter <= time <= leave and not left < time < back


def possible_pairs(world, group):
    """The pairs that are at risk while both are present. An undirected one is listed once."""
    receivers = group.actors + [ALL] * world.broadcast
    pairs = []
    for i, j in product(group.actors, receivers):
        orders = [(i, j)] if world.directed else [(i, j), (j, i)]
        if (i == j and not world.self_events) or (not world.directed and i > j):
            continue
        if group.senders is not None and not any(
            a in group.senders and b not in group.senders for a, b in orders
        ):
            continue
        if group.allowed is None or group.allowed.intersection(orders):
            pairs.append((i, j))
    return pairs


class Moment:
    """What the rates see at `time`: the `past` stamps, in an interval that began at `begin`."""

    def __init__(self, world, group, senders_only, past, begin, time, next_time, ongoing=()):
        self.ongoing = ongoing
        self.world, self.group, self.past = world, group, past
        self.begin, self.time, self.next_time = begin, time, next_time
        self.events = [event for stamp in past for event in stamp]
        self.everyone = group.actors + [ALL] * world.broadcast
        pairs = possible_pairs(world, group)
        pairs = [pair for pair in pairs if pair not in group.open or at(group.open[pair], time)]
        if senders_only:
            senders = sorted({i for i, _ in pairs})
            self.risk = [(i, None, None) for i in senders if present(group, i, time)]
        else:
            pairs = [
                (i, j) for i, j in pairs if present(group, i, time) and present(group, j, time)
            ]
            kinds = (world.scored or world.levels["type"]) if world.typed else [None]
            self.risk = [(i, j, kind) for i, j in pairs for kind in kinds]
        self._spread, self.every_level = {}, False

    def row(self, terms, candidate):
        return [x for term in terms for x in self.kept(term, *candidate)]

    def kept(self, term, *candidate):
        if term.labels is None:
            return self.columns(term, *candidate)
        self.every_level, cells = True, {(): 1.0}
        for part in term.args if term.name == ":" else [term]:
            self.levels = None
            values = self.columns(part, *candidate)
            names = [f"{part}[{level}]" for level in self.levels] if self.levels else [repr(part)]
            own = list(zip(names, values, strict=True))
            cells = {(*cell, name): x * y for cell, x in cells.items() for name, y in own}
        self.every_level, values = False, {":".join(cell): x for cell, x in cells.items()}
        return [values[label] for label in term.labels]

    def columns(self, term, i, j, kind):
        if term.name in TRANSFORMS:
            values = self.columns(term.args[0], i, j, kind)
            return [TRANSFORMS[term.name](x, **term.options) for x in values]
        if term.name == ":":
            parts = [self.columns(part, i, j, kind) for part in term.args]
            return [math.prod(values) for values in product(*parts)]
        if term.options.get("scale") != "standard":
            return self.unscaled(term, i, j, kind)
        if term not in self._spread:
            values = [self.unscaled(term, *candidate)[0] for candidate in self.risk] or [0]
            varies = max(values) - min(values) > 1e-12 * max(map(abs, values))
            self._spread[term] = statistics.fmean(values), np.std(values, ddof=1) if varies else 0
        mean, sd = self._spread[term]
        return [(self.unscaled(term, i, j, kind)[0] - mean) / sd if sd else 0.0]

    def unscaled(self, term, i, j, kind):
        if term.name in COVARIATES:
            if j != ALL or term.name == "sender":
                return self.covariate(term, i, j)
            others = [h for h in self.group.actors if h != i and present(self.group, h, self.time)]
            each = [self.covariate(term, i, h) for h in others]
            return list(np.mean(each, 0)) if each else [0.0] * len(self.covariate(term, i, i))
        if term.name == "context":
            return self.indicators(term, "context", at(self.group.contexts, self.time))
        if term.name == "type":
            return self.indicators(term, "type", kind)
        return [float(getattr(self, term.name)(term, i, j, kind))]

    # The tables

    def indicators(self, term, column, value, levels=None):
        levels = levels or self.world.levels.get(column)
        if levels is None:
            return [float(value)]
        if "level" in term.options:
            return [float(value == term.options["level"])]
        left_out = None if term.options.get("random") else term.options.get("reference", levels[0])
        self.levels = [level for level in levels if level != left_out or self.every_level]
        return [float(value == level) for level in self.levels]

    def covariate(self, term, i, j):
        name, (column,) = term.name, term.args
        if name == "dyad":
            pair = (i, j) if self.world.directed else tuple(sorted((i, j)))
            steps = self.group.dyads.get(pair, [(-math.inf, {})])
            absent = self.world.levels.get(column, [0])[0]
            return self.indicators(term, column, at(steps, self.time).get(column, absent))
        if column == "actor":
            acting = {
                actor
                for group in self.world.groups
                for actor in group.actors
                if group.senders is None or (actor in group.senders) == (name == "sender")
            }
            actor = i if name == "sender" else j
            mode = self.group.senders
            acts = mode is None or (actor in mode) == (name == "sender")
            return self.indicators(term, column, actor if acts else None, sorted(acting))

        def x(actor):
            return at(self.group.attributes[actor], self.time)[column]

        if name in ("sender", "receiver"):
            return self.indicators(term, column, x(i if name == "sender" else j))
        return [float(COVARIATES[name](x(i), x(j)))]

    def intercept(self, term, i, j, kind):
        return 1

    def broadcast(self, term, i, j, kind):
        return j == ALL

    # The history

    def counts(self, term, event, kind):
        wanted = term.options.get("type")
        return wanted is None or event.type == (kind if wanted == "same" else wanted)

    def ends(self, event):
        pair = (event.sender, event.receiver)
        return {pair} if self.world.directed else {pair, pair[::-1]}

    def weights(self, term, kind):
        """Each past event that the term counts, with what it counts for."""
        options = term.options
        early = options.get("clock") == "event"
        for event in self.ongoing if options.get("ongoing") else self.events:
            oldest = (self.next_time if early else self.time) - options.get("window", math.inf)
            if self.counts(term, event, kind) and event.time >= oldest:
                age = (self.next_time if early else self.begin) - event.time
                weight = event.weight if options.get("weighted", True) else 1
                yield event, weight * 0.5 ** (age / options.get("half_life", math.inf))

    def w(self, term, kind, i, j):
        if "on" in term.options:
            tied = j != ALL and (i != j or self.world.self_events)
            return self.covariate(Term("dyad", term.options["on"]), i, j)[0] if tied else 0
        return math.fsum(w for event, w in self.weights(term, kind) if (i, j) in self.ends(event))

    def sent(self, term, kind, actor):
        return math.fsum(w for event, w in self.weights(term, kind) if event.sender == actor)

    def received(self, term, kind, actor):
        return math.fsum(w for event, w in self.weights(term, kind) if event.receiver == actor)

    def share(self, term, part, whole):
        if term.options.get("scale") != "share":
            return part
        return part / whole if whole else 1 / (len(self.everyone) - 1)

    def inertia(self, term, i, j, kind):
        return self.share(term, self.w(term, kind, i, j), self.sent(term, kind, i))

    def reciprocity(self, term, i, j, kind):
        return self.share(term, self.w(term, kind, j, i), self.received(term, kind, i))

    def degree(self, term, i, j, kind):
        actors = {"sender": [i], "receiver": [j], "dyad": [i, j]}[term.args[0]]
        if "on" in term.options or "unique" in term.options:
            turns = {"outdegree": [1], "indegree": [-1]}.get(term.name, [1, -1])
            total = 0
            for actor, h in product(actors, self.everyone):
                each = [self.w(term, kind, *(actor, h)[::turn]) for turn in turns]
                once = not self.world.directed and actor != h
                total += max(each) > 0 if "unique" in term.options else sum(each[: 2 - once])
            return total
        ways = {"indegree": [self.received], "outdegree": [self.sent]}
        ways = ways.get(term.name, [self.received, self.sent])
        part = sum(way(term, kind, actor) for way in ways for actor in actors)
        return self.share(term, part, len(ways) * math.fsum(w for _, w in self.weights(term, kind)))

    indegree = outdegree = degree

    def otp(self, term, i, j, kind):
        total, by_leg = 0, [[term, term]]
        if str(term.options.get("type")).startswith("["):
            types = term.options["type"][1:-1].split(",")
            by_leg = [[Term(term.name, **term.options | {"type": name}) for name in types]]
            by_leg += [] if self.world.directed else [by_leg[0][::-1]]
        for h in self.everyone:
            legs = {
                "otp": [(i, h), (h, j)],
                "itp": [(h, i), (j, h)],
                "osp": [(i, h), (j, h)],
                "isp": [(h, i), (h, j)],
                "sp": [(i, h), (j, h)],
            }[term.name]
            for own in by_leg:
                weaker = min(self.w(one, kind, *leg) for one, leg in zip(own, legs, strict=True))
                total += weaker > 0 if term.options.get("unique") else weaker
        return total

    def four_cycle(self, term, i, j, kind):
        w = {pair: self.w(term, kind, *pair) for pair in product(self.everyone, repeat=2)}
        weakest = [min(w[i, k], w[h, k], w[h, j]) for h, k in w if h != i and k != j]
        return sum(x > 0 if term.options.get("unique") else x for x in weakest)

    itp = osp = isp = sp = otp

    def elapsed(self, term, i, j, kind):
        fits = {
            "sender_sent": lambda event: event.sender == i,
            "sender_received": lambda event: event.receiver == i,
            "receiver_sent": lambda event: event.sender == j,
            "receiver_received": lambda event: event.receiver == j,
            "dyad": lambda event: (i, j) in self.ends(event),
        }[term.args[0]]
        times = [e.time for e in self.events if fits(e) and self.counts(term, e, kind)]
        now = self.next_time if term.options.get("clock") == "event" else self.begin
        return 1 / (1 + now - max(times)) if times else 0

    def recency(self, term, i, j, kind):
        latest = {}
        for number, stamp in enumerate(self.past):
            for event in stamp:
                me, partner = event[1:3] if term.args[0] == "send" else event[2:0:-1]
                if me == i and self.counts(term, event, kind):
                    latest[partner] = number
        if j not in latest:
            return 0
        return 1 / (1 + sum(number > latest[j] for number in latest.values()))

    def pshift(self, term, i, j, kind):
        lag, shift = term.options.get("lag", 1), term.args[0]
        before, after = shift.split("-")
        for event in self.past[-lag] if len(self.past) >= lag else []:
            if "0" in shift and (event.receiver == ALL) != (before == "A0"):
                continue
            for a, b in self.ends(event):
                named = {"A": a, "B": b, "0": ALL}
                for pair in [(i, j)] if self.world.directed else [(i, j), (j, i)]:
                    if all(
                        actor == named[role] if role in named else actor not in (a, b)
                        for role, actor in zip(after, pair, strict=True)
                    ):
                        return 1
        return 0


TRANSFORMS = {
    "log1p": lambda x, unit=1: math.log(1 + x / unit),
    "sqrt": math.sqrt,
    "any": lambda x: float(x > 0),
    "offset": lambda x, effect=1: effect * x,  # a column here, whose effect the caller holds at 1
}
COVARIATES = {
    "sender": None,
    "receiver": None,
    "dyad": None,
    "same": lambda x, y: x == y,
    "difference": lambda x, y: abs(x - y),
    "average": lambda x, y: (x + y) / 2,
    "minimum": min,
    "maximum": max,
}


def stamps(world, group):
    """The events in lists that see one and the same history."""
    out = []
    for event in group.events:
        if out and out[-1][0].time == event.time and not world.ordered:
            out[-1].append(event)
        else:
            out.append([event])
    return out


def change_points(group, terms):
    """The times from which something is new, and those just after which it is."""
    functions = [*group.attributes.values(), *group.dyads.values(), group.contexts]
    now = [since for steps in functions for since, _ in steps]
    now += [enter for enter, _ in group.stays.values()]
    after = [leave for _, leave in group.stays.values()]
    after += [e.time + w for term in terms for w in term.windows() for e in group.events]
    return now, after


class Slot(NamedTuple):
    """The statistics of an event (or None), of its risk set, and how long that set was at risk."""

    observed: list | None
    risk: list
    length: float


def slots(world, group, terms, likelihood):
    """A slot for each event that is scored and, where there is a clock, for each interval."""
    now, after = change_points(group, terms)
    history, rate = stamps(world, group), likelihood in ("rate", "sender")
    for number, stamp in enumerate([*history, []]):
        past = history[:number]
        if sum(map(len, past)) < group.history:
            continue
        opens = max(group.start, past[-1][0].time) if past else group.start
        closes = stamp[0].time if stamp else group.end
        cuts = sorted({opens, closes, *(t for t in now + after if opens < t < closes)})
        if likelihood in ("temporal", "rate"):
            for begin, finish in pairwise(cuts):
                moment = Moment(world, group, rate, past, begin, (begin + finish) / 2, closes)
                yield Slot(None, [moment.row(terms, c) for c in moment.risk], finish - begin)
        begin = closes if closes in now or len(cuts) == 1 else cuts[-2]
        moment = Moment(world, group, rate, past, begin, closes, closes)
        for event in stamp:
            pair = event[1:3] if world.directed else sorted(event[1:3])
            happened = (*pair, event.type if world.typed else None)
            happened = (event.sender, None, None) if rate else happened
            assert happened in moment.risk
            rivals = [c for c in moment.risk if likelihood != "choice" or c[0] == event.sender]
            yield Slot(moment.row(terms, happened), [moment.row(terms, c) for c in rivals], 0.0)


def evaluate(world, group, terms, likelihood, beta):
    """One sequence's log-likelihood, its gradient, and minus its Hessian."""
    value, gradient, information = 0.0, np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
    for slot in slots(world, group, terms, likelihood):
        risk = np.array(slot.risk).reshape(len(slot.risk), len(beta))
        eta = risk @ beta
        if slot.observed is None:
            expected = np.exp(eta + math.log(slot.length))
            value -= expected.sum()
            gradient -= expected @ risk
            information += risk.T * expected @ risk
            continue
        value += np.dot(slot.observed, beta)
        gradient += slot.observed
        if likelihood in ("ordinal", "choice", "sender"):
            rate = np.exp(eta - eta.max())
            share = rate / rate.sum()
            value -= eta.max() + math.log(rate.sum())
            gradient -= share @ risk
            centred = risk - share @ risk
            information += centred.T * share @ centred
    return value, gradient, information
