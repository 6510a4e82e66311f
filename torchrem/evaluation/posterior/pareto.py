"""Smooth importance weights by Pareto tails (Vehtari et al. 2024), for many observations.

ArviZ gives the same numbers, and the tests compare them. It sorts every observation's draws in a
Python loop, where only the largest weights need an order.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchrem.tensors import exp_

LEAST_TAIL = 5
PRIOR_DRAWS, PRIOR_SHAPE = 10, 0.5  # a weak prior that steadies k
TINY = math.log(np.finfo(float).tiny)


def leave_one_out(log_likelihood: Tensor, efficiency: float) -> tuple[Tensor, Tensor]:
    """Return each observation's log predictive density and Pareto k, from (observations, draws).

    `efficiency` is the ESS of one draw. k is infinite where too few weights stand out for a fit.
    """
    draws = log_likelihood.shape[1]
    length = math.ceil(min(draws / 5, 3 * math.sqrt(draws / efficiency)))
    parted = np.partition(log_likelihood.numpy(), length, 1)
    parted[:, :length].sort(1)
    least = torch.from_numpy(parted[:, 0].copy())
    log_weight = torch.from_numpy(parted).neg_().add_(least[:, None])  # the largest is 1
    cutoff, top = log_weight[:, length].clamp(min=TINY), log_weight[:, :length].flip(1)
    smooth, shape = top.clone(), torch.full_like(cutoff, torch.inf)
    above = (top > cutoff[:, None]).sum(1)  # fewer than `length` if draws are repeated
    for count in above[above >= LEAST_TAIL].unique().tolist():
        rows = (above == count).nonzero()[:, 0]
        floor = cutoff[rows, None].exp()
        shape[rows], fitted = _fitted_tail(top[rows, -count:].exp() - floor)
        fitted = (fitted + floor).log().clamp(max=0)
        smooth[rows, -count:] = fitted.where(shape[rows, None].isfinite(), top[rows, -count:])
    # A raw weight is the inverse of its likelihood, so their product is the same for all draws.
    products = (smooth - top).logsumexp(1).logaddexp(least.new_tensor(math.log(draws - length)))
    total = exp_(log_weight[:, length:]).sum(1) + smooth.exp().sum(1)
    return least + products - total.log(), shape


def _fitted_tail(excess: Tensor) -> tuple[Tensor, Tensor]:
    """Fit a generalised Pareto to the rising (rows, n) `excess`. Returns its shape and quantiles.

    The estimate is Zhang and Stephens's (2009): a posterior mean over a grid of b = −shape / scale.
    """
    n = excess.shape[1]
    points = 30 + math.isqrt(n)
    spacing = 1 - (points / (torch.arange(points, dtype=torch.float64, device="cpu") + 0.5)).sqrt()
    grid = 1 / excess[:, -1:] + spacing / (3 * excess[:, int(n / 4 + 0.5) - 1, None])
    shapes = _mean_log1p(-grid, excess)
    profile = n * ((-grid / shapes).log() - shapes - 1)
    b = (grid * profile.softmax(1)).sum(1, keepdim=True)
    raw = (-b * excess).log1p_().mean(1, keepdim=True)
    shape = (n * raw + PRIOR_DRAWS * PRIOR_SHAPE) / (n + PRIOR_DRAWS)
    depth = -(-(torch.arange(n, dtype=torch.float64, device="cpu") + 0.5) / n).log1p()
    quantiles = torch.where(shape.abs() < 1e-16, depth, (shape * depth).expm1() / shape)
    return shape[:, 0], quantiles * (-raw / b)


def _mean_log1p(factor: Tensor, values: Tensor) -> Tensor:
    """Return the mean of log(1 + factor × value) over each row's values, (rows, m).

    Four of them share a logarithm, as log(1 + a) + log(1 + b) = log(1 + a + b + ab).
    """
    parts = torch.constant_pad_nd(values, (0, -values.shape[1] % 4))[:, None].chunk(4, 2)
    total = factor[..., None] * parts[0]
    for part in parts[1:]:
        total.addcmul_(factor[..., None] * part, total + 1)
    mean = total.log1p_().sum(2) / values.shape[1]
    if len(far := (~mean.isfinite().all(1)).nonzero()[:, 0]):  # the product has overflowed
        mean[far] = (factor[far, :, None] * values[far, None]).log1p_().mean(2)
    return mean
