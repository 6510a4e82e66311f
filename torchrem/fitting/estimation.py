"""Take a bound model and its data to an estimate."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.cells import cell_sums
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.errors import ModelError, choose, listing
from torchrem.evaluation.clock import clock_warnings
from torchrem.evaluation.gaps import gap_warnings
from torchrem.evaluation.hindsight import fitting_warnings
from torchrem.evaluation.levels import why_unused
from torchrem.evaluation.risk_set import risk_set_warnings
from torchrem.fitting.order_test import order_warnings
from torchrem.fitting.traced import under_traced_prior
from torchrem.fitting.weights import at_mean_weights, mean_weight_warnings, with_weights
from torchrem.inference.control_check import sampling_warnings
from torchrem.inference.geometry.identify import flat_terms, null_space
from torchrem.inference.geometry.newton import starting_point
from torchrem.inference.heterogeneity.likelihood import CellLikelihood
from torchrem.inference.methods.registry import MARKOV_CHAINS, METHODS, find_method
from torchrem.inference.run import Estimate, LookedUp, Run, Target
from torchrem.inference.runtime.convergence import describe
from torchrem.inference.runtime.shard import Shard
from torchrem.inference.units import data_scales
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.prior import Prior
from torchrem.priors.tracing.choice import is_traced
from torchrem.specification import BoundModel
from torchrem.statistics.base import has_weights, is_learned
from torchrem.statistics.fixed.settings import Intercept
from torchrem.statistics.network import looking_up
from torchrem.tensors import on_host
from torchrem.training.options import TrainingOptions
from torchrem.training.train import train
from torchrem.training.uncertainty import require_method
from torchrem.training.untrained import untrained_warnings

DISTRIBUTED = ("mcmc", "svi")


def check(
    bound: BoundModel, data: EventData, method: str, options: Mapping[str, Any], shard: Shard
) -> None:
    """Refuse what cannot be fitted, before any slow work."""
    choose("method", method, METHODS)
    learned = any(map(is_learned, bound.networks))
    if shard.size > 1 and method not in DISTRIBUTED:
        raise ModelError(f"method={method} runs in one process. Only mcmc and svi use several.")
    if learned:
        require_method(bound, method, shard.size)
    if method in ("slice", "tempering") and is_traced(bound.layout):
        raise ModelError(
            f"method={method} has steps that are written for the built-in normal prior. Use mcmc, "
            "nuts, hmc, svi or map for this one."
        )
    if method in ("slice", "tempering") and bound.layout.blocks:
        raise ModelError(
            f"method={method} has no step for the sd of {listing(bound.layout.block_labels)}. Use "
            "mcmc, nuts, hmc, svi or map."
        )
    if shard.size > 1 and bound.layout.function and bound.layout.pooling == "complete":
        raise ModelError("A prior function with pooling='complete' runs in one process.")
    if bound.layout.lookups and (shard.size > 1 or method in ("slice", "tempering", "mle")):
        raise ModelError(
            f"{listing(bound.layout.lookups, 2)} are random effects without columns. They need "
            "mcmc, nuts, hmc, svi or map, in one process."
        )
    if bound.layout.prior.kinds > 1:
        _check_kinds(bound, data, method, shard)
    if method == "mle":
        _check_mle(bound)
    if not data.n_scored:
        raise ModelError("There are no events to fit.")
    if learned:
        TrainingOptions.split(method, options)
    else:
        find_method(method, options)


def estimate(
    bound: BoundModel,
    data: EventData,
    method: str,
    run: Run,
    options: Mapping[str, Any],
    shard: Shard,
    checked: bool = True,
) -> Estimate:
    """Train any learned statistics, build this process's design, and run a method on it.

    Only rank 0's estimate has every sequence's effects. If `checked`, sampled controls are
    compared with more of them, long silences with the fitted rates, and the effects with those of
    shuffled events.
    """
    trained = None
    if any(map(is_learned, bound.networks)):
        trained = train(bound, data, method, run, options, shard)
        options = trained.options
    untrained = untrained_warnings(bound.networks, data, trained.idle if trained else ())
    # torch's small calls are quicker in inference mode, and mle has no use for autograd.
    with torch.inference_mode(method == "mle" and not run.callbacks), torch.no_grad():
        options_of_design = design_options(bound, run.seed + 7919 * shard.rank, method != "mle")
        with shard.together():
            places = shard.divide(data)
            own = replace(data, sequences=tuple(data.sequences[k] for k in places))
            build = partial(Design.build, bound.networks, own)
            design = build(replace(options_of_design, cells=True))
        scales = data_scales(design, bound.likelihood, shard)
        with shard.together():
            predictors = bound.layout.predictors(data)[places]
            hierarchy = Hierarchy(bound.layout, predictors, scales, run.device)
            target = Target.of(design, hierarchy, run.dtype, shard)
        del design  # Only the copy on the device is needed from here on.
        unused = why_unused(bound.networks, data)
        warnings = [unused + x for x in _unidentified(target)] if unused or method != "mle" else []
        if method == "mle" and warnings:
            raise ModelError(unused.strip())
        warnings += _ignored_prior(bound) if method == "mle" else []
        warnings += risk_set_warnings(bound.networks, data) + fitting_warnings(bound.networks, data)
        # The effect of a learned term is only its scale, and nobody reads it.
        terms = [one for n in bound.networks for one in n.source]
        # Beside such a term in a large network, nobody reads the intercept either.
        if bound.networks[0].factor.large and has_weights(*terms):
            terms = [one for one in terms if not isinstance(one, Intercept)]
        read = any(not has_weights(one) for one in terms)
        check_controls = checked and bound.controls and read
        if check_controls and not target.design.cells:
            warnings += sampling_warnings(target, options_of_design, build, prior=method != "mle")
        if trained and trained.sampled is not None and len(trained.sampled):
            target = with_weights(target, bound, data, options_of_design, trained)
        solve = partial(find_method(method, options), **options)
        if method != "mle" and is_traced(bound.layout):
            result = under_traced_prior(solve, target, run, bound, data)
        else:
            result = solve(target, run)
        if target.weights is not None:
            result = at_mean_weights(result, bound, target.weights)
            target = Target.of(build(options_of_design), hierarchy)
        elif trained:
            result = replace(result, weights=trained.summary)
        beta, networks = result.parameters["beta"], bound.networks
        if result.looked_up is not None:
            networks = tuple(looking_up(networks, result.looked_up.mean[None]))
            if check_controls:  # The check holds the random effects at their means.
                build = partial(Design.build, networks, own)
                held = Target.of(build(options_of_design), hierarchy)
                warnings += sampling_warnings(held, options_of_design, build, prior=True)
        mean = {"beta": beta.mean((0, 1)).to(run.device)[None]}
        mean = mean if method == "mle" else hierarchy.to_terms(mean, inverse=True)
        at_mean = shard.sum(log_likelihood_at(target.design, mean["beta"], result.looked_up))
        warnings += mean_weight_warnings(result, float(at_mean))
        if shard.size > 1:
            figures = describe(beta.flatten(2), method in MARKOV_CHAINS)
            described = shard.gather(figures.unflatten(0, beta.shape[2:]), 0)
            result = replace(result, described=described)
        beta = shard.gather(beta, 2)
        if checked and not shard.rank:
            del target
            warnings += gap_warnings(networks[0], data, beta.mean((0, 1)))
            warnings += clock_warnings(networks, data, beta.mean((0, 1)))
            if method != "mle" and not result.info.get("interrupted"):
                with on_host():
                    warnings += order_warnings(bound, scales, data, beta.mean((0, 1)))
    return replace(
        result,
        parameters={**result.parameters, "beta": beta},
        info={
            **(trained.info if trained else {}),
            **result.info,
            "log_likelihood_at_mean": float(at_mean),
        },
        warnings=(
            *untrained,
            *warnings,
            *result.warnings,
            *_rough(bound, method),
            *_conditional(bound, result),
        ),
        scales=scales,
    )


def log_likelihood_at(design: Design, beta: Tensor, looked_up: LookedUp | None) -> Tensor:
    """Return the log-likelihood at beta (1, sequences, terms) and the mean of any other effects."""
    if looked_up is None or not design.cells:
        return design.value(beta).sum()
    cells = cell_sums(design.cells, looked_up.mean[None]).to(beta.device)
    return CellLikelihood(design, compiled=False)(beta, cells)[0][0]


def design_options(bound: BoundModel, seed: int, prior: bool = True) -> DesignOptions:
    """Return a fit's options. Under a `prior` of ours, a curve's columns are its mean and steps."""
    s = bound.specification
    walks = prior and bool(bound.layout.walks)
    return DesignOptions(s.controls, seed, s.max_memory_gb, walks=walks)


def _ignored_prior(bound: BoundModel) -> list[str]:
    """Warn that mle ignores the prior, apart from `pooled`, which says what is estimated."""
    if replace(bound.specification.prior, pooled=()) == Prior() and not bound.layout.function:
        return []
    return [
        "mle ignores the prior that it was given. Use method='map' or mcmc to apply it. To hold an "
        "effect at a value, make its term an offset, as in offset(inertia(), effect=0.3)."
    ]


def _rough(bound: BoundModel, method: str) -> list[str]:
    """Warn that an approximation misjudges the sd of random effects."""
    layout = bound.layout
    terms = [label for label, one in layout.statistics().items() if one.random]
    if method not in ("svi", "map") or not (terms := [*terms, *layout.lookups]):
        return []
    return [
        f"{method} can understate sigma for {listing(terms)}, most of all where actors or pairs "
        "have few events. The terms of the history then take up the rest, with intervals that are "
        "too narrow. Use mcmc for what you publish."
    ]


def _conditional(bound: BoundModel, found: Estimate) -> list[str]:
    """Warn about the weights whose uncertainty the effects' intervals leave out."""
    sampled = found.weights is not None and found.weights.moves is not None
    statistics = [one for network in bound.networks for one in network.statistics]
    weighted = [x.label for x in statistics if has_weights(x) and not (sampled and is_learned(x))]
    if not weighted:
        return []
    guided = (
        " The weights' own intervals take each to be independent of all else, so they are too "
        "narrow. mcmc samples a few weights exactly."
    )
    return [
        f"The intervals are conditional on the learned statistic {listing(weighted)}: they leave "
        f"out the uncertainty in its weights.{guided * (found.weights is not None and not sampled)}"
    ]


