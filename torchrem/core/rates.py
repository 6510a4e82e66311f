"""Define what `Observation.sample` is given in a simulation, and what it returns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.errors import ModelError
from torchrem.tensors import log_sum_by, offsets


class Turn(NamedTuple):
    """Say where each stratum stands. Every field is (strata,).

    Attributes:
        now: the present time. Without a clock, it is the time of the event to be drawn.
        until: the time up to which the rates hold, if nothing happens before.
        size: how many receivers the event is to have, if events go to sets.
    """

    now: Tensor
    until: Tensor
    size: Tensor | None = None


class Sample(NamedTuple):
    """Say what has been drawn.

    Attributes:
        time: (strata,) how far the simulation has come. Any events happen at this time.
        stratum, row: (events,) in order of stratum. An event to a set has one for each receiver.
    """

    time: Tensor
    stratum: Tensor
    row: Tensor


class Rates:
    """Hold the candidates at risk in some strata, in order of stratum, with their log rates.

    Attributes:
        stratum, log_rate: (rows,).
        log_total: (strata,) log Σ_risk λ.
    """

    def __init__(
        self, stratum: Tensor, candidates: Candidates, log_rate: Tensor, strata: int
    ) -> None:
        self.stratum, self.candidates, self.log_rate = stratum, candidates, log_rate
        self.log_total = log_sum_by(log_rate[:, None], stratum, strata)[:, 0]

    def pick(self, strata: Tensor, generator: torch.Generator) -> Tensor:
        """Draw a row in each of these strata, in proportion to the rates."""
        share = (self.log_rate - self.log_total[self.stratum]).exp().nan_to_num(0.0)
        running = offsets(share)
        low, high = running[torch.searchsorted(self.stratum, torch.stack([strata, strata + 1]))]
        if not bool((high > low).all()):
            raise no_receiver()
        uniform = torch.rand(len(strata), generator=generator, dtype=torch.float64)
        point = torch.minimum(low + uniform * (high - low), high.nextafter(low))
        return torch.searchsorted(running, point, right=True) - 1


def no_receiver() -> ModelError:
    """Make the error for a sender whose event has nowhere to go."""
    return ModelError("A sender was drawn who has no receiver present, or none with a finite rate.")
