"""Each event's rate, rank and log-likelihood under given effects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.evaluation.ranks import joint_ranks, ranks
from torchrem.likelihood.blocks import Block, step_bounds
from torchrem.likelihood.plan import DesignOptions, Plan
from torchrem.likelihood.rows import log_rates
from torchrem.likelihood.slots import Cover, Slots
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import on_host

DRAWS_AT_ONCE = 64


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
        return EventScores(
            *(getattr(self, item.name)[keep] for item in fields(self)[:-1]), self.tail
        )


class _Part:
    """One block, ready to be scored under any effects."""

    def __init__(self, plan: Plan, index: int) -> None:
        self.network, history = plan.network, plan.history
        self.block: Block = plan[index]
        block = self.block
        self.cover = Cover.of(block)
        rows = block.rows.shape[1]
        self.slots = Slots.of([self.cover], [torch.arange(rows)], rows, transpose=False)
        self.clock = self.network.likelihood in ("temporal", "rate")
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

    def __call__(self, beta: Tensor, tail: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Rows' log rates, and events' log-likelihood and log probability. Adds to `tail`."""
        block = self.block
        eta = log_rates(self.network, block.patterns, block.rows, beta)
        log_total = self.slots.log_total(eta)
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

    With `keep` the blocks stay in memory, for data that are scored again and again.
    """

    def __init__(
        self,
        networks: Sequence[IntensityNetwork],
        data: EventData,
        max_memory_gb: float = 8.0,
        keep: bool = False,
    ) -> None:
        options = DesignOptions(max_memory_gb=max_memory_gb)
        self.plans = [Plan(network, data, options) for network in networks]
        self.widths = [len(network.terms) for network in networks]
        self._kept: dict[tuple[int, int], _Part] | None = {} if keep else None

    def _parts(self, network: int) -> Iterator[_Part]:
        for index in range(len(self.plans[network])):
            part = None if self._kept is None else self._kept.get((network, index))
            with on_host():
                part = part or _Part(self.plans[network], index)
            if self._kept is not None:
                self._kept[network, index] = part
            yield part

    def scores(self, beta: Tensor) -> EventScores:
        """Under one set of effects, (sequences, terms)."""
        with on_host(), torch.no_grad():
            history, effects = self.plans[0].history, beta.cpu().split(self.widths, 1)
            tail, totals = torch.zeros(len(beta), 1, dtype=torch.float64), []
            event = torch.zeros(0, dtype=torch.int64)
            for network, own in enumerate(effects):
                found, events = [tail.new_zeros(0, 4)], [event[:0]]
                for part in self._parts(network):
                    eta, *scored = part(own[None], tail)
                    found.append(torch.cat([*scored, ranks(part.block, part.cover, eta[:, 0])], 1))
                    events.append(part.block.event)
                totals.append(torch.cat(found))
                event = torch.cat(events)
            log_likelihood, log_probability, higher, tied = torch.stack(totals).sum(0).unbind(1)
            if len(self.plans) > 1:
                higher, tied = joint_ranks(self.plans[0], self.plans[1], *effects).unbind(1)
            sequence = history.events.sequence[event]
            position = event - history.first_event[sequence]
            return EventScores(
                sequence, position, log_likelihood, log_probability, higher, tied, tail[:, 0]
            )

    def pointwise(self, draws: Tensor) -> Iterator[Tensor]:
        """Each event's log-likelihood under (draws, sequences, terms), as pieces (events, draws).

        The pieces follow the events' order. The windows' tails are left out.
        """
        effects = draws.cpu().split(self.widths, 2)
        streams = [self._pointwise(network, own) for network, own in enumerate(effects)]
        pending = draws.new_zeros(0, len(draws), device="cpu")
        for piece in streams[0]:
            for stream in streams[1:]:  # at most one, whose blocks end elsewhere
                while len(pending) < len(piece):
                    pending = torch.cat([pending, next(stream)])
                piece, pending = piece + pending[: len(piece)], pending[len(piece) :]
            yield piece

    def _pointwise(self, network: int, draws: Tensor) -> Iterator[Tensor]:
        for part in self._parts(network):
            with on_host(), torch.no_grad():
                some = draws.split(DRAWS_AT_ONCE)
                pieces = [part(beta, beta.new_zeros(beta.shape[1], len(beta)))[1] for beta in some]
            if len(pieces[0]):
                yield torch.cat(pieces, 1)
