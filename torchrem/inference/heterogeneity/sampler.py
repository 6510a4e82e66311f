"""Run `mcmc` where effects are looked up.

The effects, their sds and the terms of the history trade off with one another, so moving one at a
time would be slow.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.geometry.whitening import gaussians
from torchrem.inference.heterogeneity.density import JointDensity, JointValues, JointWhitening
from torchrem.inference.heterogeneity.expansion import Anchor, Expansion
from torchrem.inference.moves.rotation import Point
from torchrem.inference.moves.whole import LENGTH, WholeSampler, WholeState
from torchrem.inference.run import Run, Target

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


class JointSampler(WholeSampler):
    """Whiten anew around the draws of warm-up, and then set the trajectories' length."""

    def __init__(self, target: Target, run: Run) -> None:
        super().__init__(JointDensity(target), run)

    def sums_of(self, point: Point, values: JointValues, before: JointValues) -> Sums:
        z = (point.position + point.gradient)[:, -values.variables.shape[1] :]
        top, sd = point.position[:, : self.density.sizes[0]], values.log_sd.exp()
        jumps = (sd - before.log_sd.exp()) ** 2
        each = top, values.beta, values.gradient, sd, z, sd**2, jumps
        return Sums(z.new_tensor(len(z)), *(value.sum(0) for value in each))

    def final_length(self, state: WholeState) -> Tensor:
        """Return the mean length at which the slowest sd would have MEMORY."""
        sums = state.sums
        variance = sums.squares / sums.draws - (sums.sd / sums.draws) ** 2
        memory = (4 * variance * sums.draws / sums.jumps - 1).nan_to_num(0.0).max()
        return (LENGTH * (memory.clamp(min=0) / MEMORY).sqrt()).clamp(LENGTH, LONGEST)

    def whitened_anew(self, state: WholeState) -> tuple[JointWhitening, Tensor]:
        density, old, sums, size = self.density, state.whitening, state.sums, self.density.sizes[0]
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
        return whitening, position
