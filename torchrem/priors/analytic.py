"""The population's parameters as one unconstrained vector θ, with the density's derivatives.

This is the Pyro model written out by hand, for the samplers' inner loops. Tests hold the two equal.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.priors.hierarchy import NORMAL_DEGREES, Hierarchy


class Population(NamedTuple):
    """What θ says of each effect: location (c, 1 or sequences, terms), the rest (c, 1, varying).

    `degrees` is empty under a normal prior.
    """

    location: Tensor
    log_scale: Tensor
    degrees: Tensor


class _Marginal(NamedTuple):
    """log p(θ_i) = −precision (θ_i − mean)² / 2 + power θ_i − rate exp(growth θ_i)."""

    mean: Tensor
    precision: Tensor
    power: Tensor
    rate: Tensor
    growth: Tensor


def student_weight(nu: Tensor, square: Tensor) -> Tensor:
    """How much a Student-t discounts the precision of an effect with this squared score."""
    return (nu + 1) / (nu + square)


def student_constant(nu: Tensor) -> tuple[Tensor, Tensor]:
    """The log of a Student-t's normalising factor, and its derivative in log ν."""
    value = torch.lgamma((nu + 1) / 2) - torch.lgamma(nu / 2) - nu.log() / 2
    return value, (nu * (torch.digamma((nu + 1) / 2) - torch.digamma(nu / 2)) - 1) / 2


