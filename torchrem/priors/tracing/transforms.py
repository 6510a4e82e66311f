"""Map unconstrained numbers onto a site's support."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints, transforms
from torch.nn.functional import softplus

from torchrem.errors import ModelError


class _CorrCholesky(transforms.CorrCholeskyTransform):
    """Compute torch's map by sums of logs, as its running product traces to n times the work."""

    def _call(self, x: Tensor) -> Tensor:
        # Each entry takes a share tanh x of what is left of its row, and leaves sech x.
        share, left = (self._below_diagonal(part) for part in (x.tanh(), _log_sech(x)))
        identity = torch.eye(share.shape[-1], dtype=x.dtype, device=x.device)
        return (share + identity) * (left.cumsum(-1) - left).exp()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor, intermediates: object = None) -> Tensor:
        size = y.shape[-1]
        row, column = torch.tril_indices(size, size, -1, device=x.device)
        return (_log_sech(x) * (row - column + 1)).sum(-1)

    def _below_diagonal(self, x: Tensor) -> Tensor:
        size = self.forward_shape(x.shape)[-1]
        row, column = torch.tril_indices(size, size, -1, device=x.device)
        flat = x.new_zeros(*x.shape[:-1], size * size).index_add(-1, row * size + column, x)
        return flat.unflatten(-1, (size, size))


def _log_sech(x: Tensor) -> Tensor:
    return math.log(2) - x - softplus(-2 * x, threshold=40)


def support_of(distribution: Distribution) -> constraints.Constraint | None:
    """Return the support of one entry, vector or matrix, or None if it has declared none."""
    try:
        support = distribution.support
    except (AttributeError, NotImplementedError):
        return None
    while hasattr(support, "base_constraint"):  # independent entries, or a mixture
        support = support.base_constraint  # type: ignore[union-attr]
    return None if constraints.is_dependent(support) else support


def bijection(name: str, distribution: Distribution) -> transforms.Transform:
    """Return the map onto the support of the site `name`."""
    support, kind = support_of(distribution), name_of(distribution)
    if support is not None and support.is_discrete:
        raise ModelError(
            f"The prior's site {name!r} is discrete ({kind}), and the methods need gradients. Sum "
            "it out, as dist.MixtureSameFamily does; docs/priors.md has an example."
        )
    if support is constraints.corr_cholesky:
        return _CorrCholesky()
    if support is constraints.positive or support is constraints.nonnegative:
        return transforms.ExpTransform()
    try:
        return biject_to(support)
    except NotImplementedError:
        raise ModelError(
            f"The prior's site {name!r} ({kind}) has an unknown support, {support}: no map from "
            "real numbers onto it is registered with torch.distributions.biject_to. Sample real "
            "numbers, and transform them in the function."
        ) from None


def whitening_of(
    distribution: Distribution, information: Tensor, natural: Tensor
) -> transforms.Transform:
    """Map standard normals to a normal site's posterior, were the rest exp(n x − h x² / 2).

    This is what the samplers do for β. It centres an entry of which the data say much and leaves
    the others non-centred, so a scale that may be near 0 makes no funnel.
    """
    normal: Any = inner(distribution)
    prior = normal.scale**-2
    variance = 1 / (information + prior)
    return transforms.AffineTransform((natural + prior * normal.loc) * variance, variance.sqrt())


def inner(distribution: Distribution) -> Distribution:
    """Return the distribution without the wrappers of `to_event`."""
    while isinstance(distribution, torch.distributions.Independent):
        distribution = distribution.base_dist
    return distribution


def name_of(distribution: Distribution) -> str:
    """Return the distribution's kind, such as HalfNormal."""
    return type(inner(distribution)).__name__
