"""Write out the density and gradient of the normal and Student-t families, as a shortcut.

Tests hold it to the Pyro functions in families/.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.priors.hierarchy import NORMAL_DEGREES, SD_SITES, Hierarchy
from torchrem.priors.population import Population, PriorDensity

POSITIVE = (*SD_SITES, "nu")
WRITTEN_OUT = ("normal", "student_t")  # any other family is traced


class _Marginal(NamedTuple):
    """Hold log p(θ_i) = −precision (θ_i − mean)² / 2 + power θ_i − rate exp(growth θ_i)."""

    mean: Tensor
    precision: Tensor
    power: Tensor
    rate: Tensor
    growth: Tensor


class Coordinates(PriorDensity):
    """Compute the prior in the coordinates θ = (μ, B, γ, log τ, log σ, log ω, log ν).

    Attributes:
        predictors: the hierarchy's, or (c, sequences, predictors) if each chain has its own.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = h = hierarchy
        self.student, self.predictors = h.student, h.predictors
        regressed, scales = len(h.regressed), len(h.scale_column)
        shapes = {
            "mu": (len(h.with_mu),),
            "slope": (h.n_covariates, regressed),
            "group": (h.n_groups, regressed),
            "tau": (len(h.layout.tau_labels),),
            "sigma": (scales,),
            "omega": (len(h.block_column),),
            "nu": (scales * h.student,),
        }
        self.shapes = {name: shape for name, shape in shapes.items() if math.prod(shape)}
        self.sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.size = sum(self.sizes)
        self._source, self._constant = self._sources()
        self._marginals = self._marginal_priors()

    def _sources(self) -> tuple[Tensor, Tensor]:
        """Express each coefficient, log scale and log ν as a constant plus one entry of (θ, 0)."""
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
                own.precision.mul_(1 - h.in_block.sum(0))
            elif name == "slope":
                own.precision[:] = h.slope_sd[:, h.regressed] ** -2
            elif name == "nu":
                own.power[:], own.rate[:], own.growth[:] = 1, 1 / h.prior.nu_mean, 1
            elif name != "group":
                shape, own.rate[:], own.growth[:] = h.sd_prior(name)
                own.power[:] = shape * own.growth
        return _Marginal(*fields)

    def split(self, theta: Tensor) -> dict[str, Tensor]:
        """Return θ's parts, by the name of the site that each stands for."""
        pieces = theta.split(self.sizes, -1) if self.size else ()
        parts = zip(self.shapes.items(), pieces, strict=True)
        return {name: part.unflatten(-1, shape) for (name, shape), part in parts}

    def join(self, parts: Mapping[str, Tensor], batch: tuple[int, ...] = ()) -> Tensor:
        """Join the sites' parts into θ, which undoes `split`."""
        flat = [parts[name].reshape(*batch, -1) for name in self.shapes]
        return torch.cat(flat, -1) if flat else self.hierarchy.mu_mean.new_zeros(*batch, 0)

    def values(self, theta: Tensor) -> dict[str, Tensor]:
        return {n: v.exp() if n in POSITIVE else v for n, v in self.split(theta).items()}

    def theta(self, values: Mapping[str, Tensor], batch: tuple[int, ...] = ()) -> Tensor:
        """Return the θ at which the sites have these values, which undoes `values`."""
        return self.join({n: v.log() if n in POSITIVE else v for n, v in values.items()}, batch)

    def log_jacobian(self, theta: Tensor) -> Tensor:
        """Return log |d values / dθ|: (..., size) -> (...,)."""
        logs = (part.sum(-1) for name, part in self.split(theta).items() if name in POSITIVE)
        return sum(logs, theta.new_zeros(theta.shape[:-1]))

    def population(self, theta: Tensor) -> Population:
        h, varying = self.hierarchy, len(self.hierarchy.layout.varying)
        flat = torch.constant_pad_nd(theta, (0, 1)).index_select(1, self._source) + self._constant
        sizes = [h.predictors.shape[1] * len(h.layout.terms), varying, varying * h.student]
        location, log_scale, log_nu = flat[:, None].split_with_sizes(sizes, 2)
        if h.layout.regressed:
            location = self.predictors @ location.view(len(theta), h.predictors.shape[1], -1)
        return Population(location, log_scale, log_nu.exp(), flat[:, None, :0])

    def joint(
        self, theta: Tensor, by_population: Tensor, beta: Tensor, share: float
    ) -> tuple[Tensor, Tensor]:
        h, terms = self.hierarchy, len(self.hierarchy.layout.terms)
        total = by_population.sum(1)
        if h.layout.regressed:
            by_row = self.predictors.mT @ by_population[..., :terms]
            total = torch.cat([by_row.flatten(1), total[:, terms:]], 1)
        padded = theta.new_zeros(len(theta), self.size + 1)
        slope = padded.index_add_(1, self._source, total)[:, :-1]
        value, by_prior = self.density(theta)
        return value.mul_(share), slope.add(by_prior, alpha=share)

    def density(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return log p(θ) up to a constant, (c,), and its gradient."""
        mean, precision, power, rate, growth = self._marginals
        deviation, wall = theta - mean, (growth * theta).exp() * rate
        force = deviation * precision
        value = torch.addcmul(wall, deviation, force, value=0.5).addcmul_(power, theta, value=-1)
        value, slope = value.sum(-1).neg_(), (power - force).addcmul_(growth, wall, value=-1)
        if self.hierarchy.n_groups:
            parts, by = self.split(theta), self.split(slope)
            log_tau = self.hierarchy.of_groups(parts["tau"])
            force = parts["group"] * (-2 * log_tau).exp()
            square = parts["group"] * force
            by["group"] -= force
            by["tau"] += self.hierarchy.by_grouping(square - 1)
            value = value - (square / 2 + log_tau).sum((1, 2))
        if "omega" in self.shapes:
            parts, by, members = self.split(theta), self.split(slope), self.hierarchy.in_block
            force = parts["mu"] * ((-2 * parts["omega"]).exp() @ members)
            square, count = (parts["mu"] * force) @ members.T, members.sum(1)
            by["mu"] -= force
            by["omega"] += square - count
            value = value - (square / 2 + count * parts["omega"]).sum(1)
        return value, slope

    def sd_density(self, name: str, log_sd: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log prior of log σ, τ or ω, its derivative, and minus its second one."""
        entries = self.split(torch.arange(self.size, device=log_sd.device))[name]
        return self.sd_density_at(entries, log_sd)

    def sd_density_at(self, entries: Tensor | int, log_sd: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return what `sd_density` does, for the log sds that are these entries of θ."""
        power, rate, growth = (field[entries] for field in self._marginals[2:])
        wall = rate * (growth * log_sd).exp()
        return power * log_sd - wall, power - growth * wall, growth**2 * wall
