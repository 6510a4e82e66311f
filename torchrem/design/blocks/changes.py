"""Turn a family's hint into the (step, candidate) cells where it has to be evaluated."""

from functools import lru_cache, partial

import torch
from torch import Tensor

from torchrem.core.risk_sets import risk_set_of
from torchrem.design.blocks.candidates import CandidateTable
from torchrem.history.history import History
from torchrem.history.timeline import window_clocks
from torchrem.statistics.base import Change
from torchrem.tensors import bisect, offsets, ranges


class Changes:
    """Find where a family of statistics can differ from the step before.

    Attributes:
        everywhere: (steps,) whether any candidate can.
        cost: (steps,) how many cells that makes, at most.
    """

    def __init__(
        self, hint: frozenset[Change] | None, history: History, candidates: CandidateTable
    ) -> None:
        self.candidates = candidates
        steps = history.steps
        self.everywhere = steps.changed | (hint is None)
        self.everywhere[_first_steps(history)[:-1]] = True
        self._local: list[tuple[Tensor, Tensor | None, Tensor | None]] = []
        self.cost = torch.zeros(len(steps), dtype=torch.int64)
        for change in simplified(hint or frozenset(), history):
            source = history.ongoing() if change.ongoing else history
            step, event = history.memo(change[1:], partial(_triggers, change, source))
            events = source.events
            if change.pairs == "**":
                self.everywhere[step] = True
                continue
            ends = {"A": events.sender, "B": events.receiver}
            sender, receiver = (None if role == "*" else ends[role][event] for role in change.pairs)
            low, high = candidates.span(sender, receiver)
            self.cost.index_add_(0, step, high - low)
            self._local.append((step, sender, receiver))
        size = candidates.first.diff()[steps.sequence]
        self.cost = torch.where(self.everywhere, size, self.cost.minimum(2 * size))

    def local(self, start: int, stop: int) -> list[tuple[Tensor, Tensor]]:
        """List the hinted (step, candidate) in the steps [start, stop), with repeats."""
        cells = []
        for step, sender, receiver in self._local:
            low, high = step.numpy().searchsorted([start, stop])
            actors = (None if role is None else role[low:high] for role in (sender, receiver))
            which, candidate = self.candidates.expand(*actors)
            cells.append((step[low:high].index_select(0, which), candidate))
        return cells


def _first_steps(history: History) -> Tensor:
    return offsets(torch.bincount(history.steps.sequence, minlength=len(history.data)))


def simplified(hint: frozenset[Change], history: History) -> list[Change]:
    """Return the hint for this history's candidates, without the changes that others cover."""
    return list(_simplified(hint, risk_set_of(history).roles, history.data.directed))


@lru_cache(256)
def _simplified(hint: frozenset[Change], roles: tuple[str, ...], directed: bool) -> list[Change]:
    changes = set(hint)
    if "receiver" not in roles:
        changes = {change._replace(pairs=change.pairs[0] + "*") for change in changes}
    elif not directed:
        # Either actor may stand on either side, and may have either role in the event.
        swapped = str.maketrans("AB", "BA")
        changes |= {change._replace(pairs=change.pairs[::-1]) for change in changes}
        changes |= {change._replace(pairs=change.pairs.translate(swapped)) for change in changes}

    def covered(change: Change) -> bool:
        wider = {change.pairs, change.pairs[0] + "*", "*" + change.pairs[1]}
        onlys = change.only, None
        others = {change._replace(pairs=pairs, only=only) for pairs in wider for only in onlys}
        return bool((others - {change}) & changes)

    return sorted((change for change in changes if not covered(change)), key=str)


def _triggers(change: Change, history: History) -> tuple[Tensor, Tensor]:
    """Return the (step, event) at which each event has this effect, in order of step."""
    steps, events = history.steps, history.events
    if change.window is None:
        low, high = history.recent(change.lag)
        new = torch.ones(len(steps), dtype=torch.bool)
        new[1:] = high[1:] != high[:-1]
        step, event = ranges(low, torch.where(new, high, low))
    else:
        first = _first_steps(history)
        low, high = first[events.sequence], first[events.sequence + 1]
        leaves, now = window_clocks(events.time, steps, change.window, change.clock)
        step = bisect(now, low, high, leaves)
        event = (step < high).nonzero()[:, 0]
        step = step[event]
    keep = causes(change, history, event)
    return step[keep], event[keep]


def causes(change: Change, history: History, event: Tensor) -> Tensor | slice:
    """Select those of the events that are of the kind that has this effect."""
    if change.only == "first":
        return event == history.first_event[history.events.sequence[event]]
    if change.only == "broadcast":
        return history.is_broadcast(history.events.receiver[event])
    return slice(None)
