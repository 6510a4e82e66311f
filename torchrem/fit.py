"""Define the fitted model, with its estimates and all that can be done with them."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

import torchrem
from torchrem.answers.evidence import evidence
from torchrem.answers.kinds import left_out, membership
from torchrem.answers.outcome import regress
from torchrem.answers.probabilities import marginal_effects
from torchrem.answers.what_if import what_if
from torchrem.data.cells.labels import clean
from torchrem.data.events import EventData
from torchrem.data.problems import count
from torchrem.errors import ModelError, choose, flag, warn, whole_number
from torchrem.evaluation.posterior.display import fit_html
from torchrem.evaluation.posterior.health import chain_warnings
from torchrem.evaluation.posterior.inference_data import to_inference_data
from torchrem.evaluation.posterior.influence import prior_warnings
from torchrem.evaluation.posterior.looked_up import actor_rows, with_effects
from torchrem.evaluation.posterior.ranking import group_ranking, ranking
from torchrem.evaluation.prediction.forecast import next_events
from torchrem.evaluation.prediction.predictive import predictive_checks
from torchrem.evaluation.prediction.residuals import residual_table, surprise_table
from torchrem.evaluation.prediction.scores import EventScores
from torchrem.evaluation.prediction.summaries import OwnStatistics, checked_statistics
from torchrem.evaluation.score_tests import score_table
from torchrem.fitting.results import UPDATE, After, Results
from torchrem.fitting.score_tests import score_tests
from torchrem.fitting.updating import updated
from torchrem.live import LiveStream
from torchrem.priors.sites import MEAN, SD
from torchrem.priors.table import prior_table
from torchrem.simulation.simulator import simulate
from torchrem.specification import FormulaLike, Specification
from torchrem.statistics.base import Statistic
from torchrem.storage.archive import write_fit
from torchrem.tensors import on_host
from torchrem.training.freeze import frozen


class Fit:
    """Hold the result of `Model.fit` or `torchrem.load`, on the host wherever it was fitted.

    Methods that take data match sequences by label. A sequence whose label was not fitted, or that
    shares no actor with its namesake, is new and gets the population's effects.

    Attributes:
        data: the data that were fitted.
        settings: the method and its settings.

    Examples:
        >>> fit.formula, fit.likelihood, fit.pooling
        ('pshift(AB-BA) + sender(core)', 'temporal', 'partial')
        >>> fit.draws["mu"].shape
        torch.Size([4, 200, 3])
    """

    def __init__(self, results: Results, make_model: Callable[[Specification], Any]) -> None:
        self._results, self._make_model = results, make_model
        self._bound, self._estimate = results.bound, results.estimate
        self.data, self.settings = results.data, results.settings

    def __repr__(self) -> str:
        return f"Fit({self.formula!r}, {self.likelihood}, {self.settings['method']}, {self.data})"

    def _repr_html_(self) -> str:
        heading = (
            f"{count(self.data.n_events, 'event')} in {count(len(self.data), 'sequence')}: "
            f"{self.likelihood} likelihood, pooling {self.pooling}, by {self.settings['method']}"
        )
        return fit_html(heading, self.summary(), list(self.warnings))

    @property
    def formula(self) -> str:
        """Return the terms' labels, with shorthands written out."""
        return str(self._bound.specification.formula)

    @property
    def likelihood(self) -> str:
        """Return the likelihood that was used."""
        return self._bound.likelihood.name

    @property
    def pooling(self) -> str:
        """Return the pooling that was used."""
        return self._bound.layout.pooling

    @property
    def terms(self) -> list[str]:
        """Return the labels of β's columns."""
        return list(self._bound.layout.terms)

    @property
    def statistics(self) -> dict[str, Statistic]:
        """Return the fitted statistics by label, with any trained weights.

        The labels of the senders' rate start with "rate.", and those of the endings with "end.".
        """
        return {
            network.prefix + statistic.label: statistic
            for network in self._bound.networks
            for statistic in network.statistics
        }

    @property
    def draws(self) -> dict[str, Tensor]:
        """Return a copy of each parameter's draws, (chain, draw, ...). A point estimate is one.

        "beta" is (chain, draw, sequence, term), and the others are the prior's sites.
        """
        values = self._estimate.parameters.items()
        return {name: value.clone() for name, value in values if name not in (MEAN, SD)}

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Return figures about the run: seconds, and the method's own, such as divergences."""
        return {k: v for k, v in self._estimate.info.items() if k != "log_likelihood_at_mean"}

    @property
    def warnings(self) -> list[str]:
        """List the reasons not to trust the estimates."""
        found = list(self._estimate.warnings)
        if self._results.chains:
            rows = self._results.summary
            if self.settings["method"] == UPDATE:  # it drew only the sequences' own effects
                rows = rows[(rows["parameter"] == "beta") & rows["sequence"].notna()]
            found += chain_warnings(rows, self._estimate)
        if self.settings["method"] != "mle" and self._bound.layout.function is None:
            found += prior_warnings(self._estimate, self._bound.layout)
        return found

    def summary(self) -> pd.DataFrame:
        """Return a row for each parameter, with its estimate, sd, 95% interval, bulk ESS and R-hat.

        Examples:
            >>> fit.summary().columns[:7].tolist()
            ['parameter', 'term', 'sequence', 'estimate', 'sd', 'lower', 'upper']

        References:
            ESS and R-hat: Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021, Bayesian Analysis
            16.
        """
        actors = actor_rows(self._estimate, self._bound.layout, self._results.chains)
        return pd.concat([self._results.summary, *actors], ignore_index=True).copy()

    def priors(self) -> pd.DataFrame:
        """Return the priors that were used, in each column's own unit. `mle` has no rows.

        The columns are `parameter`, `term`, `prior` (in words), its `location` and `scale`, and the
        `spread` of the term's column, by which the default prior is scaled.

        Examples:
            >>> fit.priors().query("term == 'sender(core)'")["scale"].tolist()
            [2.0, 1.0]
        """
        table = prior_table(self._bound.layout, self._estimate.scales, self._estimate.sites)
        return table[:0] if self.settings["method"] == "mle" else table

    def covariance(self) -> pd.DataFrame:
        """Return the covariance of μ, or of β under complete pooling, term by term.

        Examples:
            >>> fit.covariance().shape
            (3, 3)
        """
        return self._results.joint.covariance()

    def contrast(self, weights: Mapping[str, float]) -> pd.DataFrame:
        """Summarise a weighted sum of effects, with `p_positive`, its chance of being above 0.

        It has one row, for μ or for the shared β. For terms that have no such effect, as under
        pooling="none" or among random effects, it has a row for each sequence.

        Args:
            weights: by term, such as {"sender(female)": 1, "receiver(female)": -1}.

        Examples:
            >>> len(fit.contrast({"pshift(AB-BA)": 1, "sender(core)": -1}))
            1
        """
        return self._results.joint.contrast(weights, self._results.chains)

    def ranking(self, term: str | None = None, by: str | None = None) -> pd.DataFrame:
        """Rank actors, pairs or groups from the highest effect down, with the ranks' 95% intervals.

        The columns are `sequence` (None for shared effects), `actor`, `estimate`, `rank`,
        `rank_lower` and `rank_upper`. Each sequence is ranked by itself. Pairs have a `sender` and
        a `receiver` in place of `actor`. Groups have a `group` in place of the first two columns,
        and their estimates' `lower` and `upper` bounds at the end.

        Args:
            term: such as "sender(actor,random=true)". It is needed if there are several.
            by: one of the prior's `groups`. They are ranked by μ plus their own effect on `term`.

        Examples:
            >>> actors_fit = Model("sender(actor, random=true)").fit(data, "map")
            >>> len(actors_fit.ranking())  # ten actors in each of four sequences
            40
        """
        if by is not None:
            return group_ranking(self._estimate, self._bound.layout, term, by)
        return ranking(self._results.joint, self.data, term)

    def marginal_effects(self, by: str | None = None) -> pd.DataFrame:
        """Express each fixed effect as a change in probability, given that an event happens.

        For an indicator, `with_effect` is the chance that the event is one for which it holds,
        averaged over the events that could be, and `without` is that chance with no such effect.
        For another term they are the observed event's probability as it is, and with that term one
        sd lower. Products follow their factors. `lower` and `upper` bound the `difference` at 95%.

        Args:
            by: a column of the sequences table, or "sequence", for a row for each of its values.
                More than eight different numbers are cut at their quartiles. The rows describe
                these very sequences. To test a difference, use the prior's `covariates`.

        Examples:
            >>> fit.marginal_effects().columns.tolist()
            ['term', 'with_effect', 'without', 'difference', 'lower', 'upper']
        """
        with on_host():
            return marginal_effects(self._results, by)

    def evidence(self, weights: Mapping[str, float] | None = None) -> pd.DataFrame:
        """Return Bayes factors for each effect's being 0, and its being alike in all sequences.

        `bf_zero` is for μ = 0 and `bf_alike` for σ = 0. Above 1 the data favour that, and below 1
        they speak against it. Each depends on the prior, so it is also given for half the prior's
        scale (`_narrow`) and for twice it (`_wide`). Read a figure below 0.001 as just that.

        Args:
            weights: test this contrast alone, as in `contrast`.

        Examples:
            >>> len(fit.evidence({"pshift(AB-BA)": 1, "sender(core)": -1}))
            1

        References:
            Dickey 1971, Annals of Mathematical Statistics 42. Chen 1994, Journal of the American
            Statistical Association 89.
        """
        with on_host():
            return evidence(self._results, weights)

    def outcome(
        self,
        outcome: str | Mapping[str, float] | pd.Series,
        family: str = "normal",
        terms: str | Iterable[str] | None = None,
        covariates: str | Iterable[str] | None = None,
        *,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Regress an outcome of the sequences on their effects, allowing for the noise in those.

        The columns are `term`, `estimate`, `sd` and the 95% bounds `lower` and `upper`. A slope is
        for one unit of the effect or covariate. The "constant" is for a sequence that is average in
        all of them. The "residual sd" is what is left, for counts beyond Poisson's own variation.

        Args:
            outcome: a column of the sequences table, or values by the sequences' labels.
            family: "normal"; "poisson" for counts, on the log scale; or "bernoulli" for 0 and 1,
                on the scale of the log odds.
            terms: whose effects are the predictors. By default all that vary, but the intercept.
            covariates: further columns of the sequences table.
            seed: of the draws.

        Examples:
            >>> many = Model("pshift(AB-BA)").fit(scenarios.core_periphery(8, 50).data, draws=100)
            >>> many.outcome(dict(zip(many.data.labels, range(8))))["term"].tolist()
            ['constant', 'pshift(AB-BA)', 'residual sd']
        """
        seed = whole_number("seed", seed, 0)
        with on_host():
            return regress(self._results, outcome, family, terms, covariates, seed)

    def membership(self) -> pd.DataFrame:
        """Return each sequence's `probability` of being of each `kind`, under a prior with kinds.

        The kinds are numbered from the largest down. `summary` has their shares and mean effects.

        Examples:
            >>> two = Model("pshift(AB-BA)", prior=Prior(kinds=2)).fit(data, draws=100)
            >>> two.membership().columns.tolist()
            ['sequence', 'kind', 'probability']
        """
        with on_host():
            return membership(self._results)

    def what_if(
        self,
        remove: str | Iterable[str] | None = None,
        effects: Mapping[str, float] | None = None,
        statistics: OwnStatistics | None = None,
        *,
        replicates: int = 100,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Simulate the sequences as fitted and with a change, from the same posterior draws.

        Each `statistic` has its means `as_fitted` and `changed`, and their `difference`. 95% of the
        pairs of simulations differ by `lower` to `upper`, which includes the events' own chance.
        This is what the model implies if all else stays the same, and no proof of a cause.

        Args:
            remove: actors who take no part. Without `effects`, only their sequences are simulated.
            effects: by term, the value that it has in every sequence.
            statistics: by name, functions from one sequence's table of events to a number, which
                are averaged over the sequences. By default those of `predictive_checks`.
            replicates: how many pairs of simulations.
            seed: of their events.

        Examples:
            >>> fit.what_if(remove="c1", statistics={"events": len}, replicates=2).shape
            (1, 6)
        """
        counts = whole_number("replicates", replicates, 2), whole_number("seed", seed, 0)
        with on_host():
            return what_if(self._results, remove, effects, checked_statistics(statistics), *counts)

    def order_test(self, shuffles: int = 20, seed: int = 0) -> pd.DataFrame:
        """Fit the model again with the events shuffled, and show what is left of each effect.

        Shuffling keeps who is busy and destroys all dependence on the past. An effect that
        survives it cannot be told from stable differences between actors or pairs.

        There is a row for each term of the history. `estimate` is its effect, averaged over the
        sequences, and `shuffled` and `shuffled_sd` describe that effect over the shuffles. All are
        posterior modes, or an `mle` fit's estimates. `p_value` is the share of all these fits that
        lie as far from their mean as the real one, so it is at least 1 / (shuffles + 1).

        Args:
            shuffles: how many. Each takes about as long as a fit by `map`.
            seed: of the shuffles.

        Examples:
            >>> fit.order_test(shuffles=3)["term"].tolist()
            ['pshift(AB-BA)']
        """
        counts = whole_number("shuffles", shuffles, 2), whole_number("seed", seed, 0)
        with on_host():
            return self._results.order_test(*counts).drop(columns="survives")

    def score_tests(self, add: FormulaLike | None = None) -> pd.DataFrame:
        """Test whether each effect is constant along the sequences, and whether terms are missing.

        The columns are `term`, `test` ("constant" or "missing"), `statistic` and `p_value`. A small
        p-value speaks against the model. It is NaN where the data cannot tell.

        Args:
            add: terms that the model lacks, each tested alone.

        Examples:
            >>> fit.score_tests(add="pshift(AB-BY)")["test"].unique().tolist()
            ['constant', 'missing']

        References:
            After Lin, Wei and Ying 1993, Biometrika 80, who find the p-value by simulation.
        """
        return score_table(*score_tests(self._results, add))

    def update(self, data: EventData, *, draws: int = 250, seed: int = 0) -> Fit:
        """Fit just these new or longer sequences, at this fit's draws of the population.

        The population does not learn from them, so fit afresh once they are many.

        Args:
            data: whole sequences, with any events that were fitted.
            draws: for each of four chains.
            seed: of the new draws.

        Examples:
            >>> fit.update(data.select(data.labels[0]), draws=50).draws["beta"].shape
            torch.Size([4, 50, 1, 3])
        """
        if data is None:
            raise ModelError("update needs the new or longer sequences, from torchrem.read_events.")
        counts = whole_number("draws", draws), whole_number("seed", seed, 0)
        data = self._results.accept(data)
        with on_host():
            fit = Fit(updated(self._results, data, *counts), self._make_model)
        warn(*fit.warnings)
        return fit

    def criteria(self) -> dict[str, float]:
        """Return `log_likelihood`, with `dic` and `p_d` from draws or `aic` and `bic` from mle.

        Examples:
            >>> sorted(fit.criteria())
            ['dic', 'log_likelihood', 'p_d']

        References:
            DIC: Spiegelhalter, Best, Carlin and van der Linde 2002, Journal of the Royal
            Statistical Society B 64.
        """
        at_mean = self._estimate.info["log_likelihood_at_mean"]
        criteria = {"log_likelihood": at_mean}
        if self._estimate.sd is None:
            mean = float(self._estimate.stats["log_likelihood"].contiguous().mean())
            criteria |= {"dic": -2 * mean + 2 * (at_mean - mean), "p_d": 2 * (at_mean - mean)}
        elif self.settings["method"] == "mle":
            count = self._estimate.info["parameters"]
            bic = count * math.log(self.data.n_scored) - 2 * at_mean
            criteria |= {"aic": 2 * (count - at_mean), "bic": bic}
        return criteria

    def loo(self, draws: int | None = None, *, by: str = "event") -> dict[str, float]:
        """Compute PSIS-LOO and WAIC, leaving out one event at a time. A higher elpd is better.

        The keys are `elpd_loo`, `se_loo`, `p_loo`, the same for `waic`, and `high_pareto_k`, the
        number of events whose estimate is unreliable. Under a likelihood with a clock, the wait
        from a sequence's last event to its window's end counts as one more observation.

        Args:
            draws: use at most this many, evenly spaced. By default all.
            by: "sequence" leaves out a whole sequence at a time, which compares priors, such as
                those with different numbers of kinds.

        Examples:
            >>> fit.loo(draws=200)["p_loo"] > 0
            True

        References:
            Vehtari, Gelman and Gabry 2017, Statistics and Computing 27.
        """
        pointwise = left_out(self._results, by, draws)
        warn(*self._results.loo_warnings(pointwise, by))
        return pointwise.totals()

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """Return the draws as `InferenceData` (a `DataTree` in ArviZ 1). A point estimate is one.

        Args:
            log_likelihood: whether it has each event's, for `arviz.loo` and `arviz.compare`. By
                default it does up to 25 million draws × events, which is 200 MB.

        Examples:
            >>> fit.to_arviz().posterior["beta"].dims
            ('chain', 'draw', 'sequence', 'term')
        """
        wanted = None if log_likelihood is None else flag("log_likelihood", log_likelihood)
        each = self._results.log_likelihoods(wanted)
        return to_inference_data(self._estimate, self._bound.layout, self.data.labels, each)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the data and the draws to one file, for `torchrem.load`.

        Args:
            path: a file there is replaced.

        Examples:
            >>> fit.save("core.fit")
        """
        write_fit(path, self._bound, self.data, self._estimate, self.settings)

    def freeze(self) -> torchrem.Model:
        """Return the same model with its learned statistics fixed at their trained weights.

        Examples:
            >>> trained = Model("rank_curve(send)").fit(data, "map", epochs=2)
            >>> trained.freeze().fit(data, draws=50).settings["method"]
            'mcmc'
        """
        return self._make_model(frozen(self._bound))

    def recall(
        self,
        data: EventData | None = None,
        at: int | Iterable[int] = (5, 10),
        after: After = 0,
        using: str = "partial",
    ) -> dict[int, float]:
        """Return the share of all events whose pair was among the `at` highest rates.

        Args:
            data: whole sequences, so that each event has its true history. By default those fitted.
            at: one cutoff, or several.
            after: skip this many events of each sequence, or of those that a mapping names.
            using: "partial" for each sequence's own fitted effects, "population" for μ, "online"
                for its effects updated on all the events before each, or "frequency" for each
                pair's count so far. "none" is "partial", for separate fits.

        Examples:
            >>> fit.recall(at=90)  # ten actors make 90 pairs
            {90: 1.0}
        """
        cutoffs = [whole_number("at", z) for z in (at if isinstance(at, Iterable) else [at])]
        scores = self._ranks(data, after, using)
        return {z: float(scores.hits(z).mean()) for z in cutoffs}

    def reciprocal_rank(
        self, data: EventData | None = None, after: After = 0, using: str = "partial"
    ) -> float:
        """Return the mean of 1 / each event's rank in its risk set. Arguments are as in `recall`.

        Equal rates count by expectation, as if their order were random.

        Examples:
            >>> 1 / 90 < fit.reciprocal_rank(data, after=50) < 1
            True
        """
        return float(self._ranks(data, after, using).reciprocal_ranks().mean())

    def _ranks(self, data: EventData | None, after: After, using: str) -> EventScores:
        choose("ranking", using, ["partial", "none", "population", "online", "frequency"])
        if using == "none" and self.pooling != "none":
            raise ModelError("Ranking by separate fits needs a fit with pooling='none'.")
        return self._results.scores(data, after, using, ranks_only=True)

    def log_score(
        self, data: EventData | None = None, after: After = 0, using: str = "partial"
    ) -> float:
        """Return an event's mean log-likelihood at the posterior mean.

        The arguments are as in `recall`.

        Examples:
            >>> fit.log_score(using="partial") > fit.log_score(using="population")
            True
        """
        choose("effects", using, ["partial", "population", "online"])
        return float(self._results.scores(data, after, using).log_likelihood.mean())

    def residuals(self, data: EventData | None = None, *, tails: bool = False) -> pd.DataFrame:
        """Return a row for each event that is not history only, at the posterior mean.

        The columns are `sequence`, `event` (counted from 1), `time`, `sender`, `receiver`, `shift`
        (the participation shift, or "none"), `deviance` (−2 × the log-likelihood), `probability`
        (λ / Σ_risk λ) and `rank` (1 for the highest rate; equal rates share their mean rank).
        An event's deviance includes that of its ending. One to a set has its receivers joined by
        ";", the probability of the whole set, and the mean of its receivers' ranks.

        Args:
            data: whole sequences. By default those fitted.
            tails: add a row for the wait from each sequence's last event to its window's end, with
                the shift "end". `deviance` then sums to −2 × the log-likelihood of the data.

        Examples:
            >>> len(fit.residuals())
            400
        """
        data = self._results.to_score(data)
        return residual_table(data, self._results.all_scores(data), tails)

    def surprise(self, threshold: int, data: EventData | None = None) -> pd.DataFrame:
        """Return, for each pair with events, the share of them that ranked worse than `threshold`.

        The columns are `sequence`, `sender`, `receiver`, `events` and `surprise`.

        Args:
            threshold: a rank.
            data: whole sequences. By default those fitted.

        Examples:
            >>> int(fit.surprise(threshold=20)["events"].sum())
            400
        """
        threshold, data = whole_number("threshold", threshold), self._results.to_score(data)
        return surprise_table(data, self._results.all_scores(data), threshold)

    def predict(
        self,
        data: EventData | None = None,
        top: int = 10,
        *,
        sender: object = None,
        horizon: float | str | None = None,
    ) -> pd.DataFrame:
        """List each sequence's `top` likeliest next events, with probabilities averaged over draws.

        `choice` does not model who sends. It gives each sender's `top` likeliest receivers, whose
        probabilities are given that sender, as a column `given` says.

        Args:
            data: the events so far. By default those fitted.
            top: how many to list.
            sender: list only this actor's receivers, with probabilities given that they send.
            horizon: a length of time, such as 60 or "1 hour". Pairs are then ranked by `within`,
                their chance of an event in that time if no other comes first to change the rates.

        Examples:
            >>> len(fit.predict(top=3))
            12
        """
        data = self._results.accept(data)
        networks, draws = self._results.forecasting(data)
        sender = None if sender is None else clean(sender)
        return next_events(networks, data, draws, whole_number("top", top), sender, horizon)

    def follow(self, data: EventData | None = None) -> LiveStream:
        """Return a stream that takes one event at a time, and predicts the next in milliseconds.

        Args:
            data: one sequence's events so far. By default those fitted.

        Examples:
            >>> live = fit.follow(data.select(data.labels[0]))
            >>> live.add("c1", "c2", time=live.data.sequences[0].end + 1)
            >>> len(live.predict(top=3, sender="c2"))
            3
        """
        data = self._results.accept(data)
        networks, draws = self._results.forecasting(data)
        return LiveStream(networks, data, draws)

    def log_rate(
        self, pairs: Any, data: EventData | None = None, *, given: str | None = None
    ) -> np.ndarray:
        """Return the log rate of each row's pair at its time, from the events strictly before.

        It is at the posterior mean, whether or not the pair is at risk. Under a likelihood without
        times only differences within one risk set mean anything; see docs/prediction.md.

        Args:
            pairs: a DataFrame or file with `time`, `sender`, `receiver` and, where the data have
                several, `sequence` and `type`. An actor whom the data lack has no past.
            data: the events to take the history from. By default those fitted.
            given: "sender" gives the log probability of the receiver, given that the sender acts.

        Examples:
            >>> pairs = data.tables()["events"].tail(5)
            >>> fit.log_rate(pairs).shape
            (5,)
        """
        return self._results.log_rate(pairs, self._results.accept(data), given)

    def simulate(
        self, events: int | None = None, seed: int = 0, data: EventData | None = None
    ) -> EventData:
        """Draw new events among the same actors, from each sequence's posterior mean effects.

        Args:
            events: how many for each sequence. By default as many as fill its window, or as many
                as it had under `ordinal` and `choice`.
            seed: of the new events.
            data: other sequences, to take the actors, covariates and history events from.

        Examples:
            >>> fit.simulate(events=20)
            EventData(4 sequences, 80 events)
        """
        data = self._results.accept(data)
        self._warn_unless_finite()
        counts = None if events is None else [whole_number("events", events)] * len(data)
        beta, seed = self._results.effects(data), whole_number("seed", seed, 0)
        simulated = simulate(self._bound.networks, data, beta, counts, seed)
        return replace(simulated, notes=())

    def predictive_checks(
        self, replicates: int = 100, seed: int = 0, statistics: OwnStatistics | None = None
    ) -> pd.DataFrame:
        """Compare the fitted data's shift counts, degrees and waiting times with simulated ones.

        Each replicate simulates every sequence from a posterior draw of its own. The columns are
        `check` ("shift", "degree", "turns", "wait", "duration" or "own"), `statistic`, `observed`,
        the replicates' mean `simulated` and 95% range `lower` to `upper`, and `p_value`, the share
        of replicates above the observed value, equal ones counting half.

        Args:
            replicates: how many data sets to simulate.
            seed: of their events.
            statistics: your own, as in `what_if`. Their rows follow the others.

        Examples:
            >>> fit.predictive_checks(replicates=5)["check"].unique().tolist()
            ['shift', 'degree', 'wait']

        References:
            Gelman, Meng and Stern 1996, Statistica Sinica 6.
        """
        counts = whole_number("replicates", replicates, 2), whole_number("seed", seed, 0)
        self._warn_unless_finite()
        found, effects = with_effects(self._estimate)
        draws = found.parameters["beta"].flatten(0, 1)
        networks, likelihood = self._bound.networks, self._bound.likelihood
        own = checked_statistics(statistics)
        return predictive_checks(networks, likelihood, self.data, draws, *counts, effects, own)

    def _warn_unless_finite(self) -> None:
        sd = self._estimate.sd
        if sd is not None and bool(sd["beta"].isnan().any()):
            warn("Some effects have no finite estimate.", depth=2)


def results_of(fit: object) -> Results:
    """Return what stands behind a fit, for the rest of torchrem. Anything else is refused."""
    if not isinstance(fit, Fit):
        raise ModelError(f"Expected a fit from Model.fit, not {type(fit).__name__}.")
    return fit._results


def __getattr__(name: str) -> Any:
    if name == "load":  # released under this path too
        return torchrem.load
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
