"""Give each event a log-likelihood, a probability and a rank under given effects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from operator import itemgetter

import torch
from torch import Tensor

from torchrem.core.batch import Batch, Strata
from torchrem.core.factor import Factor
from torchrem.core.intensity import Columns, log_rates
from torchrem.data.events import EventData
from torchrem.design.blocks.block import Block
from torchrem.design.plan import DesignOptions, Plan
from torchrem.evaluation.prediction.listed import Rated, is_surveyed, listed_rates, listed_sizes
from torchrem.evaluation.prediction.log_rates import NextEvent
from torchrem.evaluation.prediction.ranks import count_rivals, rivals_among_pairs
from torchrem.history.roster import pair_count
from torchrem.progress import tracked
from torchrem.statistics.network import IntensityNetwork, split_effects
from torchrem.tensors import on_host, ranges, sum_by
from torchrem.threads import Map

NUMBERS_AT_ONCE = 1 << 22  # events × draws in a piece of `pointwise`
RATES_AT_ONCE = 1 << 19  # rows × draws
SHORT_RUN = 12  # strata; runs that are shorter on average are quicker to write out than to cover


@dataclass(frozen=True)
class EventScores:
    """Hold the scores of the scored events, in order. All fields but `tail` are (events,).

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
        """Return each event's chance of being in the top `at`, with ties broken at random."""
        return self._by_event(((at - self.higher) / self.tied).clamp(0, 1))

    def ranks(self) -> Tensor:
        """Return each event's rank, 1 for the highest rate. Equal rates share their mean rank."""
        return self._by_event(self.higher + (self.tied + 1) / 2)

    def reciprocal_ranks(self) -> Tensor:
        """Return the mean of 1 / rank over the ranks that equal rates share."""
        harmonic = (self.higher + self.tied + 1).digamma() - (self.higher + 1).digamma()
        return self._by_event(harmonic / self.tied)

    @property
    def complete(self) -> bool:
        """Tell whether the scores hold log-likelihoods, and not just ranks."""
        return not bool(self.tail.isnan().all())

    def _by_event(self, values: Tensor) -> Tensor:
        if self.receivers is None:
            return values
        owner = torch.repeat_interleave(self.receivers)
        return torch.bincount(owner, values, len(self.receivers)) / self.receivers

    def where(self, keep: Tensor) -> EventScores:
        """Return the events for which `keep` holds."""
        each = keep if self.receivers is None else keep.repeat_interleave(self.receivers)
        values = {name: x for name, x in vars(self).items() if name != "tail" and x is not None}
        kept = {n: x[each if n in ("higher", "tied") else keep] for n, x in values.items()}
        return replace(self, **kept)


def shared_out(
    factor: Factor, strata: Strata, batch: Batch, log_rate: Tensor, events: int
) -> tuple[Tensor, Tensor]:
    """Share a batch's log probability out among the scored events: owners, and (owners, draws).

    What belongs to none of the `events` goes to its sequence's tail, numbered `events` + sequence.
    """
    of_events, of_strata = factor.observation.log_prob(log_rate, batch)
    sharing = strata.count.clamp(min=1)
    stratum, event = ranges(strata.first, strata.first + sharing)
    event = torch.cat([batch.event, event.where(strata.count[stratum] > 0, -1)])
    tail = events + batch.sequence[torch.cat([batch.event_stratum, stratum])]
    owners, place = event.where(event >= 0, tail).unique(return_inverse=True)
    if len(stratum) > len(strata):
        of_strata = (of_strata / sharing[:, None])[stratum]
    values = sum_by(of_events, place[: len(of_events)], len(owners))
    return owners, values.index_add_(0, place[len(of_events) :], of_strata)


