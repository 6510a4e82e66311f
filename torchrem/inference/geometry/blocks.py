"""Find coordinates for coefficients with a fitted sd: groups, shared actors and curves' steps.

Their prior is the same along any axes, so take those along which the data speak of each alone.
Given the sd, each such coordinate is normal with a known mean and sd, which the warp then follows.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrem.inference.geometry.newton import Newton, Quadratic


class EffectBlock(NamedTuple):
    """Hold the data's Gaussian exp(natural · v − information · v² / 2) for `entries` of θ.

    `log_sd` is the entry of θ that holds the log of their sd, ω or τ.
    """

    log_sd: int
    entries: np.ndarray
    information: np.ndarray
    natural: np.ndarray

    def precision(self, log_sd: np.ndarray) -> np.ndarray:
        """Return each entry's posterior precision (entries, points) at each log sd (points,)."""
        return self.information[:, None] + np.exp(-2 * log_sd)

    def evidence(self, log_sd: np.ndarray) -> np.ndarray:
        """Return the log likelihood of each log sd, with the entries integrated out."""
        precision = self.precision(log_sd)
        parts = self.natural[:, None] ** 2 / precision - np.log(precision) - 2 * log_sd
        return parts.sum(0) / 2


def rotate_blocks(
    newton: Newton, point: Quadratic, covariance: Tensor
) -> tuple[Tensor, list[EffectBlock]]:
    """Return the map from the rotated coordinates to θ, and the data's Gaussian of each block.

    `covariance` is that of θ at the mode. The other means and slopes are taken less their
    regression on the blocks, so they follow too.
    """
    h, size = newton.h, len(covariance)
    index = newton.target.coordinates.split(torch.arange(size, device=h.device))
    linear = torch.cat([index[name].flatten() for name in ("mu", "slope") if name in index])
    members = [index["mu"][row > 0] for row in h.in_block]
    members += [one for row in h.in_grouping for one in index["group"][row > 0].T]
    log_sds = torch.cat([index[name] for name in ("omega", "tau") if name in index]).tolist()
    theta = newton.target.coordinates.theta(point.values)
    inside = torch.cat(members)
    others = linear[~torch.isin(linear, inside)]
    basis = torch.eye(size, dtype=covariance.dtype, device=h.device)
    within = covariance[inside]
    basis[others[:, None], inside] = torch.linalg.solve(within[:, inside], within[:, others]).T
    blocks = []
    for entries, log_sd in zip(members, log_sds, strict=True):
        variance, axes = torch.linalg.eigh(covariance[entries][:, entries])
        basis[:, entries] = basis[:, entries] @ axes
        information = (1 / variance - (-2 * theta[log_sd]).exp()).clamp(min=0)
        natural = theta[entries] @ axes / variance
        natural = natural * (information > 1e-6 / variance)
        arrays = (part.cpu().numpy() for part in (entries, information, natural))
        blocks.append(EffectBlock(log_sd, *arrays))
    return basis, blocks
