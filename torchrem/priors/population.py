"""Define what the samplers ask of any prior, whose parameters are one unconstrained vector θ."""

from abc import ABC, abstractmethod
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.priors.hierarchy import Hierarchy


class Population(NamedTuple):
    """Hold what θ says of the effects. Each tensor starts with the axes (c, 1 or sequences).

    Attributes:
        location: of all terms. The others are of those that vary.
        log_scale: of each effect given the others, so the precision's diagonal is exp(−2 × this).
        degrees: of a Student-t. Empty under a normal prior.
        coupling: the precision below its diagonal, row by row. Empty for independent effects.
    """

    location: Tensor
    log_scale: Tensor
    degrees: Tensor
    coupling: Tensor

    def coupling_matrix(self) -> Tensor:
        """Return the precision with a zero diagonal, (c, 1 or sequences, varying, varying)."""
        size, padded = self.log_scale.shape[-1], torch.constant_pad_nd(self.coupling, (1, 0))
        return padded.index_select(-1, _places(size, padded.device)[1]).unflatten(-1, (size, size))

    def coupled(self, values: Tensor) -> Tensor:
        """Multiply `coupling_matrix` by values (c, 1 or sequences, varying)."""
        return (values[..., None, :] @ self.coupling_matrix())[..., 0, :]


def below_diagonal(matrix: Tensor) -> Tensor:
    """List a matrix's entries below the diagonal, (..., n (n − 1) / 2), as `coupling` has them."""
    return matrix.flatten(-2).index_select(-1, _places(matrix.shape[-1], matrix.device)[0])


def _places(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return where `coupling`'s entries stand in a flat matrix, and 1 + each place's entry or 0."""
    return (_find_places if torch.compiler.is_compiling() else _kept_places)(size, device)


def _find_places(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    row, column = torch.tril_indices(size, size, -1, device=device)
    place, entry = row * size + column, torch.arange(1, len(row) + 1, device=device)
    below = entry.new_zeros(size * size).index_copy(0, place, entry).view(size, size)
    return place, (below + below.T).flatten()


_kept_places = cache(torch.inference_mode(False)(_find_places))


def student_weight(nu: Tensor, square: Tensor) -> Tensor:
    """Return how much a Student-t discounts the precision of an effect with this squared score."""
    return (nu + 1) / (nu + square)


def student_constant(nu: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log of a Student-t's normalising factor, and its derivative in log ν."""
    value = torch.lgamma((nu + 1) / 2) - torch.lgamma(nu / 2) - nu.log() / 2
    return value, (nu * (torch.digamma((nu + 1) / 2) - torch.digamma(nu / 2)) - 1) / 2


class PriorDensity(ABC):
    """Compute a prior's log density, up to a constant, with its gradients.

    Attributes:
        size: of θ.
        student, coupled: whether the effects are Student-t, and whether they are correlated.
        by_population_alone: whether `Population` describes their distribution exactly.
    """

    hierarchy: Hierarchy
    size: int
    student: bool
    coupled = False
    by_population_alone = True

    @abstractmethod
    def values(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the Pyro function's sites at θ (..., size)."""

    @abstractmethod
    def population(self, theta: Tensor) -> Population:
        """Turn θ (c, size) into each effect's prior."""

    @abstractmethod
    def joint(
        self, theta: Tensor, by_population: Tensor, beta: Tensor, share: float
    ) -> tuple[Tensor, Tensor]:
        """Return what the sequences' densities lack of the joint one, (c,), and the gradient in θ.

        Args:
            by_population: each sequence's gradient in location, log scale, log ν and coupling,
                (c, sequences, those end to end).
            share: how much of log p(θ) this process counts.
        """

    def prepare_to_compile(self, chains: int) -> None:  # noqa: B027
        """Make what has been evaluated for so many chains ready for `torch.compile`."""

    def effects_density(
        self, population: Population, varying: Tensor, theta: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return log p(β_k | θ) up to a constant, (c, sequences), and its gradient in β."""
        deviation = varying - self.hierarchy.take_varying(population.location)
        slope = deviation * (-2 * population.log_scale).exp().neg()
        if population.coupling.numel():
            slope = slope - population.coupled(deviation)
        if not self.student:
            return (deviation * slope).sum(-1) / 2 - population.log_scale.sum(-1), slope
        nu, square = population.degrees, -deviation * slope
        constant = student_constant(nu)[0] - population.log_scale
        value = (constant - (nu + 1) / 2 * (square / nu).log1p()).sum(-1)
        return value, slope * student_weight(nu, square)

    def by_population(self, population: Population, varying: Tensor, slope: Tensor) -> Tensor:
        """Return the gradient of `effects_density` for `joint`, given its `slope`."""
        h = self.hierarchy
        deviation = varying - h.take_varying(population.location)
        pull = -slope
        weighted = deviation * pull
        parts = [h.among_all(pull), weighted - 1]
        if population.coupling.numel():
            parts[1] = deviation**2 * (-2 * population.log_scale).exp() - 1
            parts.append(-below_diagonal(deviation[..., None] * deviation[..., None, :]))
        if self.student:
            nu, square = population.degrees, deviation**2 * (-2 * population.log_scale).exp()
            parts.append(student_constant(nu)[1] + (weighted - nu * (square / nu).log1p()) / 2)
        return torch.cat(parts, -1)