class ScoreSheet:
    """Add up the events' scores under a few sets of effects, batch by batch and factor by factor.

    Attributes:
        rivals: for each set of effects, the pieces that `count_rivals` has returned, in order.
        joint: the next event's factors, if it has two and is ranked by both together.
    """

    def __init__(self, plans: Sequence[Plan], draws: int) -> None:
        self._history, outcomes = plans[0].history, plans[0].history.outcomes
        own = [plan for plan in plans if not plan.network.factor.of_endings]
        rates = NextEvent([plan.network for plan in own], [plan.history for plan in own])
        self._last = own[-1].network.factor
        self.joint = rates if len(own) > 1 and not self._last.large else None
        self._by_receiver = "receiver" in own[-1].network.factor.risk_set.roles
        self._value = torch.zeros(len(outcomes) + plans[0].sequences, draws, dtype=torch.float64)
        self._probability = torch.zeros_like(self._value)
        self.rivals = [[self._value.new_zeros(0, 2)] for _ in range(draws)]

    def ranks_by(self, factor: Factor) -> bool:
        """Tell whether this factor's rates are those by which the events are ranked."""
        return self.joint is None and factor is self._last

    def add(self, factor: Factor, strata: Strata, batch: Batch, log_rate: Tensor) -> None:
        """Add a batch's log probabilities to its events' scores."""
        share = shared_out(factor, strata, batch, log_rate, len(self._history.outcomes))
        self._value.index_add_(0, *share)
        if not factor.timed:
            self._probability.index_add_(0, *share)
        elif not factor.of_endings:
            # An event that starts as its pair's last one ends is not at risk, and can exceed 1.
            own = log_rate[batch.event_row] - batch.log_total(log_rate)[batch.event_stratum]
            self._probability.index_add_(0, batch.event, own.clamp(max=0))

    def results(self, ranks_only: bool = False) -> list[EventScores]:
        """Return the scores under each set of effects. All but the ranks may be left as NaN."""
        outcomes, found = self._history.outcomes, []
        in_sets, events = self._history.data.sets and self._by_receiver, len(outcomes)
        sizes = torch.bincount(outcomes.owner) if in_sets else None
        totals = torch.stack([self._value, self._probability]) * (torch.nan if ranks_only else 1)
        for (value, probability), rivals in zip(totals.unbind(2), self.rivals, strict=True):
            higher, tied = torch.cat(rivals).T
            own = value[:events], probability[:events], higher, tied.clamp(min=1)
            tail = 0 - value[events:]
            found.append(EventScores(outcomes.sequence, outcomes.position, *own, tail, sizes))
        return found


