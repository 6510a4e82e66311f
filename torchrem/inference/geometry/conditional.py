"""Find the mode of each sequence's effects under a normal prior that is known."""

import torch
from torch import Tensor

from torchrem.design.design import Design
from torchrem.errors import ModelError
from torchrem.inference.geometry.newton import line_search

ITERATIONS = 200


def root_of(covariance: Tensor) -> Tensor:
    """Return R (terms, free) with R R' = `covariance`. A column of variance 0 is not free."""
    free = (variance := covariance.diagonal()) > 0
    sd = variance[free].sqrt()
    values, vectors = torch.linalg.eigh(covariance[free][:, free] / sd / sd[:, None])
    root = covariance.new_zeros(len(free), len(sd))
    root[free] = sd[:, None] * vectors * values.clamp(min=0).sqrt()
    return root


def modes(
    design: Design, mean: Tensor, root: Tensor, start: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Return the mode of u and its precision, where β = `mean` + `root` u and u ~ Normal(0, I).

    `mean` is (sequences, terms), and `start` (sequences, free). A sequence stops once its own step
    is under `tolerance` sds, so its result does not depend on the others.
    """

    def objective(u: Tensor) -> Tensor:
        return design.value((mean + u @ root.T)[None])[0] - u.square().sum(-1) / 2

    identity = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
    u = start.where((objective(start) > objective(0 * start))[:, None], 0.0)
    for _ in range(ITERATIONS):
        value, gradient, information = design.derivatives(mean + u @ root.T)
        force, precision = gradient @ root - u, root.T @ information @ root + identity
        if not bool(value.isfinite().all() & precision.isfinite().all()):
            raise ModelError(
                "The rates overflow at the population's effects. Use log1p for a raw count."
            )
        step = torch.linalg.solve(precision, force)
        step = step * ((step * force).sum(-1, keepdim=True) > tolerance**2)
        reach = torch.constant_pad_nd((step @ root.T).abs() * design.magnitude, (0, 1)).amax(-1)
        value = value - u.square().sum(-1) / 2
        share = line_search(lambda t, u=u, s=step: objective(u + t[:, None] * s), value, reach)  # type: ignore[misc]
        if not bool((step := share[:, None] * step).any()):
            break
        u = u + step
    return u, precision
