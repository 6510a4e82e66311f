"""Check whether sampled controls have moved the estimates, by finding the mode with many more."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.errors import ModelError, listing
from torchrem.inference.geometry.marginal import marginal_scales
from torchrem.inference.geometry.newton import Newton, Values
from torchrem.inference.methods.map import with_errors
from torchrem.inference.methods.mle import mle
from torchrem.inference.run import Run, Target

# The check has MORE times the controls, or up to MOST times while its events × controls stay CHEAP.
MORE, MOST, CHEAP = 5, 50, 200_000
# Beyond as many events × controls as the fit has, within these bounds, the check skips events.
BUDGET = 1_000_000, 4_000_000
# A difference within so many of its own sds is chance. The fit's sds include its own sample's, and
# one that comes from skipping events, or from looking at many sequences, is not the fit's at all.
CHANCE, CHANCE_IN_A_PART = 2.0, 3.5


def sampling_warnings(
    target: Target, options: DesignOptions, build: Callable[[DesignOptions], Design], prior: bool
) -> list[str]:
    """Warn about the terms whose estimates move by more than one sd when controls are added.

    `build` makes this process's design, and `prior` says whether the fit used a prior.
    """
    controls = options.controls
    assert controls is not None
    shard, terms = target.shard, target.hierarchy.layout.terms
    events = float(shard.sum(target.design.events.sum()))
    many = controls * min(MOST, max(MORE, int(CHEAP / events / controls)))
    every = math.ceil(events * many / min(max(BUDGET[0], events * controls), BUDGET[1]))
    options = replace(options, seed=options.seed + 104_729, every=every)

    def mode(options: DesignOptions) -> tuple[Values, Values]:
        with shard.together():
            design = build(options)
        return _mode(Target.of(design, target.hierarchy, shard=shard), prior)

    try:
        own, sd = _mode(target, prior)
        few, few_sd = (own, sd) if every == 1 else mode(options)
        more, more_sd = mode(replace(options, controls=many))
    except (ModelError, torch.linalg.LinAlgError) as error:
        return [
            f"The sample of controls={controls} could not be checked against a larger one, "
            f"and may have moved the estimates. The check met this: {error}"
        ]
    worst, ratio = torch.zeros_like(target.hierarchy.mu_sd), controls / many
    for name in own.keys() & {"mu", "beta"}:
        # Each sample adds a variance that falls as 1 / controls, and the two are independent.
        added = (few_sd[name] ** 2 - more_sd[name] ** 2).clamp(min=0) * (1 + ratio) / (1 - ratio)
        in_part = every > 1 or (name == "beta" and len(sd[name]) * shard.size > 1)
        chance = added.sqrt() * (CHANCE_IN_A_PART if in_part else CHANCE)
        gap = (few[name] - more[name]).abs()
        moved = (gap / sd[name]).where(gap > chance, 0.0).nan_to_num(0.0)
        found = moved.amax(0) if name == "beta" else _on_terms(target, moved, prior)
        worst = worst.maximum(found)
    sizes = dict(zip(terms, shard.largest(*worst.tolist()), strict=True))
    if not (names := [term for term, size in sizes.items() if size > 1]):
        return []
    return [
        f"Sampling the risk set with controls={controls} has moved the estimates of "
        f"{listing(names)}: {many} controls change them by up to {max(sizes.values()):.1f} sds, "
        "and the whole risk set may change them more. Leave controls out, or raise it until this "
        "warning stops. A few very high rates are the usual cause, so log1p of a raw count helps."
    ]


def _on_terms(target: Target, values: Tensor, prior: bool) -> Tensor:
    h = target.hierarchy
    return torch.zeros_like(h.mu_sd).index_copy(0, h.with_mu, values) if prior else values


def _mode(target: Target, prior: bool) -> tuple[Values, Values]:
    """Return the estimates and their sds: "beta" for each sequence, "mu" for what all share."""
    if not prior:
        found, device = mle(target, Run()), target.design.device
        assert found.sd is not None
        beta, sd = found.parameters["beta"][0, 0].to(device), found.sd["beta"].to(device)
        if len(beta) == 1 or not target.hierarchy.layout.varying:
            return {"mu": beta[0]}, {"mu": sd[0]}
        return {"beta": beta}, {"beta": sd}
    newton = Newton(target)
    point = newton.run(partial(marginal_scales, newton), 0.02, 100, Run())
    return with_errors(newton, point)[:2]
