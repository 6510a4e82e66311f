"""Define coordinates (x, z) in which the posterior is close to a standard normal.

Replace each sequence's likelihood by a Gaussian, exp(h'β − β'Hβ/2). Given θ, β_k is normal with
precision H_k + Λ(θ) = L L', and β_k = mean_k(θ) + L'⁻¹ z_k makes z_k standard normal whatever θ is.
An effect with much data is thereby centred, and one with none non-centred. `place` takes x to θ.
The Gaussians only choose the coordinates: the density is always the exact one.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from torchrem.inference.geometry.funnel import fit_warp
from torchrem.inference.geometry.marginal import marginal_scales, scale_derivatives
from torchrem.inference.geometry.newton import Newton
from torchrem.inference.geometry.warp import Warp, Warped
from torchrem.inference.run import Run, Target
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.population import Population, PriorDensity, below_diagonal

CACHED = 1 << 20  # numbers in one batch of matrices


class Whitening(NamedTuple):
    """Hold each sequence's Gaussian, and the map from x to θ.

    `information` is H (sequences, varying, terms) and `natural` is h (sequences, varying). `weight`
    (sequences, varying) scales Λ, to stand in for a Student-t. The rest is for `place`.
    """

    information: Tensor
    natural: Tensor
    weight: Tensor
    centre: Tensor
    root: Tensor
    warp: Warp


class Frame(NamedTuple):
    """Hold the map from z to β at one θ for each chain.

    Attributes:
        inverse: L⁻¹, (c, sequences, varying, varying).
        precision, mean: (c, sequences, varying). log_det: (c, sequences) log |dβ_k/dz_k|.
    """

    place: Warped
    population: Population
    precision: Tensor
    inverse: Tensor
    mean: Tensor
    log_det: Tensor

    @property
    def theta(self) -> Tensor:
        return self.place.theta

    def varying(self, z: Tensor) -> Tensor:
        """Return the varying effects (c, sequences, varying) that z stands for."""
        return self.mean + (z[..., None, :] @ self.inverse)[..., 0, :]

    def z(self, varying: Tensor) -> Tensor:
        """Return the z that stands for these varying effects."""
        deviation = (varying - self.mean)[..., None]
        return torch.linalg.solve_triangular(self.inverse.mT, deviation, upper=True)[..., 0]

    def whiten(self, gradient: Tensor) -> Tensor:
        """Turn a gradient in the varying effects into one in z."""
        return (gradient[..., None, :] @ self.inverse.mT)[..., 0, :]


def place(whitening: Whitening, x: Tensor) -> Warped:
    """Return θ at x (c, size), which is the warp of u = centre + root · x."""
    return whitening.warp(linear(x, whitening.root, whitening.centre))


def whitened(whitening: Whitening, theta: Tensor) -> Tensor:
    """Return the x that `place` takes to θ."""
    u = whitening.warp.inverse(theta)
    return torch.linalg.solve(whitening.root, (u - whitening.centre).T).T


def frame(whitening: Whitening, prior: PriorDensity, x: Tensor) -> Frame:
    """Return the map from z to β at x (c, size). Autograd can follow this."""
    h, at = prior.hierarchy, place(whitening, x)
    population = prior.population(at.theta)
    precision = whitening.weight * (-2 * population.log_scale).exp()
    natural = whitening.natural + precision * h.take_varying(population.location)
    if h.layout.shared:
        shared = population.location[..., None, h.shared]
        natural = natural - (whitening.information[..., h.shared] * shared).sum(-1)
    information = h.take_varying(whitening.information)[None]
    if population.coupling.numel():
        information = information + population.coupling_matrix()
        natural = natural + population.coupled(h.take_varying(population.location))
    inverse, mean, log_det = _in_pieces(_conditional, precision, information, natural)
    return Frame(at, population, precision, inverse, mean, log_det)


def _conditional(precision: Tensor, information: Tensor, natural: Tensor) -> tuple[Tensor, ...]:
    """Return L⁻¹, the mean and log |L⁻¹| of each sequence's Gaussian."""
    matrix = information.repeat(len(precision) // len(information), 1, 1, 1)
    matrix.diagonal(dim1=-2, dim2=-1).add_(precision)
    factor, failed = torch.linalg.cholesky_ex(matrix.mT)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    mean = (natural[..., None, :] @ inverse.mT @ inverse)[..., 0, :]
    log_det = -factor.diagonal(dim1=-2, dim2=-1).log().sum(-1).masked_fill(failed > 0, torch.nan)
    return inverse, mean, log_det


def _in_pieces(work: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
    """Do `work` on a few sequences (axis 1) at a time, so that a CPU reuses their memory.

    The first tensor is (c, sequences, varying).
    """
    chains, sequences, size = tensors[0].shape
    step = max(1, CACHED // max(1, chains * size**2))
    if step >= sequences or tensors[0].is_cuda:
        return work(*tensors)
    pieces = zip(*(tensor.split(step, 1) for tensor in tensors), strict=True)
    found = [work(*piece) for piece in pieces]
    return tuple(_joined(parts) for parts in zip(*found, strict=True))


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    if parts[0].ndim < 4:
        return torch.cat(parts, 1)
    return torch.cat([part.mT for part in parts], 1).mT  # LAPACK's matrices are column-major


def transport_gradient(
    whitening: Whitening, h: Hierarchy, at: Frame, z: Tensor, by_z: Tensor, gradient: Tensor
) -> list[Tensor]:
    """Differentiate f(β(θ, z)) + log_det at fixed z, in the location, log scale and any coupling.

    `gradient` is f's in β, (c, sequences, terms), and `by_z` in z. With W = L⁻¹,
    dW = −Φ(W dΛ W') W, where Φ keeps the lower triangle and half the diagonal.
    """
    dense = bool(at.population.coupling.numel())
    work = partial(_factor_gradient, dense=dense)
    solved, through, *crossed = _in_pieces(work, z, by_z, at.inverse)
    gap = h.take_varying(at.population.location) - at.mean
    by_location, by_others = at.precision * solved, [-2 * at.precision * (solved * gap - through)]
    if dense:
        by_precision = solved[..., None] * gap[..., None, :] - crossed[0]
        by_others.append(below_diagonal(by_precision + by_precision.mT))
        by_location = by_location + at.population.coupled(solved)
    if h.layout.shared:
        by_shared = gradient - (solved[..., None] * whitening.information).sum(-2)
        by_location = h.effects(by_location, by_shared)
    return [by_location, *by_others]


def _factor_gradient(z: Tensor, white: Tensor, inverse: Tensor, dense: bool) -> tuple[Tensor, ...]:
    """Return W'W g, and minus the derivative of g'W'z + log |W| in Λ's diagonal, then in Λ.

    `white` is W g.
    """
    running = (inverse * white[..., None]).cumsum_(-2)
    solved = running[..., -1:, :].sum(-2)
    running.mul_(z[..., None]).addcmul_(inverse, (1 - z * white)[..., None], value=0.5)
    crossed = [inverse.mT @ running] if dense else []
    return solved, running.mul_(inverse).sum(-2), *crossed


def gaussians(
    target: Target, beta: Tensor, gradient: Tensor, information: Tensor
) -> tuple[Tensor, Tensor]:
    """Return H and h of the Gaussians that have this gradient and information at `beta`."""
    rows = information[:, target.hierarchy.varying]
    return rows, target.hierarchy.take_varying(gradient) + (rows @ beta[..., None])[..., 0]


def in_own_coordinates(rows: Tensor, natural: Tensor, size: int) -> Whitening:
    """Return the whitening by these `gaussians` whose x is θ itself, which has this size."""
    same = torch.eye(size, dtype=rows.dtype, device=rows.device)
    weight, warp = torch.ones_like(natural), Warp.identity(rows.device)
    return Whitening(rows, natural, weight, rows.new_zeros(size), same, warp)


def laplace(target: Target) -> Whitening:
    """Return the whitening at the mode of θ's marginal, under Laplace's approximation."""
    h, coordinates, newton = target.hierarchy, target.coordinates, Newton(target)
    point = newton.run(partial(marginal_scales, newton), 0.1, 60, Run())
    blocks = [point.population_information]
    derivatives = scale_derivatives(newton, point)
    curvatures = {name: curvature for name, (_, curvature) in derivatives.items()}
    if h.student:
        curvatures["nu"] = 1 + 0.01 * target.shard.sum(h.membership.sum(1) * len(point.beta))
    blocks += [torch.diag(curvatures[name]) for name in coordinates.shapes if name in curvatures]
    information = torch.block_diag(*blocks)
    warp, centre, root = fit_warp(newton, point, coordinates.theta(point.values), information)
    found = gaussians(target, point.beta, point.gradient, point.information)
    return Whitening(*found, point.weight, centre, root, warp)
