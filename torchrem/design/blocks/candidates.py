"""The events that can ever happen: a pair and, where types are predicted, a type."""

import torch
from torch import Tensor

from torchrem.design.blocks.block import kinds
from torchrem.statistics.history import History
from torchrem.statistics.timeline import Outcomes
from torchrem.tensors import offsets, ranges


class Candidates:
    """Every candidate, ordered by sender, receiver and type. Under `rate`, a sender is one.

    Attributes:
        sender, receiver, sequence, kind: (candidates,). `kind` is None for a single type.
        first: (sequences + 1,) where each sequence's candidates start.
    """

    def __init__(self, history: History) -> None:
        self.roster = roster = history.roster
        self.senders_only, self.kinds = history.senders_only, kinds(history)
        sender, receiver = (roster.senders(),) * 2 if self.senders_only else roster.pairs()
        self.sender = sender.repeat_interleave(self.kinds)
        self.receiver = receiver.repeat_interleave(self.kinds)
        self.kind = torch.arange(self.kinds).repeat(len(sender)) if self.kinds > 1 else None
        self.sequence = roster.sequence[self.sender]
        self._pair = roster.pair(self.sender, self.receiver)
        self._row = offsets(torch.bincount(self.sender, minlength=roster.n_actors))
        self._column = offsets(torch.bincount(self.receiver, minlength=roster.n_actors))
        self._by_receiver = self.receiver.argsort(stable=True)
        self.first = self._row[roster.first_actor]

    def of(self, sequence: Tensor) -> Tensor:
        """All candidates of these sequences."""
        return ranges(self.first[sequence], self.first[sequence + 1])[1]

    def kind_of(self, candidate: Tensor) -> Tensor | None:
        """The candidates' types, or None for a single type."""
        return None if self.kind is None else self.kind[candidate]

    def at_risk(self, history: History, step: Tensor, candidate: Tensor) -> Tensor:
        """Whether each is in the risk set at its step."""
        sender, receiver = self.sender[candidate], self.receiver[candidate]
        return history.at_risk(step, sender, receiver, self.kind_of(candidate))

    def span(self, sender: Tensor | None, receiver: Tensor | None) -> tuple[Tensor, Tensor]:
        """Bounds on the candidates with this sender, this receiver or both, for `expand`."""
        if sender is None:
            assert receiver is not None
            return self._column.index_select(0, receiver), self._column[1:].index_select(
                0, receiver
            )
        if receiver is None:
            return self._row.index_select(0, sender), self._row[1:].index_select(0, sender)
        pair = self.roster.pair(sender, receiver)
        return torch.searchsorted(self._pair, pair), torch.searchsorted(
            self._pair, pair, right=True
        )

    def expand(self, sender: Tensor | None, receiver: Tensor | None) -> tuple[Tensor, Tensor]:
        """Those candidates, as (which query, the candidate)."""
        which, position = ranges(*self.span(sender, receiver))
        return which, position if sender is not None else self._by_receiver.index_select(
            0, position
        )

    def find(self, sender: Tensor, receiver: Tensor, kind: Tensor) -> Tensor:
        """The candidate that each event is."""
        low, _ = self.span(sender, None if self.senders_only else receiver)
        return low + kind if self.kinds > 1 else low

    def happened(self, outcomes: Outcomes) -> tuple[Tensor, Tensor]:
        """(which outcome, its candidate), in order. One to a set has one for each receiver."""
        if self.senders_only:
            return torch.arange(len(outcomes)), self.span(outcomes.sender, None)[0]
        owner = outcomes.owner
        return owner, self.find(outcomes.sender[owner], outcomes.addressee, outcomes.type[owner])
