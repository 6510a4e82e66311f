"""Run `map` for a prior function: find θ's mode with the effects integrated out, then theirs.

The mode is taken in the unconstrained values, and the integral by Laplace's approximation.
"""

import torch
from torch import Tensor

from torchrem.errors import listing
from torchrem.inference.geometry.newton import report
from torchrem.inference.run import Estimate, Run, Target
from torchrem.inference.start import Search, maximise
from torchrem.priors.sites import MEAN

ROUNDS = 40
RUNAWAY = 15.0  # a mode this many sds from the posterior's centre is the tip of a funnel


def traced_mode(target: Target, run: Run) -> Estimate:
    """Find the mode under a prior function, with errors from the curvature in θ and β together."""
    search, prior = Search(target, warped=False), target.traced
    assert prior is not None
    position, converged = _climb(search, run, hold=False)
    warnings = []
    if (far := position[: prior.size].abs() > RUNAWAY).any():
        names = [name for name, part in prior.split(far).items() if part.any()]
        warnings.append(
            f"The posterior has no mode in {listing(names)}, as when a scale can shrink to 0 along "
            "with what it governs. The estimates are at an approximate centre instead. Use mcmc."
        )
        search = Search(target, warped=False)
        position, converged = _climb(search, run, hold=True)
    if not converged:
        warnings.append("The search for the mode did not converge. Use mcmc.")
    if prior.size:
        warnings.append(
            "The errors of map take the posterior to be normal, which is rough for a prior's "
            "scales. Use mcmc for intervals."
        )

    def values(positions: Tensor) -> dict[str, Tensor]:
        theta = search.centre + positions[:, : prior.size] @ search.root.T
        return target.hierarchy.to_terms({"beta": search.effects(positions), **prior.values(theta)})

    # Each value's variance is the sum of its squared slopes along a root of the covariance.
    step = torch.finfo(prior.dtype).eps ** (1 / 3) * 10
    directions = step * _covariance_root(search, position, step, held=bool(far.any()))
    above, below = values(position + directions), values(position - directions)
    slopes = {name: (above[name] - below[name]) / (2 * step) for name in above}
    sd = {name: slope.norm(dim=0) for name, slope in slopes.items()}
    roots = {"beta": slopes["beta"].transpose(0, 1)}
    if MEAN in slopes or "mu" in slopes:
        roots["mu"] = slopes[MEAN].mean(1) if MEAN in slopes else slopes["mu"]
    covariance = {name: root.mT @ root for name, root in roots.items()}
    found = {name: value[0] for name, value in values(position[None]).items()}
    value = target.design.value(search.effects(position[None])).sum()
    return Estimate.point(found, sd, covariance, value, warnings=tuple(warnings))


def _climb(search: Search, run: Run, hold: bool) -> tuple[Tensor, bool]:
    """Return the mode's position, and whether the search converged. `hold` keeps x at 0."""
    position = search.centre.new_zeros(sum(search.density.sizes))
    size, tolerance = search.size, 1e-5 if search.target.prior.size == 0 else 1e-3
    limits = [(0, 0) if hold else (-2 * RUNAWAY, 2 * RUNAWAY)] * size
    limits += [(None, None)] * (len(position) - size)  # type: ignore[list-item]

    def density(position: Tensor) -> tuple[Tensor, Tensor]:
        _, value, slope = search.point(position[None])
        return value[0], slope[0]

    for iteration in range(ROUNDS):
        position = maximise(density, position, 100, tolerance / 100, limits)
        slope = float(density(position)[1][size if hold else 0 :].abs().max())
        beta, moved = search.effects(position[None])[0], search.follow(position)
        seen = search.target.hierarchy.to_terms({"beta": beta})["beta"]
        report(run, iteration, search.expansion.log_likelihood, seen, {}, beta.new_tensor(moved**2))
        if max(moved, slope / 10) < tolerance or bool((position[:size].abs() > RUNAWAY).any()):
            return maximise(density, position, 100, tolerance / 100, limits), True
    return position, False


def _covariance_root(search: Search, position: Tensor, step: float, held: bool) -> Tensor:
    """Return a root of the covariance of (x, z), from finite differences of the gradient.

    It has a row for each entry of z, in all sequences at once, then for each of x, with z
    following.
    """
    size, (sequences, varying) = search.size, search.density.shape
    identity = torch.eye(size + varying, dtype=position.dtype, device=position.device)
    axes = torch.cat([identity[:, :size], identity[:, size:].repeat(1, sequences)], 1)
    above, below = (search.point(position + sign * step * axes).gradient for sign in (1, -1))
    curvature = (below - above) / (2 * step)
    crossed, own = curvature[:, size:].view(len(axes), sequences, varying).split([size, varying])
    root = _inverse_root(own.transpose(0, 1))
    response = -(crossed.transpose(0, 1) @ root @ root).transpose(0, 1).flatten(1)
    of_x = _inverse_root(curvature[:size, :size] + response @ crossed.flatten(1).T)
    of_x = identity[:size, :size] if held else of_x
    of_z = torch.constant_pad_nd(root.transpose(0, 1).flatten(1), (size, 0))
    return torch.cat([of_z, torch.cat([of_x, of_x @ response], 1)])


def _inverse_root(information: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh((information + information.mT) / 2)
    return (vectors * values.abs().clamp(min=1e-8).rsqrt()[..., None, :]) @ vectors.mT
