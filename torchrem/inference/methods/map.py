"""Find the posterior mode by Newton's method.

A half-normal σ or τ takes the mode of its marginal, as its joint mode with the effects is at 0.
"""

from dataclasses import replace
from functools import partial
from itertools import compress

import torch
from torch import Tensor

from torchrem.errors import listing
from torchrem.inference.geometry.marginal import (
    covariance_of_means,
    marginal_scales,
    scale_derivatives,
    skew_of_coefficients,
)
from torchrem.inference.geometry.newton import Newton, Quadratic, Values
from torchrem.inference.heterogeneity.point import mode_with_effects
from torchrem.inference.methods.traced_map import traced_mode
from torchrem.inference.run import Estimate, Run, Target

FAR = 1.0


def posterior_mode(target: Target, run: Run) -> Estimate:
    """Find the posterior mode. The standard errors of β and μ are conditional on the scales."""
    if target.design.cells:
        return _with_effects(target, run)
    if target.traced is not None:
        return traced_mode(target, run)
    h, newton = target.hierarchy, Newton(target)
    point = newton.run(partial(_best_scales, newton), 1e-6, 1000, run)
    values, sd, covariance = with_errors(newton, point)
    marginal = scale_derivatives(newton, point)
    information = {name: curvature for name, (_, curvature) in marginal.items()}
    for name, (count, _) in _squares(target, point).items():
        joint = 2 * count + target.coordinates.sd_density(name, point.values[name].log())[2]
        information[name] = information[name].where(h.sd_prior(name).half_normal, joint)
    sd |= {name: point.values[name] / one.sqrt() for name, one in information.items()}
    if h.student:
        sd["nu"] = torch.full_like(point.values["nu"], torch.inf)

    warnings = [] if point.converged else ["Newton's method did not converge."]
    if "sigma" in point.values and bool(h.sd_prior("sigma").half_normal.all()):
        warnings.append(
            "The errors of map take sigma as known, which can make them too small. Use mcmc for "
            "sigma and for intervals."
        )
    elif "sigma" in point.values:
        warnings.append(
            "A joint map can collapse sigma towards zero, which pools the sequences too much and "
            "makes the errors too small. Use mcmc for sigma and for intervals."
        )
    elif "omega" in point.values:
        warnings.append(
            "The errors of map take each sigma or roughness as known, which can make them too "
            "small. Use mcmc for those and for intervals."
        )
    warnings += _skewed(newton, point, values, sd) if point.converged else []
    value = point.log_likelihood.sum()
    return Estimate.point(values, sd, covariance, value, warnings=tuple(warnings))


def _skewed(newton: Newton, point: Quadratic, values: Values, sd: Values) -> list[str]:
    """Warn about each μ whose posterior mean is more than `FAR` sds from the mode."""
    h = newton.h
    if "mu" not in values or not len(h.varying):
        return []
    shift = newton.split(skew_of_coefficients(newton, point))["mu"]
    mean = h.to_terms({"mu": point.values["mu"] + shift})["mu"]
    distance = ((mean - values["mu"]).abs() / sd["mu"]).nan_to_num(0.0)
    if not bool((distance > FAR).any()):
        return []
    labels, worst = h.layout.labels(h.layout.with_mu), int(distance.argmax())
    return [
        f"map's mu is far from the posterior mean for {listing(compress(labels, distance > FAR))}. "
        f"At worst it is {float(values['mu'][worst]):.3f} for a mean of about "
        f"{float(mean[worst]):.3f}, or {float(distance[worst]):.1f} sds away. Each sequence's "
        "posterior is a little skewed, and over many sequences that adds up. Use mcmc for mu."
    ]


def _with_effects(target: Target, run: Run) -> Estimate:
    found, mode = mode_with_effects(target, run, posterior_mode)
    shared = any(lookup.shared for lookup in target.hierarchy.layout.lookups.values())
    if not shared or target.traced is not None or "mu" not in found.parameters:
        return found
    # μ moves every sequence's β, so the shared effects can take up part of a change in it.
    together = mode.expansion.quadratic(mode.quadratic.gradient, together=True)
    newton, device = Newton(together.in_place_of(target)), target.design.device
    values = {name: value[0, 0].to(device) for name, value in found.parameters.items()}
    values = target.hierarchy.to_terms(values, inverse=True)
    _, sd, covariance = with_errors(newton, newton.expand(values, values.pop("beta"))[0])
    assert found.sd is not None and found.covariance is not None
    wider = {name: sd[name].cpu() for name in sd.keys() - {"beta"}}
    of_mu = {"mu": covariance["mu"].cpu()}
    return replace(found, sd=found.sd | wider, covariance=found.covariance | of_mu)


def with_errors(newton: Newton, point: Quadratic) -> tuple[Values, Values, Values]:
    """Return the terms' effects and the sites, and their sds and covariances given the scales."""
    h, (of_coefficients, of_mean) = newton.h, covariance_of_means(newton, point)
    # Each β_k inherits the uncertainty of its prior mean.
    identity = torch.eye(of_mean.shape[-1], dtype=of_mean.dtype, device=h.device)
    response = identity.expand_as(of_mean).index_copy(1, h.varying, point.response)
    beta = response @ of_mean @ response.mT if len(h.varying) else of_mean[:1].clone()
    beta[:, h.varying[:, None], h.varying] += point.covariance[: len(beta)]
    covariance = {"beta": beta}
    if count := len(h.with_mu):
        covariance["mu"] = of_coefficients[:count, :count].clone()
    covariance = {name: h.covariance_of_terms(name, one) for name, one in covariance.items()}
    sd = newton.split(of_coefficients.diagonal().sqrt())
    sd |= {name: one.diagonal(dim1=-2, dim2=-1).sqrt() for name, one in covariance.items()}
    sd["beta"] = sd["beta"].expand_as(point.beta)
    return h.to_terms({"beta": point.beta, **point.values}), sd, covariance


def _squares(target: Target, point: Quadratic) -> dict[str, tuple[Tensor, Tensor]]:
    """Return, for σ and for τ, how many effects each governs and their sum of squares."""
    h, out = target.hierarchy, {}
    if "sigma" in point.values:
        present = target.design.magnitude > 0  # a column that no actor has says nothing of σ
        present[:, sorted(set(h.layout.varying) - set(h.layout.random))] = True
        count = h.membership @ h.take_varying(present).sum(0).double()
        out["sigma"] = count, h.membership @ (point.weight * point.deviation**2).sum(0)
    if h.n_groups:
        group = point.values["group"]
        out["tau"] = h.by_grouping(torch.ones_like(group)), h.by_grouping(group**2)
    return out


def _best_scales(newton: Newton, point: Quadratic) -> Values:
    """Return the next sds and ν. An inverse gamma's variance and ν take their conditional modes."""
    h, out = newton.h, marginal_scales(newton, point)
    for name, (count, squares) in _squares(newton.target, point).items():
        prior = h.sd_prior(name)
        variance = (2 * prior.rate + squares) / (2 * prior.shape + count + 2)
        out[name] = out[name].where(prior.half_normal, variance.sqrt())
    if h.student:
        nu = torch.logspace(-1, 3, 161, dtype=torch.float64, device=h.device)
        scale = h.log_scale(out["sigma"].log()).exp()
        density = torch.distributions.StudentT(nu[:, None, None], torch.zeros_like(scale), scale)
        total = density.log_prob(point.deviation).sum(1) @ h.membership.T
        out["nu"] = nu[(total - nu[:, None] / h.prior.nu_mean).argmax(0)]
    return out
