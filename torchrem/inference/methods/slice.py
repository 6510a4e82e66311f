"""Draw from the exact posterior by slice steps, which use no gradient (method=slice).

Where every σ² has an inverse gamma prior, it is the collapsed sampler. A half-normal σ cannot be
integrated out, so then the steps go along the axes of the whitened coordinates (x, z).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrem.errors import ModelError
from torchrem.inference.compiled import fastest_density
from torchrem.inference.geometry.whitening import Whitening, laplace
from torchrem.inference.methods.collapsed import Collapsed
from torchrem.inference.moves.slicing import slice_sweep
from torchrem.inference.run import Estimate, Run, Target
from torchrem.inference.runtime.loop import Draw, Randomness, Sampler, sample


class SliceState(NamedTuple):
    """Hold the state of all chains: x (c, size) and z (c, sequences, varying)."""

    x: Tensor
    z: Tensor
    whitening: Whitening


class Whitened:
    """Take slice steps along each sequence's z given θ, and then along θ at fixed z."""

    def __init__(self, target: Target, run: Run) -> None:
        self.density, self.chains = fastest_density(target), run.chains

    def init(self, random: Randomness) -> SliceState:
        whitening = laplace(self.density.target)
        x, _, effects = self.density.start(whitening, self.chains, random)
        return SliceState(x, effects.z, whitening)

    @torch.inference_mode()
    def step(
        self, state: SliceState, iteration: int, random: Randomness
    ) -> tuple[SliceState, Draw]:
        density, (x, z, whitening) = self.density, state
        at = density.frame(whitening, x)

        def of_sequences(move: Tensor) -> Tensor:
            return density.effects(whitening, at, z + move).log_density

        def of_population(move: Tensor) -> Tensor:
            there = density.frame(whitening, x + move)
            prior = density.target.coordinates.density(there.theta)[0] + there.place.log_jacobian
            return prior + density.effects(whitening, there, z).log_density.sum(-1)

        move, evaluations = slice_sweep(of_sequences, z.shape, random)
        z = z + move
        move, more = slice_sweep(of_population, x.shape, random)
        x = x + move
        at = density.frame(whitening, x)
        effects = density.effects(whitening, at, z)
        value = effects.log_likelihood.sum(-1)
        health = {"evaluations": x.new_full((), evaluations + more)}
        return SliceState(x, z, whitening), Draw.of(at.theta, effects.beta, value, health)


def slice_sampler(target: Target, run: Run) -> Estimate:
    """Draw from the exact posterior with whichever slice sampler suits the prior."""
    h = target.hierarchy
    if h.student:
        raise ModelError(
            "method=slice needs family='normal' in the prior. Use mcmc for this prior."
        )
    conjugate = not bool(h.sd_prior("sigma").half_normal.any())
    sampler: Sampler[Any] = Collapsed(target, run) if conjugate else Whitened(target, run)
    return sample(sampler, target, run)
