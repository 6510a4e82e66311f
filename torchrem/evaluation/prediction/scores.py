"""Each event's rate, rank and log-likelihood under given effects."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.blocks.block import Block, step_bounds
from torchrem.design.blocks.cache import BlockCache
from torchrem.design.plan import BLOCK_CELLS, DesignOptions, Plan, plans
from torchrem.design.risk_set_sums import Cover, RiskSetSums, within_exp
from torchrem.design.rows import log_rates
from torchrem.design.set_sums import SetSums
from torchrem.evaluation.prediction.cells import Cells
from torchrem.evaluation.prediction.endings import ending_scores, has_strays
from torchrem.evaluation.prediction.ranks import by_table_suits, joint_ranks, ranks, ranks_by_table
from torchrem.evaluation.prediction.sparse_rates import SparseRates
from torchrem.progress import tracked
from torchrem.statistics.network import IntensityNetwork, of_next_event
from torchrem.statistics.roster import pair_count
from torchrem.tensors import LOG2_E, on_host, true_indices
from torchrem.threads import Map

FEW_DRAWS, DRAWS_AT_ONCE = 4, 128
NUMBERS_AT_ONCE = 1 << 22
LEAST_CELLS = 1 << 10


@dataclass(frozen=True)
class EventScores:
    """Every event that is not history only, in order. All fields but `tail` are (events,).

    Attributes:
        sequence, position: where the event stands in the data.
        log_likelihood: log λ − the hazard since the scored event before, which tied events share
            equally; the log probability, under a likelihood without a clock. An event that lasts
            also has the log-likelihood of its length.
        log_probability: log (λ / Σ_risk λ).
        higher, tied: how many candidates have a higher rate, and the same (itself included).
        tail: (sequences,) the hazard from the last event to the window's end, and minus the
            log-likelihood of the endings of events that are history only.
        receivers: the sizes of sets of receivers, if `higher` and `tied` are of each member.
    """

    sequence: Tensor
    position: Tensor
    log_likelihood: Tensor
    log_probability: Tensor
    higher: Tensor
    tied: Tensor
    tail: Tensor
    receivers: Tensor | None = None

    def hits(self, at: int) -> Tensor:
        """The chance that each event is among the `at` highest rates, ties broken at random."""
        return self._by_event(((at - self.higher) / self.tied).clamp(0, 1))

    def ranks(self) -> Tensor:
        """1 for the highest rate. Equal rates share their mean rank."""
        return self._by_event(self.higher + (self.tied + 1) / 2)

    def reciprocal_ranks(self) -> Tensor:
        """The mean of 1 / rank over the ranks that equal rates share."""
        harmonic = (self.higher + self.tied + 1).digamma() - (self.higher + 1).digamma()
        return self._by_event(harmonic / self.tied)

    @property
    def complete(self) -> bool:
        """Whether it has more than the ranks."""
        return not bool(self.tail.isnan().all())

    def _by_event(self, values: Tensor) -> Tensor:
        if self.receivers is None:
            return values
        owner = torch.repeat_interleave(self.receivers)
        return torch.bincount(owner, values, len(self.receivers)) / self.receivers

    def where(self, keep: Tensor) -> EventScores:
        """The events for which `keep` holds."""
        each = keep if self.receivers is None else keep.repeat_interleave(self.receivers)
        values = {name: x for name, x in vars(self).items() if name != "tail" and x is not None}
        return replace(
            self, **{n: x[each if n in ("higher", "tied") else keep] for n, x in values.items()}
        )


class _Part:
    """One block, ready to be scored under any effects: just a few of them, if `briefly`."""

    def __init__(self, plan: Plan, index: int, briefly: bool = False) -> None:
        self.network, history = plan.network, plan.history
        self.block: Block = plan[index]
        block = self.block
        self.cells = Cells(block) if briefly and Cells.suit(block) else None
        self.clock = self.network.likelihood.timed
        self.in_sets = history.data.sets and self.network.likelihood.given_sender
        self.events = len(block.slot_step if self.in_sets else block.event)
        self.sets = None
        if self.in_sets:
            self.sets = SetSums.of(block.run_first, block.run_row, block.events_in_slots())
        if self.clock:
            opens, closes = step_bounds(history)
            self.length = (closes - opens)[block.slot_step, None]
            # A wait is a sequence's steps up to its next scored event, or up to the block's end.
            sequence, count = history.steps.sequence[block.slot_step], block.events_in_slots()
            opening = sequence.diff(prepend=sequence.new_full((1,), -1)) != 0
            closing = opening.roll(-1)
            self.wait = (opening | (count > 0).roll(1)).cumsum(0) - 1
            self.sequences, self.first_wait = sequence[opening], self.wait[opening]
            self.last_wait, self.unfinished = self.wait[closing], (count[closing] == 0)[:, None]
            self.event_wait, self.sharing = (
                self.wait[block.event_slot],
                count[block.event_slot, None],
            )
            self.continuing = true_indices(torch.isin(self.event_wait, self.first_wait))
            self.continued = sequence[block.event_slot[self.continuing]]

    @cached_property
    def cover(self) -> Cover:
        return Cover.of(self.block)

    @cached_property
    def sums(self) -> RiskSetSums:
        rows = self.block.rows.shape[1]
        return RiskSetSums.of([self.cover], [torch.arange(rows)], rows, transpose=False)

    @cached_property
    def sparse_rates(self) -> SparseRates:
        return SparseRates(self.network, self.block)

    def log_total(self, eta: Tensor) -> Tensor:
        """(slots, c) log Σ_risk λ. It is taken in logs only if a sum leaves exp's range."""
        total = (self.cells or self.sums).total((eta * LOG2_E).exp2_()).log_()
        return total if within_exp(total) or within_exp(eta) else self.sums.log_total(eta)

    def ranks(self, eta: Tensor) -> Tensor:
        """(events, 2) higher and tied, from the rows' log rates."""
        if self.cells:
            return self.cells.ranks(eta)
        if "cover" not in vars(self) and by_table_suits(self.block):
            return ranks_by_table(self.block, eta)
        return ranks(self.block, self.cover, eta)

    def log_rates(self, beta: Tensor) -> Tensor:
        """(rows, c)."""
        if len(beta) > FEW_DRAWS:
            return self.sparse_rates(beta)
        return log_rates(self.network, self.block.patterns, self.block.rows, beta)

    def __call__(self, beta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Rows' log rates, events' log-likelihood and log probability, and what `carry` takes.

        The hazard is that within this block.
        """
        block, eta = self.block, self.log_rates(beta)
        log_total, own = self.log_total(eta), eta.index_select(0, block.event_row)
        if self.in_sets:
            if self.sets is not None:
                log_total[self.sets.slot] = self.sets.value_and_gradient(eta, False)[0]
            log_probability = (-log_total).index_add_(0, block.event_slot, own)
            return eta, log_probability, log_probability, eta[:0]
        log_probability = own - log_total[block.event_slot]
        if not self.clock:
            return eta, log_probability, log_probability, eta[:0]
        hazard = torch.where(self.length > 0, self.length * log_total.exp(), 0.0)
        waits = torch.zeros_like(hazard).index_add_(0, self.wait, hazard)
        left = waits[self.last_wait].where(self.unfinished, 0.0)
        # An event that starts as its pair's last one ends is not in the total, and can exceed it.
        return eta, own - waits[self.event_wait] / self.sharing, log_probability.clamp(max=0), left

    def carry(self, value: Tensor, left: Tensor, tail: Tensor, first: int = 0) -> None:
        """Charge the log-likelihoods of the events from `first` on for earlier blocks' hazard.

        `tail` is each sequence's since its last event. The block's last events bring it up to date.
        """
        if not self.clock:
            return
        own = (self.continuing >= first) & (self.continuing < first + len(value))
        event = self.continuing[own]
        value[event - first] -= tail[self.continued[own]] / self.sharing[event]
        if first + len(value) == self.events:
            through = self.unfinished & (self.first_wait == self.last_wait)[:, None]
            tail[self.sequences] = left + tail[self.sequences].where(through, 0.0)


class Scorer:
    """Scores data on the whole risk set, a block at a time, on the host.

    With `keep` the blocks stay in memory, for data that are scored again and again. `built`
    is what a fit to these very data has kept of each network's blocks.
    """

    def __init__(
        self,
        networks: Sequence[IntensityNetwork],
        data: EventData,
        max_memory_gb: float = 8.0,
        keep: bool = False,
        built: Sequence[BlockCache] = (),
    ) -> None:
        options = DesignOptions(max_memory_gb=max_memory_gb)
        every, count = plans(networks, data, options, built), len(of_next_event(networks))
        self.plans, self.endings = every[:count], every[count:]
        self.widths = [len(network.terms) for network in networks]
        self._kept: dict[tuple[int, int], _Part] | None = {} if keep else None

    def _parts(self, network: int) -> Iterator[_Part]:
        blocks = len(self.plans[network])
        for index in tracked(range(blocks), "scoring", blocks):
            part = None if self._kept is None else self._kept.get((network, index))
            with on_host(), torch.no_grad():
                part = part or _Part(self.plans[network], index, self._kept is None)
            if self._kept is not None:
                self._kept[network, index] = part
            yield part

    def scores(self, beta: Tensor, ranks_only: bool = False) -> EventScores:
        """Under one set of effects, (sequences, terms). All else is NaN if `ranks_only`."""
        return self.scores_of_each(beta[None], ranks_only)[0]

    def scores_of_each(self, betas: Tensor, ranks_only: bool = False) -> list[EventScores]:
        """Under a few sets of effects, (sets, sequences, terms), in one pass over the data."""
        with on_host(), torch.no_grad():
            history, effects = self.plans[0].history, betas.cpu().split(self.widths, 2)
            tail = torch.zeros(betas.shape[1], len(betas), dtype=torch.float64)
            outcomes, joint = history.outcomes, len(self.plans) > 1
            totals = tail.new_zeros(len(betas), 2, len(outcomes))
            ranked = [[tail.new_zeros(0, 2)] for _ in betas]
            for network, own in enumerate(effects[: len(self.plans)]):
                done = 0
                for part in () if ranks_only and joint else self._parts(network):
                    if ranks_only:
                        eta = part.log_rates(own)
                    else:
                        eta, *values, left = part(own)
                        part.carry(values[0], left, tail)
                        totals[..., done : done + part.events] += torch.stack(values).permute(
                            2, 0, 1
                        )
                    for c in () if joint else range(len(betas)):
                        ranked[c].append(part.ranks(eta[:, c].contiguous()))
                    done += part.events
            for c in range(len(betas)) if joint else ():
                rate, choice = self.plans
                ranked[c].append(joint_ranks(rate, choice, effects[0][c], effects[1][c]))
            if ranks_only:
                totals, tail = totals * torch.nan, tail * torch.nan
            for plan in () if ranks_only else self.endings:
                totals[:, 0] += torch.cat([tail[:0], *ending_scores(plan, effects[-1], tail)]).T
            in_sets = history.data.sets and self.plans[-1].network.likelihood.given_sender
            sizes = torch.bincount(outcomes.owner) if in_sets else None
            where, found = (outcomes.sequence, outcomes.position), []
            for (value, probability), parts, rest in zip(totals, ranked, tail.T, strict=True):
                higher, tied = torch.cat(parts).T
                found.append(
                    EventScores(*where, value, probability, higher, tied.clamp(min=1), rest, sizes)
                )
            return found

    def cost(self) -> int:
        """Roughly how many (event, pair) cells a pass evaluates."""
        cells = sum(sum(plan.source.costs) for plan in self.plans)
        joint = len(self.plans) > 1
        return cells + joint * sum(len(s) * pair_count(s) for s in self.plans[0].history.data)

    def pointwise(self, draws: Tensor, each: Map = map) -> Iterator[Tensor]:
        """Each observation's log-likelihood under (draws, sequences, terms), in pieces.

        A piece is (observations, draws), and holds about NUMBERS_AT_ONCE at most. The events come
        first, in order. Under a clock, each window that goes on after its last event is one more
        observation, a censored wait, so that all of them sum to the log-likelihood.
        """
        effects = draws.cpu().split(self.widths, 2)
        tail = draws.new_zeros(draws.shape[1], len(draws), device="cpu")
        strays = torch.zeros_like(tail)
        streams = [
            _pointwise(p, own, tail, each) for p, own in zip(self.plans, effects, strict=False)
        ]
        most = max(1, NUMBERS_AT_ONCE // len(draws))
        streams += [ending_scores(plan, effects[-1], strays, most) for plan in self.endings]
        pending = tail[:0]
        for piece in streams[0]:
            for stream in streams[1:]:  # at most one, whose blocks end elsewhere
                while len(pending) < len(piece):
                    pending = torch.cat([pending, next(stream)])
                piece, pending = piece + pending[: len(piece)], pending[len(piece) :]
            yield piece
        for stream in streams[1:]:
            deque(stream, 0)  # its last blocks may hold events that are history only
        data = self.plans[0].history.data
        waiting = torch.tensor(
            [bool(s.end > s.time[data.scored(s)].max(initial=s.start)) for s in data], device="cpu"
        )
        for plan in self.endings:
            waiting |= has_strays(plan)
        if bool(waiting.any()) and self.plans[0].network.likelihood.timed:
            yield from (-(tail + strays)[waiting]).split(most)


def _pointwise(plan: Plan, draws: Tensor, tail: Tensor, each: Map) -> Iterator[Tensor]:
    """One network's pieces. Adds the hazards after the last events to `tail`."""
    most, data = max(1, NUMBERS_AT_ONCE // len(draws)), plan.history.data
    # Blocks of about half a piece. One that turns out larger is scored once for each piece.
    cells = sum(plan.source.costs) * most // (2 * max(1, data.n_events))
    if cells < BLOCK_CELLS:
        plan = Plan(plan.network, data, plan.options, max(cells, LEAST_CELLS))

    def jobs() -> Iterator[tuple[_Part, int]]:
        for index in tracked(range(len(plan)), "log-likelihoods", len(plan)):
            with on_host(), torch.no_grad():
                part = _Part(plan, index)
            yield from ((part, first) for first in range(0, max(1, part.events), most))

    def score(job: tuple[_Part, int]) -> tuple[_Part, int, Tensor, Tensor]:
        part, first = job
        with on_host(), torch.no_grad():
            found = (part(some) for some in draws.split(DRAWS_AT_ONCE))
            kept = [(value[first : first + most].clone(), left) for _, value, _, left in found]
            values, left = (torch.cat(parts, 1) for parts in zip(*kept, strict=True))
            return part, first, values, left

    for part, first, piece, left in each(score, jobs()):
        part.carry(piece, left, tail, first)
        if part.events:
            yield piece
