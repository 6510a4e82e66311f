"""Find the candidates whose rates the latest events have changed, by the statistics' hints."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrem.design.blocks.candidates import CandidateTable
from torchrem.design.blocks.changes import causes, simplified
from torchrem.history.history import History
from torchrem.statistics.base import Change
from torchrem.statistics.network import Family
from torchrem.tensors import ranges

Trigger = tuple[int, float | None, str]  # a change's lag, window and clock


class Stale:
    """Find the candidates that need new rates, given each of a simulation's histories in turn."""

    def __init__(
        self, families: Sequence[Family], history: History, candidates: CandidateTable
    ) -> None:
        self._candidates = candidates
        self._changes = [
            None if one.hint is None or history.running is None else simplified(one.hint, history)
            for one in families
        ]
        none = torch.zeros(len(history.data), dtype=torch.int64)
        # How many of each sequence's events have had their effect.
        self._done = {_trigger(one): none for some in self._changes for one in some or ()}

    def __call__(self, history: History, active: Tensor, anew: Tensor) -> list[Tensor]:
        """List each family's stale candidates, with repeats. All are stale in those `anew`."""
        events = {trigger: self._due(history, trigger) for trigger in self._done}
        return [
            self._candidates.of(active)[1]
            if some is None
            else self._of(history, some, events, anew)
            for some in self._changes
        ]

    def _due(self, history: History, trigger: Trigger) -> Tensor:
        (lag, window, clock), first = trigger, history.first_event[:-1]
        done = first + self._done[trigger]
        if window is None:
            low, high = history.recent(lag)
            # An event that joins a time stamp changes what the others of that stamp mean.
            done = done.minimum(low).where(high > done, done)
        else:
            high = history.oldest(window, clock)
        self._done[trigger] = high - first
        return ranges(done, high)[1]

    def _of(
        self, history: History, changes: list[Change], events: dict[Trigger, Tensor], anew: Tensor
    ) -> Tensor:
        candidates, whole = self._candidates, [anew]
        roles = {"A": history.events.sender.numpy(), "B": history.events.receiver.numpy()}
        senders, receivers, found = [], [], []
        for change in changes:
            event = events[_trigger(change)]
            event = event[causes(change, history, event)] if change.only else event
            if not len(event):
                continue
            if change.pairs == "**":
                whole.append(history.events.sequence[event])
                continue
            ends = [roles[role][event.numpy()] for role in change.pairs if role != "*"]
            if change.pairs[1] == "*":
                senders += ends
            elif change.pairs[0] == "*":
                receivers += ends
            else:
                found.append(candidates.expand(*map(torch.from_numpy, ends))[1])
        found += [candidates.expand(_distinct(senders), None)[1]] if senders else []
        found += [candidates.expand(None, _distinct(receivers))[1]] if receivers else []
        found += [candidates.of(torch.cat(whole).unique())[1]] if any(map(len, whole)) else []
        return found[0] if len(found) == 1 else torch.cat([anew[:0], *found])


def _trigger(change: Change) -> Trigger:
    return change.lag, change.window, change.clock


def _distinct(actors: list[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.sort(np.concatenate(actors))).unique_consecutive()
