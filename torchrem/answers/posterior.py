"""Rebuild a fit's posterior density around its draws, so that it can be evaluated elsewhere."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrem.design.design import Design
from torchrem.errors import ModelError
from torchrem.evaluation.posterior.looked_up import with_effects
from torchrem.fitting.estimation import design_options
from torchrem.fitting.results import UPDATE, Results
from torchrem.inference.compiled import fastest_density
from torchrem.inference.density import Density, Plain
from torchrem.inference.geometry.quadratic import QuadraticDesign
from torchrem.inference.geometry.whitening import gaussians, in_own_coordinates
from torchrem.inference.heterogeneity.expansion import Anchor, Expansion, RandomEffects
from torchrem.inference.heterogeneity.laplace import MOST_VARIANCE
from torchrem.inference.run import Target
from torchrem.priors.families import built_in
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.sites import RANDOM_SD
from torchrem.priors.tracing.choice import is_traced
from torchrem.priors.tracing.density import TracedPrior
from torchrem.tensors import HOST

AT_ONCE = 32  # draws
FOR_GAUSSIANS, FOR_GAUSSIANS_WITH_EFFECTS = 64, 512  # draws. The effects add noise to a gradient.
LEAST_DRAWS = 100


def require_posterior(results: Results, what: str) -> None:
    """Refuse a fit without draws of the population under a built-in prior. `what` needs them."""
    method, function = results.settings["method"], results.bound.layout.function
    if results.estimate.sd is not None:
        lacks = "neither a prior nor draws" if method == "mle" else "no draws"
        raise ModelError(f"{what} needs the posterior, and {method} has {lacks}. Use mcmc.")
    if method == UPDATE:
        raise ModelError(f"{what} needs a population that has learned from these data. Fit them.")
    if function is not None:
        raise ModelError(
            f"{what} needs a built-in prior, and this fit has the function {function.name}. Fit it "
            "with a Prior."
        )
    if (count := results.estimate.stats["log_likelihood"].numel()) < LEAST_DRAWS:
        raise ModelError(f"{what} needs at least {LEAST_DRAWS} draws, and this fit has {count}.")


class Posterior:
    """Hold a fit's draws in random order, with each sequence's likelihood as a Gaussian.

    Attributes:
        values: (draws, ...) each site, with a curve as its mean and steps.
        theta: (draws, size) the population.
        quadratic: the likelihood of β, with any effects that are looked up integrated out.
        whitening: by that Gaussian. Its x is θ itself.
    """

    def __init__(self, results: Results) -> None:
        bound, data = results.bound, results.data
        h = Hierarchy(bound.layout, bound.layout.predictors(data), results.scales, HOST)
        options = replace(design_options(bound, results.settings["seed"]), cells=True)
        self.target = Target.of(Design.build(bound.networks, data, options), h)
        found, effects = with_effects(results.estimate)
        count = found.parameters["beta"].shape[:2].numel()
        order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
        draws = {name: x.flatten(0, 1)[order] for name, x in found.parameters.items()}
        self.values = values = h.to_terms(draws, inverse=True)
        if is_traced(bound.layout):
            prior = TracedPrior(built_in(h), h)
            self.target = replace(self.target, traced=prior)
            self.theta = prior.theta(
                values | {"factor": torch.linalg.cholesky(values["correlation"])}
            )
        else:
            self.theta = self.target.coordinates.theta(values, (count,))
        self.effects = None if effects is None else effects[order]
        self.quadratic = self._quadratic()
        beta, _, gradient, information, *_ = vars(self.quadratic).values()
        rows = gaussians(self.target, beta, gradient, information)
        self.whitening = in_own_coordinates(*rows, self.theta.shape[1])
        self._density = fastest_density(self.target) if effects is None else None

    def _quadratic(self) -> QuadraticDesign:
        """Expand at the posterior mean, with the gradient that the draws have on average.

        The Gaussian then gives the posterior's own mean, however skewed the likelihood is.
        """
        design, mean = self.target.design, self.values["beta"].mean(0)
        if self.effects is None:
            flat = QuadraticDesign(mean, *design.derivatives(mean), design.magnitude)
        else:
            model, log_sd = RandomEffects(self.target), self.values[RANDOM_SD].log().mean(0)
            cells = model.members @ self.effects[:FOR_GAUSSIANS].double().T.contiguous()
            skew = cells.var(1, keepdim=True).clamp(max=MOST_VARIANCE) / 2
            anchor = Anchor(mean, self.effects.mean(0, dtype=torch.float64), log_sd)
            self._expansion = Expansion(model, anchor, skew)
            flat = self._expansion.quadratic(0 * mean)
        count = FOR_GAUSSIANS if self.effects is None else FOR_GAUSSIANS_WITH_EFFECTS
        gaps = []
        for draws in torch.arange(min(count, len(self.theta))).split(AT_ONCE):
            beta = self.values["beta"][draws]
            exact = self._likelihood(draws).value_and_gradient(beta)[1]
            gaps.append(exact - flat.value_and_gradient(beta)[1])
        return replace(flat, gradient=flat.gradient + torch.cat(gaps).mean(0))

    def _likelihood(self, draws: Tensor) -> Any:
        if self.effects is None:
            return self.target.design
        precision = self.values[RANDOM_SD][draws] ** -2
        return _Following(
            self._expansion, self.values["beta"][draws], self.effects[draws], precision
        )

    def density(self, draws: Tensor) -> Density[Any]:
        """Return the exact density, for a chain at each of these draws."""
        return self._density or Plain(replace(self.target, fast=self._likelihood(draws)))


@dataclass(frozen=True)
class _Following:
    """Act as a design whose looked-up effects start at some draws, and follow β linearly.

    Its value has their prior too. That is the exact density in coordinates in which a term does not
    trade off with the effects. `precision` (c, kinds) is that of their prior.
    """

    expansion: Expansion
    beta: Tensor
    effects: Tensor
    precision: Tensor

    def value_and_gradient(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value, shared evenly among the sequences, and its partial gradient."""
        model, levels = self.expansion.model, self.expansion.levels
        moved = self.expansion.place(self.expansion.anchor.beta + beta - self.beta).values
        effects = self.effects.double().T + (moved - levels.centre)[levels.place]
        value, gradient, _ = model.likelihood(beta, model.members @ effects.contiguous())
        squares = torch.stack([x.square().sum(0) for x in effects.split(model.structure.sizes)], 1)
        value = value - (self.precision * squares).sum(1) / 2
        return (value / beta.shape[1])[:, None].expand(beta.shape[:2]), gradient
