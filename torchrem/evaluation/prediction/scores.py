"""Each event's rate, rank and log-likelihood under given effects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.blocks.block import Block, scored_events, step_bounds
from torchrem.design.blocks.cache import BlockCache
from torchrem.design.plan import BLOCK_CELLS, DesignOptions, Plan, plans
from torchrem.design.risk_set_sums import Cover, RiskSetSums, within_exp
from torchrem.design.rows import log_rates
from torchrem.evaluation.prediction.cells import Cells
from torchrem.evaluation.prediction.ranks import joint_ranks, ranks
from torchrem.statistics.network import IntensityNetwork
from torchrem.statistics.roster import pair_count
from torchrem.tensors import on_host

DRAWS_AT_ONCE = 64
NUMBERS_AT_ONCE = 1 << 22
LEAST_CELLS = 1 << 10


@dataclass(frozen=True)
class EventScores:
    """Every event that is not history only, in order. All fields but `tail` are (events,).

    Attributes:
        sequence, position: where the event stands in the data.
        log_likelihood: log λ − the hazard since the time stamp before, which tied events share
            equally; the log probability, under a likelihood without a clock.
        log_probability: log (λ / Σ_risk λ).
        higher, tied: how many candidates have a higher rate, and the same (itself included).
        tail: (sequences,) the hazard from the last event to the window's end.
    """

    sequence: Tensor
    position: Tensor
    log_likelihood: Tensor
    log_probability: Tensor
    higher: Tensor
    tied: Tensor
    tail: Tensor

    def hits(self, at: int) -> Tensor:
        """The chance that each event is among the `at` highest rates, ties broken at random."""
        return ((at - self.higher) / self.tied).clamp(0, 1)

    def where(self, keep: Tensor) -> EventScores:
        """The events for which `keep` holds."""
        names = [item.name for item in fields(self) if item.name != "tail"]
        return replace(self, **{name: getattr(self, name)[keep] for name in names})


class _Part:
    """One block, ready to be scored under any effects: just a few of them, if `briefly`."""

    def __init__(self, plan: Plan, index: int, briefly: bool = False) -> None:
        self.network, history = plan.network, plan.history
        self.block: Block = plan[index]
        block = self.block
        self.cells = Cells(block) if briefly and Cells.suit(block) else None
        self.clock = self.network.likelihood.timed
        if self.clock:
            opens, closes = history.memo("bounds", lambda: step_bounds(history))
            self.length = (closes - opens)[block.slot_step, None]
            # The steps that lead up to one time stamp have seen the same events.
            self.slot_sequence = history.steps.sequence[block.slot_step]
            seen = history.steps.seen[block.slot_step]
            self.in_tail = seen == history.first_event[self.slot_sequence + 1]
            self.wait = (seen + self.slot_sequence).unique_consecutive(return_inverse=True)[1]
            self.event_wait = self.wait[block.event_slot]
            self.sharing = torch.bincount(self.event_wait)[self.event_wait, None]

    @cached_property
    def cover(self) -> Cover:
        return Cover.of(self.block)

    @cached_property
    def sums(self) -> RiskSetSums:
        rows = self.block.rows.shape[1]
        return RiskSetSums.of([self.cover], [torch.arange(rows)], rows, transpose=False)

    def ranks(self, eta: Tensor) -> Tensor:
        """(events, 2) higher and tied, from the rows' log rates."""
        return self.cells.ranks(eta) if self.cells else ranks(self.block, self.cover, eta)

    def __call__(self, beta: Tensor, tail: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Rows' log rates, and events' log-likelihood and log probability. Adds to `tail`."""
        block = self.block
        eta = log_rates(self.network, block.patterns, block.rows, beta)
        if self.cells and within_exp(eta):
            log_total = self.cells.total(eta.exp()).log()
        else:
            log_total = self.sums.log_total(eta)
        own = eta[block.event_row]
        log_probability = own - log_total[block.event_slot]
        if not self.clock:
            return eta, log_probability, log_probability
        hazard = torch.where(self.length > 0, self.length * log_total.exp(), 0.0)
        tail.index_add_(0, self.slot_sequence[self.in_tail], hazard[self.in_tail])
        waits = torch.zeros_like(hazard).index_add_(0, self.wait, hazard)
        return eta, own - waits[self.event_wait] / self.sharing, log_probability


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
        self.plans = plans(networks, data, options, built)
        self.widths = [len(network.terms) for network in networks]
        self._kept: dict[tuple[int, int], _Part] | None = {} if keep else None

    def _parts(self, network: int) -> Iterator[_Part]:
        for index in range(len(self.plans[network])):
            part = None if self._kept is None else self._kept.get((network, index))
            with on_host(), torch.no_grad():
                part = part or _Part(self.plans[network], index, self._kept is None)
            if self._kept is not None:
                self._kept[network, index] = part
            yield part

    def scores(self, beta: Tensor) -> EventScores:
        """Under one set of effects, (sequences, terms)."""
        return self.scores_of_each(beta[None])[0]

    def scores_of_each(self, betas: Tensor) -> list[EventScores]:
        """Under a few sets of effects, (sets, sequences, terms), in one pass over the data."""
        with on_host(), torch.no_grad():
            history, effects = self.plans[0].history, betas.cpu().split(self.widths, 2)
            tail = torch.zeros(betas.shape[1], len(betas), dtype=torch.float64)
            event, joint = scored_events(history), len(self.plans) > 1
            totals = tail.new_zeros(len(betas), 4, len(event))
            for network, own in enumerate(effects):
                done = 0
                for part in self._parts(network):
                    eta, log_likelihood, log_probability = part(own, tail)
                    found = totals[:, :, done : done + len(log_likelihood)]
                    found[:, :2] += torch.stack([log_likelihood.T, log_probability.T], 1)
                    for c in () if joint else range(len(betas)):
                        found[c, 2:] = part.ranks(eta[:, c].contiguous()).T
                    done += len(log_likelihood)
            for c in range(len(betas)) if joint else ():
                rate, choice = self.plans
                totals[c, 2:] = joint_ranks(rate, choice, effects[0][c], effects[1][c]).T
            sequence = history.events.sequence[event]
            position = event - history.first_event[sequence]
            return [
                EventScores(sequence, position, own[0], own[1], own[2], own[3], tail[:, c])
                for c, own in enumerate(totals)
            ]

    def cost(self) -> int:
        """Roughly how many (event, pair) cells a pass evaluates."""
        cells = sum(sum(plan.source.costs) for plan in self.plans)
        joint = len(self.plans) > 1
        return cells + joint * sum(len(s) * pair_count(s) for s in self.plans[0].history.data)

    def pointwise(self, draws: Tensor) -> Iterator[Tensor]:
        """Each observation's log-likelihood under (draws, sequences, terms), in pieces.

        A piece is (observations, draws), and holds about NUMBERS_AT_ONCE at most. The events come
        first, in order. Under a clock, each window that goes on after its last event is one more
        observation, a censored wait, so that all of them sum to the log-likelihood.
        """
        effects = draws.cpu().split(self.widths, 2)
        tail = draws.new_zeros(draws.shape[1], len(draws), device="cpu")
        streams = [
            _pointwise(plan, own, tail) for plan, own in zip(self.plans, effects, strict=True)
        ]
        pending = tail[:0]
        for piece in streams[0]:
            for stream in streams[1:]:  # at most one, whose blocks end elsewhere
                while len(pending) < len(piece):
                    pending = torch.cat([pending, next(stream)])
                piece, pending = piece + pending[: len(piece)], pending[len(piece) :]
            yield piece
        data = self.plans[0].history.data
        waiting = [k for k, s in enumerate(data) if s.end > s.time.max(initial=s.start)]
        if waiting and self.plans[0].network.likelihood.timed:
            yield from (-tail[waiting]).split(max(1, NUMBERS_AT_ONCE // len(draws)))


def _pointwise(plan: Plan, draws: Tensor, tail: Tensor) -> Iterator[Tensor]:
    """One network's pieces. Adds the hazards after the last events to `tail`."""
    most, data = max(1, NUMBERS_AT_ONCE // len(draws)), plan.history.data
    # Blocks of about half a piece. One that turns out larger is scored once for each piece.
    cells = sum(plan.source.costs) * most // (2 * max(1, data.n_events))
    if cells < BLOCK_CELLS:
        plan = Plan(plan.network, data, plan.options, max(cells, LEAST_CELLS))
    for index in range(len(plan)):
        with on_host(), torch.no_grad():
            part = _Part(plan, index)
        events = len(part.block.event)
        for first in range(0, max(1, events), most):
            piece = tail.new_empty(min(most, events - first), len(draws))
            hazard = torch.zeros_like(tail) if first else tail
            with on_host(), torch.no_grad():
                for start in range(0, len(draws), DRAWS_AT_ONCE):
                    some = slice(start, start + DRAWS_AT_ONCE)
                    piece[:, some] = part(draws[some], hazard[:, some])[1][first : first + most]
            if events:
                yield piece
