"""Approximate the posterior by stochastic variational inference with Pyro.

The guide is a diagonal normal in whitened coordinates. The whitening turns it into one with the
full covariance within each sequence, whose mean and spread follow μ and σ.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor

from torchrem.design.tiles import Tiled
from torchrem.inference.compiled import Compiled
from torchrem.inference.density import Plain
from torchrem.inference.moves.ascent import Adam, normal_guide
from torchrem.inference.run import Estimate, Run, Target
from torchrem.inference.runtime.loop import Draw, Randomness, sample
from torchrem.inference.whitened import whitened_density
from torchrem.pyro_settings import validation
from torchrem.tensors import on_device

PARTICLES = 4
MANY_ENTRIES, LOOK_EVERY = 1 << 24, 20


class SviState(NamedTuple):
    """Hold the guide as Adam's point, (2, x and z end to end): its means and its log sds."""

    adam: Adam
    elbo: Tensor
    whitening: Any


class Svi:
    """Train the guide in place of a sampler's warm-up, and then draw from it.

    Attributes:
        plain: if the design is large, it gives the draws without their log-likelihoods. Those are
            taken for all together at the end, and before that only now and then, for the logs.
    """

    def __init__(self, target: Target, steps: int, learning_rate: float, chains: int) -> None:
        self.steps, self.learning_rate, self.chains = steps, learning_rate, chains
        self.target = target
        self.density, self._whitening = whitened_density(target)
        self._looked: Draw | None = None
        design = target.design
        tiled = all(isinstance(kernel, Tiled) for kernel in design.kernels)
        large = tiled and design.entries > MANY_ENTRIES and target.shard.size == 1
        self.plain = Plain(target) if large and type(self.density) in (Compiled, Plain) else None

    def init(self, random: Randomness) -> SviState:
        zeros = self.target.hierarchy.mu_mean.new_zeros(2, sum(self.density.sizes))
        return SviState(Adam.at(zeros), zeros.new_zeros(()), self._whitening)

    def _draw(self, guide: Tensor, count: int, random: Randomness) -> tuple[Tensor, Tensor]:
        """Draw positions, with their summed log density. Only z differs between processes."""
        x, z = self.density.sizes
        noise = torch.cat([random.normal((count, x), shared=True), random.normal((count, z))], 1)
        position, log_q = normal_guide(guide[0], guide[1], noise)
        own = log_q[:, x:].sum()
        return position, log_q.sum() + (self.target.shard.sum(own) - own).detach()

    def step(self, state: SviState, iteration: int, random: Randomness) -> tuple[SviState, Draw]:
        # Pyro makes some tensors without naming a device.
        with validation(False), on_device(random.device):
            if iteration < self.steps:
                state = self._train(state, iteration, random)
            position, _ = self._draw(state.adam.point, self.chains, random)
        if self.plain is None or self._looked is None or not iteration % LOOK_EVERY:
            draw = self._looked = self.density.draw(state.whitening, position)
        else:
            x, z = position.split(self.plain.sizes, 1)
            at = self.plain.frame(state.whitening, x)
            beta = self.plain.beta(at, z.view(len(z), *self.plain.shape))
            draw = self._looked._replace(theta=at.theta, beta=beta)
        return state, draw._replace(health={"elbo": state.elbo})

    @torch.enable_grad()
    def _train(self, state: SviState, iteration: int, random: Randomness) -> SviState:
        parameters = state.adam.point.clone().requires_grad_()

        def guide() -> None:
            position, log_q = self._draw(parameters, PARTICLES, random)
            pyro.sample("xz", dist.Delta(position, log_q, event_dim=2))

        def model() -> None:
            flat = dist.ImproperUniform(dist.constraints.real, (), (PARTICLES, parameters.shape[1]))
            position = pyro.sample("xz", flat)
            pyro.factor("posterior", self.density.log_prob(state.whitening, position).sum())

        value = -Trace_ELBO(max_plate_nesting=0).differentiable_loss(model, guide) / PARTICLES
        (gradient,) = torch.autograd.grad(value, parameters)
        rate = self.learning_rate * (1 + math.cos(math.pi * iteration / self.steps)) / 2
        # One draw far up an exponential wall must not dominate.
        adam = state.adam.ascend(gradient.nan_to_num(0.0).clamp(-30, 30), rate)
        elbo = state.elbo.lerp(value.detach(), 1 / min(iteration + 1, 10))
        return SviState(adam, elbo.where(value.isfinite(), state.elbo), state.whitening)


def svi(target: Target, run: Run, *, steps: int = 300, learning_rate: float = 0.05) -> Estimate:
    """Draw independently from an approximate posterior. `steps` of training replace warm-up."""
    sampler = Svi(target, steps, learning_rate, run.chains)
    estimate = sample(sampler, target, replace(run, warmup=steps), "training")
    stats = {"log_likelihood": estimate.stats["log_likelihood"]}
    if sampler.plain is not None:
        beta = estimate.parameters["beta"].to(target.design.device)
        beta = target.hierarchy.to_terms({"beta": beta}, inverse=True)["beta"]
        values = target.design.values_of_draws(beta.flatten(0, 1))
        stats["log_likelihood"] = values.view(beta.shape[:2]).cpu()
    info = {name: value for name, value in estimate.info.items() if name != "divergences"}
    return replace(estimate, stats=stats, info=info)
