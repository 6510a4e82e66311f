"""The population's parameters as one unconstrained vector θ, with the density's derivatives.

This is the Pyro model written out by hand, for the samplers' inner loops. Tests hold the two equal.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.priors.hierarchy import Hierarchy


class Population(NamedTuple):
    """What θ says of each effect: location (c, 1 or sequences, terms), the rest (c, 1, varying).

    `degrees` is empty under a normal prior.
    """

    location: Tensor
    log_scale: Tensor
    degrees: Tensor


class Coordinates:
    """θ = (μ, B, γ / √τ, log τ, log σ, log ν).

    γ / √τ lies between the centred and the non-centred form, so groups of any size mix.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = h = hierarchy
        regressed, scales = len(h.regressed), len(h.scale_column)
        shapes = {
            "mu": (len(h.centred),),
            "slope": (h.n_covariates, regressed),
            "group": (h.n_groups, regressed),
            "tau": (regressed * bool(h.n_groups),),
            "sigma": (scales,),
            "nu": (scales * h.student,),
        }
        self.shapes = {name: shape for name, shape in shapes.items() if math.prod(shape)}
        self.sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.size = sum(self.sizes)
        self._mu = h.mu_mean[h.centred], h.mu_sd[h.centred] ** -2
        self._slope_precision = h.mu_sd[h.regressed] ** -2
        self._spread = {
            "sigma": h.spread_settings(h.scale_column),
            "tau": h.spread_settings(h.regressed),
        }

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
        h, values = self.hierarchy, self.values(theta)
        location = h.coefficients(values).expand(len(theta), -1, -1)
        if h.layout.regressed:
            location = h.predictors @ location
        log_scale = h.log_scale(self.split(theta).get("sigma", theta[:, :0]))
        return Population(
            location, log_scale, h.degrees(values["nu"]) if h.student else theta[:, :0]
        )

    def effects_density(self, population: Population, varying: Tensor) -> tuple[Tensor, Tensor]:
        """log p(β_k | θ) up to a constant, (c, sequences), and its gradient in β."""
        deviation = varying - self.hierarchy.take_varying(population.location)
        slope = deviation * (-2 * population.log_scale).exp().neg()
        if not self.hierarchy.student:
            return (deviation * slope).sum(-1) / 2 - population.log_scale.sum(-1), slope
        nu, square = population.degrees, -deviation * slope
        constant = torch.lgamma((nu + 1) / 2) - torch.lgamma(nu / 2) - nu.log() / 2
        value = (constant - population.log_scale).sum(-1) - (
            (nu + 1) / 2 * (square / nu).log1p()
        ).sum(-1)
        return value, slope * (nu + 1) / (nu + square)

    def pull(
        self,
        theta: Tensor,
        population: Population,
        varying: Tensor,
        slope: Tensor,
        by_location: Tensor,
        by_log_scale: Tensor,
    ) -> Tensor:
        """The gradient in θ of Σ_k log p(β_k | θ) at fixed β, plus that of another function.

        Args:
            slope: the gradient that `effects_density` returned.
            by_location, by_log_scale: the other function's gradient, (c, sequences, terms) and
                (c, sequences, varying).
        """
        h, parts = self.hierarchy, self.split(theta)
        deviation = varying - h.take_varying(population.location)
        by_location = (
            by_location.index_add(-1, h.varying, slope, alpha=-1)
            if h.layout.shared
            else by_location - slope
        )
        out = {"mu": by_location.sum(1)[:, h.centred]}
        if h.layout.regressed:
            by_row = (h.predictors.T @ by_location)[..., h.regressed]
            out["slope"], by_group = by_row[:, 1:].split([h.n_covariates, h.n_groups], 1)
            if h.n_groups:
                out["group"] = by_group * (parts["tau"][:, None] / 2).exp()
                out["tau"] = (out["group"] * parts["group"]).sum(1) / 2
        weighted = -deviation * slope
        out["sigma"] = (by_log_scale + weighted - 1).sum(1) @ h.membership.T
        if h.student:
            nu, square = population.degrees, deviation**2 * (-2 * population.log_scale).exp()
            constant = torch.digamma((nu + 1) / 2) - torch.digamma(nu / 2) - 1 / nu
            by_nu = constant - (square / nu).log1p() + weighted / nu
            out["nu"] = (by_nu * nu / 2).sum(1) @ h.membership.T
        return self.join(out, (len(theta),))

    def density(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """log p(θ) up to a constant, (c,), and its gradient."""
        parts, values, slopes = self.split(theta), {}, {}
        if "mu" in parts:
            deviation = parts["mu"] - self._mu[0]
            slopes["mu"] = -deviation * self._mu[1]
            values["mu"] = deviation * slopes["mu"] / 2
        if "slope" in parts:
            slopes["slope"] = -parts["slope"] * self._slope_precision
            values["slope"] = parts["slope"] * slopes["slope"] / 2
        for name in ("sigma", "tau"):
            if name in parts:
                values[name], slopes[name], _ = self.spread_density(name, parts[name])
        if "group" in parts:
            log_tau = parts["tau"][:, None]
            slopes["group"] = -parts["group"] * (-log_tau).exp()
            square = -parts["group"] * slopes["group"]
            values["group"] = -(square + log_tau) / 2
            slopes["tau"] = slopes["tau"] + (square - 1).sum(1) / 2
        if "nu" in parts:
            slopes["nu"] = 1 - parts["nu"].exp() / self.hierarchy.prior.nu_mean
            values["nu"] = parts["nu"] + slopes["nu"]
        batch = (len(theta),)
        return self.join(values, batch).sum(-1), self.join(slopes, batch)

    def spread_density(self, name: str, log_sd: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log prior of log σ or log τ, its derivative, and minus its second derivative."""
        shape, rate, scale = self._spread[name]
        if self.hierarchy.prior.sigma == "half_normal":
            square = (2 * log_sd).exp() / scale**2
            return log_sd - square / 2, 1 - square, 2 * square
        inverse = rate * (-2 * log_sd).exp()
        return -2 * shape * log_sd - inverse, 2 * (inverse - shape), 4 * inverse
