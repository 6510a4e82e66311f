"""A fitted model: its estimates, and what can be done with them."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.blocks.cache import BlockCache
from torchrem.errors import ModelError, TorchremWarning, choose, whole_number
from torchrem.evaluation.posterior.effects import effects_for
from torchrem.evaluation.posterior.health import chain_warnings
from torchrem.evaluation.posterior.inference_data import to_inference_data
from torchrem.evaluation.posterior.influence import prior_warnings
from torchrem.evaluation.posterior.loo import LEAST_DRAWS, Pointwise
from torchrem.evaluation.posterior.matching import warn_of_namesakes
from torchrem.evaluation.posterior.summary import summarise
from torchrem.evaluation.prediction.forecast import next_events
from torchrem.evaluation.prediction.frequency import frequency_scores
from torchrem.evaluation.prediction.predictive import predictive_checks
from torchrem.evaluation.prediction.residuals import residual_table, surprise_table
from torchrem.evaluation.prediction.scores import EventScores, Scorer
from torchrem.inference.methods.registry import MARKOV_CHAINS
from torchrem.inference.run import Estimate
from torchrem.priors.table import prior_table
from torchrem.simulation.simulator import simulate
from torchrem.specification import BoundModel, require_data
from torchrem.statistics.base import Statistic

if TYPE_CHECKING:
    from torchrem.model import Model

After = int | Mapping[str, int]


class Fit:
    """What `Model.fit` and `torchrem.load` return. It lives on the host, whatever it was fitted on.

    Methods that take data match sequences by label. A sequence whose label was not fitted, or that
    shares no actor with its namesake, is new and gets the population's effects.

    Attributes:
        data: the data that were fitted.
        settings: the method and its settings.
    """

    def __init__(
        self,
        bound: BoundModel,
        data: EventData,
        estimate: Estimate,
        settings: dict[str, Any],
        caches: Sequence[BlockCache] = (),
    ) -> None:
        self._bound, self._estimate, self._kept = bound, estimate, (data, caches)
        self.data, self.settings = data, settings

    def __repr__(self) -> str:
        return f"Fit({self.formula!r}, {self.likelihood}, {self.settings['method']}, {self.data})"

    @property
    def formula(self) -> str:
        """The terms' labels, with shorthands written out."""
        return str(self._bound.specification.formula)

    @property
    def likelihood(self) -> str:
        """The likelihood that was used."""
        return self._bound.likelihood.name

    @property
    def pooling(self) -> str:
        """The pooling that was used."""
        return self._bound.layout.pooling

    @property
    def terms(self) -> list[str]:
        """The labels of β's columns."""
        return list(self._bound.layout.terms)

    @property
    def statistics(self) -> dict[str, Statistic]:
        """The fitted statistics by label, with any trained weights.

        Under "actor", the labels of the rate's start with "rate.".
        """
        networks = self._bound.networks
        return {
            "rate." * (network is not networks[-1]) + statistic.label: statistic
            for network in networks
            for statistic in network.statistics
        }

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Figures about the run: seconds, and the method's own, such as divergences."""
        return {k: v for k, v in self._estimate.info.items() if k != "log_likelihood_at_mean"}

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the estimates."""
        found = list(self._estimate.warnings)
        if self.settings["method"] in MARKOV_CHAINS:
            found += chain_warnings(self._summary, self._estimate)
        if self.settings["method"] != "mle":
            found += prior_warnings(self._estimate, self._bound.layout)
        return found

    @cached_property
    def _summary(self) -> pd.DataFrame:
        chains = self.settings["method"] in MARKOV_CHAINS
        return summarise(self._estimate, self._bound.layout, self.data.labels, chains)

    def summary(self) -> pd.DataFrame:
        """A row for each parameter, with its estimate, sd, 95% interval, bulk ESS and R-hat."""
        return self._summary.copy()

    def priors(self) -> pd.DataFrame:
        """The priors that were used, in each column's own unit. No rows for `mle`.

        The columns are `parameter`, `term`, `prior` (in words), its `location` and `scale`, and the
        `spread` of the term's column, by which the default prior is scaled.
        """
        table = prior_table(self._bound.layout, self._estimate.scales)
        return table[:0] if self.settings["method"] == "mle" else table

    def criteria(self) -> dict[str, float]:
        """`log_likelihood` at the estimate; `dic`, `p_d` from draws; `aic`, `bic` from mle."""
        at_mean = self._estimate.info["log_likelihood_at_mean"]
        criteria = {"log_likelihood": at_mean}
        if self._estimate.sd is None:
            mean = float(self._estimate.stats["log_likelihood"].contiguous().mean())
            criteria |= {"dic": -2 * mean + 2 * (at_mean - mean), "p_d": 2 * (at_mean - mean)}
        elif self.settings["method"] == "mle":
            count = self._estimate.info["parameters"]
            events = sum(len(sequence) - sequence.history for sequence in self.data)
            criteria |= {
                "aic": 2 * (count - at_mean),
                "bic": count * math.log(events) - 2 * at_mean,
            }
        return criteria

    def loo(self, draws: int | None = None) -> dict[str, float]:
        """PSIS-LOO and WAIC, leaving out one event at a time. A higher elpd is better.

        The keys are `elpd_loo`, `se_loo`, `p_loo`, the same for `waic`, and `high_pareto_k`, the
        number of events whose estimate is unreliable. Under a likelihood with a clock, the wait
        from a sequence's last event to its window's end counts as one more observation.

        Args:
            draws: use at most this many, evenly spaced. By default all.
        """
        pointwise = self._pointwise(draws)
        for message in self._loo_warnings(pointwise):
            warnings.warn(message, TorchremWarning, stacklevel=2)
        return pointwise.totals()

    def to_arviz(self) -> Any:
        """The draws as `arviz.InferenceData`. A point estimate is one draw."""
        return to_inference_data(self._estimate, self._bound.layout, self.data.labels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the data and the draws to one file, for `torchrem.load`."""
        from torchrem.storage.archive import write_fit

        write_fit(path, self._bound, self.data, self._estimate, self.settings)

    def freeze(self) -> Model:
        """The same model with its learned statistics fixed at their trained weights."""
        from torchrem.model import Model
        from torchrem.training.freeze import frozen

        return Model._of(frozen(self._bound))

    def recall(
        self,
        data: EventData | None = None,
        at: int | Iterable[int] = (5, 10),
        after: After = 0,
        using: str = "partial",
    ) -> dict[int, float]:
        """The share of events whose pair was among the `at` highest rates, over all sequences.

        Args:
            data: whole sequences, so that each event has its true history. By default those fitted.
            after: skip this many events of each sequence, or of those that a mapping names.
            using: "partial" for each sequence's own fitted effects, "population" for μ, or
                "frequency" for each pair's count so far. "none" is "partial", for separate fits.
        """
        cutoffs = [whole_number("at", z) for z in (at if isinstance(at, Iterable) else [at])]
        choose("ranking", using, ["partial", "none", "population", "frequency"])
        if using == "none" and self.pooling != "none":
            raise ModelError("Ranking by separate fits needs a fit with pooling='none'.")
        scores = self._scores(data, after, using)
        return {z: float(scores.hits(z).mean()) for z in cutoffs}

    def log_score(
        self, data: EventData | None = None, after: After = 0, using: str = "partial"
    ) -> float:
        """The mean log-likelihood of an event, at the posterior mean. Arguments as in `recall`."""
        choose("effects", using, ["partial", "population"])
        return float(self._scores(data, after, using).log_likelihood.mean())

    def residuals(self, data: EventData | None = None, *, tails: bool = False) -> pd.DataFrame:
        """A row for each event that is not history only, at the posterior mean.

        The columns are `sequence`, `event` (counted from 1), `time`, `sender`, `receiver`, `shift`
        (the participation shift, or "none"), `deviance` (−2 × the log-likelihood), `probability`
        (λ / Σ_risk λ) and `rank` (1 for the highest rate; equal rates share their mean rank).

        Args:
            tails: add a row for the wait from each sequence's last event to its window's end, with
                the shift "end". `deviance` then sums to −2 × the log-likelihood of the data.
        """
        data = self._accept(data)
        return residual_table(data, self._all_scores(data), tails)

    def surprise(self, threshold: int, data: EventData | None = None) -> pd.DataFrame:
        """For each pair with events, the share of them that ranked worse than `threshold`.

        The columns are `sequence`, `sender`, `receiver`, `events` and `surprise`.
        """
        threshold, data = whole_number("threshold", threshold), self._accept(data)
        return surprise_table(data, self._all_scores(data), threshold)

    def predict(self, data: EventData | None = None, top: int = 10) -> pd.DataFrame:
        """Each sequence's `top` likeliest next events, with probabilities averaged over draws.

        `choice` does not model who sends. It gives each sender's `top` likeliest receivers, whose
        probabilities are given that sender, as a column `given` says.
        """
        data = self._accept(data)
        draws = effects_for(self._estimate, self._bound.layout, self.data, data, draws=200)
        limit = self._bound.specification.max_memory_gb
        return next_events(self._bound.networks, data, draws, whole_number("top", top), limit)

    def simulate(
        self, events: int | None = None, seed: int = 0, data: EventData | None = None
    ) -> EventData:
        """New events among the same actors, from the posterior mean of each sequence's effects.

        Args:
            events: how many for each sequence. By default as many as fill its window, or as many
                as it had under `ordinal` and `choice`.
            data: other sequences, to take the actors, covariates and history events from.
        """
        data = self._accept(data)
        self._warn_unless_finite()
        counts = None if events is None else [whole_number("events", events)] * len(data)
        beta = self._effects(data)
        simulated = simulate(
            self._bound.networks, data, beta, counts, whole_number("seed", seed, 0)
        )
        return replace(simulated, notes=())

    def predictive_checks(self, replicates: int = 100, seed: int = 0) -> pd.DataFrame:
        """Shift counts, degrees and waiting times of the fitted data, against simulated ones.

        Each replicate simulates every sequence from a posterior draw of its own. The columns are
        `check` ("shift", "degree" or "wait"), `statistic`, `observed`, the replicates' mean
        `simulated` and 95% range `lower` to `upper`, and `p_value`, the share of replicates above
        the observed value, equal ones counting half.
        """
        counts = whole_number("replicates", replicates, 2), whole_number("seed", seed, 0)
        self._warn_unless_finite()
        draws = self._estimate.parameters["beta"].flatten(0, 1)
        return predictive_checks(
            self._bound.networks, self._bound.likelihood, self.data, draws, *counts
        )

    def _warn_unless_finite(self) -> None:
        if self._estimate.sd is not None and bool(self._estimate.sd["beta"].isnan().any()):
            warnings.warn("Some effects have no finite estimate.", TorchremWarning, stacklevel=3)

    @property
    def _controls(self) -> int | None:
        """The number of controls for each event, if the risk set was sampled."""
        return self._bound.controls

    def _without_loo(self) -> str | None:
        """Why WAIC and LOO cannot be had, if they cannot."""
        if self._controls:
            return (
                "WAIC and LOO need a fit on the whole risk set, and this one sampled controls. "
                "Its other criteria describe that sample. Use log_score on held-out events."
            )
        if self._estimate.sd is not None:
            return (
                f"WAIC and LOO need draws, which {self.settings['method']} has none of. Use mcmc."
            )
        if (count := self._estimate.stats["log_likelihood"].numel()) < LEAST_DRAWS:
            return f"WAIC and LOO need at least {LEAST_DRAWS} draws, and this fit has {count}."
        return None

    def _pointwise(self, draws: int | None = None) -> Pointwise:
        if reason := self._without_loo():
            raise ModelError(reason)
        beta = self._estimate.parameters["beta"].flatten(0, 1)
        if draws is not None and whole_number("draws", draws, LEAST_DRAWS) < len(beta):
            beta = beta[torch.linspace(0, len(beta) - 1, draws, device="cpu").long()]
        ess = self._summary.loc[self._summary["parameter"] == "beta", "ess_bulk"].mean()
        efficiency = min(1.0, ess / len(beta)) if ess > 0 else 1.0  # svi's draws are independent
        return Pointwise.of(self._scorer(self.data).pointwise(beta), efficiency)

    def _loo_warnings(self, pointwise: Pointwise) -> list[str]:
        found = []
        if count := pointwise.totals()["high_pareto_k"]:
            found.append(
                f"Pareto k is above {pointwise.most_k:.2f} for {count} of {len(pointwise.loo)} "
                "events, so LOO and WAIC may be too optimistic. Check with held-out events."
            )
        if any(list(network.parameters()) for network in self._bound.networks):
            found.append(
                "LOO and WAIC take the learned statistics' weights as known, which flatters a "
                "model that trained them on these events. Check with held-out events."
            )
        return found

    def _effects(self, data: EventData, population: bool = False) -> Tensor:
        """(sequences, terms) the posterior mean of the effects of these data's sequences."""
        return effects_for(self._estimate, self._bound.layout, self.data, data, population)[0]

    def _scorer(self, data: EventData) -> Scorer:
        limit = self._bound.specification.max_memory_gb
        return Scorer(self._bound.networks, data, limit, built=self._blocks_of(data))

    def _blocks_of(self, data: EventData) -> Sequence[BlockCache]:
        """What is kept of the design's blocks, if these are the very data that were fitted."""
        fitted, caches = self._kept
        return caches if data is fitted else ()

    @cached_property
    def _own_scores(self) -> EventScores:
        return self._scorer(self.data).scores(self._effects(self.data))

    def _all_scores(self, data: EventData, using: str = "partial") -> EventScores:
        if using == "frequency":
            return frequency_scores(
                data, self._bound.likelihood, self._bound.specification.max_memory_gb
            )
        if data is self.data and using != "population":
            return self._own_scores
        return self._scorer(data).scores(self._effects(data, using == "population"))

    def _scores(
        self, data: EventData | None, after: After = 0, using: str = "partial"
    ) -> EventScores:
        data = self._accept(data)
        skipped = data.per_sequence(after, "after")
        return self._after(self._all_scores(data, using), data, skipped)

    def _rankings(self, data: EventData, after: After) -> dict[str, EventScores]:
        """The scores under each `using` that tells something new, from two passes over the data."""
        skipped = data.per_sequence(after, "after")
        if len(self.data) == 1 or self.pooling == "complete":
            found = {"partial": self._all_scores(data)}
        else:
            betas = torch.stack([self._effects(data), self._effects(data, population=True)])
            own, population = self._scorer(data).scores_of_each(betas)
            found = {"partial": own, "population": population}
            if data is self.data:
                self._own_scores = own
        found["frequency"] = self._all_scores(data, "frequency")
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

    def _accept(self, data: EventData | None) -> EventData:
        """The data, if the fitted effects mean the same for them."""
        if data is None:
            return self.data
        require_data(data)
        self._bound.likelihood.check(data)
        for name in ("directed", "typed"):
            if getattr(data, name) != getattr(self.data, name):
                raise ModelError(
                    f"Read these data with {name}={getattr(self.data, name)}, "
                    "as the fitted data were."
                )
        if data.time_unit and self.data.time_unit and data.time_unit != self.data.time_unit:
            raise ModelError(
                f"These times are in {data.time_unit}, "
                f"and the fitted ones in {self.data.time_unit}. Set time_unit."
            )
        if data is not self.data and len(self.data) > 1 and self._bound.layout.varying:
            warn_of_namesakes(self.data, data)
        return data


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote. No code in the file is run."""
    from torchrem.storage.archive import read_fit

    return Fit(*read_fit(path))
