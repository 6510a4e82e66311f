"""Run Metropolis with parallel tempering. Temperatures and chains form one batch, coldest first.

A hot chain's density is the posterior to the power 1/t. A power depends on the coordinates, and
these are μ, log σ and the standard scores (β_k − μ) / σ. The prior of the scores then stays normal,
so the tempered prior is proper at every t. In β itself it would not be once t ≥ 1 + 2 shape / K.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.errors import ModelError, positive_number, whole_number
from torchrem.inference.density import Plain
from torchrem.inference.geometry.newton import Values
from torchrem.inference.geometry.whitening import Frame, Whitening, frame, laplace, whitened
from torchrem.inference.moves.adaptation import tuned_step
from torchrem.inference.moves.conjugate import Conjugate
from torchrem.inference.run import Estimate, Run, Target
from torchrem.inference.runtime.loop import Draw, Randomness, sample, select

ACCEPTANCE = 0.3
SPACING = 1.5  # neighbouring temperatures' log ratio, times √(number of parameters)


class Replicas(NamedTuple):
    """Hold the values of all n chains, of every temperature.

    `theta` is (n, size), `varying` (n, sequences, varying) and `log_likelihood` (n, sequences).
    """

    theta: Tensor
    varying: Tensor
    log_likelihood: Tensor


class TemperingState(NamedTuple):
    """Hold the replicas and their step sizes.

    `steps` is (2, temperatures, sequences + 1): for each kind of proposal, each β_k and then θ.
    """

    replicas: Replicas
    whitening: Whitening
    steps: Tensor


def propose(
    position: Tensor, step: Tensor, temperature: Tensor, noise: Tensor, walk: bool
) -> tuple[Tensor, Tensor]:
    """Return a proposal (..., d) for a density near Normal(0, t), and its log Hastings ratio.

    It is a random walk, which is safe in the tails, or else an autoregression that keeps that
    normal invariant, and whose steps need not shrink as d grows.
    """
    change = (step * temperature.sqrt())[..., None] * noise
    if walk:
        return position + change, torch.zeros_like(position[..., 0])
    new = (1 - step**2).sqrt()[..., None] * position + change
    return new, (new.square() - position.square()).sum(-1) / (2 * temperature)


class Tempering:
    """Run the sampler. A sweep moves each β_k and θ twice, and offers swaps to all neighbours."""

    def __init__(
        self, target: Target, run: Run, temperatures: int | Sequence[float], sweeps: int
    ) -> None:
        self.target, self.run, self.sweeps = target, run, sweeps
        self.h, self.coordinates = target.hierarchy, target.coordinates
        if self.h.student:
            raise ModelError(
                "method=tempering cannot take family='student_t': a power of a Student-t density "
                "is improper when nu is small. Use mcmc for this prior."
            )
        self.conjugate = Conjugate(target)
        self.sequences = target.design.shape[0]
        if isinstance(temperatures, int):
            size = self.coordinates.size + self.sequences * len(self.h.varying)
            ratio = min(2.0, math.exp(SPACING / math.sqrt(size)))
            temperatures = [ratio**j for j in range(temperatures)]
        self.ladder = list(temperatures)
        self.temperature = self.h.numbers(self.ladder).repeat_interleave(run.chains)

    def init(self, random: Randomness) -> TemperingState:
        whitening = laplace(self.target)
        _, at, effects = Plain(self.target).start(whitening, len(self.temperature), random)
        varying = self.h.take_varying(effects.beta)
        sizes = self.h.numbers([varying.shape[2]] * varying.shape[1] + [self.coordinates.size])
        walk = (2.4 / sizes.clamp(min=1).sqrt()).expand(len(self.ladder), -1)
        replicas = Replicas(at.theta, varying, effects.log_likelihood)
        return TemperingState(replicas, whitening, torch.stack([torch.full_like(walk, 0.8), walk]))

    def log_density(self, replicas: Replicas) -> tuple[Tensor, Tensor]:
        """Return the log posterior (n,) of θ and the standard scores, and log |d(θ, β) / d those|.

        The log density of (θ, β) at temperature t is the first over t, minus the second.
        """
        theta, population = replicas.theta, self.coordinates.population(replicas.theta)
        jacobian = self.sequences * population.log_scale.sum((1, 2))
        if self.h.n_groups:
            jacobian = jacobian + self.h.of_groups(self.coordinates.split(theta)["tau"]).sum((1, 2))
        prior = self.coordinates.effects_density(population, replicas.varying, theta)[0]
        total = (replicas.log_likelihood + prior).sum(1)
        return total + self.coordinates.density(theta)[0] + jacobian, jacobian

    def step(
        self, state: TemperingState, iteration: int, random: Randomness
    ) -> tuple[TemperingState, Draw]:
        replicas, whitening, steps = state
        step = steps.repeat_interleave(self.run.chains, 1)
        accepted, swapped = torch.zeros_like(step), step.new_zeros(len(self.ladder) - 1)
        for _ in range(self.sweeps):
            x = whitened(whitening, replicas.theta)
            at = frame(whitening, self.coordinates, x)
            for kind in (0, 1):
                if len(self.h.varying):
                    own = step[kind, :, :-1]
                    replicas, keep = self._move_sequences(replicas, at, own, kind == 1, random)
                    accepted[kind, :, :-1] += keep
                if self.coordinates.size:
                    replicas, x, at, keep = self._move_population(
                        replicas, whitening, x, at, step[kind, :, -1], kind == 1, random
                    )
                    accepted[kind, :, -1] += keep
            if self.h.layout.scales:
                replicas = self._gibbs(replicas, random)
            replicas, rates = self._swap(replicas, random)
            swapped += rates / self.sweeps
        accepted = accepted.unflatten(1, (len(self.ladder), -1)).mean(2) / self.sweeps
        if iteration < self.run.warmup:
            steps = tuned_step(steps, accepted, ACCEPTANCE, iteration)
            steps = torch.stack([steps[0].clamp(max=1), steps[1]])
        return TemperingState(replicas, whitening, steps), self._draw(
            replicas, accepted[:, 0], swapped
        )

    def _draw(self, replicas: Replicas, accepted: Tensor, swapped: Tensor) -> Draw:
        theta, varying, value = (part[: self.run.chains] for part in replicas)
        beta = self.h.effects(varying, self.coordinates.population(theta).location)
        health = {f"swap_rate_{j + 1}_{j + 2}": rate for j, rate in enumerate(swapped)}
        if len(self.h.varying):
            health["sequence_acceptance"] = accepted[:, :-1].mean()
        if self.coordinates.size:
            health["population_acceptance"] = accepted[:, -1].mean()
        return Draw.of(theta, beta, value.sum(1), health)

    def _likelihood(self, at: Frame, varying: Tensor) -> Tensor:
        return self.target.fast.value(self.h.effects(varying, at.population.location))

    def _move_sequences(
        self, replicas: Replicas, at: Frame, step: Tensor, walk: bool, random: Randomness
    ) -> tuple[Replicas, Tensor]:
        theta, old, before = replicas
        t = self.temperature[:, None]
        z, hastings = propose(at.z(old), step, t, random.normal(old.shape), walk)
        new = at.varying(z)
        after = self._likelihood(at, new)
        priors = [self.coordinates.effects_density(at.population, v, theta)[0] for v in (old, new)]
        ratio = (after + priors[1] - before - priors[0]) / t + hastings
        keep = random.uniform(ratio.shape).log() < ratio
        return Replicas(theta, select(keep, new, old), select(keep, after, before)), keep

    def _move_population(
        self,
        replicas: Replicas,
        whitening: Whitening,
        x: Tensor,
        at: Frame,
        step: Tensor,
        walk: bool,
        random: Randomness,
    ) -> tuple[Replicas, Tensor, Frame, Tensor]:
        """Move θ and carry each β_k along, which Gibbs steps cannot do where data are few."""
        t = self.temperature
        new_x, hastings = propose(x, step, t, random.normal(x.shape, shared=True), walk)
        there = frame(whitening, self.coordinates, new_x)
        varying = there.varying(at.z(replicas.varying))
        proposal = Replicas(there.theta, varying, self._likelihood(there, varying))
        (before, old), (after, new) = self.log_density(replicas), self.log_density(proposal)
        stretch = there.place.log_jacobian - at.place.log_jacobian
        volume = (there.log_det - at.log_det).sum(1) + stretch + old - new
        keep = random.uniform(t.shape, shared=True).log() < (after - before) / t + volume + hastings
        moved = select(keep, proposal, replicas), select(keep, new_x, x), select(keep, there, at)
        return *moved, keep

    def _gibbs(self, replicas: Replicas, random: Randomness) -> Replicas:
        conjugate, t = self.conjugate, self.temperature
        values = self.coordinates.values(replicas.theta)
        if not bool(conjugate.priors["sigma"].half_normal.all()):
            values = conjugate.draw_sds(values, replicas.varying, t, random)
        if bool(conjugate.priors["sigma"].half_normal.any()):
            values = values | self._walk_sds(values, replicas.varying, random)
        values = conjugate.draw_coefficients(values, replicas.varying, t, random)
        return replicas._replace(theta=self.coordinates.theta(values, (len(t),)))

    def _walk_sds(self, values: Values, varying: Tensor, random: Randomness) -> Values:
        """Take a Metropolis step for each log σ and log τ, which works under any prior."""
        out, t = {}, self.temperature[:, None]
        for name, squares in self.conjugate.squares(values, varying).items():
            count, old = self.conjugate.counts[name], values[name].log()
            new = old + random.normal(old.shape, shared=True) * 2.4 / (2 * count).sqrt()
            both = torch.stack([old, new])
            prior = self.coordinates.sd_density(name, both)[0]
            before, after = (prior - squares * (-2 * both).exp() / 2) / t - count * both
            keep = random.uniform(old.shape, shared=True).log() < after - before
            out[name] = new.where(keep, old).exp()
        return out

    def _swap(self, replicas: Replicas, random: Randomness) -> tuple[Replicas, Tensor]:
        """Offer neighbours a swap, from the hottest down. Return the shares accepted too."""
        value = self.log_density(replicas)[0]
        order = torch.arange(len(value), device=value.device).view(len(self.ladder), -1)
        bars = random.uniform((len(order) - 1, self.run.chains), shared=True).log()
        swapped = torch.zeros_like(bars)
        for j in reversed(range(len(bars))):
            colder, hotter = value[order[j : j + 2]]
            keep = bars[j] < (hotter - colder) * (1 / self.ladder[j] - 1 / self.ladder[j + 1])
            order[j : j + 2] = torch.where(keep, order[j : j + 2].flip(0), order[j : j + 2])
            swapped[j] = keep
        return Replicas(*(part[order.flatten()] for part in replicas)), swapped.mean(1)


def check_temperatures(name: str, temperatures: int | Sequence[float]) -> None:
    """Refuse anything but a count, or a list that rises from 1."""
    if isinstance(temperatures, str) or not isinstance(temperatures, Sequence):
        whole_number(name, temperatures)
        return
    ladder = [positive_number("Each temperature", t) for t in temperatures]
    if ladder[:1] != [1] or any(a >= b for a, b in pairwise(ladder)):
        raise ModelError(f"{name} must start at 1 and rise, like [1, 1.5, 2], not {ladder}.")


def tempering(
    target: Target, run: Run, *, temperatures: int | Sequence[float] = 4, sweeps: int = 2
) -> Estimate:
    """Draw from the exact posterior by parallel tempering, which uses no gradient.

    Args:
        temperatures: a rising list from 1, or how many to space by the size of the model.
        sweeps: how many make one draw.
    """
    ladder = temperatures if isinstance(temperatures, int) else list(map(float, temperatures))
    sampler = Tempering(target, run, ladder, sweeps)
    return sample(sampler, target, run).noting(temperatures=sampler.ladder)
