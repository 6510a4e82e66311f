"""Tune the samplers' step sizes and whitening during warm-up."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.geometry.whitening import Whitening, gaussians
from torchrem.inference.run import Target


def tuned_step(step: Tensor, acceptance: Tensor, target: float, iteration: int) -> Tensor:
    """Return the step size after one Robbins-Monro update towards a `target` acceptance rate."""
    return step * ((acceptance - target) * 2 / (iteration + 4) ** 0.6).exp()


class Moments(NamedTuple):
    """Hold sums over a window of warm-up, from which the whitening is fitted anew.

    Attributes:
        beta, gradient: of the likelihood, (sequences, terms). weight: (sequences, varying).
        moves, forces: (size, size) Σ Δx Δx' and −Σ Δgradient Δx' over the population's proposals.
    """

    draws: Tensor
    beta: Tensor
    gradient: Tensor
    weight: Tensor
    x: Tensor
    moves: Tensor
    forces: Tensor

    @classmethod
    def none(cls, target: Target) -> "Moments":
        """Return the sums over no draws, which are zeros."""
        beta, size = target.design.shape, target.prior.size
        weight = beta[0], len(target.hierarchy.varying)
        shapes = (), beta, beta, weight, (size,), (size, size), (size, size)
        return cls(*(target.hierarchy.mu_mean.new_zeros(shape) for shape in shapes))

    def plus(self, other: "Moments") -> "Moments":
        """Return the sums over the draws of both."""
        return Moments(*(a + b for a, b in zip(self, other, strict=True)))


def refit(target: Target, whitening: Whitening, moments: Moments) -> Whitening:
    """Centre the Gaussians on the draws, and give θ the curvature that its moves have met.

    The mode is a poor centre for a skewed likelihood, and the error adds up over sequences.
    """
    beta, gradient, weight, x = (total / moments.draws for total in moments[1:5])
    # Regress the change of force on the move, shrinking towards the present metric.
    identity = torch.eye(len(x), dtype=x.dtype, device=x.device)
    ridge = 10.0 + len(x)
    own = (moments.forces.diagonal() + 10) / (moments.moves.diagonal() + 10)
    curvature = torch.linalg.solve(
        moments.moves + ridge * identity, moments.forces.T + ridge * own * identity
    )
    values, vectors = torch.linalg.eigh((curvature + curvature.T) / 2)
    root = (vectors * values.clamp(0.3, 100).rsqrt()) @ vectors.T
    return Whitening(
        *gaussians(target, beta, gradient, target.design.information(beta)),
        weight,
        whitening.centre + whitening.root @ x,
        whitening.root @ root,
        whitening.warp,
    )
