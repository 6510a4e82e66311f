"""Warn where the prior, and not the data, has set an estimate."""

import math

import torch
from scipy.special import polygamma
from torch import Tensor

from torchrem.errors import listing
from torchrem.inference.run import Estimate
from torchrem.priors.layout import Layout
from torchrem.priors.prior import USUAL
from torchrem.priors.scales import Hyperparameters
from torchrem.statistics.base import stands_alone

UNMOVED = 0.8  # a posterior sd above this share of the prior's has learned little
HALF_NORMAL_SD = math.sqrt(1 - 2 / math.pi)
FAR_TAIL = 2.5  # in scales; a half-normal has about 1% of its mass beyond


def prior_warnings(estimate: Estimate, layout: Layout) -> list[str]:
    """Warn about effects and σ that the prior has set."""
    prior = Hyperparameters.of(layout, estimate.scales)
    return [
        *_of_effects(estimate, layout, prior),
        *_of_sigma(estimate, layout, prior),
        *_of_idle_numbers(layout),
    ]


def _of_idle_numbers(layout: Layout) -> list[str]:
    """Warn about numbers that were given for one prior of σ, while `sigma` names the other."""
    family = layout.prior.sigma
    if family is None or not layout.scales:
        return []
    names = ["sigma_shape", "sigma_rate"] if family == "half_normal" else ["sigma_scale"]
    idle = [name for name in names if set(layout.setting(name)) - {None, USUAL[name]}]
    return [
        f"The prior ignores {name}, as it has sigma={family!r}. Leave one of the two out."
        for name in idle
    ]


def _of_effects(estimate: Estimate, layout: Layout, prior: Hyperparameters) -> list[str]:
    """Warn about each μ that its default prior pulls by over an sd, or leaves nearly as wide.

    The pull is the prior's force times the posterior's variance. Separate fits count by the median.
    """
    given, pulled, unmoved = layout.setting("mu_sd"), [], []
    drawn = layout.random_or_curved
    for p, term in enumerate(layout.terms):
        if p in drawn or given[p] is not None:
            continue
        name, place = ("mu", layout.with_mu.index(p)) if p in layout.with_mu else ("beta", p)
        draws = estimate.parameters[name][..., place].flatten(0, 1)
        if estimate.sd is None and len(draws) < 100:
            return []
        sd = draws.std(0) if estimate.sd is None else estimate.sd[name][..., place]
        share = sd / prior.mu_sd[p]
        score = (draws.mean(0) - prior.mu_mean[p]).abs() / prior.mu_sd[p]
        if float((share * score).median()) > 1:
            pulled.append(term)
        elif float(share.median()) > UNMOVED:
            unmoved.append(term)
    intercepts = layout.labels(layout.intercepts)
    warnings = []
    if held := [term for term in pulled + unmoved if term in intercepts]:
        warnings.append(
            f"The prior holds {listing(held)} near the data's mean rate, which can bias the other "
            "effects. The usual cause is a covariate far from 0, such as a year. Subtract its "
            "mean, or give the intercept a larger mu_sd in the prior's terms."
        )
    if pulled := [term for term in pulled if term not in intercepts]:
        warnings.append(
            f"The prior pulls the effect of {listing(pulled)} towards its own mean by more than "
            "the estimate's sd. The data favour a larger effect than the prior expects, or such "
            "events never happen. To see how much that matters, raise mu_sd in the prior."
        )
    if unmoved := [term for term in unmoved if term not in intercepts]:
        warnings.append(
            f"The prior, not the data, has set the effect of {listing(unmoved)}: the events say "
            "almost nothing about it. Remove the term, or do not interpret it."
        )
    return warnings


def _of_sigma(estimate: Estimate, layout: Layout, prior: Hyperparameters) -> list[str]:
    if "sigma" not in estimate.parameters or estimate.sd is not None:
        return []
    sigma = estimate.parameters["sigma"].flatten(0, 1)
    found: dict[str | None, dict[str, None]] = {}
    curves = {
        p: x for x, one in layout.statistics().items() if stands_alone(one) for p in layout.of(one)
    }
    for label, columns, draws in zip(layout.scale_labels, layout.scales, sigma.T, strict=True):
        label = curves.get(columns[0], label)  # as the prior's options name it
        found.setdefault(_verdict(draws, prior, columns[0]), {})[label] = None
    reasons = {
        "unmoved": "there are too few sequences or events to tell how much these effects vary, "
        "which widens their means' intervals too. To assume that they do not vary, list them in "
        "the prior's pooled, or use pooling='complete'.",
        "propped": "the sequences are more alike than it allows. Try the half_normal prior, or "
        "pool these terms.",
        "capped": "these effects vary more than it expects. Raise sigma_scale in the prior.",
    }
    return [
        f"The prior, not the data, has set sigma for {', '.join(found[verdict])}: {reason}"
        for verdict, reason in reasons.items()
        if verdict in found
    ]


def _verdict(draws: Tensor, prior: Hyperparameters, p: int) -> str | None:
    """Tell whether σ is nearly as uncertain as in its prior, or lies in the tail that bounds it.

    A half-normal is judged on σ's own scale: log σ stays wide when the data show σ to be small.
    """
    if len(draws) < 2:
        return None
    if not prior.inverse_gamma[p]:
        scaled = draws / prior.sigma_scale[p]
        if float(scaled.mean()) > FAR_TAIL and float(scaled.mean() * scaled.std()) > 1:
            return "capped"
        unmoved = float(scaled.std()) > UNMOVED * HALF_NORMAL_SD and float(scaled.mean()) < 1
        return "unmoved" if unmoved else None
    shape, rate = prior.sigma_shape[p], prior.sigma_rate[p]
    if rate * float(torch.mean(draws**-2)) > shape + 3 * math.sqrt(shape):
        return "propped"
    prior_sd = math.sqrt(polygamma(1, shape)) / 2
    return "unmoved" if float(draws.log().std()) > UNMOVED * prior_sd else None
