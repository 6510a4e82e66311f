"""Find coordinates for the parts of μ with a fitted sd, ω: shared actors' effects, curves' steps.

Their prior is the same along any axes, so take those along which the data speak of each alone.
Given ω, each such coordinate is normal with a known mean and sd, which the warp then follows.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrem.inference.geometry.newton import Newton, Quadratic


class EffectBlock(NamedTuple):
    """Hold the data's Gaussian exp(natural · v − information · v² / 2) for `entries` of θ."""

    entries: np.ndarray
    information: np.ndarray
    natural: np.ndarray

    def precision(self, log_sd: np.ndarray) -> np.ndarray:
        """Return each entry's posterior precision (entries, points) at each log ω (points,)."""
        return self.information[:, None] + np.exp(-2 * log_sd)

    def evidence(self, log_sd: np.ndarray) -> np.ndarray:
        """Return the log likelihood of each log ω, with the entries integrated out."""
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
    inside = torch.cat(members)
    others = linear[~torch.isin(linear, inside)]
    basis = torch.eye(size, dtype=covariance.dtype, device=h.device)
    within = covariance[inside]
    basis[others[:, None], inside] = torch.linalg.solve(within[:, inside], within[:, others]).T
    blocks = []
    for entries, omega in zip(members, point.values["omega"], strict=True):
        variance, axes = torch.linalg.eigh(covariance[entries][:, entries])
        basis[:, entries] = basis[:, entries] @ axes
        information = (1 / variance - omega**-2).clamp(min=0)
        natural = point.values["mu"][entries] @ axes / variance  # μ leads θ
        natural = natural * (information > 1e-6 / variance)
        arrays = (part.cpu().numpy() for part in (entries, information, natural))
        blocks.append(EffectBlock(*arrays))
    return basis, blocks
