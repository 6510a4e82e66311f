"""Make one Hamiltonian move of all the parameters together, where they trade off with one another.

The move rotates exactly and kicks only for what is not Gaussian, so its step depends on how far the
posterior is from normal, and shrinks slowly with the number of parameters.
"""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrem.inference.moves.adaptation import tuned_step
from torchrem.inference.moves.rotation import (
    DIVERGENCE,
    Point,
    chance_of_acceptance,
    jitter,
    metropolis,
    trajectory,
)
from torchrem.inference.run import Run
from torchrem.inference.runtime.loop import Draw, Randomness, select

# A sd's posterior is wider than its conditional given z, so a trajectory is over a quarter turn.
ACCEPTANCE, LENGTH, MOST_STEPS = 0.8, 2.4, 64


class WholeState(NamedTuple):
    """Hold the state of all chains, with the largest `step` that is accepted often enough.

    Attributes:
        values: what the density found at the point.
        length: the trajectories' mean length.
        sums: over the present window of warm-up.
    """

    point: Point
    values: Any
    whitening: Any
    step: Tensor
    length: Tensor
    sums: Any


class WholeSampler(ABC):
    """Make the move. Warm-up tunes its step throughout, and whitens anew twice."""

    def __init__(self, density: Any, run: Run) -> None:
        """Take a density that has `sizes`, `whitening`, `evaluate` and `draw_of`."""
        self.run, self.density = run, density
        self.refits = {run.warmup // 4, run.warmup * 5 // 8} if run.warmup >= 40 else set()

    @abstractmethod
    def sums_of(self, point: Point, values: Any, before: Any) -> Any:
        """Return what an iteration adds to the sums, as a NamedTuple of tensors."""

    @abstractmethod
    def whitened_anew(self, state: WholeState) -> tuple[Any, Tensor]:
        """Return a whitening that suits the state's sums, and the chains' positions in it."""

    def final_length(self, state: WholeState) -> Tensor:
        """Return the trajectories' mean length after warm-up."""
        return state.length

    def init(self, random: Randomness) -> WholeState:
        whitening = self.density.whitening()
        position = random.normal((self.run.chains, sum(self.density.sizes)))
        for _ in range(10):  # Far up an exponential wall no step is small enough.
            state = self._state(whitening, position, position.new_tensor(0.25))
            far = ~(state.point.gradient.abs().amax(1) < 100)
            if not bool(far.any()):
                break
            position = position.where(~far[:, None], position / 2)
        return state

    def _state(self, whitening: Any, position: Tensor, step: Tensor) -> WholeState:
        point, values = self.density.evaluate(whitening, position)
        sums = self.sums_of(point, values, values)
        none = type(sums)(*map(torch.zeros_like, sums))
        return WholeState(point, values, whitening, step, step.new_tensor(LENGTH), none)

    @torch.inference_mode()
    def step(
        self, state: WholeState, iteration: int, random: Randomness
    ) -> tuple[WholeState, Draw]:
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
        self, state: WholeState, before: Any, iteration: int, acceptance: Tensor
    ) -> WholeState:
        step = tuned_step(state.step, acceptance, ACCEPTANCE, iteration).clamp(1e-4, LENGTH / 4)
        if not self.refits or iteration < self.run.warmup // 16:
            return state._replace(step=step)
        latest = self.sums_of(state.point, state.values, before)
        sums = type(latest)(*(a + b for a, b in zip(state.sums, latest, strict=True)))
        state = state._replace(step=step, sums=sums)
        if iteration == self.run.warmup - 1:
            return state._replace(length=self.final_length(state))
        return self._state(*self.whitened_anew(state), step) if iteration in self.refits else state
