"""Give each factor of a running simulation a competition, which has its present rates."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.core.observations import Categorical, Poisson
from torchrem.core.rates import Rates
from torchrem.core.risk_sets import Pairs, Senders
from torchrem.design.blocks.candidates import CandidateTable
from torchrem.history.history import History
from torchrem.simulation.past import Past, past_of
from torchrem.simulation.record import RECEIVER, SENDER, TYPE, Record, padded
from torchrem.simulation.stale import Stale
from torchrem.simulation.sum_tree import SumTree
from torchrem.statistics.network import Family, IntensityNetwork
from torchrem.tensors import exp_, true_indices

REACH = 300  # of a sequence's log total rate from its scale, so that exp stays in range


class Competition:
    """List the risk set anew at every step, for a network with its effects (sequences, terms).

    Its history has one step for each sequence, so a candidate's step is its sequence.
    """

    def __init__(
        self,
        network: IntensityNetwork,
        record: Record,
        beta: Tensor,
        past: Callable[[IntensityNetwork, Record], Past] = past_of,
    ) -> None:
        self.network, self.record, self.beta, self.data = network, record, beta, record.template
        self.factor, self._past = network.factor, past(network, record)
        self._cut_until(torch.tensor([one.end for one in self.data], dtype=torch.float64))

    def __call__(self, active: Tensor, now: Tensor, sender: Tensor | None = None) -> Rates:
        """Return the rates in the `active` sequences at `now`, or those of a sender in each."""
        which, candidates = self.factor.risk_set.members(self.look(active, now), active, sender)
        return Rates(which, candidates, self.log_rates(candidates), len(active))

    def log_rates(self, candidates: Candidates, families: list[Family] | None = None) -> Tensor:
        """Evaluate the network, or some of its families, in the latest history."""
        beta, owner = self.beta[None], candidates.step
        return self.network.log_rates(self.history, candidates, beta, owner, families)[:, 0]

    def _cut_until(self, horizon: Tensor) -> None:
        self._horizon = horizon
        self._cuts = padded(self.network.change_times(self.data, horizon.tolist()))

    def look(self, active: Tensor, now: Tensor) -> History:
        """Return the history at `now`, and list the change points as far as the next one."""
        start = self.record.start[active]
        if bool((now > self._horizon[active]).any()):
            further = self._horizon[active].maximum(2 * now - start)
            self._cut_until(self._horizon.index_copy(0, active, further))
        self.epoch = torch.zeros_like(active)
        if self._cuts.shape[1] > 1:
            every = self.record.start.index_copy(0, active, now)[:, None]
            self.epoch = torch.searchsorted(self._cuts, every, right=True)[active, 0]
            start = self._cuts[active, self.epoch - 1].maximum(start).where(self.epoch > 0, start)
        self.history = self.network.viewing(self._past.look(active, now, start))
        return self.history

    def next_change(self, active: Tensor, now: Tensor) -> Tensor:
        """Return the first change point after the latest `look`, other than an event."""
        return self._cuts[active, self.epoch].minimum(self._past.next_expiry(active, now))


class Endings(Competition):
    """List the events in progress, whose `places` in the record it keeps until the next call."""

    def __call__(self, active: Tensor, now: Tensor, sender: Tensor | None = None) -> Rates:
        self.look(active, now)
        sequence, place = self.record.in_progress(active, now)
        entries = self.record.table[:, sequence, place]
        drawn = entries[TYPE] < max(1, len(self.data.scored_types))
        sequence, self.places = sequence[drawn], place[drawn]
        sender, receiver, kind = entries[[SENDER, RECEIVER, TYPE]][:, drawn].long()
        candidates = Candidates(sequence, sender, receiver, kind if self.data.kinds > 1 else None)
        which = torch.searchsorted(active, sequence)
        return Rates(which, candidates, self.log_rates(candidates), len(active))


class RatesInTree(Rates):
    """Pick from a tree of sums, without a pass over the rows. It stands until the next step."""

    def __init__(
        self, tree: SumTree, candidates: Candidates, active: Tensor, log_total: Tensor
    ) -> None:
        self._tree, self._active = tree, active
        self.candidates, self.log_total = candidates, log_total

    def pick(self, strata: Tensor, generator: torch.Generator) -> Tensor:
        uniform = torch.rand(len(strata), generator=generator, dtype=torch.float64)
        return torch.from_numpy(self._tree.draw(self._active[strata].numpy(), uniform.numpy()))


class KeptCompetition(Competition):
    """Keep every rate, and evaluate a family only where the latest events have changed it."""

    def __init__(self, network: IntensityNetwork, record: Record, beta: Tensor) -> None:
        super().__init__(network, record, beta)
        self._table = table = CandidateTable(self.look(torch.arange(len(beta)), record.start))
        self._every = Candidates(table.sequence, table.sender, table.receiver, table.kind)
        self._still = [family for family in network.families if family.hint == frozenset()]
        self._moving = [family for family in network.families if family.hint != frozenset()]
        # A log rate is the sum of a part that no event changes, and one for each moving family.
        self._static = torch.zeros(len(table.sender), dtype=torch.float64)
        self._parts = [torch.zeros_like(self._static) for _ in self._moving]
        self._static_epoch = torch.full((len(beta),), -1)
        self._stale = Stale(self._moving, self.history, table)
        self._tree = SumTree(table.first.diff().numpy())
        self._scale = torch.zeros(len(beta), dtype=torch.float64)  # taken out of its log rates

    def __call__(self, active: Tensor, now: Tensor, sender: Tensor | None = None) -> Rates:
        history = self.look(active, now)
        if len(anew := active[self.epoch != self._static_epoch[active]]):
            candidates = self._every.at(number := self._table.of(anew)[1])
            static = self.log_rates(candidates, self._still) if self._still else 0.0
            self._static[number], self._static_epoch[active] = static, self.epoch
        changed = self._stale(history, active, anew)
        for family, part, number in zip(self._moving, self._parts, changed, strict=True):
            if len(number):
                part.numpy()[number.numpy()] = self.log_rates(self._every.at(number), [family])
        if not changed or self.data.durations:
            changed = [self._table.of(active if self.data.durations else anew)[1]]
        self._put(changed[0] if len(changed) == 1 else torch.cat(changed))
        log_total = torch.from_numpy(self._tree.totals)[active].log()
        if len(far := active[true_indices(log_total.abs() > REACH)]):
            number = self._table.of(far)[1]
            log_rate = self._log_rate(number).nan_to_num(0.0, 0.0, -1e300)
            sequence = self._table.sequence[number]
            top = self._scale.scatter_reduce(0, sequence, log_rate, "amax", include_self=False)
            self._scale = top.where(top > -1e300, 0.0)
            self._put(number)
            log_total = torch.from_numpy(self._tree.totals)[active].log()
        return RatesInTree(self._tree, self._every, active, log_total + self._scale[active])

    def _log_rate(self, number: Tensor) -> Tensor:
        """Add up these candidates' parts. One that is not at risk has -inf, whatever they say."""
        log_rate = self._static.index_select(0, number)
        for part in self._parts:
            log_rate += part.index_select(0, number)
        if self.history.steady:
            return log_rate
        there = self.factor.risk_set.contains(self.history, self._every.at(number))
        return log_rate.where(there, -torch.inf)

    def _put(self, number: Tensor) -> None:
        log_rate = self._log_rate(number)
        if bool(self._scale.any()):
            log_rate -= self._scale[self._table.sequence[number]]
        self._tree.put(number.numpy(), exp_(log_rate).numpy())


def competition(network: IntensityNetwork, record: Record, beta: Tensor) -> Competition:
    """Return the fastest competition that serves a factor of the next event."""
    factor = network.factor
    listed = type(factor.risk_set) in (Pairs, Senders) and not record.template.turns
    kept = listed and type(factor.observation) in (Poisson, Categorical)
    return (KeptCompetition if kept else Competition)(network, record, beta)
