"""Find the whitening that a sampler starts with. A prior function needs a search for it.

Nothing is known of such a prior's shape, and its mode may lie at the tip of a funnel. So θ's centre
comes from a diagonal normal, fitted on a few fixed draws (Giordano, Ingram and Broderick 2024), and
its covariance from the curvature around that centre. The search sees each sequence's likelihood as
a quadratic, which cannot overflow, and expands it anew as the effects move.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize
from torch import Tensor

from torchrem.errors import ModelError
from torchrem.inference.density import Plain
from torchrem.inference.geometry.funnel import log_scale_grid, normal_score_quantiles
from torchrem.inference.geometry.marginal import marginal_scales
from torchrem.inference.geometry.newton import Newton
from torchrem.inference.geometry.quadratic import QuadraticDesign
from torchrem.inference.geometry.warp import SCORES, Warp
from torchrem.inference.geometry.whitening import Whitening, gaussians, laplace
from torchrem.inference.moves.rotation import Point
from torchrem.inference.run import Run, Target
from torchrem.priors.tracing.batching import padded

BATCH = 4  # points at once: the usual number of chains, so that one recording serves both
PAIRS = 4  # of fixed draws, each with its mirror image
ROUNDS, ITERATIONS = 12, 25
SKEWED = 0.15  # a log scale whose sd is below this is normal enough as it is
PROFILE = 24  # points along a log scale
MOST_DENSE = 2500  # parameters; beyond this their covariance is taken to be diagonal


def find_whitening(target: Target) -> Whitening:
    """Find coordinates in which the posterior is close to a standard normal."""
    return laplace(target) if target.traced is None else Search(target).whitening


class Search:
    """Search for the whitening of a prior function. The constructor runs the search.

    Afterwards θ is distributed about as the `warp` of `centre` + `root` × a standard normal.
    """

    def __init__(self, target: Target, warped: bool = True) -> None:
        assert target.traced is not None
        self.target, self.size, newton = target, target.traced.size, Newton(target)
        point = newton.run(partial(marginal_scales, newton), 0.1, 60, Run())
        self.centre, self.root = target.traced.start, torch.diag(target.traced.width / 10)
        self.warp = Warp.identity(self.centre.device)
        self._expand_at(point.beta)
        self._origin = self.centre.new_zeros(1, sum(self.density.sizes))
        if not bool(self.point(self._origin).log_density.isfinite()):
            raise ModelError("The prior function's density is not finite at its sites' medians.")
        self._settle()
        if bool((entries := target.traced.funnelled()).any()):
            self._whiten_sites(entries)
            self._settle()
        if warped:
            self._fit_warp(np.array(target.traced.bounded, dtype=bool))
        if 0 < self.size <= MOST_DENSE:
            self.root = self.root @ self._covariance_root()

    @property
    def whitening(self) -> Whitening:
        weight = torch.ones_like(self._gaussians[1])
        return Whitening(*self._gaussians, weight, self.centre, self.root, self.warp)

    def point(self, position: Tensor) -> Point:
        """Return the joint log density and its gradient at positions (n, x and z end to end)."""
        batches = padded(position, BATCH).split(BATCH)
        with torch.inference_mode():
            parts = list(map(partial(self.density.point, self.whitening), batches))
        return Point(*(torch.cat(field)[: len(position)] for field in zip(*parts, strict=True)))

    def effects(self, position: Tensor) -> Tensor:
        """Return the effects (n, sequences, terms) at positions (n, x and z end to end)."""
        batches = padded(position, BATCH).split(BATCH)
        parts = map(partial(self.density.at, self.whitening), batches)
        return torch.cat([effects.beta for _, effects in parts])[: len(position)]

    def follow(self, position: Tensor) -> float:
        """Expand the likelihood nearer to this position. Return the largest move to it, in sds."""
        old, design = self.expansion, self.target.design
        step = self.effects(position[None])[0] - old.beta
        size = (step[:, None] @ old.curvature @ step[..., None]).flatten() / 2
        share = torch.ones_like(size)
        for _ in range(40):  # each sequence goes as far as its quadratic can be trusted
            beta = (old.beta + share[:, None] * step)[None]
            error = (design.value(beta) - old.value(beta))[0].abs()
            if not bool((far := ~(error <= 1 + share**2 * size)).any()):
                break
            share = share.where(~far, share / 2)
        self._expand_at(beta[0])
        return self.target.shard.largest(float(2 * size.max().clamp(min=0)) ** 0.5)[0]

    def _expand_at(self, beta: Tensor) -> None:
        value, gradient, information = self.target.design.derivatives(beta)
        self.expansion = QuadraticDesign(
            beta, value, gradient, information, self.target.design.magnitude
        )
        self._gaussians = gaussians(self.target, beta, gradient, information)
        self.density = Plain(self.expansion.in_place_of(self.target))

    def _at_modes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log density and its gradient at z = 0: θ's marginal, for a normal prior."""
        found = self.point(torch.constant_pad_nd(x, (0, self.density.sizes[1])))
        return found.log_density, found.gradient[:, : self.size]

    def _settle(self) -> None:
        for _ in range(ROUNDS):
            moved = self._fit_normal() if self.size else 0.0
            if max(moved, self.follow(self._origin[0])) < 0.5:
                break

    def _whiten_sites(self, entries: Tensor) -> None:
        assert self.target.traced is not None
        sd, axes = self.root.diagonal(), torch.diag(entries.to(self.root.dtype))[entries]
        slope = self._at_modes(axes[:1] * 0)[1][0]
        change = ((self._at_modes(-axes)[1] - self._at_modes(axes)[1]) * axes).sum(0) / 2
        self.target.traced.whiten(entries, self.centre, slope / sd, change / sd**2)
        self.centre = self.centre.masked_fill(entries, 0)
        self.root = torch.diag(sd.masked_fill(entries, 1))

    def _fit_normal(self) -> float:
        """Move the centre and the sds towards the ELBO's optimum. Return the largest change."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (PAIRS, self.size))
        noise = self.centre.new_tensor(np.concatenate([signs, -signs]))

        def elbo(flat: Tensor) -> tuple[Tensor, Tensor]:
            shift, log_sd = flat.view(2, -1)
            offset = log_sd.exp() * noise
            value, slope = self._at_modes(shift + offset)
            by_log_sd = (slope * offset).mean(0) + 1
            return value.mean() + log_sd.sum(), torch.cat([slope.mean(0), by_log_sd])

        limits = [(None, None)] * self.size + [(-5, 2.5)] * self.size
        start = self.centre.new_zeros(2 * self.size)
        shift, log_sd = maximise(elbo, start, ITERATIONS, 0.1, limits).view(2, -1)
        self.centre, self.root = self.centre + self.root @ shift, self.root * log_sd.exp()
        return float(torch.cat([shift / log_sd.exp(), log_sd]).abs().max())

    def _fit_warp(self, bounded: np.ndarray) -> None:
        """Warp each skewed log scale by its profile's quantiles, as one near 0 has a long tail."""
        centre, sd = self.centre.cpu().numpy(), self.root.diagonal().cpu().numpy()
        if not len(skewed := np.flatnonzero(bounded & (sd > SKEWED))):
            return
        shift, scale = (values[:, None].repeat(len(SCORES), 1) for values in (centre, sd))
        for j in skewed:
            grid = log_scale_grid(centre[j], sd[j], PROFILE)
            x = self.centre.new_zeros(PROFILE, self.size)
            x[:, j] = x.new_tensor((grid - centre[j]) / sd[j])
            density = self._at_modes(x)[0].nan_to_num(-1e300, -1e300, -1e300).cpu().numpy()
            fine = log_scale_grid(centre[j], sd[j])
            density = PchipInterpolator(grid, density.clip(min=density.max() - 200))(fine)
            shift[j], scale[j] = normal_score_quantiles(fine, density), 0.0
        self.warp = Warp.of(np.arange(self.size), shift, scale, self.centre.device)
        self.centre = torch.zeros_like(self.centre)
        self.root = torch.diag(torch.ones_like(self.centre))

    def _covariance_root(self) -> Tensor:
        """Estimate a root of x's covariance from the gradient at one sd to either side."""
        axes = torch.eye(self.size, dtype=self.root.dtype, device=self.root.device)
        curvature = ((self._at_modes(-axes)[1] - self._at_modes(axes)[1]) / 2).nan_to_num(0, 0, 0)
        values, vectors = torch.linalg.eigh((curvature + curvature.T) / 2)
        sd, top = values.abs().clamp(min=1e-8).rsqrt(), self._at_modes(axes[:1] * 0)[0]
        # A direction that looks flat may be a curved ridge: shorten it until it stays on that.
        wide = (sd > 1.5).nonzero()[:, 0]
        while len(wide):
            step = (vectors[:, wide] * sd[wide]).T
            drop = top - self._at_modes(torch.cat([step, -step]))[0].view(2, -1).mean(0)
            wide = wide[~(drop < 1.0)]
            sd[wide] /= 1.5
            wide = wide[sd[wide] > 1]
        return (vectors * sd) @ vectors.T


def maximise(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    iterations: int,
    tolerance: float,
    limits: Any = None,
) -> Tensor:
    """Maximise by L-BFGS until no slope is above `tolerance`. `function` gives the gradient too."""
    latest = 0.0

    def negated(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal latest
        value, slope = function(start.new_tensor(flat))
        if not bool(value.isfinite() & slope.isfinite().all()):
            # scipy cannot step back from NaN.
            return latest + 1e3 + abs(latest), np.zeros_like(flat)
        latest = -float(value)
        return latest, -slope.cpu().numpy()

    options = {"maxiter": iterations, "gtol": tolerance, "ftol": 0.0}
    first = start.cpu().numpy()
    found = minimize(negated, first, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return start.new_tensor(found.x)
