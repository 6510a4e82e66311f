"""Run `map` where effects are looked up."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchrem.inference.geometry.quadratic import QuadraticDesign
from torchrem.inference.heterogeneity.expansion import RandomEffects
from torchrem.inference.heterogeneity.laplace import (
    HierarchySolver,
    Mode,
    find_mode,
    first_anchor,
    normal_noise,
)
from torchrem.inference.run import Estimate, LookedUp, Run, Target
from torchrem.inference.runtime.kept_effects import FEWEST_DRAWS
from torchrem.priors.sites import RANDOM_SD

TOLERANCE, ROUNDS, LAST_ROUNDS = 0.03, 150, 15
AT_ONCE = 20  # draws


def mode_with_effects(
    target: Target, run: Run, solve: Callable[[Target, Run], Estimate]
) -> tuple[Estimate, Mode]:
    """Find the mode. `solve` is `map` itself, which gets the effects integrated out."""
    model, solver = RandomEffects(target), HierarchySolver(target)
    mode = find_mode(model, first_anchor(target, model), solver, TOLERANCE, ROUNDS, run)
    covariance, found = solver(mode.quadratic)[1], list[Estimate]()

    def under_the_prior(quadratic: QuadraticDesign) -> tuple[Tensor, Tensor]:
        found[:] = [solve(quadratic.in_place_of(target), Run())]
        beta = found[0].parameters["beta"][0, 0].to(covariance.device)
        return target.hierarchy.to_terms({"beta": beta}, inverse=True)["beta"], covariance

    # The search so far has had half-normal sds and normal effects, which the prior may not have.
    anchor, skew = mode.expansion.anchor, mode.expansion.added
    mode = find_mode(model, anchor, under_the_prior, 3 * TOLERANCE, LAST_ROUNDS, skew=skew)
    estimate, (_, effects, log_sd) = found[0], mode.expansion.anchor
    assert estimate.sd is not None
    draws, sd = _draws(mode, covariance, run.seed), log_sd.exp().cpu()
    index = torch.zeros(len(draws), dtype=torch.int64, device="cpu")
    unsettled = ["The search for the mode did not converge. Use mcmc."] * (not mode.converged)
    return replace(
        estimate,
        parameters=estimate.parameters | {RANDOM_SD: sd[None, None]},
        sd=estimate.sd | {RANDOM_SD: sd / mode.information.sqrt().cpu()},
        looked_up=LookedUp(effects.cpu(), draws.std(0).double(), draws, index),
        warnings=(*estimate.warnings, *unsettled),
    ), mode


def _draws(mode: Mode, covariance: Tensor, seed: int) -> Tensor:
    """Draw the effects from the normal around their mode, in pairs that mirror one another."""
    expansion, generator = mode.expansion, torch.Generator(covariance.device)
    generator.manual_seed(seed % 2**63)
    levels, (beta, effects, _), changes = expansion.levels, expansion.anchor, []
    for _ in range(FEWEST_DRAWS // 2 // AT_ONCE):
        z = beta.new_empty(levels.size, AT_ONCE).normal_(generator=generator)
        moved = beta + normal_noise(covariance, AT_ONCE, generator)
        changes.append((expansion.place(moved, z).values - levels.centre)[levels.place].T.float())
    return torch.cat([effects.float() + sign * x for sign in (1, -1) for x in changes]).cpu()
