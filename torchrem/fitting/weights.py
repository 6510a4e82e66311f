"""Sample trained weights along with the effects, and carry a module's own effects into a fit."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions, Plan
from torchrem.design.rows import gather
from torchrem.inference.run import Estimate, Target, WeightSummary
from torchrem.inference.weights.likelihood import WeightLikelihood
from torchrem.priors.analytic import POSITIVE
from torchrem.priors.sites import WEIGHT
from torchrem.specification import BoundModel
from torchrem.training.train import Trained
from torchrem.training.uncertainty import as_read, trainable

MOST_LOSS = 0.01  # of an event's log-likelihood, by which a module's effects may miss their mode


def with_weights(
    target: Target, bound: BoundModel, data: EventData, options: DesignOptions, trained: Trained
) -> Target:
    """Return the target in which the weights that training has chosen are free too."""
    assert trained.sampled is not None
    with torch.inference_mode(False):
        rows = [gather(Plan(network, data, options)) for network in bound.networks]
        given = target.hierarchy, trained.prior, trained.sampled
        return replace(target, weights=WeightLikelihood(bound.networks, rows, *given))


@torch.no_grad()
def at_mean_weights(found: Estimate, bound: BoundModel, likelihood: WeightLikelihood) -> Estimate:
    """Leave the networks at the weights' posterior mean, and label the weights' draws."""
    draws, sampled = found.parameters[WEIGHT], likelihood.sampled.cpu()
    every = likelihood.every.cpu().expand(*draws.shape[:2], -1).index_copy(2, sampled, draws)
    weights = trainable(bound.networks)
    for weight, mean in zip(
        weights, every.mean((0, 1)).split([x.numel() for x in weights]), strict=True
    ):
        weight.copy_(mean.view_as(weight))
    labels, values = as_read(bound.networks, every)
    summary = WeightSummary([labels[k] for k in sampled], None, draws - draws.mean((0, 1)))
    return replace(
        found, parameters=found.parameters | {WEIGHT: values[..., sampled]}, weights=summary
    )


def mean_weight_warnings(found: Estimate, at_mean: float) -> list[str]:
    """Warn if the weights' mean fits worse than nearly all their draws, as between two modes."""
    if WEIGHT not in found.parameters or at_mean >= found.stats["log_likelihood"].quantile(0.05):
        return []
    return [
        "The weights' posterior is far from normal, and their mean fits worse than their draws. "
        "Scores, predictions and simulations use that mean, so make those from a fit by svi or map."
    ]


@torch.no_grad()
def with_own_effects(
    found: Estimate,
    sites: dict[str, Tensor],
    bound: BoundModel,
    data: EventData,
    options: DesignOptions,
) -> Estimate:
    """Put a module's effects in place of the mode's. A built-in prior keeps the mode's sds."""
    stay = POSITIVE if bound.layout.function is None and "sigma" in sites else ()
    own = {
        n: x[None, None].contiguous()
        for n, x in sites.items()
        if n in found.parameters and n not in stay
    }
    value = Design.build(bound.networks, data, options).value(own["beta"][0]).sum()
    loss = (found.info["log_likelihood_at_mean"] - float(value)) / data.n_scored
    far = [
        f"The module's effects are not yet the best for its weights: those would add {loss:.3g} to "
        "an event's log-likelihood. Train for longer, or estimate them with to_fit(method='map')."
    ] * (loss > MOST_LOSS)
    return replace(
        found.noting(log_likelihood_at_mean=float(value)),
        parameters=found.parameters | own,
        stats={"log_likelihood": value.reshape(1, 1)},
        warnings=(*found.warnings, *far),
    )
