"""Fit the warp by Gaussian algebra: each half-normal σ's marginal, and how its μ follows it.

With the other parameters held, what an effect's events say of its deviation d from its mean is a
Gaussian, exp(n d − h d² / 2). Both d and a shift of μ can then be integrated out at any σ.
"""

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtri
from torch import Tensor

from torchrem.inference.geometry.blocks import EffectBlock, rotate_blocks
from torchrem.inference.geometry.newton import Newton, Quadratic
from torchrem.inference.geometry.warp import SCORES, Warp

POINTS = 97  # of the grid of log σ
BELOW, ABOVE = 13.0, 6.0  # its reach from the mode


def fit_warp(
    newton: Newton, point: Quadratic, centre: Tensor, information: Tensor
) -> tuple[Warp, Tensor, Tensor]:
    """Return the warp, and the centre and root of u ≈ centre + root · x, from θ's mode."""
    h, coordinates = newton.h, newton.target.coordinates
    half_normal = h.sd_prior("sigma").half_normal.cpu().numpy()
    root, basis, blocks = inverse_root(information), centre.new_zeros(0, 0), list[EffectBlock]()
    if point.values.keys() & {"omega", "tau"}:
        basis, blocks = rotate_blocks(newton, point, root @ root.T)
        centre = torch.linalg.solve(basis, centre)
        root = inverse_root(basis.T @ information @ basis)
    elif not half_normal.any():
        return Warp.identity(h.device), centre, root
    index = coordinates.split(torch.arange(coordinates.size, device="cpu"))
    sd, driver = root.norm(dim=1).cpu().numpy(), np.arange(coordinates.size)
    shift = centre.cpu().numpy()[:, None].repeat(len(SCORES), 1)
    scale = sd[:, None].repeat(len(SCORES), 1)
    if half_normal.any():
        own = index["sigma"].numpy()
        grid = log_scale_grid(shift[own, 0], sd[own])
        at = h.numbers(np.vstack([grid, shift[own, 0]]))  # the mode comes last
        profile = _profile(newton, point, at)
        density, precision, force = (part.cpu().numpy() for part in profile)
        for j in np.flatnonzero(half_normal):
            shift[own[j]], scale[own[j]] = normal_score_quantiles(grid[:, j], density[:-1, j]), 0.0
            column = h.layout.scales[j][0]
            if column not in h.layout.with_mu or column in h.layout.steps:
                continue
            mu = int(index["mu"][h.layout.with_mu.index(column)])
            mean, variance = (
                np.interp(shift[own[j]], grid[:, j], values[:-1] - values[-1])
                for values in (force[:, j] / precision[:, j], 1 / precision[:, j])
            )
            followers = [mu]
            if h.n_covariates:
                followers += index["slope"][:, h.layout.regressed.index(column)].tolist()
            driver[followers] = own[j]
            shift[mu] += mean
            scale[followers] *= np.sqrt((1 + variance / sd[mu] ** 2).clip(min=1e-4))
    for block in blocks:
        entry = block.log_sd
        grid = log_scale_grid(shift[entry, 0], sd[entry])
        prior = coordinates.sd_density_at(entry, h.numbers(grid))[0].cpu().numpy()
        log_sd = normal_score_quantiles(grid, prior + block.evidence(grid))
        shift[entry], scale[entry], driver[block.entries] = log_sd, 0.0, entry
        precision = block.precision(log_sd)
        shift[block.entries] = block.natural[:, None] / precision
        scale[block.entries] = precision**-0.5
    warp = Warp.of(driver, shift, scale, h.device)._replace(basis=basis)
    return warp, torch.zeros_like(centre), root / root.norm(dim=1, keepdim=True)


def inverse_root(information: Tensor) -> Tensor:
    """Return a root of the inverse that keeps each coordinate as close to itself as it can."""
    unit = information.diagonal().sqrt()
    values, vectors = torch.linalg.eigh(information / unit[:, None] / unit)
    return (vectors * values.clamp(min=1e-14).rsqrt()) @ vectors.T / unit[:, None]


def log_scale_grid(mode: np.ndarray, sd: np.ndarray, points: int = POINTS) -> np.ndarray:
    """Return a grid (points, scales) of log σ whose points are closest around the mode."""
    ends = np.arcsinh(-BELOW / sd), np.arcsinh(ABOVE / sd)
    return mode + sd * np.sinh(np.linspace(*ends, points))


def _profile(newton: Newton, point: Quadratic, log_sd: Tensor) -> tuple[Tensor, ...]:
    """Return the log density of each log σ (points, scales), and its μ's precision and force."""
    h, target = newton.h, newton.target
    prior, weight = point.precision, point.weight
    # The expansion may stop short of the effects' mode, so take Newton's step to it.
    force = h.take_varying(point.gradient) - prior * point.deviation
    deviation = point.deviation + (point.covariance @ force[..., None])[..., 0]
    left, members = point.covariance.diagonal(dim1=1, dim2=2), h.membership
    information, natural = (1 / left - prior).clamp(min=0), deviation / left
    sums = []
    for row in log_sd:
        variance = (2 * row @ members).exp() / weight
        kept = 1 / (1 + information * variance)
        evidence = (kept.log() + variance * natural**2 * kept) / 2
        parts = [evidence, information * kept, natural * kept]
        sums.append(torch.stack(parts).sum(1) @ members.T)
    density, precision, force = target.shard.sum(torch.stack(sums, 1))
    density = density + target.coordinates.sd_density("sigma", log_sd)[0]
    if "mu" not in point.values:
        return density, precision, force
    columns = h.scale_column
    precision = precision + h.mu_sd[columns] ** -2
    force = force + (h.mu_mean - h.coefficients(point.values)[0])[columns] / h.mu_sd[columns] ** 2
    integrated = (force**2 / precision - (1 + h.n_covariates) * precision.log()) / 2
    alone = torch.isin(columns, h.with_mu) & ~torch.isin(columns, h.indices(h.layout.steps))
    return density + integrated * alone, precision, force


def normal_score_quantiles(grid: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Return a density's quantiles at the normal scores SCORES, made to rise strictly."""
    density = np.exp((log_density - log_density.max()).clip(min=-200))
    below = cumulative_trapezoid(density, grid, initial=0)
    above = -cumulative_trapezoid(density[::-1], grid[::-1], initial=0)[::-1]
    score = np.where(below < above, ndtri(below / below[-1]), -ndtri(above / above[0]))
    return np.interp(SCORES, score[1:-1], grid[1:-1]) + 1e-4 * SCORES
