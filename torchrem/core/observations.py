"""Define what is seen, given the log rates: how probable it is, and how to draw it."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchrem.core.batch import Batch
from torchrem.core.rates import Rates, Sample, Turn
from torchrem.core.subsets import draw_subset
from torchrem.data.events import EventData
from torchrem.tensors import log_sum_by, sum_by, true_indices


class LogProb(NamedTuple):
    """Split a log probability into (events, draws) and (strata, draws), which add up to it."""

    events: Tensor
    strata: Tensor


class Observation:
    """Define `log_prob` and `sample`. Fitting, scoring and simulation follow from these two.

    Attributes:
        timed: whether the rates count as they are, and not just against one another.
    """

    timed: ClassVar[bool]

    def log_prob(self, log_rate: Tensor, batch: Batch) -> LogProb:
        """Return the log probability of a batch's events, from log rates (rows, draws)."""
        raise NotImplementedError

    def sample(self, rates: Rates, turn: Turn, generator: torch.Generator) -> Sample:
        """Draw what happens next in each stratum."""
        raise NotImplementedError

    def check(self, data: EventData) -> None:
        """Raise a `TorchremError` for data that this observation cannot describe."""

    def log_likelihood(self, log_rate: Tensor, batch: Batch, sequences: int) -> Tensor:
        """Sum `log_prob` within each sequence: (rows, draws) -> (draws, sequences) in float64."""
        events, strata = self.log_prob(log_rate, batch)
        strata = strata.double().index_add(0, batch.event_stratum, events.double())
        return sum_by(strata, batch.sequence, sequences).T

    @torch.inference_mode(False)
    @torch.enable_grad()
    def derivatives(
        self, log_rate: Tensor, batch: Batch, direction: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the gradient of `log_prob` in the log rates, and its Hessian times `direction`.

        All are (rows, draws). Without a direction, the second result is empty.
        """
        log_rate = log_rate.clone().requires_grad_()
        events, strata = self.log_prob(log_rate, batch)
        value, twice = events.sum() + strata.sum(), direction is not None
        (gradient,) = torch.autograd.grad(value, log_rate, create_graph=twice)
        curved = torch.autograd.grad(gradient, log_rate, direction)[0] if twice else gradient[:0]
        return gradient.detach(), curved


class Poisson(Observation):
    """Model events in continuous time: Σ_events log λ − length × Σ_risk λ."""

    timed = True

    def log_prob(self, log_rate: Tensor, batch: Batch) -> LogProb:
        # The product is taken in logs, so that a step of no length costs nothing at any rate.
        expected = (batch.exposure.log()[:, None] + batch.log_total(log_rate)).exp()
        return LogProb(events=log_rate[batch.event_row], strata=-expected)

    def sample(self, rates: Rates, turn: Turn, generator: torch.Generator) -> Sample:
        wait = torch.empty_like(turn.now).exponential_(generator=generator)
        time = turn.now + wait * (-rates.log_total).exp()
        # Far from time 0 a short wait can round to nothing, which would make a tie.
        time = time.maximum(turn.now.nextafter(turn.until))
        stratum = true_indices(time < turn.until)
        return Sample(time.minimum(turn.until), stratum, rates.pick(stratum, generator))


class Categorical(Observation):
    """Model the order alone: Σ_events (log λ − log Σ_risk λ). Tied events share one risk set."""

    timed = False

    def log_prob(self, log_rate: Tensor, batch: Batch) -> LogProb:
        normaliser = batch.counts[:, None] * batch.log_total(log_rate)
        return LogProb(events=log_rate[batch.event_row], strata=-normaliser)

    def sample(self, rates: Rates, turn: Turn, generator: torch.Generator) -> Sample:
        stratum = torch.arange(len(turn.now))
        return Sample(turn.now, stratum, rates.pick(stratum, generator))


class Subset(Categorical):
    """Model one event to a set S: Π_S λ over the sum of that product for all sets of its size.

    Where types compete, the sum runs over the sets of each type. For one receiver this is
    `Categorical`. The model is that of Perry and Wolfe (2013).
    """

    def log_prob(self, log_rate: Tensor, batch: Batch) -> LogProb:
        normaliser = batch.log_total(log_rate)
        if (sums := batch.subsets) is not None:
            several = log_sum_by(sums.log_total(log_rate), sums.stratum, len(normaliser))
            normaliser = several.where(batch.counts[:, None] > 1, normaliser)
        return LogProb(events=log_rate[batch.event_row], strata=-normaliser)

    def sample(self, rates: Rates, turn: Turn, generator: torch.Generator) -> Sample:
        single = super().sample(rates, turn, generator)
        if turn.size is None:
            return single
        rows, kind = list(single.row.split(1)), rates.candidates.kind
        for stratum in true_indices(turn.size > 1).tolist():
            own = true_indices((rates.stratum == stratum) & (rates.log_rate > -torch.inf))
            choices = rates.log_rate[own], None if kind is None else kind[own]
            rows[stratum] = own[draw_subset(*choices, int(turn.size[stratum]), generator)]
        row = torch.cat(rows)
        return Sample(turn.now, rates.stratum[row], row)
