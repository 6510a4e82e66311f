"""Compute the density for sequences with hundreds of effects, too many to factorise each step.

Along the eigenvectors of H, in units of a typical prior's sds, H + Λ is diagonal. At another θ it
is taken to stay so. That is exact for effects with one σ, and close wherever many effects pin each
σ down. As ever this only chooses the coordinates, and a step costs varying² and not varying³.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.density import Density, Effects
from torchrem.inference.geometry.warp import Warped
from torchrem.inference.geometry.whitening import Whitening, place
from torchrem.priors.population import Population


class Axes(NamedTuple):
    """Hold a typical prior's `sd`, and H's eigenvectors, their squares and its eigenvalues."""

    sd: Tensor
    vectors: Tensor
    squares: Tensor
    values: Tensor


class SpectralFrame(NamedTuple):
    """Hold each effect's prior `precision`, and the `mean` and `variance` along each axis."""

    place: Warped
    population: Population
    precision: Tensor
    mean: Tensor
    variance: Tensor

    @property
    def theta(self) -> Tensor:
        return self.place.theta


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Multiply rows (c, sequences, n) by their own sequence's matrix (sequences, n, m)."""
    return (rows.transpose(0, 1) @ matrices).transpose(0, 1)


class Spectral(Density[SpectralFrame]):
    """Evaluate the density in torch, on any device. `Effects.kept` is ∇ log p(β_k | θ)."""

    _latest: tuple[Tensor, Axes] | None = None

    def _axes(self, whitening: Whitening) -> Axes:
        if self._latest is None or self._latest[0] is not whitening.information:
            typical = self.prior.population(place(whitening, 0 * whitening.centre[None]).theta)
            sd = typical.log_scale[0].exp() / whitening.weight.sqrt()
            information = self.hierarchy.take_varying(whitening.information)
            values, vectors = torch.linalg.eigh(information * sd[:, None] * sd[..., None])
            axes = Axes(sd, vectors, vectors**2, values.clamp(min=0))
            self._latest = whitening.information, axes
        return self._latest[1]

    def frame(self, whitening: Whitening, x: Tensor) -> SpectralFrame:
        h, axes, at = self.hierarchy, self._axes(whitening), place(whitening, x)
        population = self.prior.population(at.theta)
        precision = whitening.weight * (-2 * population.log_scale).exp()
        natural = whitening.natural + precision * h.take_varying(population.location)
        shared = population.location[..., h.shared].expand(*natural.shape[:2], -1)
        natural = natural - _times(shared, whitening.information[..., h.shared].mT)
        variance = 1 / (axes.values + _times(precision * axes.sd**2, axes.squares))
        mean = _times(natural * axes.sd, axes.vectors) * variance
        return SpectralFrame(at, population, precision, mean, variance)

    def varying(self, whitening: Whitening, at: SpectralFrame, z: Tensor) -> Tensor:
        """Return the varying effects (c, sequences, varying) that z stands for."""
        axes = self._axes(whitening)
        return _times(at.mean + at.variance.sqrt() * z, axes.vectors.mT) * axes.sd

    def effects(self, whitening: Whitening, at: SpectralFrame, z: Tensor) -> Effects:
        h, axes, sd = self.hierarchy, self._axes(whitening), at.variance.sqrt()
        varying = self.varying(whitening, at, z)
        beta = h.effects(varying, at.population.location)
        value, gradient = self.target.fast.value_and_gradient(beta)
        prior, by_prior = self.prior.effects_density(at.population, varying, at.theta)
        by_z = _times((h.take_varying(gradient) + by_prior) * axes.sd, axes.vectors) * sd
        return Effects(z, beta, value, gradient, value + prior + sd.log().sum(-1), by_z, by_prior)

    def effects_of(self, whitening: Whitening, at: SpectralFrame, varying: Tensor) -> Effects:
        axes = self._axes(whitening)
        z = (_times(varying / axes.sd, axes.vectors) - at.mean) / at.variance.sqrt()
        return self.effects(whitening, at, z)

    def by_population(self, whitening: Whitening, at: SpectralFrame, effects: Effects) -> Tensor:
        h, axes, location = self.hierarchy, self._axes(whitening), at.population.location
        by_mean = effects.by_z * at.variance.sqrt()  # in the mean's numerator
        by_natural = _times(by_mean, axes.vectors.mT) * axes.sd
        by_diagonal = -by_mean * at.mean - at.variance * (effects.by_z * effects.z + 1) / 2
        by_precision = _times(by_diagonal, axes.squares.mT) * axes.sd**2
        by_precision += by_natural * h.take_varying(location)
        by_shared = effects.gradient.index_add(
            2, h.shared, _times(by_natural, whitening.information[..., h.shared]), alpha=-1
        )
        by_location = h.effects(at.precision * by_natural, by_shared)
        carried = torch.cat([by_location, -2 * at.precision * by_precision], -1)
        direct = self.prior.by_population(at.population, h.take_varying(effects.beta), effects.kept)
        direct[..., : carried.shape[-1]] += carried
        return direct
