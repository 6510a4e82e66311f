"""Run `mcmc` where effects are looked up: one Hamiltonian move of all the parameters together.

The effects, their sds and the terms of the history trade off with one another, so moving one at a
time would be slow. The move rotates exactly and kicks only for what is not Gaussian, so its step
depends on how far the posterior is from normal, and shrinks slowly with the number of effects.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.geometry.whitening import gaussians
from torchrem.inference.heterogeneity.density import JointDensity, JointValues, JointWhitening
from torchrem.inference.heterogeneity.expansion import Anchor, Expansion
from torchrem.inference.moves.adaptation import tuned_step
from torchrem.inference.moves.rotation import (
    DIVERGENCE,
    Point,
    chance_of_acceptance,
    jitter,
    metropolis,
    trajectory,
)
from torchrem.inference.run import Run, Target
from torchrem.inference.runtime.loop import Draw, Randomness, select

# A sd's posterior is wider than its conditional given z, so a trajectory is over a quarter turn.
ACCEPTANCE, LENGTH, MOST_STEPS = 0.8, 2.4, 64
# Where a sd takes more iterations than this to forget its value, trajectories are made longer.
MEMORY, LONGEST = 4.0, 2.5 * LENGTH


class Sums(NamedTuple):
    """Hold sums over a window of warm-up. `top` is the population's part of the position.

    `z` is the effects' part plus its gradient. That has the same mean, and next to no noise.
    `squares` and `jumps` are the squares of the sds, and of their changes.
    """

    draws: Tensor
    top: Tensor
    beta: Tensor
    gradient: Tensor
    sd: Tensor
    z: Tensor
    squares: Tensor
    jumps: Tensor

    @classmethod
    def of(cls, point: Point, values: JointValues, before: JointValues, size: int) -> "Sums":
        """Sum over the chains. The population has `size` coordinates."""
        z = (point.position + point.gradient)[:, -values.variables.shape[1] :]
        sd = values.log_sd.exp()
        jumps = (sd - before.log_sd.exp()) ** 2
        each = point.position[:, :size], values.beta, values.gradient, sd, z, sd**2, jumps
        return cls(z.new_tensor(len(z)), *(value.sum(0) for value in each))

    def suitable_length(self) -> Tensor:
        """Return the trajectories' mean length at which the slowest sd would have MEMORY."""
        variance = self.squares / self.draws - (self.sd / self.draws) ** 2
        memory = (4 * variance * self.draws / self.jumps - 1).nan_to_num(0.0).max()
        return (LENGTH * (memory.clamp(min=0) / MEMORY).sqrt()).clamp(LENGTH, LONGEST)


class JointState(NamedTuple):
    """Hold the state of all chains, with the largest `step` that is accepted often enough."""

    point: Point
    values: JointValues
    whitening: JointWhitening
    step: Tensor
    length: Tensor
    sums: Sums


class JointSampler:
    """Make the move. Warm-up tunes its step throughout, whitens anew twice, and sets its length."""

    def __init__(self, target: Target, run: Run) -> None:
        self.run, self.density = run, JointDensity(target)
        self.refits = {run.warmup // 4, run.warmup * 5 // 8} if run.warmup >= 40 else set()

    def init(self, random: Randomness) -> JointState:
        whitening = self.density.measured(self.density.first_whitening())
        position = random.normal((self.run.chains, sum(self.density.sizes)))
        for _ in range(10):  # Far up an exponential wall no step is small enough.
            state = self._state(whitening, position, position.new_tensor(0.25))
            far = ~(state.point.gradient.abs().amax(1) < 100)
            if not bool(far.any()):
                break
            position = position.where(~far[:, None], position / 2)
        return state

    def _state(self, whitening: JointWhitening, position: Tensor, step: Tensor) -> JointState:
        point, values = self.density.evaluate(whitening, position)
        sums = Sums.of(point, values, values, self.density.sizes[0])
        none = Sums(*map(torch.zeros_like, sums))
        return JointState(point, values, whitening, step, step.new_tensor(LENGTH), none)

    @torch.inference_mode()
    def step(
        self, state: JointState, iteration: int, random: Randomness
    ) -> tuple[JointState, Draw]:
        # Longer trajectories vary in length, so that none is always a whole number of half turns.
        length = LENGTH + 2 * (state.length - LENGTH) * random.uniform(())
        steps, before = min(MOST_STEPS, math.ceil(length / state.step)), state.values
        scatter, uniform = random.uniform((2, self.run.chains))
        angle = state.step.minimum(length / steps) * jitter(scatter)
        evaluate = partial(self.density.evaluate, state.whitening)
        momentum = random.normal(state.point.position.shape)
        point, values, error = trajectory(evaluate, state.point, momentum, angle, steps)
        keep = partial(select, metropolis(error, uniform))
        state = state._replace(point=keep(point, state.point), values=keep(values, state.values))
        acceptance = chance_of_acceptance(error).mean()
        health = {"acceptance": acceptance, "step_size": state.step, "length": state.length}
        draw = self.density.draw_of(state.whitening, state.values)
        if iteration < self.run.warmup:
            state = self._adapt(state, before, iteration, acceptance)
        return state, draw._replace(diverging=error > DIVERGENCE, health=health)

    def _adapt(
        self, state: JointState, before: JointValues, iteration: int, acceptance: Tensor
    ) -> JointState:
        step = tuned_step(state.step, acceptance, ACCEPTANCE, iteration).clamp(1e-4, LENGTH / 4)
        if not self.refits or iteration < self.run.warmup // 16:
            return state._replace(step=step)
        density, old, size = self.density, state.whitening, self.density.sizes[0]
        latest = Sums.of(state.point, state.values, before, size)
        sums = Sums(*(a + b for a, b in zip(state.sums, latest, strict=True)))
        if iteration == self.run.warmup - 1:
            return state._replace(step=step, length=sums.suitable_length())
        if iteration not in self.refits:
            return state._replace(step=step, sums=sums)
        # The mode is a poor centre for a skewed likelihood, and the error adds up over the effects.
        top, beta, gradient, sd, z = (total / sums.draws for total in sums[1:6])
        expansion, position = density.expansion(old.anchor), state.point.position.clone()
        effects = expansion.place(beta[None], z[:, None], sd.log()[:, None]).values
        anchor = Anchor(beta, effects[expansion.levels.place, 0].double(), sd.log())
        del expansion
        information = Expansion(density.model, anchor).quadratic(gradient).curvature
        rows, natural = gaussians(density.target, beta, gradient, information)
        terms = old.terms._replace(information=rows, natural=natural)
        whitening = old._replace(terms=terms, anchor=anchor, centre=old.centre + old.root @ top)
        position[:, :size] -= top
        whitening = density.measured(whitening, position)
        position[:, :size] = torch.linalg.solve(whitening.root, old.root @ position[:, :size].T).T
        return self._state(whitening, position, step)
