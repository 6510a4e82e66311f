"""Number all the events that can ever happen, so that a fast path can keep something for each."""

import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.core.risk_sets import risk_set_of
from torchrem.history.history import History
from torchrem.tensors import offsets, ranges


class CandidateTable:
    """List every candidate of a history's risk set, ordered by sender, receiver and type.

    Attributes:
        sender, receiver, sequence, kind: (candidates,). `kind` is None for a single type.
        first: (sequences + 1,) where each sequence's candidates start.
    """

    def __init__(self, history: History) -> None:
        self.roster, risk_set = history.roster, risk_set_of(history)
        sender, receiver = risk_set.everyone(self.roster)
        self.kinds = risk_set.kinds(history.data)
        self.sender = sender.repeat_interleave(self.kinds)
        self.receiver = receiver.repeat_interleave(self.kinds)
        self.kind = torch.arange(self.kinds).repeat(len(sender)) if self.kinds > 1 else None
        self.sequence = self.roster.sequence[self.sender]
        self._pair = self.roster.pair(self.sender, self.receiver)
        self._row = offsets(torch.bincount(self.sender, minlength=self.roster.n_actors))
        self._column = offsets(torch.bincount(self.receiver, minlength=self.roster.n_actors))
        self._by_receiver = self.receiver.argsort(stable=True)
        self.first = self._row[self.roster.first_actor]

    def of(self, sequence: Tensor) -> tuple[Tensor, Tensor]:
        """List all candidates of these sequences, as (which sequence, the candidate's number)."""
        return ranges(self.first[sequence], self.first[sequence + 1])

    def at(self, step: Tensor, number: Tensor) -> Candidates:
        """Return the candidates with these numbers, each at its step."""
        kind = None if self.kind is None else self.kind.index_select(0, number)
        sender, receiver = (x.index_select(0, number) for x in (self.sender, self.receiver))
        return Candidates(step, sender, receiver, kind)

    def find(self, candidates: Candidates) -> Tensor:
        """Return the numbers of these candidates."""
        pair = self.roster.pair(candidates.sender, candidates.receiver)
        low = torch.searchsorted(self._pair, pair)
        return low if candidates.kind is None else low + candidates.kind

    def span(self, sender: Tensor | None, receiver: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return bounds on the candidates with this sender, this receiver or both, for `expand`."""
        if sender is not None and receiver is not None:
            pair = self.roster.pair(sender, receiver)
            low = torch.searchsorted(self._pair, pair)
            return low, torch.searchsorted(self._pair, pair, right=True)
        starts, actor = (self._column, receiver) if sender is None else (self._row, sender)
        assert actor is not None
        return starts.index_select(0, actor), starts[1:].index_select(0, actor)

    def expand(self, sender: Tensor | None, receiver: Tensor | None) -> tuple[Tensor, Tensor]:
        """List the candidates with these senders or receivers, as (which query, its number)."""
        which, place = ranges(*self.span(sender, receiver))
        return which, self._by_receiver.index_select(0, place) if sender is None else place
