"""Coordinates for the parts of μ that have a fitted sd, ω: shared actors' effects, a curve's steps.

Their prior is the same along any axes, so take those along which the data speak of each alone.
Given ω, each such coordinate is normal with a known mean and sd, which the warp then follows.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrem.inference.geometry.newton import Newton, Quadratic


class EffectBlock(NamedTuple):
    """The data's Gaussian, exp(natural · v − information · v² / 2), of the `entries` of θ."""

    entries: np.ndarray
    information: np.ndarray
    natural: np.ndarray

    def precision(self, log_sd: np.ndarray) -> np.ndarray:
        """(points,) values of log ω -> (entries, points)."""
        return self.information[:, None] + np.exp(-2 * log_sd)

    def evidence(self, log_sd: np.ndarray) -> np.ndarray:
        """The log likelihood of each, with the entries integrated out."""
        precision = self.precision(log_sd)
        parts = self.natural[:, None] ** 2 / precision - np.log(precision) - 2 * log_sd
        return parts.sum(0) / 2


def rotate_blocks(
    newton: Newton, point: Quadratic, covariance: Tensor
) -> tuple[Tensor, list[EffectBlock]]:
    """The map from those coordinates to θ, whose `covariance` at the mode is given.

    The other means and slopes are taken less their regression on the blocks, so they follow too.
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
