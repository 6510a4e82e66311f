"""Find out by trial whether a model's terms read the events' times or weights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData, EventSequence
from torchrem.history.history import History
from torchrem.history.roster import change_times
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import on_host

EVENTS = 500


def depends_on(networks: Sequence[IntensityNetwork], data: EventData, what: str) -> bool:
    """Tell whether other "times" or "weights", for the same events, change any column.

    A trial serves a user's own statistics as well as the built-in ones.
    """
    longest = max(data, key=len)
    one = longest.head(EVENTS)
    if what == "weights":
        trials = [replace(one, weight=1.0 + step * np.arange(len(one))) for step in (0, 1)]
    else:
        waits = np.diff(np.unique(longest.time))
        trials = [_evenly(one, wait) for wait in (waits.min(initial=1), waits.sum() + 2)]
    with on_host(), torch.no_grad():
        first, second = (_columns(networks, replace(data, sequences=(x,))) for x in trials)
    return not torch.allclose(first, second, equal_nan=True)


def _evenly(one: EventSequence, wait: float) -> EventSequence:
    """Put the events this far apart, once all the covariates and the risk set have settled."""
    start = float(change_times(one).max(initial=one.start))
    time = start + wait * np.arange(1, len(one) + 1)
    return replace(one, time=time, start=start, end=time.max(initial=start) + wait, history=0)


def _columns(networks: Sequence[IntensityNetwork], data: EventData) -> Tensor:
    """Return the columns before each event, for its own pair and the last one's in both orders."""
    found = []
    for network in networks:
        history = network.viewing(History.of(data, network.windows))
        events = history.events
        step = torch.searchsorted(history.steps.seen, torch.arange(len(events)), right=True) - 1
        last = events.sender.roll(1), events.receiver.roll(1)
        for pair in ((events.sender, events.receiver), last, last[::-1]):
            found += [x.flatten() for x in network.columns_and_offset(history, step, *pair)]
    return torch.cat(found)
