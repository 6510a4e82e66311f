"""The joint posterior mode, by Newton's method."""

from functools import partial

import torch
from torch import Tensor

from torchrem.inference.newton import Newton, Quadratic, Values
from torchrem.inference.run import Estimate, Run, Target

SMALLEST_SD = 1e-4  # a half-normal's joint density is unbounded as σ goes to 0


def posterior_mode(target: Target, run: Run) -> Estimate:
    """Standard errors of β and μ are conditional on the scales; those of the scales, on β."""
    h, newton = target.hierarchy, Newton(target)
    point = newton.run(partial(_best_scales, target), 1e-6, 1000, run)
    covariance = torch.linalg.inv(point.population_information)
    sd = newton.split(covariance.diagonal().sqrt())

    # Each β_k inherits the uncertainty of its prior mean.
    rows, terms = newton.free.shape
    free = newton.free.flatten().nonzero()[:, 0]
    full = covariance.new_zeros(rows * terms, rows * terms)
    full[free[:, None], free] = covariance
    of_mean = torch.einsum(
        "kr,rpsq,ks->kpq", h.predictors, full.view(rows, terms, rows, terms), h.predictors
    )
    variance = point.covariance + point.response @ of_mean @ point.response.mT
    sd["beta"] = h.effects(*(v.diagonal(dim1=1, dim2=2) for v in (variance, of_mean))).sqrt()
    for name, (count, _) in _squares(target, point).items():
        _, _, curvature = target.coordinates.spread_density(name, point.values[name].log())
        sd[name] = point.values[name] / (2 * count + curvature).sqrt()
    if h.student:
        sd["nu"] = torch.full_like(point.values["nu"], torch.inf)

    warnings = [] if point.converged else ["Newton's method did not converge."]
    if "sigma" in point.values:
        warnings.append(
            "A joint map can collapse sigma towards zero, which pools the sequences too much and "
            "makes the errors too small. Use mcmc for sigma and for intervals."
        )
    values = {"beta": point.beta, **point.values}
    return Estimate.point(values, sd, point.log_likelihood.sum(), warnings=tuple(warnings))


def _squares(target: Target, point: Quadratic) -> dict[str, tuple[Tensor, Tensor]]:
    """For σ and τ: how many effects each governs, and their sum of squares."""
    h, out = target.hierarchy, {}
    if "sigma" in point.values:
        count = h.membership.sum(1) * len(point.beta)
        out["sigma"] = count, h.membership @ (point.weight * point.deviation**2).sum(0)
    if h.n_groups:
        squares = (point.values["group"] ** 2).sum(0)
        out["tau"] = torch.full_like(squares, h.n_groups), squares
    return out


def _best_scales(target: Target, point: Quadratic) -> Values:
    """The modes of σ² and τ² (of σ and τ, if half-normal) and of ν, given the effects."""
    h, out = target.hierarchy, {}
    for name, (count, squares) in _squares(target, point).items():
        shape, rate, scale = h.spread_settings(h.scale_column if name == "sigma" else h.regressed)
        if h.prior.sigma == "half_normal":
            variance = 2 * squares / (count + (count**2 + 4 * squares / scale**2).sqrt())
        else:
            variance = (2 * rate + squares) / (2 * shape + count + 2)
        out[name] = variance.sqrt().clamp(min=SMALLEST_SD)
    if h.student:
        nu = torch.logspace(-1, 3, 161, dtype=torch.float64, device=h.device)
        scale = h.log_scale(out["sigma"].log()).exp()
        density = torch.distributions.StudentT(nu[:, None, None], torch.zeros_like(scale), scale)
        total = density.log_prob(point.deviation).sum(1) @ h.membership.T
        out["nu"] = nu[(total - nu[:, None] / h.prior.nu_mean).argmax(0)]
    return out
