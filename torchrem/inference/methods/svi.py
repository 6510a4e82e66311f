"""Stochastic variational inference with Pyro.

The guide is a diagonal normal in whitened coordinates. The whitening turns it into one with the
full covariance within each sequence, whose mean and spread follow μ and σ.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from torch import Tensor

from torchrem.inference.geometry.whitening import Whitening, laplace
from torchrem.inference.joint import effects_at, sites
from torchrem.inference.run import Estimate, Run, Target
from torchrem.inference.runtime.loop import Draw, Randomness, sample
from torchrem.tensors import on_device

PARTICLES = 4


class State(NamedTuple):
    """`guide` is (2, size + sequences × varying): means and log sds. Then Adam's two averages."""

    guide: Tensor
    momentum: Tensor
    square: Tensor
    elbo: Tensor
    whitening: Whitening


class Svi:
    """A sampler whose warm-up trains the guide, and whose draws come from it."""

    def __init__(self, target: Target, steps: int, learning_rate: float, chains: int) -> None:
        self.target, self.steps, self.learning_rate, self.chains = (
            target,
            steps,
            learning_rate,
            chains,
        )
        self.size = target.coordinates.size
        self.shape = (target.design.shape[0], len(target.hierarchy.varying))

    def init(self, random: Randomness) -> State:
        zeros = self.target.hierarchy.mu_mean.new_zeros(2, self.size + math.prod(self.shape))
        return State(zeros, zeros, zeros, zeros.new_zeros(()), laplace(self.target))

    def _draw(self, guide: Tensor, count: int, random: Randomness) -> tuple[Tensor, Tensor]:
        shared = random.normal((count, self.size), shared=True)
        noise = torch.cat([shared, random.normal((count, math.prod(self.shape)))], 1)
        x, z = (guide[0] + guide[1].exp() * noise).split([self.size, math.prod(self.shape)], 1)
        return x, z.view(count, *self.shape)

    def _guide(self, guide: Tensor, whitening: Whitening, random: Randomness) -> None:
        x, z = self._draw(guide, PARTICLES, random)
        values, by_population, by_effects = sites(self.target, whitening, x, z)
        # With the guide's own parameters held, the gradient's noise vanishes as the guide fits.
        fixed = dist.Normal(guide[0].detach(), guide[1].detach().exp())
        log_q = fixed.log_prob(torch.cat([x, z.flatten(1)], 1))
        population = (log_q[:, : self.size].sum(1) - by_population) / self.target.shard.size
        with pyro.plate("particles", PARTICLES, device=str(x.device)):
            for name, value in values.items():
                pyro.sample(name, dist.Delta(value, event_dim=value.ndim - 1))
            pyro.factor(
                "q", population + log_q[:, self.size :].sum(1) - by_effects, has_rsample=True
            )

    def _model(self) -> None:
        # Every process holds the population's prior, so each counts its share of it.
        with (
            pyro.plate("particles", PARTICLES, device=str(self.target.design.device)),
            _Share(self.target.shard.size),
        ):
            self.target.hierarchy.model(self.target.fast)

    def step(self, state: State, iteration: int, random: Randomness) -> tuple[State, Draw]:
        if iteration < self.steps:
            state = self._train(state, iteration, random)
        count = self.chains if iteration >= self.steps else 1
        found = effects_at(self.target, state.whitening, *self._draw(state.guide, count, random))
        return state, Draw(
            *found, torch.zeros_like(found[2], dtype=torch.bool), {"elbo": state.elbo}
        )

    def _train(self, state: State, iteration: int, random: Randomness) -> State:
        # pyro.factor moves its argument to the default device.
        with torch.enable_grad(), pyro.validation_enabled(False), on_device(random.device):
            guide = state.guide.clone().requires_grad_()
            run_guide = partial(self._guide, guide, state.whitening, random)
            loss = (
                Trace_ELBO(max_plate_nesting=1).differentiable_loss(self._model, run_guide)
                / PARTICLES
            )
            (gradient,) = torch.autograd.grad(loss, guide)
        total = self.target.shard.sum(
            torch.cat([loss.detach()[None], gradient[:, : self.size].flatten()])
        )
        gradient[:, : self.size] = total[1:].view(2, -1)
        # Adam, on gradients that one draw far up an exponential wall cannot dominate.
        gradient = gradient.nan_to_num(0.0).clamp(-30, 30)
        momentum, square = state.momentum.lerp(gradient, 0.1), state.square.lerp(gradient**2, 0.01)
        change = (
            momentum
            / (1 - 0.9 ** (iteration + 1))
            / ((square / (1 - 0.99 ** (iteration + 1))).sqrt() + 1e-8)
        )
        rate = self.learning_rate * (1 + math.cos(math.pi * iteration / self.steps)) / 2
        elbo = state.elbo.lerp(-total[0], 1 / min(iteration + 1, 10)).where(
            total[0].isfinite(), state.elbo
        )
        return State(state.guide - rate * change, momentum, square, elbo, state.whitening)


class _Share(poutine.messenger.Messenger):
    def __init__(self, processes: int) -> None:
        super().__init__()
        self.processes = processes

    def _pyro_sample(self, msg: poutine.runtime.Message) -> None:
        if msg["name"] not in ("beta", "events"):
            msg["scale"] = msg["scale"] / self.processes


def svi(target: Target, run: Run, *, steps: int = 300, learning_rate: float = 0.05) -> Estimate:
    """Approximate, independent draws. `steps` of training take the place of warm-up."""
    estimate = sample(
        Svi(target, steps, learning_rate, run.chains),
        target,
        replace(run, warmup=steps),
        "training",
    )
    stats = {"log_likelihood": estimate.stats["log_likelihood"]}
    return replace(
        estimate, stats=stats, info={k: v for k, v in estimate.info.items() if k != "divergences"}
    )
