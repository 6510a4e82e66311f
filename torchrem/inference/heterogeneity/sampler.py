"""Run `mcmc` where effects are looked up.

The effects, their sds and the terms of the history trade off with one another, so moving one at a
time would be slow.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.geometry.whitening import gaussians
from torchrem.inference.heterogeneity.density import JointDensity, JointValues, JointWhitening
from torchrem.inference.heterogeneity.expansion import Anchor, Expansion
from torchrem.inference.kinds import Assignment
from torchrem.inference.moves.rotation import Point, metropolis
from torchrem.inference.moves.whole import LENGTH, WholeSampler, WholeState
from torchrem.inference.run import Run, Target
from torchrem.inference.runtime.loop import Randomness, select

# Where a sd takes more iterations than this to forget its value, trajectories are made longer.
MEMORY, LONGEST = 4.0, 2.5 * LENGTH
MOST_REASSIGNED = 32  # sequences whose kinds are proposed together, on average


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

    def evaluated_anew(self, state: WholeState) -> WholeState:
        """Return the state at the same position, once the prior has changed."""
        point, values = self.density.evaluate(state.whitening, state.point.position)
        return state._replace(point=point, values=values)

    def with_other_kinds(
        self, state: WholeState, kinds: Assignment, random: Randomness
    ) -> WholeState:
        """Propose other kinds for some sequences at a fixed position, and accept all or none.

        Shared effects tie the sequences together, so each cannot be accepted alone. The proposal
        is the kinds' distribution under the Gaussians of the whitening.
        """
        old, weight = kinds.kind, kinds.gaussian_evidence(state.whitening.terms, state.values.theta)
        some = random.uniform(old.shape) < MOST_REASSIGNED / old.shape[1]
        kinds.put(new := kinds.draw(weight, random).where(some, old))
        point, values, *_ = self.evaluated_anew(state)
        expected = weight.gather(2, new[..., None]) - weight.gather(2, old[..., None])
        error = expected.sum((1, 2)) + state.point.log_density - point.log_density
        keep = partial(select, metropolis(error, random.uniform(error.shape)))
        kinds.put(keep(new, old))
        return state._replace(point=keep(point, state.point), values=keep(values, state.values))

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
