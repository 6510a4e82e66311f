"""Check whether the risk set leaves a choice, and was not itself chosen by the events."""

from collections.abc import Sequence

import numpy as np

from torchrem.data.events import EventData
from torchrem.errors import listing
from torchrem.statistics.base import Statistic, hint_of
from torchrem.statistics.composite import Composite
from torchrem.statistics.fixed.counts import ActorCount
from torchrem.statistics.fixed.cycles import FourCycle
from torchrem.statistics.fixed.shifts import Shift
from torchrem.statistics.fixed.triads import Triad
from torchrem.statistics.learned.decay import Decay
from torchrem.statistics.network import IntensityNetwork, of_next_event

MOST_MISSING = 7.0  # with so many pairs expected to have no event, none has a chance of 1 in 1,000
TWO_SPEAKERS = (
    "There are only two speakers, so the floor always passes to the other, and the order says "
    "nothing. Read the events with self_events=True to model who goes on, or use likelihood='rate' "
    "for how long turns last."
)


def risk_set_warnings(networks: Sequence[IntensityNetwork], data: EventData) -> list[str]:
    """Warn if there is nothing to choose from, or only pairs that have an event some time."""
    if data.turns and not data.self_events and max(len(one.actors) for one in data) == 2:
        chooses = any(network.factor.risk_set.given for network in networks)
        return [TWO_SPEAKERS] * chooses
    labels = [
        statistic.label
        for network in of_next_event(networks)
        for statistic in network.statistics
        if any(map(_reads_the_pairs_past, statistic.modules()))
    ]
    if not labels or all(sequence.pairs is None for sequence in data):
        return []
    if data.observed_pairs:
        cause = 'risk_set="observed" keeps only the pairs that have an event at some time'
    elif _looks_observed(data):
        cause = 'The risk set has only pairs that have an event, as risk_set="observed" would'
    else:
        return []
    return [
        f"{cause}, which conditions on the future. That biases the terms of a pair's own history, "
        f'often to the wrong sign: {listing(labels)}. Read the events with risk_set="full", and '
        "if that is too large, give the model controls=20."
    ]


def _reads_the_pairs_past(module: object) -> bool:
    if isinstance(module, Shift):
        return module.shift in ("AB-AB", "AB-BA")
    if not isinstance(module, Statistic) or isinstance(module, Composite | Decay):
        return False
    of_pair = len(module.roles) == 2 and not isinstance(module, ActorCount | Triad | FourCycle)
    return of_pair and hint_of(module) != frozenset()


def _looks_observed(data: EventData) -> bool:
    """Tell whether no listed pair is idle, though so many have one event that some should be."""
    once = twice = 0
    for sequence in data:
        if sequence.pairs is not None:
            event, receiver = sequence.addressees()
            units = sequence.sender[event] * len(sequence.actors) + receiver
            met, counts = np.unique(units, return_counts=True)
            if not np.isin(sequence.pairs, met).all():
                return False
            once, twice = once + int((counts == 1).sum()), twice + int((counts == 2).sum())
    return once * (once - 1) / (2 * (twice + 1)) > MOST_MISSING
