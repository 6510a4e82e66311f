"""One network's rates in a running simulation."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrem.design.blocks.block import by_kind, distinct
from torchrem.design.blocks.candidates import Candidates
from torchrem.simulation.record import RECEIVER, SENDER, TYPE, Record, padded
from torchrem.statistics.base import Statistic, hint_of, read_features
from torchrem.statistics.fixed.transforms import Offset
from torchrem.statistics.history import History
from torchrem.statistics.network import Family, IntensityNetwork
from torchrem.statistics.timeline import expiry
from torchrem.tensors import ranges


@dataclass(frozen=True)
class Rates:
    """The competing candidates of some sequences, each sequence's together.

    Attributes:
        active, log_total: (sequences,).
        which, candidate, share: (candidates,) its place in `active`, itself, and its probability.
    """

    active: Tensor
    which: Tensor
    candidate: Tensor
    share: Tensor
    log_total: Tensor

    @classmethod
    def of(cls, active: Tensor, which: Tensor, candidate: Tensor, eta: Tensor) -> Rates:
        """From the candidates' log rates."""
        top = eta.new_full((len(active),), -1e300).scatter_reduce(0, which, eta, "amax")
        rate = (eta - top[which]).exp()
        total = torch.zeros_like(top).index_add_(0, which, rate)
        share = (rate / total[which]).nan_to_num(0.0)
        return cls(active, which, candidate, share, top + total.log())


class Competition:
    """A network with its effects (sequences, terms), and its change points."""

    def __init__(self, network: IntensityNetwork, record: Record, beta: Tensor) -> None:
        self.network, self.record, self.beta, self.data = network, record, beta, record.template
        self._cut_until(torch.tensor([one.end for one in self.data], dtype=torch.float64))

    def _cut_until(self, horizon: Tensor) -> None:
        self.horizon = horizon
        self.cuts = padded(self.network.change_times(self.data, horizon.tolist()))

    def marks(self, active: Tensor) -> Tensor:
        """Its change points other than events, padded with infinity: (active, any)."""
        leaving = [expiry(self.record.times(active), window) for window in self.network.windows]
        return torch.cat([self.cuts[active], *leaving], 1)

    def look(self, active: Tensor, now: Tensor) -> History:
        """The history at `now`, with the change points up to the next, as a period's never end."""
        if bool((now > self.horizon[active]).any()):
            further = self.horizon[active].maximum(2 * now - self.record.start[active])
            self._cut_until(self.horizon.index_copy(0, active, further))
        hides_ties = self.data.ties != "ordered" and not self.network.likelihood.timed
        history = self.record.history(active, now, self.marks(active), hides_ties)
        self.history = self.network.viewing(history)
        return self.history

    def log_rates(
        self,
        families: list[Family],
        step: Tensor,
        sender: Tensor,
        receiver: Tensor,
        kind: Tensor | None,
    ) -> Tensor:
        """In the latest history, which has one step for each sequence."""
        eta = torch.zeros(len(step), dtype=torch.float64)
        for family in families:
            pieces = by_kind(family.features, self.history, step, sender, receiver, kind)
            number, found = distinct(step, pieces)
            effects = self.beta[:, family.columns][found.sequence]
            eta += (family(found.features) * effects).sum(1)[number]
            if (offset := family.offset(found.features)) is not None:
                eta += offset[number]
        return eta


class Endings(Competition):
    """Among the events in progress. A candidate is one's place in the record."""

    def __call__(self, active: Tensor, now: Tensor) -> Rates:
        self.look(active, now)
        sequence, place = self.record.in_progress(active, now)
        entries = self.record.table[:, sequence, place]
        drawn = entries[TYPE] < max(1, len(self.data.scored_types))
        sequence, place = sequence[drawn], place[drawn]
        sender, receiver, kind = entries[[SENDER, RECEIVER, TYPE]][:, drawn].long()
        who = sender, receiver, kind if self.data.kinds > 1 else None
        eta = self.log_rates(self.network.families, sequence, *who)
        return Rates.of(active, torch.searchsorted(active, sequence), place, eta)


class Starts(Competition):
    """Among pairs, senders or one sender's receivers. It remembers what no event changes."""

    def __init__(self, network: IntensityNetwork, record: Record, beta: Tensor) -> None:
        super().__init__(network, record, beta)
        self.candidates = Candidates(self.look(torch.arange(len(beta)), record.start))
        self.static = torch.zeros(len(self.candidates.sender), dtype=torch.float64)
        self.epoch = torch.full((len(beta),), -1)

    def __call__(self, active: Tensor, now: Tensor, sender: Tensor | None = None) -> Rates:
        history, candidates, first = self.look(active, now), self.candidates, self.candidates.first
        epoch = (self.cuts <= history.steps.begin[:, None]).sum(1)
        moving = [family for family in self.network.families if family.hint != frozenset()]
        if len(stale := active[epoch[active] != self.epoch[active]]):
            candidate = ranges(first[stale], first[stale + 1])[1]
            still = [family for family in self.network.families if family.hint == frozenset()]
            step, i, j, _ = query = self._query(candidate)
            there = history.roster.at_risk(
                i, None if history.senders_only else j, history.now(step)
            )
            self.static[candidate] = self.log_rates(still, *query).where(there, -torch.inf)
            self.epoch[stale] = epoch[stale]
        if sender is None:
            which, candidate = ranges(first[active], first[active + 1])
        else:
            which, candidate = candidates.expand(sender, None)
        static, query = self.static[candidate], self._query(candidate)
        there = static > -torch.inf
        if self.data.durations:
            there &= ~history.busy(*query)
        eta = (static + self.log_rates(moving, *query)).where(there, -torch.inf)
        return Rates.of(active, which, candidate, eta)

    def _query(self, candidate: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        own = self.candidates
        step, kind = own.sequence[candidate], own.kind_of(candidate)
        return step, own.sender[candidate], own.receiver[candidate], kind

    def strongest(self, rates: Rates) -> Statistic | None:
        """The term of the past that adds most to the highest of one sequence's latest `rates`."""
        candidates, network = self.candidates, self.network
        top = rates.candidate[rates.share.argmax()][None]
        kind = 0 if candidates.kind is None else int(candidates.kind[top])
        at = (
            self.history.asking(kind),
            rates.active,
            candidates.sender[top],
            candidates.receiver[top],
        )
        parts = (network(*at) * self.beta[rates.active])[0]

        def adds(one: Statistic) -> float:
            if isinstance(one, Offset):
                return float(one.log_rate(read_features(one, *at).double()))
            return float(parts[[source is one for source in network.source]].sum())

        moving = [
            one for one in network.statistics if hint_of(one) != frozenset() and adds(one) > 0
        ]
        return max(moving, key=adds, default=None)
