"""Climb an ELBO by stochastic gradients, for `svi` and for the training of learned statistics."""

from typing import Any, NamedTuple

import torch
from pyro.distributions import Normal
from torch import Tensor
from torch.optim.adam import adam


class Adam(NamedTuple):
    """Hold the state of torch's Adam as a value, for checkpoints. `steps` is on the host."""

    point: Tensor
    momentum: Tensor
    square: Tensor
    steps: Tensor

    @classmethod
    def at(cls, point: Tensor) -> "Adam":
        """Return the state at `point`, before the first step."""
        zeros = torch.zeros_like(point)
        return cls(point, zeros, zeros, zeros.new_zeros((), device="cpu"))

    def ascend(self, gradient: Tensor, rate: float) -> "Adam":
        """Return the state after one step up the gradient."""
        new = Adam(*(part.clone() for part in self))
        state: Any = [new.point], [gradient], [new.momentum], [new.square], [], [new.steps]
        settings: Any = {"beta1": 0.9, "beta2": 0.99, "lr": rate, "weight_decay": 0, "eps": 1e-8}
        adam(*state, amsgrad=False, maximize=True, **settings)
        return new


def normal_guide(mean: Tensor, log_sd: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return a draw and each entry's log density, whose gradient passes through the draw alone.

    The ELBO's gradient then loses its noise as the guide fits (Roeder, Wu and Duvenaud 2017).
    Pyro's AutoNormal lacks that; docs/architecture.md has what it is worth.
    """
    draw = mean + log_sd.exp() * noise
    return draw, Normal(mean.detach(), log_sd.detach().exp()).log_prob(draw)
