"""Define what the built-in priors have in common: means, scales, slopes and groups."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions.transforms import PowerTransform

from torchrem.priors.layout import Layout
from torchrem.priors.scales import Hyperparameters, Scales

SD_SITES = ("tau", "sigma", "omega")  # the sites that are sds
NORMAL_DEGREES = 1e7  # ν of an effect that is normal, among others that are Student-t


class SdPrior(NamedTuple):
    """Give several σ the prior σ^growth ~ Gamma(shape, rate).

    That is an inverse gamma for σ² if growth is −2, and a half-normal if it is 2 and shape is ½.
    """

    shape: Tensor
    rate: Tensor
    growth: Tensor

    @property
    def half_normal(self) -> Tensor:
        return self.growth > 0

    @classmethod
    def of(cls, numbers: Hyperparameters, device: torch.device) -> "SdPrior":
        """Return the prior that these numbers describe."""
        gamma = numbers.inverse_gamma
        shape = np.where(gamma, numbers.sigma_shape, 0.5)
        rate = np.where(gamma, numbers.sigma_rate, numbers.sigma_scale**-2 / 2)
        fields = shape, rate, np.where(gamma, -2.0, 2.0)
        return cls(*(torch.tensor(field, device=device) for field in fields))

    def of_log(self, log_sd: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log density of log σ, its derivative, and minus its second derivative."""
        power, wall = self.shape * self.growth, self.rate * (self.growth * log_sd).exp()
        return power * log_sd - wall, power - self.growth * wall, self.growth**2 * wall

    def distribution(self) -> TorchDistributionMixin:
        power = PowerTransform(1 / self.growth)
        return dist.TransformedDistribution(dist.Gamma(self.shape, self.rate), power)


