"""Sample by slice steps for β with σ² integrated out, and then by Gibbs steps for σ² and μ.

Integrating σ² out leaves the factor (rate + Σ_k (β_k − μ)² / 2)^−(shape + K/2), which ties the
sequences together, so they cannot all take a slice step under it at once. Each takes its steps
under that factor with a fixed, typical value for the others' sum of squares. Those steps are
reversible, and so serve as a Metropolis proposal: the sequences are accepted one after another,
by the ratio of the true factor to the stand-in. The likelihood cancels from that ratio, so all
its evaluations are batched and the kernel is still exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.density import Plain
from torchrem.inference.geometry.whitening import frame, laplace
from torchrem.inference.moves.conjugate import Conjugate
from torchrem.inference.moves.slicing import slice_sweep
from torchrem.inference.run import Run, Target
from torchrem.inference.runtime.loop import Draw, Randomness


class CollapsedState(NamedTuple):
    """Hold the state of all chains of the collapsed sampler.

    Attributes:
        theta: (c, size). Its σ is the latest draw, which no step for β reads.
        varying: (c, sequences, varying).
        axes: (sequences, varying, varying) rows along which β_k is about standard normal.
        shared_axes: (shared, size) the same for the terms that are pooled completely.
        following: (shared, sequences, varying) how the varying effects move along with those.
        typical: (sequences, scales) stands in for the other sequences' sum of squares.
    """

    theta: Tensor
    varying: Tensor
    axes: Tensor
    shared_axes: Tensor
    following: Tensor
    typical: Tensor


class Collapsed:
    """Run the collapsed sampler. Its warm-up learns the typical sums of squares."""

    def __init__(self, target: Target, run: Run) -> None:
        self.target, self.run, self.h = target, run, target.hierarchy
        self.coordinates, self.conjugate = target.coordinates, Conjugate(target)
        shape, self.rate, _ = self.conjugate.priors["sigma"]
        self.power = shape + self.conjugate.counts["sigma"] / 2
        self.fixed_precision = ~self.h.scaled / self.h.mu_sd[self.h.varying] ** 2

    def init(self, random: Randomness) -> CollapsedState:
        h, whitening, size = self.h, laplace(self.target), self.coordinates.size
        x, at, effects = Plain(self.target).start(whitening, self.run.chains, random)
        mode = frame(whitening, self.coordinates, x.new_zeros(1, size))
        axes = mode.inverse[0]
        shared = h.indices([h.layout.with_mu.index(p) for p in h.layout.shared])  # μ leads θ
        root = torch.linalg.cholesky(whitening.root[shared] @ whitening.root[shared].T)
        following = -axes.mT @ axes @ whitening.information[..., h.shared] @ root
        variance = (2 * mode.population.log_scale[0]).exp()
        return CollapsedState(
            at.theta,
            h.take_varying(effects.beta),
            axes,
            root.new_zeros(len(root), size).index_copy(1, shared, root.T),
            following.permute(2, 0, 1).contiguous(),
            (variance @ h.membership.T * (len(axes) - 1)).repeat(len(axes), 1),
        )

    def collapsed(self, squares: Tensor) -> Tensor:
        """Return the log of the factor left by integrating σ² out: (..., scales) -> (...,)."""
        return -((self.rate + squares / 2).log() @ self.power)

    def _evaluate(self, location: Tensor, varying: Tensor) -> tuple[Tensor, Tensor]:
        """Return each sequence's log density less the collapsed factor, and its sums of squares."""
        squares = (varying - self.h.take_varying(location)).square()
        value = self.target.fast.value(self.h.effects(varying, location))
        return value - squares @ self.fixed_precision / 2, squares @ self.h.membership.T

    def step(
        self, state: CollapsedState, iteration: int, random: Randomness
    ) -> tuple[CollapsedState, Draw]:
        h = self.h
        health: dict[str, Tensor] = {}
        if len(h.varying):
            state, health = self._move_sequences(state, iteration, random)
        if len(h.shared):
            state = self._move_shared(state, random)
        theta, varying = state.theta, state.varying
        if h.layout.scales:
            values, cold = self.coordinates.values(theta), theta.new_ones(len(theta))
            values = self.conjugate.draw_sds(values, varying, cold, random)
            values = self.conjugate.draw_coefficients(values, varying, cold, random)
            theta = self.coordinates.theta(values, (len(theta),))
        beta = h.effects(varying, self.coordinates.population(theta).location)
        value = self.target.fast.value(beta).sum(-1)
        return state._replace(theta=theta), Draw.of(theta, beta, value, health)

    def _move_sequences(
        self, state: CollapsedState, iteration: int, random: Randomness
    ) -> tuple[CollapsedState, dict[str, Tensor]]:
        h, location = self.h, self.coordinates.population(state.theta).location

        def moved(position: Tensor) -> Tensor:
            return state.varying + (position[..., None, :] @ state.axes)[..., 0, :]

        def density(position: Tensor) -> Tensor:
            value, squares = self._evaluate(location, moved(position))
            return value + self.collapsed(squares + state.typical)

        position, evaluations = slice_sweep(density, state.varying.shape, random)
        proposal, mean = moved(position), h.take_varying(location)
        old, new = ((v - mean).square() @ h.membership.T for v in (state.varying, proposal))
        accepted = self._correct(old, new, state.typical, random)
        state = state._replace(varying=proposal.where(accepted[..., None], state.varying))
        if iteration < self.run.warmup:
            others = (old.sum(1, keepdim=True) - old).mean(0)
            state = state._replace(typical=state.typical.lerp(others, 2 / (iteration + 4)))
        health = {"acceptance": accepted.double().mean()}
        return state, health | {"evaluations": position.new_full((), evaluations)}

    def _correct(self, old: Tensor, new: Tensor, typical: Tensor, random: Randomness) -> Tensor:
        """Decide which proposals to accept, (c, sequences), from their sums of squares."""
        if not self.h.layout.scales:
            return old.new_ones(old.shape[:2], dtype=torch.bool)
        bars = random.uniform(old.shape[:2]).log()
        bars += self.collapsed(new + typical) - self.collapsed(old + typical)
        total, accepted = old.sum(1), []
        for change, bar in zip((new - old).unbind(1), bars.unbind(1), strict=True):
            accepted.append(self.collapsed(total + change) - self.collapsed(total) > bar)
            total = torch.where(accepted[-1][:, None], total + change, total)
        return torch.stack(accepted, 1)

    def _move_shared(self, state: CollapsedState, random: Randomness) -> CollapsedState:
        def moved(position: Tensor) -> tuple[Tensor, Tensor]:
            along = torch.tensordot(position, state.following, 1)
            return state.theta + position @ state.shared_axes, state.varying + along

        def density(position: Tensor) -> Tensor:
            theta, varying = moved(position)
            value, squares = self._evaluate(self.coordinates.population(theta).location, varying)
            prior = self.coordinates.density(theta)[0]
            return value.sum(1) + self.collapsed(squares.sum(1)) + prior

        shape = (self.run.chains, len(self.h.shared))
        theta, varying = moved(slice_sweep(density, shape, random)[0])
        return state._replace(theta=theta, varying=varying)
