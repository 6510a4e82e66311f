"""Map coordinates u, in which the population is nearly normal, smoothly to its parameters θ.

Under a half-normal prior σ can be piled against 0 or have a long right tail, and μ is as uncertain
as σ is large. No linear map takes that funnel away. So each such log σ is the quantile function of
its approximate marginal, taken at a normal score u, and the mean and the sd of its μ follow that u.
The curves are cubic B-splines. They only choose the coordinates: the density stays exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

REACH, STEP = 4.0, 0.5
SCORES = np.arange(-REACH, REACH + STEP / 2, STEP)  # where the curves are given
PADDING = 3  # control points beyond each end, so that the outermost cells are straight
CELLS = len(SCORES) + 2 * PADDING - 3
FIRST = -REACH - (PADDING - 1) * STEP  # where the first cell begins
# From a cell's four control points to the coefficients of 1, f, f² and f³.
BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Warped(NamedTuple):
    """Hold θ at some u, and the derivatives that take a gradient back. All are (c, size).

    Attributes:
        scale, by_driver: ∂θ_i / ∂u_i with the driver held, and ∂θ_i / ∂u_driver.
        slope, slope_by_driver: the diagonal of the Jacobian, which is triangular; its derivative.
    """

    theta: Tensor
    scale: Tensor
    by_driver: Tensor
    slope: Tensor
    slope_by_driver: Tensor

    @property
    def log_jacobian(self) -> Tensor:
        """Return log |dθ / du| for each chain, (c,)."""
        return self.slope.log().sum(-1)


class Warp(NamedTuple):
    """Map u to θ_i = shift_i(v) + scale_i(v) · u_i, where v is the u of coordinate `driver[i]`.

    A log σ drives itself, and has no scale. Without any coordinates this is the identity.

    Attributes:
        table: (size × cells, 4, 6) the cubics of shift, scale, slope, and of their derivatives.
        first_cell: (size,) where each coordinate's cubics start.
        basis: (size, size) a last, linear map, or empty for none.
    """

    driver: Tensor
    table: Tensor
    first_cell: Tensor
    basis: Tensor

    @classmethod
    def of(
        cls, driver: np.ndarray, shift: np.ndarray, scale: np.ndarray, device: torch.device
    ) -> Warp:
        """Build the splines from each coordinate's shift and scale at SCORES, (size, scores)."""
        beyond = np.arange(1, PADDING + 1)
        before = shift[:, :1] - (shift[:, 1:2] - shift[:, :1]) * beyond[::-1]
        after = shift[:, -1:] + (shift[:, -1:] - shift[:, -2:-1]) * beyond
        a = _cubics(np.hstack([before, shift, after]))
        b = _cubics(np.pad(scale, [(0, 0), (PADDING, PADDING)], "edge"))
        slope = b + _derivative(a) * (driver == np.arange(len(driver)))[:, None, None]
        table = np.stack([a, b, slope, *map(_derivative, (a, b, slope))], -1).reshape(-1, 4, 6)
        parts = driver, table, np.arange(len(driver)) * CELLS, np.zeros((0, 0))
        return cls(*(torch.tensor(part, device=device) for part in parts))

    @classmethod
    def identity(cls, device: torch.device) -> Warp:
        none = np.zeros((0, len(SCORES)))
        return cls.of(np.arange(0), none, none, device)

    @property
    def bends(self) -> bool:
        """Tell whether the warp is anything but the identity."""
        return bool(len(self.driver))

    def __call__(self, u: Tensor) -> Warped:
        """Return θ and its derivatives at u (c, size). Autograd can follow this."""
        if not self.bends:
            return Warped(u, *[u[:, :0]] * 4)
        shift, scale, slope, by_shift, by_scale, by_slope = self._curves(u)
        theta = shift.addcmul(scale, u)
        theta = theta @ self.basis.T if len(self.basis) else theta
        return Warped(theta, scale, by_shift.addcmul(by_scale, u), slope, by_slope)

    def _curves(self, u: Tensor) -> tuple[Tensor, ...]:
        position = (u.index_select(1, self.driver) - FIRST) / STEP
        cell = position.detach().nan_to_num(0.0).clamp_(0, CELLS - 1).long()
        cubics = self.table.index_select(0, (cell + self.first_cell).flatten())
        (a, b, c, d), f = cubics.unbind(1), (position - cell).view(-1, 1)
        return a.addcmul(f, b.addcmul(f, c.addcmul(f, d))).view(*u.shape, -1).unbind(-1)

    def pull(self, at: Warped, gradient: Tensor) -> Tensor:
        """Return the gradient in u of f(θ) + log |dθ / du|, given the gradient of f in θ."""
        gradient = gradient @ self.basis if len(self.basis) else gradient
        driven = (at.slope_by_driver / at.slope).addcmul_(gradient, at.by_driver)
        return (gradient * at.scale).index_add_(1, self.driver, driven)

    def inverse(self, theta: Tensor) -> Tensor:
        """Return the u (c, size) that the warp takes to θ."""
        if not self.bends:
            return theta
        theta = torch.linalg.solve(self.basis, theta.T).T if len(self.basis) else theta
        edges = self.table[:, 0, 0].view(-1, CELLS)
        u = FIRST + STEP * ((edges < theta[..., None]).sum(-1) - 0.5).to(theta.dtype)
        for _ in range(7):  # Newton's method, from the middle of a driver's cell
            shift, scale, slope, *_ = self._curves(u)
            u = u + (theta - shift - scale * u) / slope
        return u


def _cubics(points: np.ndarray) -> np.ndarray:
    """Turn control points (size, points) into each cell's cubic, (size, cells, 4)."""
    return np.lib.stride_tricks.sliding_window_view(points, 4, 1) @ BASIS.T


def _derivative(cubics: np.ndarray) -> np.ndarray:
    return np.roll(cubics * np.arange(4), -1, -1) / STEP