def _check_kinds(bound: BoundModel, data: EventData, method: str, shard: Shard) -> None:
    if method != "mcmc" or shard.size > 1 or any(map(is_learned, bound.networks)):
        raise ModelError(
            "The prior's kinds need method='mcmc', in one process, with any learned statistics "
            "frozen. The other methods would settle on one way to sort the sequences."
        )
    if len(data) < 2 * (kinds := bound.layout.prior.kinds):
        raise ModelError(f"kinds={kinds} needs at least {2 * kinds} sequences. Use fewer kinds.")


def _check_mle(bound: BoundModel) -> None:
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
    """Warn about fixed effects that are collinear, so that only the prior tells them apart."""
    design, layout = target.design, target.hierarchy.layout
    fixed = sorted(set(range(len(layout.terms))) - {*layout.random, *layout.steps})
    if not fixed:
        return []
    information = design.information(starting_point(target).expand(design.shape)).sum(0)
    size = (design.magnitude**2 * design.events.to(design.device).clamp(min=1)[:, None]).sum(0)
    information, size = target.shard.sum(information), target.shard.sum(size)
    flat, _ = null_space(information[fixed][:, fixed][None], size[fixed][None])
    problem = flat_terms(flat[0], [layout.names[p] for p in fixed])
    return [f"{problem} Only the prior sets their effects."] if problem else []
