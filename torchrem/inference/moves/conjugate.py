"""Take Gibbs steps for the population, given every sequence's effects, under the normal family.

At temperature t every normal of the hierarchy has t times its variance, and the prior of log σ
and of log τ is raised to the power 1/t. Tests hold these conditionals to the Pyro model.
"""

import torch
from torch import Tensor

from torchrem.inference.geometry.newton import Values
from torchrem.inference.run import Target
from torchrem.inference.runtime.loop import Randomness


class Conjugate:
    """Draw the population's sites from their conditional distributions.

    In every method, `values` are those sites, (c, ...), and `varying` is (c, sequences, varying).
    """

    def __init__(self, target: Target) -> None:
        self.h = h = target.hierarchy
        layout = h.layout
        partial = [p for p in layout.with_mu if p not in layout.shared]
        self.partial = h.indices(partial)
        self.in_mu = h.indices([layout.with_mu.index(p) for p in partial])
        self.in_varying = h.indices([layout.varying.index(p) for p in partial])
        self.gram = h.predictors.T @ h.predictors
        # How many effects each σ and τ governs.
        self.counts = {"sigma": h.membership.sum(1) * len(h.predictors)}
        self.counts["tau"] = h.in_grouping.sum(1).repeat_interleave(len(h.regressed))
        self.priors = {name: h.sd_prior(name) for name in self.counts}

    def squares(self, values: Values, varying: Tensor) -> Values:
        """Return, for σ and τ, the sum of squares (c, scales) of the effects that each governs."""
        h, out = self.h, {}
        if "sigma" in values:
            deviation = varying - h.take_varying(h.predictors @ h.coefficients(values))
            out["sigma"] = deviation.square().sum(1) @ h.membership.T
        if "tau" in values:
            out["tau"] = h.by_grouping(values["group"].square())
        return out

    def inverse_gamma(self, name: str, squares: Tensor, temperature: Tensor) -> list[Tensor]:
        """Return the shape and the rate of σ² or τ² given its effects, each (c, scales)."""
        (shape, rate, _), t = self.priors[name], temperature[:, None]
        return [shape / t + self.counts[name] / 2, (rate + squares / 2) / t]

    def normal(self, values: Values, varying: Tensor) -> tuple[Tensor, Tensor]:
        """Return the conditional of (μ, B, γ) for each partially pooled term, at temperature 1.

        It comes as its mean (c, terms, predictors, 1) and the Cholesky factor of its precision.
        """
        h = self.h
        weight = (-2 * h.log_scale(values["sigma"].log())[:, 0, self.in_varying]).exp()
        prior = (h.mu_sd[self.partial, None] ** -2).repeat(len(varying), 1, len(self.gram))
        prior[..., 1 : 1 + h.n_covariates] = h.slope_sd[:, self.partial].T ** -2
        if h.n_groups:
            prior[..., 1 + h.n_covariates :] = h.of_groups(values["tau"]).mT ** -2
        natural = varying[..., self.in_varying].mT @ h.predictors * weight[..., None]
        natural[..., 0] += prior[..., 0] * h.mu_mean[self.partial]
        precision = weight[..., None, None] * self.gram + torch.diag_embed(prior)
        factor = torch.linalg.cholesky_ex(precision)[0]
        return torch.cholesky_solve(natural[..., None], factor), factor

    def draw_sds(
        self, values: Values, varying: Tensor, temperature: Tensor, random: Randomness
    ) -> Values:
        """Draw new σ and τ, but for those with a half-normal prior, which is not conjugate."""
        values = dict(values)
        for name, squares in self.squares(values, varying).items():
            shape, rate = self.inverse_gamma(name, squares, temperature)
            # torch.distributions.Gamma takes no generator.
            new = (rate / torch._standard_gamma(shape, random.shared)).sqrt()
            values[name] = values[name].where(self.priors[name].half_normal, new)
        return values

    def draw_coefficients(
        self, values: Values, varying: Tensor, temperature: Tensor, random: Randomness
    ) -> Values:
        """Draw new μ, B and γ for the partially pooled terms."""
        if not len(self.partial):
            return values
        mean, factor = self.normal(values, varying)
        noise = random.normal(mean.shape, shared=True) * temperature.sqrt().view(-1, 1, 1, 1)
        rows = (mean + torch.linalg.solve_triangular(factor.mT, noise, upper=True))[..., 0].mT
        mu, slope, group = rows.split([1, self.h.n_covariates, self.h.n_groups], 1)
        mu = values["mu"].index_copy(1, self.in_mu, mu[:, 0])
        new = {"mu": mu, "slope": slope, "group": group}
        return {name: new.get(name, value) for name, value in values.items()}
