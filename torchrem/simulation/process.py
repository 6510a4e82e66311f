"""A running simulation: it takes the rates, and draws one more event or ending from them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.blocks.candidates import Candidates
from torchrem.errors import ModelError
from torchrem.simulation.rates import Endings, KeptStarts, Listed, Rates, Starts
from torchrem.simulation.record import FINISH, Record, padded
from torchrem.statistics.history import History
from torchrem.statistics.network import IntensityNetwork, of_next_event
from torchrem.statistics.roster import joined, pair_count
from torchrem.tensors import offsets, true_indices

MAX_CANDIDATES = 20_000_000  # in all sequences; each takes about 200 bytes at the start


class Process:
    """`starts` has a competition for each network of the next event, and `endings` the other."""

    def __init__(
        self,
        networks: Sequence[IntensityNetwork],
        template: EventData,
        beta: Tensor,
        events: Sequence[int],
        seed: int,
    ) -> None:
        """`events` is about how many are to be drawn in each sequence."""
        self.template, self.generator = template, torch.Generator().manual_seed(seed)
        _require_small(template)
        self.record = record = Record(template, events)
        effects = beta.split([len(network.terms) for network in networks], 1)
        parts = zip(of_next_event(networks), effects, strict=False)
        self.starts = [
            (Starts if network.likelihood.given_sender else KeptStarts)(network, record, own)
            for network, own in parts
        ]
        self.endings = Endings(networks[-1], record, effects[-1]) if template.durations else None
        uniform = networks[-1].likelihood.senders_only
        self.pairs = Candidates(History.of(template.head(0))) if uniform else None
        gaps = [np.zeros((0, 2)) if one.gaps is None else one.gaps for one in template]
        self.pauses, self.resumptions = (padded([own[:, k] for own in gaps]) for k in (0, 1))
        # The observed events lend their weights, sizes of set, and types that are not predicted.
        lent = [
            np.stack([one.type, one.weight, np.bincount(one.addressees()[0])], 1)[
                template.of_scored_type(one)
            ]
            for one in template
        ]
        self.first_lender = offsets(torch.tensor([len(own) for own in lent]))
        self.lent = joined([*lent, np.array([[0.0, 1.0, 1.0]])])

    def next_change(self, active: Tensor, now: Tensor) -> Tensor:
        """When a rate with a clock changes next, if nothing is drawn first."""
        following = self.starts[0].next_change(active, now).minimum(self.record.upcoming(active))
        marks = [self.pauses[active]] if self.pauses.shape[1] > 1 else []
        if self.endings is not None:
            following = following.minimum(self.endings.next_change(active, now))
            marks.append(self.record.times(active))
        for some in marks:
            following = following.minimum(some.where(some > now[:, None], torch.inf).amin(1))
        return following

    def watched(self, active: Tensor, now: Tensor) -> Tensor:
        """Whether the time just after `now` is in no gap."""
        return ~(
            (self.pauses[active] <= now[:, None]) & (now[:, None] < self.resumptions[active])
        ).any(1)

    def uniform(self, count: int) -> Tensor:
        return torch.rand(count, generator=self.generator, dtype=torch.float64)

    def end(self, rates: Rates, happens: Tensor, time: Tensor) -> None:
        """End one event at `time` in each active sequence where that `happens`."""
        place = self._pick(rates, happens)
        self.record.table[FINISH, rates.active[happens], place] = time[happens]

    def draw(
        self, rates: Rates, happens: Tensor, time: Tensor, sizes: Tensor | None = None
    ) -> None:
        """Add an event at `time` to each active sequence where one `happens`.

        `sizes` are those of their sets of receivers, if they are given.
        """
        if not bool(happens.any()):
            return
        active, time, candidates = rates.active[happens], time[happens], self.starts[0].candidates
        chosen = self._pick(rates, happens)
        if candidates.senders_only:
            sender, happens = candidates.sender[chosen], torch.ones_like(active, dtype=torch.bool)
            if self.pairs is None:
                candidates = self.starts[1].candidates
                rates = self.starts[1].listed(active, time, sender)
            else:
                candidates = self.pairs
                which, candidate = candidates.expand(sender, None)
                ends = sender[which], candidates.receiver[candidate]
                there = self.record.roster.at_risk(*ends, time[which])
                rates = Listed.of(active, which, candidate, there.double().log())
            chosen = self._pick(rates, happens)
        first, count = self.first_lender[active], self.first_lender.diff()[active]
        lender = torch.where(count > 0, first + (self.uniform(len(active)) * count).long(), -1)
        kind, weight, size = self.lent[lender].T
        kind = kind if candidates.kind is None else candidates.kind[chosen]
        finish = time + (torch.inf if self.template.durations else 0)
        if not self.template.sets:
            who = candidates.sender[chosen], candidates.receiver[chosen]
            self.record.add(active, (time, *who, kind, weight, finish, torch.ones_like(time)))
            return
        assert isinstance(rates, Listed)
        size = (size if sizes is None else sizes).long()
        members = self._sets(chosen, size, rates, true_indices(happens))
        for place, member in enumerate(members.T):
            at = true_indices(member >= 0)
            who = candidates.sender[member[at]], candidates.receiver[member[at]]
            rest = kind[at], weight[at], finish[at], torch.full_like(at, place == 0)
            self.record.add(active[at], (time[at], *who, *rest))

    def _pick(self, rates: Rates, wanted: Tensor) -> Tensor:
        return rates.pick(wanted, self.uniform(int(wanted.sum())))

    def _sets(self, single: Tensor, size: Tensor, rates: Listed, group: Tensor) -> Tensor:
        """(events, largest size) each `group`'s candidates, padded with -1. One is the `single`."""
        members = single.new_full((len(single), int(size.max())), -1)
        members[:, 0] = single
        for event in true_indices(size > 1).tolist():
            own = true_indices((rates.which == group[event]) & (rates.share > 0))
            uniform = self.uniform(min(int(size[event]), len(own))).numpy()
            drawn = draw_set(rates.share[own].log().numpy(), uniform)
            members[event, : len(drawn)] = rates.candidate[own[drawn]]
        return members


def draw_set(eta: np.ndarray, uniform: np.ndarray) -> list[int]:
    """A set with a member for each uniform number, in proportion to the product of its rates.

    Its last member is drawn first, by the sum over all the sets that end with each.
    """
    sums = [np.logaddexp.accumulate(eta)]
    for _ in uniform[1:]:
        sums.append(np.logaddexp.accumulate(eta + np.append(-np.inf, sums[-1][:-1])))
    members = [len(eta)]
    for running, share in zip(sums[::-1], uniform, strict=True):
        before = running[: members[0]]
        members.insert(0, int(before.searchsorted(before[-1] + np.log1p(-share))))
    return members[:-1]


def _require_small(template: EventData) -> None:
    candidates = sum(map(pair_count, template)) * template.kinds
    if candidates > MAX_CANDIDATES:
        raise ModelError(
            f"Simulation keeps every pair's rate, and {candidates:,} pairs are over "
            f"its limit of {MAX_CANDIDATES:,}. Simulate fewer sequences at a time, or give "
            "risk_set a table of the pairs that can interact."
        )
