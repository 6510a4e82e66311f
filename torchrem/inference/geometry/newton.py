"""Find the hierarchy's mode by Newton's method, with all sequences in one batch.

Given the scales, the Hessian is an arrow: a block for each sequence, and the population's
coefficients. The blocks are eliminated, which leaves a system of the population's size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchrem.errors import ModelError
from torchrem.inference.geometry.quadratic import QuadraticDesign
from torchrem.inference.run import Progress, Run, Snapshot, Target
from torchrem.priors.hierarchy import SD_SITES
from torchrem.priors.population import student_weight

Values = dict[str, Tensor]

MOST_COEFFICIENTS = 5000  # the population's system is dense
COSTLY = 1 << 22  # entries of a design, from which the scales are moved on a quadratic in between


def starting_point(target: Target) -> Tensor:
    """Return first effects (1, terms) that give the data's mean rate and are otherwise 0."""
    h = target.hierarchy
    return h.mu_mean.new_tensor(h.scales.log_rates(h.layout))[None]


def line_search(objective: Callable[[Tensor], Tensor], value: Tensor, reach: Tensor) -> Tensor:
    """Return the share of each step to take: halved until the objective does not fall, or 0.

    `reach` is how far a full step can move a log rate. Far from the mode, exp makes it overshoot.
    """
    share = torch.ones_like(value)
    for attempt in range(60):
        worse = ~(objective(share) >= value - 1e-13 * (1 + value.abs()))
        if not bool(worse.any()):
            return share
        shorter = torch.minimum(share / 2, 4 / reach) if attempt == 0 else share / 2
        share = torch.where(worse, shorter, share)
    return share * ~worse


def report(
    run: Run,
    iteration: int,
    value: Tensor,
    beta: Tensor,
    values: Values,
    decrement: Tensor,
    effects: Tensor | None = None,
) -> None:
    """Tell the callbacks of a Newton iteration. The total is not known ahead."""

    def look() -> Snapshot:
        population = {name: one.cpu()[None] for name, one in values.items()}
        health = {"newton_decrement": float(decrement.sum())}
        looked_up = None if effects is None else effects.cpu()
        return Snapshot(-2 * float(value.sum()), beta.cpu(), population, health, looked_up)

    run.report(Progress("optimising", iteration + 1, 0, look))


@dataclass(frozen=True)
class Quadratic:
    """Hold the posterior's second-order expansion at one point, given the scales.

    Attributes:
        values: the population's sites. beta, gradient: (sequences, terms), of the likelihood.
        information: (sequences, terms, terms), of the likelihood.
        deviation, precision, weight: (sequences, varying) β − its mean, its prior precision, and
            the part of that which is the Student-t's discount for outliers.
        covariance: (sequences, varying, varying) of β_k given the population.
        response: (sequences, varying, terms) ∂ mode of β_k / ∂ its prior mean.
        population_information: of the coefficients, in θ's order, with every β_k integrated out.
    """

    values: Values
    beta: Tensor
    log_likelihood: Tensor
    gradient: Tensor
    information: Tensor
    deviation: Tensor
    precision: Tensor
    weight: Tensor
    covariance: Tensor
    response: Tensor
    population_information: Tensor
    converged: bool = False


