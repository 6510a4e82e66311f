"""Blocks that keep the familiar pairs of each risk set, and sample the rest with weights.

Each form is a true conditional likelihood, so its errors are honest, and it tends to the exact
log-likelihood as the controls grow in number.

Under `ordinal` and `choice`, an event competes with the familiar pairs and with m other candidates,
each weighted by 1 / (m × its chance of being drawn). It is itself one of the m, unless familiar.

Under `temporal`, the familiar pairs have their exact time at risk. The others' controls are a
Poisson process of known rate ρ, and each of their points is an event with probability λ / (λ + ρ).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrem.data.sequences import watched
from torchrem.design.blocks.block import Block, distinct_tuples, kinds, step_bounds
from torchrem.design.blocks.choices import enumerated_block
from torchrem.design.controls.familiar import Familiar
from torchrem.design.controls.proposal import Proposal
from torchrem.statistics.history import History
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import batches, factorize, true_indices

# An exact hazard h takes the controls' form as DENSE × log(1 + h / DENSE), so one kernel serves.
DENSE = 2.0**26


class Entries(NamedTuple):
    """Candidates. `unit` is the place among a block's steps or, without a clock, its events."""

    unit: Tensor
    sender: Tensor
    receiver: Tensor
    kind: Tensor

    def at(self, index: Tensor) -> "Entries":
        return Entries(*(field[index] for field in self))

    def plus(self, other: "Entries") -> "Entries":
        return Entries(*map(torch.cat, zip(self, other, strict=True)))


class Controls:
    """`controls` draws for each event. With `every`, only each so-manyth step or event counts."""

    def __init__(
        self,
        network: IntensityNetwork,
        history: History,
        budget: int,
        controls: int,
        seed: int,
        every: int = 1,
    ) -> None:
        self.network, self.history, self.seed, self.kinds = network, history, seed, kinds(history)
        self.clock, self.given = network.likelihood.timed, network.likelihood.given_sender
        self.familiar, self.proposal = Familiar(history, self.given, controls), Proposal(history)
        event, step = torch.arange(len(history.outcomes)), history.outcomes.step
        # Each unit's step; each event, and its unit; and the draws, or their rate in time.
        if self.clock:
            opens, closes = step_bounds(history)
            live = true_indices((closes > opens).index_fill_(0, step, True))
            self.step = live[::every].contiguous()
            taken = torch.isin(step, self.step)
            self.event, self.unit = event[taken], torch.searchsorted(self.step, step[taken])
            count = torch.bincount(history.outcomes.sequence, minlength=len(history.data))
            edges = np.stack([watched(np.array([s.start, s.end]), s.gaps) for s in history.data])
            window = torch.from_numpy(np.diff(edges)[:, 0])
            pace = controls * count.clamp(min=1) / torch.where(window > 0, window, 1.0)
            self.draws = pace[history.steps.sequence[self.step]] * self.proposal.boost(self.step, 2)
            self.length = (closes - opens)[self.step]
            cost = self.draws * self.length + torch.bincount(self.unit, minlength=len(self.step))
        else:
            self.step, self.event = step[::every], event[::every]
            self.unit = torch.arange(len(self.event))
            cost = self.draws = (
                controls * self.proposal.boost(self.step, 2 - self.given)
            ).ceil() + 1
        cost = cost.ceil().long() + self.familiar.size * self.kinds
        self.bounds = batches(cost, budget)
        self.costs = [int(cost[start:stop].sum()) for start, stop in self.bounds]

    def __call__(self, index: int) -> Block:
        history, events = self.history, self.history.outcomes
        generator = torch.Generator().manual_seed((self.seed * 1_000_003 + index) % 2**32)
        start, stop = self.bounds[index]
        step, draws = self.step[start:stop], self.draws[start:stop]
        own = slice(*torch.searchsorted(self.unit, torch.tensor([start, stop])).tolist())
        event = self.event[own]
        kind = events.type[event] * (self.kinds > 1)
        cases = Entries(self.unit[own] - start, events.sender[event], events.receiver[event], kind)
        given = cases.sender if self.given else None

        unit, sender, receiver = self.familiar(step, given)
        known = self._keys(unit, sender, receiver)
        at, kind = torch.arange(len(unit) * self.kinds), torch.arange(self.kinds).repeat(len(unit))
        at //= self.kinds
        exact = Entries(unit[at], sender[at], receiver[at], kind)
        exact = exact.at(self._at_risk(step, exact))
        rare = ~torch.isin(self._keys(*cases[:3]), known)

        if self.clock:
            count = torch.poisson(draws * self.length[start:stop], generator)
            count *= ~self.proposal.is_empty(step)
        else:
            count = draws - rare.double()
        unit = torch.repeat_interleave(count.long())
        pairs = self.proposal.draw(step[unit], None if given is None else given[unit], generator)
        drawn = Entries(unit, *pairs, torch.randint(self.kinds, unit.shape, generator=generator))
        drawn = drawn.at(self._at_risk(step, drawn) & ~torch.isin(self._keys(*drawn[:3]), known))

        # The events come first. A familiar one stands among the exact entries, and weighs nothing.
        sampled = cases.plus(drawn)
        chance = self.proposal.chance(step[sampled.unit], *sampled[1:3], self.given) / self.kinds
        counted = torch.cat([rare, rare.new_ones(len(drawn.unit))])
        weight = counted / (draws[sampled.unit] * chance)
        entries = sampled.plus(exact)
        who = entries.sender, entries.receiver, entries.kind if self.kinds > 1 else None
        first = torch.arange(len(event))
        block = enumerated_block(self.network, history, step, entries.unit, who, event, first)
        if self.clock:
            return _as_points(block, weight, self.length[start:stop][exact.unit])
        return replace(block, run_weight=torch.cat([weight, weight.new_ones(len(exact.unit))]))

    def _keys(self, unit: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        roster = self.history.roster
        return unit * roster.first_pair[-1] + roster.pair(sender, receiver)

    def _at_risk(self, step: Tensor, entries: Entries) -> Tensor:
        possible = self.history.roster.possible(entries.sender, entries.receiver)
        return possible & self.history.at_risk(step[entries.unit], *entries[1:])


def _as_points(block: Block, weight: Tensor, time: Tensor) -> Block:
    """With a slot for each distinct row and `weight` (1 / ρ) of the points, which come first.

    The other runs are exact, with these times at risk, and have a slot for each distinct row.
    """
    points, exact = block.run_row.split([len(weight), len(time)])
    point, _ = distinct_tuples([points, factorize(weight.view(torch.int64))[0]])
    (point, one), (row, other) = factorize(point), factorize(exact)
    run = torch.cat([one, len(points) + other])
    hazard = torch.bincount(row, time, minlength=len(other)).double()
    slot = torch.arange(len(run))
    return replace(
        block,
        run_row=block.run_row[run],
        run_first=slot,
        run_stop=slot + 1,
        slot_step=block.slot_step[block.run_first[run]],
        event_slot=point[: len(block.event)],
        run_weight=torch.cat([weight[one], hazard / DENSE]),
        slot_weight=torch.cat([torch.bincount(point).double(), torch.full_like(hazard, DENSE)]),
    )
