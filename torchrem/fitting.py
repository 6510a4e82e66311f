"""From a bound model and its data to an estimate."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.inference.identify import flat_terms, null_space
from torchrem.inference.methods import find_method
from torchrem.inference.newton import starting_point
from torchrem.inference.run import Estimate, Run, Target
from torchrem.likelihood.design import Design
from torchrem.likelihood.plan import DesignOptions
from torchrem.priors.hierarchy import Hierarchy
from torchrem.specification import Bound


def estimate(
    bound: Bound,
    data: EventData,
    method: str,
    run: Run,
    options: Mapping[str, Any],
    device: torch.device,
    dtype: torch.dtype,
) -> Estimate:
    """Build the design, and run a method on it."""
    function, layout = find_method(method, options), bound.layout
    if method == "mle":
        _check_mle(bound)
    if not any(len(sequence) > sequence.history for sequence in data):
        raise ModelError("There are no events to fit.")
    specification = bound.specification
    design = Design.build(
        bound.networks,
        data,
        DesignOptions(specification.controls, run.seed, specification.max_memory_gb),
    )
    hierarchy = Hierarchy(layout, layout.predictors(data), log_rate(design, bound), device)
    target = Target.of(design, hierarchy, dtype)
    del design
    with torch.no_grad():
        warnings = [] if method == "mle" else _unidentified(target)
        result = function(target, run, **options)
        beta = result.parameters["beta"].mean((0, 1)).to(device)
        at_mean = float(target.design.value(beta[None]).sum())
    info = {**result.info, "log_likelihood_at_mean": at_mean}
    return replace(result, info=info, warnings=(*warnings, *result.warnings))


def log_rate(design: Design, bound: Bound) -> float:
    """log(events / time at risk), or 0 for a likelihood without a clock."""
    if bound.networks[0].likelihood not in ("temporal", "rate"):
        return 0.0
    events, time = float(design.events.sum()), float(design.time_at_risk.sum())
    if time <= 0:
        raise ModelError("The windows have no length. Give `end`, or use likelihood='ordinal'.")
    return math.log(events / time)


def _check_mle(bound: Bound) -> None:
    layout = bound.layout
    if layout.pooling == "partial":
        raise ModelError(
            "mle has no prior to pool with, so it takes pooling='none' (each sequence alone) or "
            "pooling='complete' (one set of effects). For partial pooling use mcmc."
        )
    if layout.random or (layout.shared and layout.varying):
        raise ModelError(
            "Random effects and the prior's pooled terms need a prior. Use mcmc or map."
        )


def _unidentified(target: Target) -> list[str]:
    """Of fixed effects that only the prior tells apart."""
    design, layout = target.design, target.hierarchy.layout
    fixed = sorted(set(range(len(layout.terms))) - set(layout.random))
    if not fixed:
        return []
    information = design.information(starting_point(target).expand(design.shape)).sum(0)
    size = (design.magnitude**2 * design.events.to(design.device).clamp(min=1)[:, None]).sum(0)
    information, size = target.shard.sum(information), target.shard.sum(size)
    flat, _ = null_space(information[fixed][:, fixed][None], size[fixed][None])
    problem = flat_terms(flat[0], layout.labels(fixed))
    return [f"{problem} Only the prior sets their effects."] if problem else []