class Newton:
    """Find the mode of β and the coefficients, while a rule moves the scales σ, τ, ω and ν."""

    def __init__(self, target: Target) -> None:
        self.target, self.h = target, target.hierarchy
        shapes = target.coordinates.shapes
        self.linear = {name: shapes[name] for name in ("mu", "slope", "group") if name in shapes}
        shape = self.h.predictors.shape[1], len(self.h.mu_mean)
        self.free = torch.zeros(shape, dtype=torch.bool, device=self.h.device)
        if self.free.numel() > MOST_COEFFICIENTS:
            raise ModelError(
                f"The prior has {self.free.numel():,} coefficients (terms × (1 + covariates + "
                f"groups)), over the limit of {MOST_COEFFICIENTS:,}. Use fewer groups or terms."
            )
        self.free[0, self.h.with_mu] = True
        self.free[1:, self.h.regressed] = True

    def split(self, flat: Tensor) -> Values:
        """Split a vector of the free coefficients into "mu", "slope" and "group"."""
        sizes = [torch.Size(shape).numel() for shape in self.linear.values()]
        parts = zip(self.linear.items(), flat.split(sizes) if sizes else (), strict=True)
        return {name: part.view(shape) for (name, shape), part in parts}

    def run(
        self,
        rescale: Callable[[Quadratic], Values],
        tolerance: float,
        iterations: int,
        run: Run,
        earlier: Quadratic | None = None,
    ) -> Quadratic:
        """Alternate Newton steps with `rescale`, until neither moves by more than `tolerance`.

        The search starts at the `earlier` mode of a like posterior, if there is one.
        """
        h, target = self.h, self.target
        start, shapes = starting_point(target), target.coordinates.shapes
        values = {name: h.mu_mean.new_zeros(shape) for name, shape in shapes.items()}
        for name in values.keys() & SD_SITES:
            shape, rate, growth = h.sd_prior(name)
            values[name] = (shape / rate) ** (1 / growth) / torch.where(growth > 0, 2, 1)
        if "nu" in values:
            values["nu"] += min(10.0, h.prior.nu_mean)
        if "mu" in values:
            values["mu"] = start[0, h.with_mu]
        beta, moved = start.expand(target.design.shape), torch.inf
        if earlier is not None:
            values, beta = earlier.values, earlier.beta
        for iteration in range(iterations):
            point, step, change, decrement = self.expand(values, beta)
            if not bool(decrement.isfinite()):
                raise ModelError(
                    "The likelihood overflows on the way to its mode. Rescale large covariates."
                )
            seen = h.to_terms(values | {"beta": beta})
            report(run, iteration, point.log_likelihood, seen.pop("beta"), seen, decrement)
            if max(float(decrement) ** 0.5, moved) < tolerance:
                return replace(point, converged=True)
            flat = h.coefficients(values)[self.free]
            objective = partial(self._along, point, step, flat, change)
            sizes = (step.abs() * target.design.magnitude).flatten()
            reach = target.shard.sum(torch.constant_pad_nd(sizes, (0, 1)).max())
            value = self._objective(point, beta, flat, point.log_likelihood)
            share = line_search(objective, value, reach)
            beta, values = beta + share * step, values | self.split(flat + share * change)
            if float(share) == 1 or float(decrement) < 1e-6:
                deviation = h.take_varying(beta - h.predictors @ h.coefficients(values))
                scales = rescale(replace(point, values=values, deviation=deviation))
                if self._worth_a_stand_in(decrement):
                    start_at = replace(point, values=values | scales, beta=beta)
                    near = self._near(point).run(rescale, tolerance / 2, 50, Run(), start_at)
                    scales = {name: near.values[name] for name in scales}
                    beta, values = near.beta, near.values | {name: values[name] for name in scales}
                ratios = [new / values[name] for name, new in scales.items()]
                moved = max([float(ratio.log().abs().max()) for ratio in ratios], default=0.0)
                values = values | scales
        return point

    def _worth_a_stand_in(self, decrement: Tensor) -> bool:
        """Tell whether the design is costly, and the mode near enough to trust a quadratic."""
        design, alone = self.target.design, self.target.shard.size == 1
        return alone and design.entries > COSTLY and float(decrement) < design.shape[0]

    def _near(self, point: Quadratic) -> "Newton":
        """Return this search with the likelihood's expansion at a point in place of the design."""
        found = point.beta, point.log_likelihood, point.gradient, point.information
        return Newton(
            QuadraticDesign(*found, self.target.design.magnitude).in_place_of(self.target)
        )

    def _prior(self, values: Values) -> tuple[Tensor, Tensor]:
        """Return the prior means and precisions of the free coefficients."""
        h = self.h
        mean = torch.zeros_like(self.free, dtype=torch.float64)
        sd = h.mu_sd.repeat(len(self.free), 1)
        mean[0], sd[1 : 1 + h.n_covariates] = h.mu_mean, h.slope_sd
        sd[0, h.with_mu] = h.sd_of_mu(values)
        if h.n_groups:
            sd[1 + h.n_covariates :, h.regressed] = h.of_groups(values["tau"])
        return mean[self.free], sd[self.free] ** -2

    def _along(
        self, point: Quadratic, step: Tensor, flat: Tensor, change: Tensor, share: Tensor
    ) -> Tensor:
        return self._objective(point, point.beta + share * step, flat + share * change)

    def _objective(
        self, point: Quadratic, beta: Tensor, flat: Tensor, known: Tensor | None = None
    ) -> Tensor:
        h, target = self.h, self.target
        deviation = h.take_varying(beta - h.predictors @ h.coefficients(self.split(flat)))
        value = target.design.value(beta[None]) if known is None else known
        local = value.sum() - (point.precision * deviation**2).sum() / 2
        mean, precision = self._prior(point.values)
        return target.shard.sum(local) - (precision * (flat - mean) ** 2).sum() / 2

    def expand(self, values: Values, beta: Tensor) -> tuple[Quadratic, Tensor, Tensor, Tensor]:
        """Return the expansion, Newton's steps of β and of the coefficients, and its decrement."""
        h, design, shard = self.h, self.target.design, self.target.shard
        value, gradient, information = design.derivatives(beta)
        coefficients = h.coefficients(values)
        deviation = h.take_varying(beta - h.predictors @ coefficients)
        log_sigma = values["sigma"].log() if "sigma" in values else beta.new_zeros(0)
        precision = (-2 * h.log_scale(log_sigma)).exp()
        weight = torch.ones_like(deviation)
        if h.student:
            weight = student_weight(h.degrees(values["nu"]), precision * deviation**2)
        precision = precision * weight

        rows = information[:, h.varying]
        covariance = torch.linalg.inv_ex(rows[..., h.varying] + torch.diag_embed(precision))[0]
        coupling = (-rows).index_copy(-1, h.varying, torch.diag_embed(precision))
        response = covariance @ coupling
        own = gradient[:, h.varying] - precision * deviation
        # The information and gradient of each sequence about its prior mean, β_k integrated out.
        marginal = information - rows.mT @ covariance @ rows
        pull = gradient.index_copy(-1, h.varying, precision * deviation)
        pull = pull + (own[:, None] @ response)[:, 0]
        x, free = h.predictors, self.free.flatten()
        total = x.T @ (x[:, :, None] * marginal.flatten(1)[:, None]).flatten(1)
        total = total.view(x.shape[1], x.shape[1], *marginal.shape[1:])
        total = total.permute(0, 2, 1, 3).reshape(len(free), len(free))[free][:, free]
        mean, prior_precision = self._prior(values)
        total = shard.sum(total) + torch.diag(prior_precision)
        from_prior = prior_precision * (coefficients[self.free] - mean)
        force = shard.sum((x.T @ pull)[self.free]) - from_prior
        change = torch.linalg.solve_ex(total, force)[0]

        shift = x @ torch.zeros_like(coefficients).masked_scatter(self.free, change)
        alone = (covariance @ own[..., None])[..., 0]
        step = h.effects(alone + (response @ shift[..., None])[..., 0], shift)
        decrement = (shard.sum((alone * own).sum()) + change @ force).abs()
        point = Quadratic(
            values,
            beta,
            value,
            gradient,
            information,
            deviation,
            precision,
            weight,
            covariance,
            response,
            total,
        )
        return point, step, change, decrement
