"""Sample the posterior of new or longer sequences, at a fit's draws of the population."""

import time
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchrem.data.events import EventData, EventSequence
from torchrem.data.problems import count
from torchrem.design.cells import cell_sums
from torchrem.design.design import Design
from torchrem.errors import ModelError, listing
from torchrem.evaluation.posterior.joint import normal_draws
from torchrem.evaluation.posterior.looked_up import by_kind, joined
from torchrem.evaluation.posterior.matching import fitted_positions, not_continued
from torchrem.fitting.estimation import design_options, log_likelihood_at
from torchrem.fitting.results import UPDATE, Results
from torchrem.inference.heterogeneity.given_population import own_effects_given
from torchrem.inference.methods.given_population import given_population
from torchrem.inference.run import Estimate, LookedUp, Target
from torchrem.priors.analytic import Coordinates
from torchrem.priors.families import built_in
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.layout import Layout
from torchrem.priors.population import Population
from torchrem.priors.sites import MEAN, RANDOM_SD, SD, WEIGHT, Site
from torchrem.priors.tracing.choice import is_traced
from torchrem.priors.tracing.completion import whole_prior
from torchrem.priors.tracing.density import TracedPrior
from torchrem.priors.tracing.new_sequences import table_with
from torchrem.statistics.fixed.actors import ActorTerm
from torchrem.tensors import HOST

CHAINS = 4


@torch.no_grad()
def updated(old: Results, data: EventData, draws: int, seed: int) -> Results:
    """Return the results for just these data, in CHAINS chains of `draws`."""
    began = time.perf_counter()
    _check(old)
    bound, scales = old.extended(data)
    layout, values = bound.layout, _population(old, CHAINS * draws, seed)
    h = Hierarchy(layout, layout.predictors(data), scales, HOST)
    options = replace(design_options(bound, seed), cells=old.has_own_lookups)
    target = Target.of(Design.build(bound.networks, data, options), h)
    sd = values.pop(RANDOM_SD, None)
    if h.n_groups and bool(_in_new_group(h).any()):
        target = replace(target, coordinates=_WithNewGroups(h))
    own = h.to_terms(values, inverse=True)
    if is_traced(layout):
        prior, places = _traced(old, data, h)
        if "correlation" in own and layout.function is None:
            own["factor"] = torch.linalg.cholesky(own["correlation"])
        target, theta = replace(target, traced=prior), prior.theta(own)
        values = _of_sequences(old, prior.values(theta), places) if layout.function else values
    else:
        theta = target.coordinates.theta(own, (CHAINS * draws,))
    if sd is None:
        (beta, value), looked_up = given_population(target, theta, seed), None
    else:
        beta, value, looked_up = _with_lookups(old, layout, target, theta, sd, seed)
        values[RANDOM_SD] = sd
    values |= h.to_terms({"beta": beta.clone()})
    at_mean = float(log_likelihood_at(target.design, beta.mean(0)[None], looked_up))
    estimate = Estimate(
        {name: one.unflatten(0, (CHAINS, draws)) for name, one in values.items()},
        {"log_likelihood": value.clone().view(CHAINS, draws)},
        info={"log_likelihood_at_mean": at_mean, "seconds": time.perf_counter() - began},
        warnings=(*old.estimate.warnings, *_warnings(old, layout, data)),
        scales=scales,
        sites=_labelled(old, layout),
        looked_up=looked_up,
    )
    settings = {"method": UPDATE, "chains": CHAINS, "draws": draws, "seed": seed}
    return Results(bound, data, estimate, settings)


def _with_lookups(
    old: Results, layout: Layout, target: Target, theta: Tensor, sd: Tensor, seed: int
) -> tuple[Tensor, Tensor, LookedUp]:
    """Draw β and the sequences' own effects, with the shared effects held at their means."""
    assert old.estimate.looked_up is not None
    kinds = by_kind(old.estimate.looked_up, old.bound.layout)
    lookups, fitted = layout.lookups, len(old.estimate.looked_up.draws)
    if own := [label for label, lookup in lookups.items() if not lookup.shared]:
        means = [kinds[x].mean if y.shared else y.values[:, 0] for x, y in lookups.items()]
        known = cell_sums(target.design.cells, torch.cat(means)[None])
        sd = sd[:, [label in own for label in lookups]]
        beta, value, found = own_effects_given(target, theta, sd, known, seed)
        kinds |= found.split({label: len(lookups[label].keys) for label in own})
        index = found.places
    else:
        beta, value = given_population(target, theta, seed)
        index = torch.linspace(0, len(theta) - 1, min(fitted, len(theta))).long()
    some = index * fitted // len(theta)
    for label in lookups.keys() - own:
        kinds[label] = kinds[label]._replace(draws=kinds[label].draws[some], places=index)
    return beta, value, joined(list(kinds.values()))


def _labelled(old: Results, layout: Layout) -> tuple[Site, ...]:
    """Return the fit's sites. A function's keep the fitted terms, if new actors have added some."""
    if layout.function is None or layout.function_terms == layout.terms:
        return old.estimate.sites
    return tuple(replace(site, terms=layout.function_terms) for site in old.estimate.sites)


