"""Shuffle who addressed whom among the events' times, and find the terms that notice."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchrem.data.events import EventData, EventSequence
from torchrem.data.sequences import Ints
from torchrem.history.roster import risk_set_changes
from torchrem.statistics.base import hint_of
from torchrem.statistics.network import IntensityNetwork, by_kind
from torchrem.tensors import on_host

PROBED_EVENTS = 500


def shuffled(data: EventData, random: np.random.Generator) -> EventData:
    """Shuffle each sequence's scored events, within each stretch that has one risk set.

    That keeps who is busy, and destroys all dependence on the past.
    """
    return replace(data, sequences=tuple(_shuffled(data, one, random) for one in data))


def _shuffled(data: EventData, one: EventSequence, random: np.random.Generator) -> EventSequence:
    scored, source = data.scored(one), np.arange(len(one))
    stretch = risk_set_changes(one).searchsorted(one.time[scored], "right")
    if data.turns:
        for run in np.split(scored, 1 + np.flatnonzero(np.diff(stretch) | (np.diff(scored) > 1))):
            source[run] = run[_another_path(one.sender[run], one.receiver[run], random)]
    else:
        source[scored] = scored[np.lexsort((random.random(len(scored)), stretch))]
    moved = {name: getattr(one, name)[source] for name in ("sender", "receiver", "type", "weight")}
    if one.copies is not None:
        copies = np.stack([source.argsort()[one.copies[:, 0]], one.copies[:, 1]], 1)
        moved["copies"] = copies[np.lexsort(copies.T[::-1])]
    return replace(one, **moved, marks=one.marks_at(source))


def _another_path(sender: Ints, receiver: Ints, random: np.random.Generator) -> list[int]:
    """Draw an order of changes of turn, evenly among those in which each follows from the last.

    Such an order is settled by the order of each speaker's own turns. It uses them all if the
    speakers' last turns form a tree that leads to the final speaker, which random walks draw.
    """
    if not len(sender):
        return []
    own = {x: np.flatnonzero(sender == x).tolist() for x in np.unique(sender).tolist()}
    following, last, in_tree = receiver.tolist(), {}, {int(receiver[-1])}
    for start in own:
        speaker = start
        while speaker not in in_tree:  # Coming back to a speaker erases the loop.
            last[speaker] = own[speaker][random.integers(len(own[speaker]))]
            speaker = following[last[speaker]]
        while start not in in_tree:
            in_tree.add(start)
            start = following[last[start]]
    for speaker, events in own.items():
        random.shuffle(events)
        events.sort(key=lambda event: event != last.get(speaker))
    path = [own[int(sender[0])].pop()]
    while len(path) < len(sender):
        path.append(own[following[path[-1]]].pop())
    return path


def first_events(data: EventData, count: int) -> EventData:
    """Return about `count` scored events: whole sequences, or else the heads of a few."""
    if data.n_scored <= count:
        return data
    order = np.random.default_rng(0).permutation(len(data))
    sizes = np.array([len(data.scored(one)) for one in data])[order]
    # Several sequences are wanted, even if the first alone would do.
    taken = min(len(data), max(4, 1 + int(sizes.cumsum().searchsorted(count))))
    share, heads = min(1.0, count / sizes[:taken].sum()), []
    for k in np.sort(order[:taken]):
        scored = data.scored(one := data.sequences[k])
        kept = max(1, round(share * len(scored)))
        heads.append(one if kept >= len(scored) or share > 0.8 else one.head(int(scored[kept])))
    return replace(data, sequences=tuple(heads))


@torch.no_grad()
def history_columns(networks: Sequence[IntensityNetwork], data: EventData) -> list[int]:
    """Return the columns with fixed effects whose values depend on the earlier events.

    A statistic's hint says so. One without a hint is tried on some events, shuffled and not.
    """
    found, start = [], 0
    for network in networks:
        hints = [hint_of(one) for one in network.source]
        tried = _noticing(network, data) if None in hints else []
        for p, (one, hint) in enumerate(zip(network.source, hints, strict=True)):
            found += [start + p] * (not one.random and bool(tried[p] if hint is None else hint))
        start += len(hints)
    return found


def _noticing(network: IntensityNetwork, data: EventData) -> list[bool]:
    data, factor = first_events(data, PROBED_EVENTS), network.factor
    with on_host():
        histories = [network.history(x) for x in (data, shuffled(data, np.random.default_rng(0)))]
        seen = factor.risk_set.happened(histories[0], factor.strata(histories[0]))[2]
        real, other = (by_kind(network.columns_and_offset, one, seen)[0] for one in histories)
    return (~torch.isclose(real, other, equal_nan=True)).any(0).tolist()
