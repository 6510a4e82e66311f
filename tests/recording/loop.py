"""A plain loop for gaps, absences, changing risk sets, unscored types, durations and sets.

It takes its statistics from `tests.plain`, and shares no code with torchrem.
"""

import math
from itertools import combinations, pairwise

import numpy as np

from tests.plain import Moment


def watched(group, time):
    return not any(start < time < end for start, end in group.gaps)


def modelled(world, event):
    return world.scored is None or event.type in world.scored


def candidate(world, event):
    pair = event[1:3] if world.directed else sorted(event[1:3])
    return (*pair, event.type if world.typed else None)


def turns(world, group):
    """Lists of ("start" or "end", the event's number) that see one and the same past."""
    keys = {}
    for n, event in enumerate(group.events):
        keys["start", n] = (event.time, 1, n, 0)
        if world.durations and event.end <= group.end:
            keys["end", n] = (event.end, int(event.end == event.time), n, 1)
    out = {}
    for what, key in sorted(keys.items(), key=lambda item: item[1]):
        out.setdefault(key if world.ordered else key[:1], []).append(what)
    return [(key[0], some) for key, some in out.items()]


def change_points(world, group, terms):
    """The times from which something is new, and those just after which it is."""
    functions = [*group.attributes.values(), *group.dyads.values(), *group.open.values()]
    now = [since for steps in (*functions, group.contexts) for since, _ in steps]
    now += [enter for enter, _ in group.stays.values()] + [end for _, end in group.gaps]
    now += [back for _, back in group.away.values()]
    after = [leave for _, leave in group.stays.values()] + [left for left, _ in group.away.values()]
    joins = [event.end if world.durations else event.time for event in group.events]
    return now, after + [t + w for term in terms for w in term.windows() for t in joins]


def contributions(world, group, terms, likelihood):
    """(whose, the rows that happened, the rows that competed, for how long) in order of time.

    `whose` is the number of the event that a part belongs to, or None for a wait.
    """
    now, after = change_points(world, group, terms)
    senders, endings = likelihood in ("rate", "sender"), likelihood == "ending"
    past, going, opens = [], {}, group.start

    def look(begin, time, closes):
        moment = Moment(world, group, senders, past, begin, time, closes, list(going.values()))
        busy = {n: candidate(world, e) for n, e in going.items() if modelled(world, e)}
        free = [c for c in moment.risk if c not in busy.values()]
        moment.risk = list(busy.values()) if endings else free
        return moment, busy

    for closes, some in [*turns(world, group), (group.end, [])]:
        cuts = sorted({opens, max(opens, closes), *(t for t in now + after if opens < t < closes)})
        for begin, finish in pairwise(cuts) if likelihood in ("temporal", "rate", "ending") else ():
            hidden = sum(max(0, min(finish, b) - max(begin, a)) for a, b in group.gaps)
            moment, busy = look(begin, (begin + finish) / 2, closes)
            for n, rivals in (
                [(n, [c]) for n, c in busy.items()] if endings else [(None, moment.risk)]
            ):
                yield n, [], [moment.row(terms, c) for c in rivals], finish - begin - hidden
        fresh = closes > opens and closes in now
        moment, _ = look(closes if fresh or len(cuts) == 1 else cuts[-2], closes, closes)
        for what, n in some:
            event = group.events[n]
            inside = n >= group.history or (what == "end" and closes > group.start)
            if (what == "end") != endings or not (inside and watched(group, closes)):
                continue
            if modelled(world, event):
                rivals = [c for c in moment.risk if likelihood != "choice" or c[0] == event.sender]
                happened = [
                    candidate(world, event),
                    *((event.sender, j, None) for j in event.others),
                ]
                happened = [(event.sender, None, None)] if senders else happened
                yield n, *([moment.row(terms, c) for c in cs] for cs in (happened, rivals)), None
        stamp = []
        for what, n in some:
            event = group.events[n]
            if not world.durations:
                stamp += [event._replace(receiver=j) for j in (event.receiver, *event.others)]
            elif what == "start":
                going[n] = event
            else:
                stamp.append(going.pop(n)._replace(time=event.end))
        past, opens = past + [stamp] * bool(stamp), max(opens, closes)


def evaluate(world, group, terms, likelihood, beta):
    """Each event's log-likelihood, with the rest under None; the gradient; the information."""
    values, gradient, information = {None: 0.0}, np.zeros(len(beta)), np.zeros((len(beta),) * 2)
    waiting, tied, since = 0.0, [], None
    for n, happened, rivals, length in contributions(world, group, terms, likelihood):
        rivals = np.array(rivals).reshape(len(rivals), len(beta))
        if length is not None:
            expected = length * np.exp(rivals @ beta)
            gradient -= expected @ rivals
            information += rivals.T * expected @ rivals
            if n is None:
                waiting += expected.sum()
            else:
                values[n] = values.get(n, 0.0) - expected.sum()
            continue
        own = np.sum(happened, 0)
        values[n], gradient = values.get(n, 0.0) + own @ beta, gradient + own
        if likelihood in ("temporal", "rate"):  # simultaneous events share the wait before them
            if world.ordered or group.events[n].time != since:
                tied.append([waiting])
            waiting, since = 0.0, group.events[n].time
            tied[-1].append(n)
        elif likelihood != "ending":
            sets = np.array([np.sum(rows, 0) for rows in combinations(rivals, len(happened))])
            total = np.exp(sets @ beta).sum()
            share = np.exp(sets @ beta) / total
            values[n], gradient = values[n] - math.log(total), gradient - share @ sets
            information += (sets - share @ sets).T * share @ (sets - share @ sets)
    for hazard, *numbers in tied:
        values |= {n: values[n] - hazard / len(numbers) for n in numbers}
    values[None] -= waiting
    return values, gradient, information