class Coordinates:
    """θ = (μ, B, γ / √τ, log τ, log σ, log ν).

    γ / √τ lies between the centred and the non-centred form, so groups of any size mix.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = h = hierarchy
        regressed, scales = len(h.regressed), len(h.scale_column)
        shapes = {
            "mu": (len(h.with_mu),),
            "slope": (h.n_covariates, regressed),
            "group": (h.n_groups, regressed),
            "tau": (regressed * bool(h.n_groups),),
            "sigma": (scales,),
            "nu": (scales * h.student,),
        }
        self.shapes = {name: shape for name, shape in shapes.items() if math.prod(shape)}
        self.sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.size = sum(self.sizes)
        self._source, self._constant = self._sources()
        self._marginals = self._marginal_priors()

    def _sources(self) -> tuple[Tensor, Tensor]:
        """The coefficients, log scales and log ν are each a constant plus one entry of (θ, 0)."""
        h, index = self.hierarchy, self.split(torch.arange(self.size, device=self.hierarchy.device))
        source = h.varying.new_full((h.predictors.shape[1], len(h.mu_mean)), self.size)
        constant = torch.zeros_like(source, dtype=torch.float64)
        constant[0] = h.mu_mean.index_fill(0, h.with_mu, 0.0)
        if "mu" in index:
            source[0, h.with_mu] = index["mu"]
        if others := [index[name] for name in ("slope", "group") if name in index]:
            source[1:, h.regressed] = torch.cat(others)
        normal = h.numbers(math.log(NORMAL_DEGREES))
        sources, constants = [source.flatten()], [constant.flatten()]
        for name in ("sigma", "nu") if h.student else ("sigma",):
            own = index[name][h.membership.argmax(0)] if name in index else h.varying
            sources.append(own.where(h.scaled, self.size))
            constants.append(h.fixed_log_scale if name == "sigma" else normal * ~h.scaled)
        return torch.cat(sources), torch.cat(constants)

    def _marginal_priors(self) -> "_Marginal":
        h = self.hierarchy
        fields = h.mu_mean.new_zeros(len(_Marginal._fields), self.size)
        for name, part in self.split(fields).items():
            own = _Marginal(*part)
            if name == "mu":
                own.mean[:], own.precision[:] = h.mu_mean[h.with_mu], h.mu_sd[h.with_mu] ** -2
            elif name == "slope":
                own.precision[:] = h.slope_sd[:, h.regressed] ** -2
            elif name == "nu":
                own.power[:], own.rate[:], own.growth[:] = 1, 1 / h.prior.nu_mean, 1
            elif name != "group":
                shape, own.rate[:], own.growth[:] = h.spread_prior(name)
                own.power[:] = shape * own.growth
        return _Marginal(*fields)

    def split(self, theta: Tensor) -> dict[str, Tensor]:
        """θ's parts, by the name of the site that each stands for."""
        parts = zip(
            self.shapes.items(), theta.split(self.sizes, -1) if self.size else (), strict=True
        )
        return {name: part.unflatten(-1, shape) for (name, shape), part in parts}

    def join(self, parts: Mapping[str, Tensor], batch: tuple[int, ...] = ()) -> Tensor:
        """The inverse of `split`."""
        flat = [parts[name].reshape(*batch, -1) for name in self.shapes]
        return torch.cat(flat, -1) if flat else self.hierarchy.mu_mean.new_zeros(*batch, 0)

    def values(self, theta: Tensor) -> dict[str, Tensor]:
        """The Pyro model's population sites."""
        values = self.split(theta)
        if "group" in values:
            values["group"] = values["group"] * (values["tau"][..., None, :] / 2).exp()
        return {n: v.exp() if n in ("tau", "sigma", "nu") else v for n, v in values.items()}

    def theta(self, values: Mapping[str, Tensor], batch: tuple[int, ...] = ()) -> Tensor:
        """The inverse of `values`."""
        parts = {n: v.log() if n in ("tau", "sigma", "nu") else v for n, v in values.items()}
        if "group" in parts:
            parts["group"] = parts["group"] / values["tau"][..., None, :].sqrt()
        return self.join(parts, batch)

    def log_jacobian(self, theta: Tensor) -> Tensor:
        """log |d values / dθ|: (..., size) -> (...,)."""
        parts, total = self.split(theta), theta.new_zeros(theta.shape[:-1])
        for name, power in (("tau", 1 + self.hierarchy.n_groups / 2), ("sigma", 1), ("nu", 1)):
            if name in parts:
                total = total + power * parts[name].sum(-1)
        return total

    def population(self, theta: Tensor) -> Population:
        """θ (c, size) as each effect's prior."""
        h, varying = self.hierarchy, len(self.hierarchy.layout.varying)
        if h.n_groups:
            parts = self.split(theta)
            parts["group"] = parts["group"] * (parts["tau"][:, None] / 2).exp()
            theta = self.join(parts, (len(theta),))
        flat = torch.constant_pad_nd(theta, (0, 1)).index_select(1, self._source) + self._constant
        sizes = [h.predictors.shape[1] * len(h.layout.terms), varying, varying * h.student]
        location, log_scale, log_nu = flat[:, None].split_with_sizes(sizes, 2)
        if h.layout.regressed:
            location = h.predictors @ location.view(len(theta), h.predictors.shape[1], -1)
        return Population(location, log_scale, log_nu.exp())

    def pull(self, theta: Tensor, by_population: Tensor) -> Tensor:
        """The gradient in θ of a sum over sequences, from theirs in location, log scale and log ν.

        `by_population` is (c, sequences, those three end to end).
        """
        h, terms = self.hierarchy, len(self.hierarchy.layout.terms)
        total = by_population.sum(1)
        if h.layout.regressed:
            by_row = h.predictors.T @ by_population[..., :terms]
            total = torch.cat([by_row.flatten(1), total[:, terms:]], 1)
        slope = theta.new_zeros(len(theta), self.size + 1).index_add_(1, self._source, total)[
            :, :-1
        ]
        if h.n_groups:
            parts, by = self.split(theta), self.split(slope)
            by["group"] *= (parts["tau"][:, None] / 2).exp()
            by["tau"] += (by["group"] * parts["group"]).sum(1) / 2
        return slope

    def effects_density(self, population: Population, varying: Tensor) -> tuple[Tensor, Tensor]:
        """log p(β_k | θ) up to a constant, (c, sequences), and its gradient in β."""
        deviation = varying - self.hierarchy.take_varying(population.location)
        slope = deviation * (-2 * population.log_scale).exp().neg()
        if not self.hierarchy.student:
            return (deviation * slope).sum(-1) / 2 - population.log_scale.sum(-1), slope
        nu, square = population.degrees, -deviation * slope
        constant = student_constant(nu)[0] - population.log_scale
        value = (constant - (nu + 1) / 2 * (square / nu).log1p()).sum(-1)
        return value, slope * student_weight(nu, square)

    def by_population(self, population: Population, varying: Tensor, slope: Tensor) -> Tensor:
        """The gradient of `effects_density` for `pull`, given the `slope` that it returned."""
        h = self.hierarchy
        deviation = varying - h.take_varying(population.location)
        weighted = -deviation * slope
        parts = [h.effects(-slope, torch.zeros_like(population.location)), weighted - 1]
        if h.student:
            nu, square = population.degrees, deviation**2 * (-2 * population.log_scale).exp()
            parts.append(student_constant(nu)[1] + (weighted - nu * (square / nu).log1p()) / 2)
        return torch.cat(parts, -1)

    def density(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """log p(θ) up to a constant, (c,), and its gradient."""
        mean, precision, power, rate, growth = self._marginals
        deviation, wall = theta - mean, (growth * theta).exp() * rate
        force = deviation * precision
        value = torch.addcmul(wall, deviation, force, value=0.5).addcmul_(power, theta, value=-1)
        value, slope = value.sum(-1).neg_(), (power - force).addcmul_(growth, wall, value=-1)
        if self.hierarchy.n_groups:
            parts, by = self.split(theta), self.split(slope)
            log_tau = parts["tau"][:, None]
            by["group"] -= parts["group"] * (-log_tau).exp()
            square = -parts["group"] * by["group"]
            by["tau"] += (square - 1).sum(1) / 2
            value = value - (square + log_tau).sum((1, 2)) / 2
        return value, slope

    def spread_density(self, name: str, log_sd: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log prior of log σ or log τ, its derivative, and minus its second derivative."""
        power, rate, growth = (self.split(field)[name] for field in self._marginals[2:])
        wall = rate * (growth * log_sd).exp()
        return power * log_sd - wall, power - growth * wall, growth**2 * wall
