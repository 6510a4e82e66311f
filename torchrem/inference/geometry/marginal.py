"""Estimate the sds σ, τ and ω with the effects integrated out, by Laplace's approximation.

Their joint mode with the effects can lie at 0 whatever the data say. The mode of this marginal,
taken in log σ, cannot.
"""

import torch
from torch import Tensor

from torchrem.inference.geometry.newton import Newton, Quadratic, Values
from torchrem.priors.hierarchy import SD_SITES

SKEW_DIRECTIONS, SKEW_STEP = 2, 0.1  # the step is in sds


def covariance_of_means(newton: Newton, point: Quadratic) -> tuple[Tensor, Tensor]:
    """Return the covariance of the free coefficients, and that of each sequence's prior mean.

    The second is (sequences, terms, terms).
    """
    covariance, x = torch.linalg.inv(point.population_information), newton.h.predictors
    rows, terms = newton.free.shape
    free = newton.free.flatten().nonzero()[:, 0]
    full = covariance.new_zeros(rows * terms, rows * terms)
    full[free[:, None], free] = covariance
    if rows == 1:
        return covariance, full.expand(len(x), -1, -1)
    return covariance, torch.einsum("kr,rpsq,ks->kpq", x, full.view(rows, terms, rows, terms), x)


def scale_derivatives(newton: Newton, point: Quadratic) -> dict[str, tuple[Tensor, Tensor]]:
    """Return the score and the information of log σ, log τ and log ω, by name."""
    h, target, parts = newton.h, newton.target, {}
    if not point.values.keys() & SD_SITES:
        return {}
    covariance, of_mean = covariance_of_means(newton, point)
    if "sigma" in point.values:
        # An effect's deviation from its mean is uncertain given that mean, and through it.
        identity = torch.eye(of_mean.shape[-1], dtype=of_mean.dtype, device=h.device)
        lag = point.response - identity[h.varying]
        variance = point.covariance.diagonal(dim1=1, dim2=2) + (lag @ of_mean * lag).sum(-1)
        each = score_parts(point.precision * point.deviation**2, point.precision * variance)
        parts["sigma"] = target.shard.sum(each.sum(1) @ h.membership.T)
    if "omega" in point.values:
        variance = newton.split(covariance.diagonal())["mu"]
        precision = h.sd_of_mu(point.values) ** -2
        each = score_parts(precision * point.values["mu"] ** 2, precision * variance)
        parts["omega"] = each @ h.in_block.T
    if h.n_groups:
        variance = newton.split(covariance.diagonal())["group"]
        precision = h.of_groups(point.values["tau"]) ** -2
        each = score_parts(precision * point.values["group"] ** 2, precision * variance)
        parts["tau"] = h.by_grouping(each)
    out = {}
    for name, sums in parts.items():
        _, slope, curvature = target.coordinates.sd_density(name, point.values[name].log())
        out[name] = sums[0] + slope, sums[1:].amax(0) + curvature
    return out


def score_parts(square: Tensor, left: Tensor) -> Tensor:
    """Return each effect's part in the score of its log sd, and in the information: (4, ...).

    `square` is an effect's squared standard score, and `left` the share of its prior variance left.
    After the score come three measures of the information, of which the largest makes a safe step.
    The last is the exact one, and the only one that holds where the data push a small σ towards 0.
    """
    terms = [square + left - 1, 2 * (1 - left) ** 2, 2 * square * (1 - left)]
    terms.append(2 * left * (1 - left) - 2 * square * (2 * left - 1))
    return torch.stack(terms)


def marginal_scales(newton: Newton, point: Quadratic) -> Values:
    """Return the sds after one step towards the mode of their marginal."""
    steps = scale_derivatives(newton, point).items()
    return {name: point.values[name] * (s / c).clamp(-0.7, 0.7).exp() for name, (s, c) in steps}


def skew_of_coefficients(newton: Newton, point: Quadratic) -> Tensor:
    """Return how far the free coefficients' posterior means lie from their mode, to first order.

    A skewed likelihood pulls on β_k with its gradient's mean over β_k's spread, and not with the
    gradient at the mode. The difference has one sign in all sequences, so it adds up in μ. Second
    differences along random directions give it, and their noise averages out over the sequences.
    """
    h, generator = newton.h, torch.Generator().manual_seed(0)
    shape = SKEW_DIRECTIONS, *point.deviation.shape, 1
    signs = 2.0 * torch.randint(2, shape, generator=generator, device="cpu").to(point.beta) - 1
    along = SKEW_STEP * (torch.linalg.cholesky_ex(point.covariance)[0] @ signs)[..., 0]
    step = h.among_all(torch.cat([along, -along]))
    gradient = newton.target.design.value_and_gradient(point.beta + step)[1]
    force = (gradient.mean(0) - point.gradient) / SKEW_STEP**2
    pull = force.index_fill(1, h.varying, 0.0) + (force[:, None, h.varying] @ point.response)[:, 0]
    return torch.linalg.solve(point.population_information, (h.predictors.T @ pull)[newton.free])