def _check(old: Results) -> None:
    layout = old.bound.layout
    if old.settings["method"] == "mle":
        raise ModelError("mle has no population to update from. Fit the data again, or use mcmc.")
    if layout.prior.kinds > 1:
        raise ModelError("update cannot sort new sequences into kinds. Fit all the data again.")
    if not (layout.varying or old.has_own_lookups) or (
        layout.function and layout.pooling == "complete"
    ):
        raise ModelError(
            "All sequences share this fit's effects, so more events change the population itself. "
            "Fit all the data again, or use pooling='partial'."
        )


def _population(old: Results, count: int, seed: int) -> dict[str, Tensor]:
    """Return `count` draws of each site, in order. Of a point estimate only μ is uncertain."""
    found = old.estimate
    chains, length = found.stats["log_likelihood"].shape
    index = torch.arange(count) * (chains * length) // count
    chain, draw = index // length, index % length
    values = {
        name: x[chain, draw] for name, x in found.parameters.items() if name not in ("beta", WEIGHT)
    }
    layout = old.bound.layout
    if found.sd is not None and "mu" in values and not (layout.function or layout.regressed):
        values["mu"] = normal_draws(values["mu"][0], old.covariance["mu"], count, seed)
    return values


def _in_new_group(h: Hierarchy) -> Tensor:
    """Return 1 where a sequence's group was not fitted, and else 0: (sequences, groupings)."""
    return 1 - h.predictors[:, -h.n_groups :] @ h.in_grouping.T


class _WithNewGroups(Coordinates):
    """Add τ² to σ² for a group that was not fitted, since its effect is unknown."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        super().__init__(hierarchy)
        if hierarchy.prior.family != "normal":
            raise ModelError(
                f"A sequence from a new {hierarchy.prior.groups!r} needs the normal family. Fit "
                "it together with the others."
            )

    def population(self, theta: Tensor) -> Population:
        h, found = self.hierarchy, super().population(theta)
        tau = self.values(theta)["tau"].unflatten(1, (len(h.in_grouping), -1))
        added = theta.new_zeros(len(theta), len(h.predictors), len(h.mu_sd))
        added[..., h.regressed] = _in_new_group(h) @ tau**2
        variance = (2 * found.log_scale).exp() + h.take_varying(added)
        return found._replace(log_scale=variance.log() / 2)


def _traced(old: Results, data: EventData, h: Hierarchy) -> tuple[TracedPrior, list[int]]:
    """Return the prior, and the sequences' places among the rows that a user's function gets."""
    layout = h.layout
    if layout.function is None:
        return TracedPrior(built_in(h), h, brief=True), []
    if layout.pooling == "partial":
        old.effects(data)  # This refuses a function that has changed.
    new_actors = len(layout.terms) > len(layout.function_terms) + len(layout.common)
    if new_actors and bool(old.estimate.parameters[SD].isnan().any()):
        raise ModelError(
            "New actors take the mean and the variance of the fitted ones' prior, and the function "
            "returns a distribution that has neither. Fit all the data again."
        )
    places, new = fitted_positions(old.data, data), list[EventSequence]()
    for k, sequence in enumerate(data):
        if places[k] < 0:
            places[k] = len(old.data) + len(new)
            new.append(sequence)
    function = whole_prior(h, table_with(old.data, new))
    return TracedPrior(function, h, own=places, brief=True), places


def _of_sequences(
    old: Results, values: Mapping[str, Tensor], places: list[int]
) -> dict[str, Tensor]:
    """Return a function's sites, with just these sequences along each axis of sequences."""
    axes = {site.name: site.axes for site in old.estimate.sites}
    axes[MEAN] = ["sequence"] * (values[MEAN].shape[1] > 1)
    kept = dict(values)
    for name, kinds in axes.items():
        for axis in (1 + axis for axis, kind in enumerate(kinds) if kind == "sequence"):
            kept[name] = kept[name].index_select(axis, torch.tensor(places))
    return kept


def _warnings(old: Results, layout: Layout, data: EventData) -> list[str]:
    found = []
    if old.bound.controls:
        found.append(
            "update does not check its sampled controls against more of them, as a fit does."
        )
    if cut := not_continued(old.data, data):
        found.append(
            f"The sequences {listing(cut)} do not begin with the events that were fitted, and "
            "their effects now rest on these events alone. Give update each sequence whole."
        )
    for label, term in layout.statistics().items():
        if isinstance(term, ActorTerm) and term.placement and layout.of(term)[0] in layout.common:
            known = term.placement.everywhere
            if new := sorted({x for one in data for x in term.cast(data, one) if x not in known}):
                found.append(
                    f"{listing(new)} had no effect in {label}, which update leaves as fitted, so "
                    "they are taken to be average. Fit all the data again to estimate theirs."
                )
    for label, lookup in layout.lookups.items():
        keys = lookup.keys_in(data) if lookup.shared else lookup.keys
        if unknown := int((~torch.isin(keys, lookup.keys)).sum()):
            found.append(
                f"{count(unknown, 'pair' if lookup.of_pairs else 'actor')} had no effect in "
                f"{label}, which update leaves as fitted, so they are taken to be average. Fit all "
                "the data again to estimate theirs."
            )
    return found
