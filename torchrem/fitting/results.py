"""Hold a fit's parts, and the scores that several of its methods and figures share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.data.events import EventData, EventSequence
from torchrem.data.queries import read_queries
from torchrem.data.reading import Reading
from torchrem.design.design import Design
from torchrem.errors import ModelError, choose, warn, whole_number
from torchrem.evaluation.hindsight import scoring_warnings
from torchrem.evaluation.posterior.effects import effects_for
from torchrem.evaluation.posterior.joint import Joint
from torchrem.evaluation.posterior.loo import LEAST_DRAWS, Pointwise
from torchrem.evaluation.posterior.looked_up import population_means, with_effects
from torchrem.evaluation.posterior.matching import warn_of_namesakes
from torchrem.evaluation.posterior.population import population_moments
from torchrem.evaluation.posterior.summary import SummaryRows, summarise, summary_rows
from torchrem.evaluation.prediction.frequency import frequency_scores
from torchrem.evaluation.prediction.log_rates import PairScorer, require_receivers
from torchrem.evaluation.prediction.online import online_scores
from torchrem.evaluation.prediction.scores import EventScores, Scorer
from torchrem.evaluation.score_tests import Path
from torchrem.fitting.estimation import design_options, estimate
from torchrem.fitting.order_test import (
    SHORT_SHUFFLES,
    MeanEffects,
    order_table,
    quick_effects,
    sample_of,
    testable_columns,
)
from torchrem.inference.methods.registry import MARKOV_CHAINS
from torchrem.inference.run import Estimate, Run
from torchrem.inference.runtime.shard import Shard
from torchrem.inference.units import data_scales
from torchrem.priors.scales import Scales
from torchrem.priors.sites import MEAN, SD
from torchrem.priors.tracing.choice import is_traced
from torchrem.specification import BoundModel, require_data
from torchrem.statistics.base import has_weights
from torchrem.statistics.dependence import depends_on
from torchrem.statistics.network import IntensityNetwork, looking_up, of_next_event
from torchrem.tensors import evenly_spaced, on_host
from torchrem.threads import side_by_side

After = int | Mapping[str, int]
# Draws × events, and draws × evaluated pairs, up to which ArviZ gets log-likelihoods unasked.
FEW_NUMBERS, FEW_CELLS = 25_000_000, 10**10
MOST_RANKED, LEARNED_COST = 3e8, 100  # (event, pair) cells, and what one counts for with weights
UPDATE = "update"  # the method of a fit that `Fit.update` made


def _from(data: EventData, skipped: Mapping[str, int]) -> EventData:
    """Make the skipped events history only, but for the last scored time stamp and its wait.

    Those stay, so that the next event has its whole wait, and the ages that it would have had.
    """

    def later(one: EventSequence) -> EventSequence:
        scored = data.scored(one)
        times = one.time[scored[scored < skipped.get(one.label, 0)]]
        earlier = times[times < times[-1]] if len(times) else times
        first = int(one.time.searchsorted(earlier[-1], "right")) if len(earlier) else 0
        if first <= one.history:
            return one
        return replace(one, history=first, start=float(one.time[first - 1]))

    return replace(data, sequences=tuple(map(later, data))) if any(skipped.values()) else data


@dataclass(eq=False)
class Results:
    """Hold what stands behind a `Fit`."""

    bound: BoundModel
    data: EventData
    estimate: Estimate
    settings: dict[str, Any]
    paths: dict[str, Path] | None = None  # of the score tests, once they have been made
    answers: dict[str, Any] = field(default_factory=dict)  # those that a report shows, once made
    _latest: tuple[object, EventScores | None] = (None, None)
    _pairs: PairScorer | None = None

    def __post_init__(self) -> None:
        if (found := self.estimate.looked_up) is not None:
            networks = tuple(looking_up(self.bound.networks, found.mean[None]))
            self.bound = replace(self.bound, networks=networks)

    @property
    def has_own_lookups(self) -> bool:
        """Tell whether the sequences have random effects of their own that take no columns."""
        return not all(lookup.shared for lookup in self.bound.layout.lookups.values())

    def draws(self, most: int | None = None) -> tuple[Estimate, Sequence[IntensityNetwork]]:
        """Return draws of all parameters together: the networks look the random effects up."""
        estimate, effects = with_effects(self.estimate, most)
        return estimate, self.bound.networks if effects is None else looking_up(
            self.bound.networks, effects
        )

    def effect_draws(self, most: int) -> tuple[Tensor, Tensor | None]:
        """Return up to `most` draws of β, (draws, sequences, terms), and of any looked-up effects.

        A point estimate's β are drawn from its errors, and its other effects stay at their mode.
        """
        found, effects = with_effects(self.estimate, most)
        if found.sd is not None:
            return self.joint.normal_effects(most), None
        beta = found.parameters["beta"]
        return evenly_spaced(beta, min(most, beta.shape[:2].numel())), effects

    @property
    def chains(self) -> bool:
        """Tell whether the draws are Markov chains."""
        return self.settings["method"] in (*MARKOV_CHAINS, UPDATE)

    @cached_property
    def covariance(self) -> dict[str, Tensor]:
        """Return a point estimate's covariance. Format 1 did not keep it, so that is refitted."""
        if self.estimate.covariance is not None:
            return self.estimate.covariance
        return self.refitted(self.bound, self.settings["method"]).covariance or {}

    def refitted(self, bound: BoundModel, method: str, data: EventData | None = None) -> Estimate:
        """Make a point estimate on the host, with any learned weights held fixed."""
        networks = tuple(network.requires_grad_(False) for network in deepcopy(bound.networks))
        bound, run = replace(bound, networks=networks), Run(seed=self.settings["seed"])
        return estimate(bound, data or self.data, method, run, {}, Shard(), checked=False)

    @cached_property
    def joint(self) -> Joint:
        return Joint(self.estimate, self.bound.layout, self.data.labels, lambda: self.covariance)

    @cached_property
    def scales(self) -> Scales:
        """Return what the prior took from the data, adding the mean rate that format 1 lacks."""
        if not math.isnan((scales := self.estimate.scales).log_rate):
            return scales
        design = Design.build(self.bound.networks, self.data, design_options(self.bound, 0))
        return replace(scales, log_rate=data_scales(design, self.bound.likelihood).log_rate)

    def extended(self, data: EventData, actors: bool = True) -> tuple[BoundModel, Scales]:
        """Return the model for other sequences, and the prior's units for its columns."""
        bound, old = self.bound.extended(self.data, data, actors), self.bound.layout
        before = np.broadcast_to(self.scales.spread, len(old.terms))
        spread = np.ones(len(bound.layout.terms))
        for label, one in bound.layout.statistics().items():
            own = before[old.of(old.statistics()[label])]
            spread[bound.layout.of(one)] = own.max() if one.random else own
        return bound, replace(self.scales, spread=tuple(spread.tolist()))

    @cached_property
    def rows(self) -> list[SummaryRows]:
        return summary_rows(self.estimate, self.bound.layout, self.data.labels)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return summarise(self.estimate, self.rows, self.chains, with_weights=True)

    @cached_property
    def effects_summary(self) -> pd.DataFrame:
        """Return the summary with the effects' mean and sd as `mu` and `sigma`, whatever the prior.

        A function's own sites of those names may be anything, so these are of what it returned,
        averaged over the sequences. A term whose mean it fixes has no such rows.
        """
        layout, found = self.bound.layout, self.estimate
        if layout.function is None:
            return self.summary
        kind = self.summary["parameter"]
        shared = self.summary["term"].isin([*layout.block_labels, *layout.lookups])
        beta = self.summary[(kind == "beta") | ((kind == "sigma") & shared)]
        if layout.pooling != "partial" or len(self.data) == 1:
            return beta
        values = {"mu": found.parameters[MEAN].mean(2), "sigma": found.parameters[SD]}
        sd = found.sd and {"mu": found.sd[MEAN].mean(0), "sigma": found.sd[SD]}
        rows = [SummaryRows(n, None, n, layout.terms, [None] * len(layout.terms)) for n in values]
        table = summarise(replace(found, parameters=values, sd=sd or None), rows, self.chains)
        fitted = table.loc[(table["parameter"] == "mu") & (table["sd"] > 1e-12), "term"]
        fitted = fitted[~fitted.isin(layout.labels(layout.common))]
        return pd.concat([table[table["term"].isin(fitted)], beta], ignore_index=True)

    def order_test(self, shuffles: int, seed: int) -> pd.DataFrame:
        """Return the order test of all the events."""
        layout, mle = self.bound.layout, self.settings["method"] == "mle"

        def fit(data: EventData) -> MeanEffects:
            if not mle and not is_traced(layout):
                return quick_effects(self.bound, self.scales, data, 0.01)
            found = self.refitted(self.bound, "mle" if mle else "map", data)
            assert found.sd is not None
            beta = (found.parameters["beta"][0, 0] + 0 * found.sd["beta"]).nanmean(0)
            return MeanEffects(beta, found.sd["beta"].nanmean(0))

        columns = testable_columns(self.bound, self.data)
        return order_table(layout, columns, self.data, fit, shuffles, seed)

    @cached_property
    def short_order_test(self) -> tuple[pd.DataFrame, int]:
        """Return an order test that is quick enough for a report, and how many events it took."""
        if has_weights(*self.bound.networks):
            raise ModelError(
                "Learned statistics make it slow. fit.order_test() runs it on request."
            )
        columns, sample = testable_columns(self.bound, self.data), sample_of(self.data)
        fit = partial(quick_effects, self.bound, self.scales, tolerance=0.1)
        with on_host():
            table = order_table(self.bound.layout, columns, sample, fit, SHORT_SHUFFLES, 0)
        return table, sample.n_scored

    def without_loo(self) -> str | None:
        """Say why WAIC and LOO cannot be had, if they cannot."""
        if self.bound.controls:
            return (
                "WAIC and LOO need a fit on the whole risk set, and this one sampled controls. "
                "Its other criteria describe that sample. Use log_score on held-out events."
            )
        if self.estimate.sd is not None:
            method = self.settings["method"]
            return f"WAIC and LOO need draws, which {method} has none of. Use mcmc."
        if (count := self.estimate.stats["log_likelihood"].numel()) < LEAST_DRAWS:
            return f"WAIC and LOO need at least {LEAST_DRAWS} draws, and this fit has {count}."
        return None

    def pointwise(self, draws: int | None = None) -> Pointwise:
        if reason := self.without_loo():
            raise ModelError(reason)
        draws = None if draws is None else whole_number("draws", draws, LEAST_DRAWS)
        found, networks = self.draws(draws)
        beta = found.parameters["beta"].flatten(0, 1)
        if draws is not None and draws < len(beta):
            beta = evenly_spaced(beta[None], draws)
        ess = self.summary.loc[self.summary["parameter"] == "beta", "ess_bulk"].mean()
        efficiency = min(1.0, ess / len(beta)) if ess > 0 else 1.0  # svi's draws are independent
        with side_by_side() as each:
            return Pointwise.of(
                self.scorer(self.data, networks).pointwise(beta, each), efficiency, each
            )

    def log_likelihoods(self, wanted: bool | None) -> Tensor | None:
        """Return log-likelihoods (chain, draw, observations) if `wanted` or, by default, few."""
        beta, found = self.estimate.parameters["beta"], self.estimate.looked_up
        if (
            found is not None
            and not self.without_loo()
            and len(found.places) < beta.shape[:2].numel()
        ):
            if wanted:
                raise ModelError(
                    "The random effects are too many to keep for every draw, so the draws have no "
                    "log-likelihoods. fit.loo() uses those that were kept."
                )
            return None
        if wanted is None:
            count = beta.shape[:2].numel()
            wanted = self.without_loo() is None and count * self.data.n_events <= FEW_NUMBERS
            wanted = wanted and count * self.scorer(self.data).cost() <= FEW_CELLS
        if not wanted:
            return None
        if reason := self.without_loo():
            raise ModelError(reason)
        with side_by_side() as each:
            paired, networks = self.draws()
            draws = paired.parameters["beta"].flatten(0, 1)
            pieces = list(self.scorer(self.data, networks).pointwise(draws, each))
        return torch.cat(pieces).T.unflatten(0, beta.shape[:2])

    def loo_warnings(self, pointwise: Pointwise, unit: str = "event") -> list[str]:
        found = []
        if count := pointwise.totals()["high_pareto_k"]:
            found.append(
                f"Pareto k is above {pointwise.most_k:.2f} for {count} of {len(pointwise.loo)} "
                f"{unit}s, so LOO and WAIC may be too optimistic. Check with held-out {unit}s."
            )
        if has_weights(*self.bound.networks):
            found.append(
                "LOO and WAIC take the learned statistics' weights as known, which flatters a "
                "model that trained them on these events. Check with held-out events."
            )
        return found

    def effects(self, data: EventData, population: bool = False) -> Tensor:
        """Return the posterior mean effects of these data's sequences, (sequences, terms)."""
        return effects_for(self.estimate, self.bound.layout, self.data, data, population)[0]

    def scorer(self, data: EventData, networks: Sequence[IntensityNetwork] = ()) -> Scorer:
        return Scorer(networks or self.bound.networks, data, self.bound.specification.max_memory_gb)

    def _networks(self, using: str) -> Sequence[IntensityNetwork]:
        """Return the networks, without any sequence's own effects if `using` is "population"."""
        if using != "population" or (found := self.estimate.looked_up) is None:
            return self.bound.networks
        return looking_up(self.bound.networks, population_means(found, self.bound.layout)[None])

    @cached_property
    def _own_scores(self) -> EventScores:
        return self.scorer(self.data).scores(self.effects(self.data))

    def all_scores(self, data: EventData, using: str = "partial") -> EventScores:
        if using == "frequency":
            return frequency_scores(
                data, self.bound.likelihood, self.bound.specification.max_memory_gb
            )
        if using == "online":
            return self._online_scores(data)
        if data is self.data and using != "population":
            return self._own_scores
        scorer = self.scorer(data, self._networks(using))
        return scorer.scores(self.effects(data, using == "population"))

    def _online_scores(self, data: EventData) -> EventScores:
        """Score online. A fit to one sequence has no population, so it starts from the prior."""
        layout, origin = self.bound.layout, self.bound.origin or self.data
        alone = len(origin) == 1 and layout.pooling == "complete"
        if self.settings["method"] == "mle":
            raise ModelError(
                "using='online' starts from a prior, which mle lacks. Use mcmc or map."
            )
        if self.has_own_lookups:
            raise ModelError(
                "using='online' cannot update a sequence's own effects of actors and pairs. Fit or "
                "update the earlier events, and score the rest with using='partial' and after=."
            )
        if not alone and (not layout.varying or (layout.function and layout.pooling == "complete")):
            raise ModelError(
                "All sequences share this fit's effects, so using='online' has none of a "
                "sequence's own to update. Fit with pooling='partial'."
            )
        bound, scales = self.extended(data, actors=layout.function is None)
        prior = population_moments(self.estimate, bound.layout, scales, self.data, data, alone)
        return online_scores(bound.networks, data, *prior, bound.specification.max_memory_gb)

    def scores(
        self,
        data: EventData | None,
        after: After = 0,
        using: str = "partial",
        ranks_only: bool = False,
    ) -> EventScores:
        """Score the events `after` those skipped. The latest are kept, as ranking can take long."""
        data = self.to_score(data, after, using == "online")
        skipped = data.per_sequence(after, "after")
        whole = "_own_scores" in vars(self) or not (ranks_only or any(skipped.values()))
        if using == "online" or (whole and data is self.data and using in ("partial", "none")):
            return self._after(self.all_scores(data, using), data, skipped)
        asked, (known, found) = (data, skipped, using), self._latest
        if found is None or known != asked or not (ranks_only or found.complete):
            rest = _from(data, skipped)
            if using == "frequency":
                found = self.all_scores(rest, using)
            else:
                beta = self.effects(data, using == "population")
                found = self.scorer(rest, self._networks(using)).scores(beta, ranks_only)
            self._latest = asked, found
        return self._after(found, data, skipped)

    def log_rate(self, pairs: object, data: EventData, given: str | None = None) -> np.ndarray:
        if given is not None:
            choose("given", given, ["sender"])
            require_receivers(of_next_event(self.bound.networks), data, "given")
        queries = read_queries(pairs, data)
        if self._pairs is None or self._pairs.data is not queries.data:
            self._pairs = PairScorer(self.bound.networks, queries.data)
        return self._pairs(queries, self.effects(data), given is not None)

    def forecasting(self, data: EventData) -> tuple[Sequence[IntensityNetwork], Tensor]:
        """Return the networks, and the draws of these data's effects that a forecast averages."""
        found, networks = self.draws(200)
        return networks, effects_for(found, self.bound.layout, self.data, data, draws=200)

    def ranking_cost(self, data: EventData, after: After = 0) -> float:
        """Return the cost of ranking as a share of a report's budget, or 0 if it is cheap."""
        skipped = data.per_sequence(after, "after")
        known = len(self.data) == 1 and self._latest[0] == (data, skipped, "partial")
        if known or not (self.bound.controls or "rate" in self.bound.parts):
            return 0.0
        cells = self.scorer(_from(data, skipped)).cost()
        return cells * (LEARNED_COST if has_weights(*self.bound.networks) else 1) / MOST_RANKED

    def rankings(self, data: EventData, after: After) -> dict[str, EventScores]:
        """Score under each `using` that tells something new, in two passes over the data."""
        skipped = data.per_sequence(after, "after")
        if len(self.data) == 1 or self.bound.layout.pooling == "complete":
            found = {"partial": self.scores(data, after)}
        elif self.has_own_lookups:
            found = {using: self.all_scores(data, using) for using in ("partial", "population")}
        else:
            betas = torch.stack([self.effects(data), self.effects(data, population=True)])
            own, population = self.scorer(data).scores_of_each(betas)
            found = {"partial": own, "population": population}
            if data is self.data:
                self._own_scores = own
        found["frequency"] = self.all_scores(_from(data, skipped), "frequency")
        return {using: self._after(scores, data, skipped) for using, scores in found.items()}

    @staticmethod
    def _after(scores: EventScores, data: EventData, skipped: dict[str, int]) -> EventScores:
        first = torch.tensor([skipped.get(label, 0) for label in data.labels], device="cpu")
        scores = scores.where(scores.position >= first[scores.sequence])
        if not len(scores.position):
            raise ModelError(
                "No sequence has an event to score after those skipped. "
                "Pass the whole data, or lower after=."
            )
        return scores

    @cached_property
    def reading(self) -> Reading:
        return Reading(self.data, partial(depends_on, self.bound.networks, self.data))

    def accept(self, data: EventData | None) -> EventData:
        """Return the data as the fitted ones were read, or refuse them if they cannot be."""
        if data is None:
            return self.data
        require_data(data)
        data = self.reading.conform(data)
        self.bound.likelihood.check(data)
        if data is not self.data and len(self.data) > 1 and self.bound.layout.varying:
            warn_of_namesakes(self.data, data)
        return data

    def to_score(self, data: EventData | None, after: After = 0, online: bool = False) -> EventData:
        """Accept data whose events are to be scored, and warn if later ones shape the scores."""
        data = self.accept(data)
        skipped = data.per_sequence(after, "after")
        warn(*scoring_warnings(self.bound.networks, self.data, data, skipped, online), depth=2)
        return data
