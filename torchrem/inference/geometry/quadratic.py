"""Stand in for a design with a quadratic, which is cheap and cannot overflow."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchrem.inference.run import Target


@dataclass(frozen=True)
class QuadraticDesign:
    """Hold each sequence's log-likelihood to second order at `beta` (sequences, terms).

    Its methods are those of a `Design`.
    """

    beta: Tensor
    log_likelihood: Tensor
    gradient: Tensor
    curvature: Tensor
    magnitude: Tensor
    cells: tuple[()] = ()
    entries: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.beta.shape)

    def value_and_gradient(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        step = beta - self.beta
        curved = (step.transpose(0, 1) @ self.curvature).transpose(0, 1)
        value = self.log_likelihood + ((self.gradient - curved / 2) * step).sum(-1)
        return value, self.gradient - curved

    def value(self, beta: Tensor) -> Tensor:
        return self.value_and_gradient(beta)[0]

    def derivatives(self, beta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (value,), (gradient,) = self.value_and_gradient(beta[None])
        return value, gradient, self.curvature

    def in_place_of(self, target: Target) -> Target:
        """Return the target with this quadratic for its likelihood."""
        stand_in: Any = self
        return replace(target, design=stand_in, fast=stand_in)