class Hierarchy:
    """Hold a layout's constants on a device.

    Each sequence's mean effects are `predictors @ coefficients`, whose rows are μ, the slopes B and
    the groups' effects γ. Values have any batch shape on the left, and these shapes on the right:
    mu (with_mu,), slope (covariates, regressed), sigma and nu (scales,), group (groups, regressed),
    tau (groupings × regressed,), omega (blocks,), beta (sequences, varying). A curve's columns hold
    its mean and its steps, which `to_terms` turns into the effects that users see.
    """

    def __init__(
        self, layout: Layout, predictors: np.ndarray, scales: Scales, device: torch.device
    ) -> None:
        self.layout, self.prior, self.device = layout, layout.prior, device
        self.predictors = self.numbers(predictors)
        self.shared, self.varying = self.indices(layout.shared), self.indices(layout.varying)
        self.with_mu, self.regressed = self.indices(layout.with_mu), self.indices(layout.regressed)
        self._order = torch.cat([self.varying, self.shared]).argsort()
        self.scales, numbers = scales, Hyperparameters.of(layout, scales)
        self.mu_mean = self.numbers(numbers.mu_mean)
        self.mu_sd, self.slope_sd = self.numbers(numbers.mu_sd), self.numbers(numbers.slope_sd)
        self._sd_prior = SdPrior.of(numbers, device)
        self.scale_column = self.indices([columns[0] for columns in layout.scales])
        # (scales, varying): which σ each column has. One with none has μ's prior, and is normal.
        members = [np.isin(layout.varying, columns) for columns in layout.scales]
        self.membership = self.numbers(np.reshape(members, (len(members), len(layout.varying))))
        self.scaled = self.membership.sum(0) > 0
        self.fixed_log_scale = self.mu_sd[self.varying].log() * ~self.scaled
        self.student = self.prior.family == "student_t" and bool(layout.scales)
        self.block_column = self.indices([columns[0] for columns in layout.blocks])
        # (blocks, with_mu): which ω is the sd of each μ, if any.
        members = [np.isin(layout.with_mu, columns) for columns in layout.blocks]
        self.in_block = self.numbers(np.reshape(members, (len(members), len(layout.with_mu))))
        # (groupings, groups): which grouping each group belongs to.
        sizes = [len(groups) for groups in layout.groupings.values()]
        self.in_grouping = self.numbers(np.eye(len(sizes)).repeat(sizes, 1))
        columns = self.regressed.repeat(len(sizes)), self.scale_column, self.block_column
        self.sd_columns = dict(zip(SD_SITES, columns, strict=True))
        self.n_covariates, self.n_groups = len(layout.covariates), len(layout.groups)

    def numbers(self, values: object) -> Tensor:
        """Make a float64 tensor on the device."""
        return torch.tensor(np.asarray(values, dtype=np.float64), device=self.device)

    def indices(self, values: list[int]) -> Tensor:
        """Make an index tensor on the device."""
        return torch.tensor(values, dtype=torch.int64, device=self.device)

    def sd_prior(self, name: str) -> SdPrior:
        """Return the prior of each "sigma", "tau" or "omega"."""
        return SdPrior(*(field[self.sd_columns[name]] for field in self._sd_prior))

    def sd_of_mu(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return the sd of μ's prior, given any omega: (..., with_mu)."""
        fixed = self.mu_sd[self.with_mu]
        if "omega" not in values:
            return fixed
        return values["omega"] @ self.in_block + fixed * (1 - self.in_block.sum(0))

    def of_groups(self, tau: Tensor) -> Tensor:
        """Give each group its grouping's values: (..., taus) -> (..., groups, regressed)."""
        return self.in_grouping.T @ tau.unflatten(-1, (len(self.in_grouping), -1))

    def by_grouping(self, values: Tensor) -> Tensor:
        """Sum over each grouping's groups: (..., groups, regressed) -> (..., taus)."""
        return (self.in_grouping @ values).flatten(-2)

    def to_terms(self, values: Mapping[str, Tensor], inverse: bool = False) -> dict[str, Tensor]:
        """Turn each curve's mean and steps in "mu" and "beta" into effects, or back."""
        values = dict(values)
        for name in values.keys() & {"mu", "beta"} if self.layout.walks else ():
            have = self.layout.with_mu if name == "mu" else range(len(self.mu_mean))
            given, values[name] = values[name], values[name].clone()
            for columns, walk in self.layout.walks:
                if columns[0] in have:
                    place = slice(start := have.index(columns[0]), start + len(columns))
                    basis = walk.basis.inverse() if inverse else walk.basis
                    values[name][..., place] = given[..., place] @ basis.to(given).T
        return values

    def covariance_of_terms(self, name: str, covariance: Tensor) -> Tensor:
        """Apply `to_terms` to the covariance of "mu" or "beta"."""
        return self.to_terms({name: self.to_terms({name: covariance})[name].mT})[name]

    def sample_population(self) -> tuple[Tensor, Tensor]:
        """Sample the sites that all families have, in Pyro.

        Returns the effects' means (..., 1 or sequences, terms) and scales (..., 1, varying).
        """
        values: dict[str, Tensor] = {}

        def sample(name: str, distribution: TorchDistributionMixin) -> None:
            values[name] = pyro.sample(name, distribution.to_event())

        if len(self.block_column):
            sample("omega", self.sd_prior("omega").distribution())
        if len(self.with_mu):
            mu = dist.Normal(self.mu_mean[self.with_mu], self.sd_of_mu(values))
            values["mu"] = pyro.sample("mu", mu.to_event(1))
        if self.n_covariates:
            sd = self.slope_sd[:, self.regressed]
            sample("slope", dist.Normal(torch.zeros_like(sd), sd))
        if self.n_groups:
            sample("tau", self.sd_prior("tau").distribution())
            tau = self.of_groups(values["tau"])
            values["group"] = pyro.sample("group", dist.Normal(0 * tau, tau).to_event(2))
        if len(self.scale_column):
            sample("sigma", self.sd_prior("sigma").distribution())
        predictors = self.predictors if self.layout.regressed else self.predictors[:1]
        log_sigma = values["sigma"].log() if "sigma" in values else predictors.new_zeros(0)
        return predictors @ self.coefficients(values), self.log_scale(log_sigma).exp()

    def coefficients(self, values: Mapping[str, Tensor]) -> Tensor:
        """Stack mu, slope and group into (..., 1 + covariates + groups, terms)."""
        rows = [self.mu_mean[None]]
        if "mu" in values:
            mu = values["mu"][..., None, :]
            rows = [self.mu_mean.expand(*mu.shape[:-1], -1).index_copy(-1, self.with_mu, mu)]
        for name in ("slope", "group"):
            if name in values:
                blank = self.mu_mean.new_zeros(*values[name].shape[:-1], len(self.mu_mean))
                rows.append(blank.index_copy(-1, self.regressed, values[name]))
        return torch.cat(rows, -2)

    def log_scale(self, log_sigma: Tensor) -> Tensor:
        """Return each varying column's log scale: (..., scales) -> (..., 1, varying)."""
        return (log_sigma @ self.membership + self.fixed_log_scale)[..., None, :]

    def degrees(self, nu: Tensor) -> Tensor:
        """Return each varying column's ν, all but infinite if it has no σ: -> (..., 1, varying)."""
        return (nu @ self.membership + NORMAL_DEGREES * ~self.scaled)[..., None, :]

    def effects(self, varying: Tensor, location: Tensor) -> Tensor:
        """Return all columns' effects: the varying ones, and the location of the shared."""
        if not self.layout.shared:
            return varying
        shared = location[..., self.shared].expand(*varying.shape[:-1], -1)
        return torch.cat([varying, shared], -1)[..., self._order]

    def among_all(self, varying: Tensor) -> Tensor:
        """Return `effects` with zeros for the shared columns."""
        if not self.layout.shared:
            return varying
        return self.effects(varying, varying.new_zeros(len(self.mu_mean)))

    def take_varying(self, values: Tensor) -> Tensor:
        """Select the columns that vary: (..., terms) -> (..., varying)."""
        return values[..., self.varying] if self.layout.shared else values
