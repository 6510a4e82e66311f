"""Draw pairs with known probabilities, without listing the risk set."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrem.history.history import History
from torchrem.history.roster import joined
from torchrem.tensors import bisect, offsets

LAST = 0.2  # how often an actor is taken from the last event
MOST_BOOST = 64.0


class Proposal:
    """Draw pairs from a superset of each sequence's risk set.

    Each actor of a pair is mostly anyone, and sometimes an end of the last event, so that the
    participation shifts are met in a large network. Listed pairs are drawn uniformly. Favouring
    busy actors too would move the estimates of a model that leaves their activity out.
    """

    def __init__(self, history: History) -> None:
        self.history, roster, events = history, history.roster, history.events
        self.listed = any(sequence.pairs is not None for sequence in history.data)
        if self.listed:
            self.senders, self.receivers = roster.pairs()
        else:
            either = (roster.sends | roster.receives) & (not history.data.directed)
            self.senders = (roster.sends | either).nonzero()[:, 0]
            self.receivers = (roster.receives | either).nonzero()[:, 0]
        self.first_sender = torch.searchsorted(self.senders, roster.first_actor)
        sequences = torch.arange(len(history.data) + 1)
        self.first_receiver = torch.searchsorted(roster.sequence[self.receivers], sequences)
        ends = torch.stack([events.sender, events.receiver], 1)
        self.ends = torch.cat([ends.new_zeros(1, 2), ends])  # by the number of events seen

    def boost(self, step: Tensor, actors: int) -> Tensor:
        """Estimate how many draws it takes to get one whose so many `actors` are all present."""
        roster, sequence = self.history.roster, self.history.steps.sequence[step]
        if roster.always_present:
            return torch.ones(len(step), dtype=torch.float64)

        _, enter, exit = zip(*(one.spells() for one in roster.data), strict=True)
        first = offsets(torch.tensor([len(times) for times in enter]))

        def passed(times: Sequence[np.ndarray], right: bool) -> Tensor:
            ordered, now = joined([np.sort(own) for own in times]), self.history.now(step)
            return bisect(ordered, first[sequence], first[sequence + 1], now, right)

        present = passed(enter, True) - passed(exit, False)
        return ((roster.size[sequence] / present.double()) ** actors).clamp(max=MOST_BOOST)

    def is_empty(self, step: Tensor) -> Tensor:
        """Tell whether there is nothing to draw."""
        sequence = self.history.steps.sequence[step]
        return (self.first_sender.diff() * self.first_receiver.diff() == 0)[sequence]

    def draw(
        self, step: Tensor, sender: Tensor | None, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Draw a pair for each step, of the given sender if there is one. It may not be at risk."""
        if self.listed:
            at = _uniform(*self._listed(step, sender), generator)
            return self.senders[at], self.receivers[at]
        if sender is None:
            sender = self._actor(step, self.senders, self.first_sender, generator)
        receiver = self._actor(step, self.receivers, self.first_receiver, generator)
        if self.history.data.directed:
            return sender, receiver
        return sender.minimum(receiver), sender.maximum(receiver)

    def chance(self, step: Tensor, sender: Tensor, receiver: Tensor, given: bool) -> Tensor:
        """Return the probability that `draw` picks each pair, the sender being `given` or not."""
        if self.listed:
            low, high = self._listed(step, sender if given else None)
            return 1 / (high - low).double()
        chance = self._chance(step, receiver, self.first_receiver)
        if not given:
            chance *= self._chance(step, sender, self.first_sender)
        return chance if self.history.data.directed else chance * (1 + (sender != receiver))

    def _listed(self, step: Tensor, sender: Tensor | None) -> tuple[Tensor, Tensor]:
        if sender is None:
            sequence = self.history.steps.sequence[step]
            return self.first_sender[sequence], self.first_sender[sequence + 1]
        low, high = (torch.searchsorted(self.senders, sender, right=r) for r in (False, True))
        return low, high

    def _last(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each step's sequence, its last event's actors, and how often to take one."""
        sequence, seen = self.history.steps.sequence[step], self.history.steps.seen[step]
        begun = seen > self.history.first_event[sequence]
        return sequence, self.ends[seen], LAST * begun.double()

    def _actor(
        self, step: Tensor, actors: Tensor, first: Tensor, generator: torch.Generator
    ) -> Tensor:
        sequence, ends, share = self._last(step)
        anyone = actors[_uniform(first[sequence], first[sequence + 1], generator)]
        way = torch.rand(len(step), generator=generator, dtype=torch.float64)
        return anyone.where(way >= share, ends[:, 0].where(way < share / 2, ends[:, 1]))

    def _chance(self, step: Tensor, actor: Tensor, first: Tensor) -> Tensor:
        sequence, ends, share = self._last(step)
        return (1 - share) / first.diff()[sequence] + share / 2 * (ends == actor[:, None]).sum(1)


def _uniform(low: Tensor, high: Tensor, generator: torch.Generator) -> Tensor:
    share = torch.rand(len(low), generator=generator, dtype=torch.float64)
    return low + (share * (high - low)).long()
