"""Give the mean and the covariance of a sequence's effects, before any of its events."""

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.evaluation.posterior.effects import effects_for
from torchrem.inference.run import Estimate
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.layout import Layout
from torchrem.priors.scales import Scales
from torchrem.priors.sites import MEAN, SD, SHARE
from torchrem.tensors import HOST


def population_moments(
    estimate: Estimate,
    layout: Layout,
    scales: Scales,
    fitted: EventData,
    data: EventData,
    alone: bool = False,
) -> tuple[Tensor, Tensor]:
    """Return the mean (sequences, terms) and the covariance, in which shared effects have 0.

    `alone` takes them for a sequence's own, with μ's prior. A Student-t counts as the normal of its
    scale, and the effects of a prior function as independent.
    """
    draws = {name: value.flatten(0, 1) for name, value in estimate.parameters.items()}
    if layout.function is not None:
        mean = draws[MEAN].mean((0, 1)).nan_to_num(0.0).expand(len(data), -1)
        if layout.pooling == "partial":
            mean = effects_for(estimate, layout, fitted, data, population=True)[0]
        variance = draws[SD].square().mean(0)
        variance = variance.where(variance.isfinite(), draws["beta"].var((0, 1)).nan_to_num(1.0))
        return mean, torch.diag(variance * (alone or layout.pooling != "complete"))
    del draws["beta"]
    h = Hierarchy(layout, layout.predictors(data), scales, HOST)
    values = h.to_terms({name: value.mean(0) for name, value in draws.items()}, inverse=True)
    mean = h.predictors @ h.coefficients({} if alone else values)
    log_sigma = draws["sigma"].log() if "sigma" in draws else mean.new_zeros(1, 0)
    sd, variance = h.log_scale(log_sigma)[:, 0].exp(), torch.zeros_like(h.mu_sd)
    variance[h.varying] = sd.square().mean(0)
    if alone:
        variance[h.with_mu] = h.sd_of_mu(values) ** 2
    covariance = torch.diag(variance)
    if SHARE in draws:  # The kinds count as one normal, with the covariance of their mixture.
        between = draws["group"].mT @ (draws[SHARE][..., None] * draws["group"])
        covariance[h.regressed[:, None], h.regressed] += between.mean(0)
    if "correlation" in draws:
        (site,) = estimate.sites
        columns = [layout.names.index(name) for name in site.terms or ()]
        own, index = sd[:, [layout.varying.index(p) for p in columns]], h.indices(columns)
        products = own[:, None] * draws["correlation"] * own[..., None]
        covariance[index[:, None], index] = products.mean(0)
    return h.to_terms({"beta": mean})["beta"], h.covariance_of_terms("beta", covariance)