class Scorer:
    """Score data on the whole risk set, a block at a time, on the host.

    With `keep` the blocks stay in memory, for data that are scored again and again.
    """

    def __init__(
        self,
        networks: Sequence[IntensityNetwork],
        data: EventData,
        max_memory_gb: float = 8.0,
        keep: bool = False,
    ) -> None:
        self.networks, self.data = networks, data
        self.plans = [Plan(x, data, DesignOptions(max_memory_gb=max_memory_gb)) for x in networks]
        self._kept: dict[Plan, list[Block]] | None = {} if keep else None

    def scores(self, beta: Tensor, ranks_only: bool = False) -> EventScores:
        """Score under one set of effects, (sequences, terms). With `ranks_only` the rest is NaN."""
        return self.scores_of_each(beta[None], ranks_only)[0]

    @torch.no_grad()
    def scores_of_each(self, betas: Tensor, ranks_only: bool = False) -> list[EventScores]:
        """Score under a few sets of effects, (sets, sequences, terms), in one pass."""
        with on_host():
            sheet = ScoreSheet(self.plans, len(betas))
            effects = split_effects(self.networks, betas.cpu())
            for plan, beta in zip(self.plans, effects, strict=True):
                factor = plan.network.factor
                if ranks_only and not sheet.ranks_by(factor):
                    continue
                for strata, batch, runs, log_rate in self._rates(plan, beta, ranks_only):
                    if not ranks_only:
                        sheet.add(factor, strata, batch, log_rate)
                    for rivals, rate in zip(sheet.rivals, log_rate.T, strict=True):
                        if sheet.ranks_by(factor):
                            own, others = rate[batch.event_row], rate[runs[0]]
                            rivals.append(
                                count_rivals(own, batch.event_stratum, others, *runs[1:], None)
                            )
            if sheet.joint:
                sequence = self.plans[0].history.outcomes.sequence
                for draw, rivals in enumerate(sheet.rivals):
                    of_events = [some[draw, sequence] for some in effects[:2]]
                    rivals.append(rivals_among_pairs(sheet.joint, of_events))
            return sheet.results(ranks_only)

    def _rates(self, plan: Plan, beta: Tensor, ranks_only: bool) -> Iterator[Rated]:
        """Yield the plan's strata in parts, with their log rates."""
        network = plan.network
        if is_surveyed(plan) or (network.lists_quickest and self._kept is None):
            yield from listed_rates(plan, beta)
            return
        for strata, block in zip(plan.parts, self._blocks(plan), strict=True):
            runs = block.run_row, block.run_first, block.run_stop
            log_rate = log_rates(network.columns(block.patterns), beta)
            yield Rated(strata, block if ranks_only else self._quickest(block), runs, log_rate)

    def _blocks(self, plan: Plan) -> Plan | list[Block]:
        if self._kept is not None and plan not in self._kept:
            self._kept[plan] = list(plan)
        return plan if self._kept is None else self._kept[plan]

    def _quickest(self, block: Block) -> Batch:
        short = int((block.run_stop - block.run_first).sum()) <= SHORT_RUN * len(block.run_row)
        return block.listing() if short and self._kept is None else block

    def cost(self) -> int:
        """Return roughly how many (event, pair) cells a pass evaluates."""
        own = [plan for plan in self.plans if not plan.network.factor.of_endings]
        if own[0].network.factor.large:
            return sum(int(listed_sizes(plan).sum()) for plan in own)
        joint = sum(len(one) * pair_count(one) for one in self.data) if len(own) > 1 else 0
        return joint + sum(sum(plan.costs) for plan in own)

    def pointwise(self, draws: Tensor, each: Map = map) -> Iterator[Tensor]:
        """Yield each observation's log-likelihood under (draws, sequences, terms), in pieces.

        A piece is (observations, draws), and holds about NUMBERS_AT_ONCE at most. The events come
        first, in order. Under a clock, each window that goes on after its last event is one more
        observation, a censored wait, so that all of them sum to the log-likelihood.
        """
        effects, events = split_effects(self.networks, draws.cpu()), self.data.n_scored
        size, tail = max(1, NUMBERS_AT_ONCE // len(draws)), effects[0].new_zeros(draws.shape[1::-1])

        @torch.no_grad()
        def score(job: tuple[int, int, Strata, Block, list[Columns]]) -> tuple[int, Tensor, Tensor]:
            start, place, strata, block, columns = job
            factor, parts = self.networks[place].factor, effects[place]
            with on_host():
                found, width = [], max(16, RATES_AT_ONCE // max(1, block.rows))
                for some in (slice(at, at + width) for at in range(0, len(parts), width)):
                    log_rate = log_rates([one.of_draws(some) for one in columns], parts[some])
                    found.append(shared_out(factor, strata, block, log_rate, events))
            return start, found[0][0], torch.cat([values for _, values in found], 1)

        for start, found in groupby(each(score, self._jobs(size)), itemgetter(0)):
            piece = tail.new_zeros(min(size, events - start), len(draws))
            for _, owner, values in found:
                low, high, late = owner.numpy().searchsorted([start, start + len(piece), events])
                piece.index_add_(0, owner[low:high] - start, values[low:high])
                tail.index_add_(0, owner[late:] - events, values[late:])
            yield from [piece] * bool(len(piece))
        if self.networks[0].factor.timed and (waiting := self._waiting()):
            yield from tail[waiting].split(size)

    def _jobs(self, size: int) -> Iterator[tuple[int, int, Strata, Block, list[Columns]]]:
        """Yield the blocks that bear on each `size` events, with the first of those events."""
        starts = range(0, self.data.n_scored + 1, size)
        for start in tracked(starts, "log-likelihoods", len(starts)):
            for place, plan in enumerate(self.plans):
                every = plan.source.strata
                stop = every.first + every.count.clamp(min=1)
                own = (every.first < start + size) & (stop > start)
                with on_host():
                    parts = plan.cut(every[own])[0]
                for strata in parts:
                    with on_host(), torch.no_grad():
                        block = plan.source.block(strata, 0)
                        columns = plan.network.columns(block.patterns)
                    yield start, place, strata, block, columns

    def _waiting(self) -> list[int]:
        """Return the sequences with a wait after their last event, or unscored events' ends."""
        data, spans = self.data, self.plans[0].history.timeline.spans
        last = [one.time[data.scored(one)].max(initial=one.start) for one in data]
        unscored = set() if spans is None else set(spans.sequence[spans.outcome < 0].tolist())
        return [k for k, one in enumerate(data) if one.end > last[k] or k in unscored]
