"""Build blocks that keep the familiar pairs of each risk set, and sample the rest with weights.

Each form is a true conditional likelihood, so its errors are honest, and it tends to the exact
log-likelihood as the controls grow in number.

Under `ordinal` and `choice`, an event competes with the familiar pairs and with m other candidates,
each weighted by 1 / (m × its chance of being drawn). It is itself one of the m, unless familiar.

Under `temporal`, the familiar pairs have their exact time at risk. The others' controls are a
Poisson process of known rate ρ, and each of their points is an event with probability λ / (λ + ρ).

Where senders are sampled, they are treated as pairs are, and none is familiar.

For a set of receivers the number of draws is Poisson too, and a receiver's weights add up. Given
all the points, the chance that just these are the set is then a product, as `Subset` needs it.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrem.core.batch import Batch, Candidates, Listing, Strata
from torchrem.core.factor import Factor
from torchrem.core.observations import Categorical, LogProb, Observation, Poisson, Subset
from torchrem.core.patterns import distinct_tuples
from torchrem.core.risk_sets import Pairs, ReceiversOf, strata_of_events
from torchrem.data.sequences import watched
from torchrem.design.blocks.block import Block
from torchrem.design.blocks.source import Source
from torchrem.design.controls.familiar import Familiar
from torchrem.design.controls.proposal import Proposal
from torchrem.design.controls.recent import RecentProposal
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import factorize, true_indices

# An exact hazard h takes the controls' form as DENSE × log(1 + h / DENSE), so one kernel serves.
DENSE = 2.0**26


class CaseControl(Observation):
    """Stand in for `Poisson`: Σ_events log λ − Σ_points log(1 + λ / ρ).

    A stratum holds equal points, and its exposure is their number.
    """

    timed = True

    def log_prob(self, log_rate: Tensor, batch: Batch) -> LogProb:
        odds = batch.log_total(log_rate)
        cost = batch.exposure[:, None] * odds.logaddexp(torch.zeros_like(odds))
        return LogProb(events=log_rate[batch.event_row], strata=-cost)


def takes_controls(factor: Factor) -> bool:
    """Tell whether `controls=` applies. Events in progress stay whole, and mostly senders too."""
    if not isinstance(factor.risk_set, Pairs):
        return factor.large
    known = type(factor.observation) in (Poisson, Categorical, Subset)
    if not known or type(factor.risk_set) not in (Pairs, ReceiversOf):
        raise ModelError(f"The {factor.name} likelihood has no sampled form. Leave controls= out.")
    return True


class Controls(Source):
    """Take `controls` draws for each event. With `every`, only each so-manyth stratum counts."""

    def __init__(
        self,
        network: IntensityNetwork,
        history: History,
        controls: int,
        seed: int,
        every: int,
        recent: bool = False,
    ) -> None:
        super().__init__(network, history)
        self.controls, self.seed, self.kinds = controls, seed, self.risk_set.kinds(history.data)
        self.timed, self.given = network.factor.timed, bool(self.risk_set.given)
        roles = self.risk_set.roles
        self.familiar = Familiar(history, self.given, controls) if "receiver" in roles else None
        self.proposal = RecentProposal(history, roles) if recent else Proposal(history)
        self._events = torch.bincount(history.outcomes.step, minlength=len(history.steps))
        strata = self.strata
        if self.timed:
            self.observation = CaseControl()
            strata = strata[(strata.closes > strata.opens) | (self._events[strata.step] > 0)]
            count = torch.bincount(history.outcomes.sequence, minlength=len(history.data))
            edges = np.stack([watched(np.array([s.start, s.end]), s.gaps) for s in history.data])
            window = torch.from_numpy(np.diff(edges)[:, 0])
            self._pace = controls * count.clamp(min=1) / torch.where(window > 0, window, 1.0)
        elif not self.given:  # Tied events each get controls of their own.
            strata = strata_of_events(history)
        self.strata = strata[torch.arange(0, len(strata), every)]

    def _draws(self, strata: Strata) -> Tensor:
        """Return each stratum's number of draws or, with a clock, their rate in time."""
        boost = self.proposal.boost(strata.step, len(self.risk_set.roles) - self.given)
        if self.timed:
            return self._pace[strata.sequence] * boost
        return (self.controls * boost).ceil() + 1

    def costs(self, strata: Strata) -> Tensor:
        cost = self._draws(strata)
        if self.timed:
            cost = cost * (strata.closes - strata.opens) + self._events[strata.step]
        return cost.ceil().long() + (self.familiar.size * self.kinds if self.familiar else 0)

    def block(self, strata: Strata, number: int) -> Block:
        # Until the end, the candidates here have their stratum in place of their step.
        generator = torch.Generator().manual_seed((self.seed * 1_000_003 + number) % 2**32)
        step, draws, length = strata.step, self._draws(strata), strata.closes - strata.opens
        event, event_stratum, cases = self.risk_set.happened(self.history, strata)
        cases = cases._replace(step=event_stratum)

        familiar = Candidates(
            *(self.familiar(step, strata.given) if self.familiar else [step[:0]] * 3)
        )
        known, each = self._keys(familiar), torch.arange(len(familiar.step) * self.kinds)
        exact = familiar.at(each // self.kinds)._replace(kind=self._kind(each % self.kinds))
        exact = exact.at(self._at_risk(step, exact).nonzero()[:, 0])
        rare = ~torch.isin(self._keys(cases), known)

        if self.timed:
            count = torch.poisson(draws * length, generator) * ~self.proposal.is_empty(step)
        else:
            size = torch.bincount(event_stratum, minlength=len(step))
            count, draws = draws - torch.bincount(event_stratum, rare.double()), draws * size
            count[size > 1] = torch.poisson(draws[size > 1], generator)
        stratum = torch.repeat_interleave(count.long())
        sender = None if strata.given is None else strata.given[stratum]
        pairs = self.proposal.draw(step[stratum], sender, generator)
        kind = torch.randint(self.kinds, stratum.shape, generator=generator)
        drawn = Candidates(stratum, *pairs, self._kind(kind))
        drawn = drawn.at(true_indices(drawn.sender.minimum(drawn.receiver) >= 0))
        new = self._at_risk(step, drawn) & ~torch.isin(self._keys(drawn), known)

        # The events come first. A familiar one stands among the exact rows, and weighs nothing.
        sampled = Candidates.joined([cases, drawn.at(new.nonzero()[:, 0])])
        chance = self.proposal.chance(step[sampled.step], *sampled[1:3], self.given) / self.kinds
        counted = torch.cat([rare, rare.new_ones(int(new.sum()))])
        weight = counted / (draws[sampled.step] * chance)
        weight = torch.cat([weight, weight.new_ones(len(exact.step))])
        rows = Candidates.joined([sampled, exact])
        member = torch.arange(len(weight))
        if self.history.data.sets and self.familiar:  # A receiver can be in a set only once.
            key = self._keys(rows) * self.kinds + (0 if rows.kind is None else rows.kind)
            same, member = factorize(key)
            weight = torch.bincount(same, weight)
        listing = Listing(
            sequence=strata.sequence,
            opens=strata.opens,
            closes=strata.closes,
            event=event,
            event_stratum=event_stratum,
            event_row=torch.arange(len(event)),
            member_stratum=rows.step[member],
            member_row=member,
            member_weight=weight,
            member_kind=rows.at(member).kind,
        )
        candidates = rows._replace(step=step[rows.step])
        block = Block.of(self.network, self.history, step, candidates, listing)
        return _as_points(block, weight[: len(chance)], length[exact.step]) if self.timed else block

    def _kind(self, kind: Tensor) -> Tensor | None:
        return kind if self.kinds > 1 else None

    def _keys(self, rows: Candidates) -> Tensor:
        roster = self.history.roster
        return rows.step * roster.first_pair[-1] + roster.pair(rows.sender, rows.receiver)

    def _at_risk(self, step: Tensor, rows: Candidates) -> Tensor:
        if self.familiar:
            possible = self.history.roster.possible(rows.sender, rows.receiver)
        else:
            possible = torch.isin(rows.sender, self.proposal.senders)
        return possible & self.risk_set.contains(self.history, rows._replace(step=step[rows.step]))


def _as_points(block: Block, weight: Tensor, time: Tensor) -> Block:
    """Give the block a stratum for each distinct row and `weight` (1 / ρ) of its points.

    The points' runs come first. The others are exact, with these times at risk, and get a stratum
    for each distinct row.
    """
    points, exact = block.run_row.split([len(weight), len(time)])
    point, _ = distinct_tuples([points, factorize(weight.view(torch.int64))[0]])
    (point, one), (row, other) = factorize(point), factorize(exact)
    run = torch.cat([one, len(points) + other])
    hazard = torch.bincount(row, time, minlength=len(other)).double()
    number = torch.cat([torch.bincount(point).double(), torch.full_like(hazard, DENSE)])
    stratum = torch.arange(len(run))
    return replace(
        block,
        sequence=block.sequence[block.run_first[run]],
        step=block.step[block.run_first[run]],
        opens=torch.zeros_like(number),
        closes=number,
        event_stratum=point[: len(block.event)],
        run_row=block.run_row[run],
        run_first=stratum,
        run_stop=stratum + 1,
        run_weight=torch.cat([weight[one], hazard / DENSE]),
        run_kind=None,
    )
