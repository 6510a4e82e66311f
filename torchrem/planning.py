"""Plan a study, by how often simulated ones find an effect."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from torchrem.answers.chosen import Study, by_term
from torchrem.data.events import EventData
from torchrem.errors import ModelError, as_list, flag, whole_number
from torchrem.evaluation.posterior.joint import Joint
from torchrem.fit import Fit, results_of
from torchrem.fitting import estimation
from torchrem.history.roster import pair_count
from torchrem.inference.run import Run
from torchrem.inference.runtime.shard import Shard
from torchrem.model import Model, specification_of
from torchrem.priors.tracing.choice import is_traced
from torchrem.progress import counting, showing
from torchrem.statistics.base import has_weights
from torchrem.tensors import on_host
from torchrem.training.freeze import frozen

PAIRS_AT_ONCE, EVENTS_AT_ONCE = 1 << 18, 1 << 19  # of the studies that are simulated together
# The chains start as good as converged, so many short ones do. Harder models need a warm-up.
SHORT_CHAINS, LONG_CHAINS = Run(chains=32, warmup=4, draws=12), Run(chains=4, warmup=80, draws=120)


def power(
    model: Model | Fit,
    mu: Mapping[str, float] | None = None,
    sigma: Mapping[str, float] | float | None = None,
    *,
    sequences: int | Iterable[int] | None = None,
    actors: int | None = None,
    events: int | Iterable[int] | None = None,
    like: EventData | None = None,
    turns: bool = False,
    replicates: int = 200,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Return the share of simulated studies whose 95% interval for μ excludes 0 on the true side.

    The columns are `term`, `sequences`, `events`, `power` and its Monte Carlo error `se`. Where an
    effect is 0 either side counts, so `power` is then the rate of false findings. Each study is
    fitted by a short run of `mcmc`, under the model's own prior.

    Args:
        model: a `Model`, or a pilot study's `Fit`. That also gives `mu`, `sigma` and `like`.
        mu: the true effects, by term. Those that it does not name are 0, or the pilot's.
        sigma: their sd between sequences, for all terms or by term.
        sequences: how many the study has, or a list of such sizes.
        actors: in each sequence.
        events: in each sequence, or a list of such numbers. By default those of `like`.
        like: data whose actors and covariates the sequences take in turn, in place of `actors`.
        turns: whether the `actors` take turns, as in a transcript.
        replicates: how many studies of each size to simulate.
        seed: of all random numbers.
        progress: whether to show progress. By default it shows in a terminal or a notebook.

    Examples:
        >>> replies, effect = Model("pshift(AB-BA)"), {"pshift(AB-BA)": 2.0}
        >>> power(replies, effect, 0.2, sequences=8, actors=4, events=50, replicates=5)["power"][0]
        np.float64(1.0)
    """
    study = _study(model, mu, sigma, like, actors, flag("turns", turns))
    replicates, random = (
        whole_number("replicates", replicates, 2),
        np.random.default_rng(whole_number("seed", seed, 0)),
    )
    groups = _sizes("sequences", len(study.like) if sequences is None and study.like else sequences)
    sizes = list(
        product(groups, [None] if events is None and study.like else _sizes("events", events))
    )
    rows, shown = [], None if progress is None else flag("progress", progress)
    total = replicates * len(sizes)
    with on_host(), showing(shown), counting("studies", total, "study") as advance, showing(False):
        for size, length in sizes:
            found, lengths = [], []
            for data in _simulated(study, size, length, replicates, random):
                found.append(_findings(study, data, int(random.integers(2**31))))
                lengths.append(data.n_scored / size)
                advance(1)
            for term, share in pd.DataFrame(found).fillna(False).mean().items():
                # A share of 0 or 1 is not certain, so its error is that of half a study more.
                inside = np.clip(share, 0.5 / replicates, 1 - 0.5 / replicates)
                error = math.sqrt(inside * (1 - inside) / replicates)
                rows.append((term, size, round(float(np.mean(lengths))), float(share), error))
    return pd.DataFrame(rows, columns=["term", "sequences", "events", "power", "se"])


def _sizes(name: str, value: object) -> list[int]:
    return [whole_number(name, x) for x in as_list(value) or [value]]


def _study(
    model: Model | Fit,
    mu: Mapping[str, float] | None,
    sigma: Mapping[str, float] | float | None,
    like: EventData | None,
    actors: int | None,
    turns: bool,
) -> Study:
    """Describe the study, taking whatever is not given from a pilot's posterior means."""
    if isinstance(model, Model):
        if not mu or sigma is None:
            raise ModelError(
                "power needs the true effects and their sd between sequences, as in "
                "mu={'pshift(AB-BA)': 0.2}, sigma=0.2. A pilot's fit can stand for the model."
            )
        return Study(specification_of(model), mu, sigma, like, actors, turns)
    if not isinstance(model, Fit):
        raise ModelError(f"power takes a Model or a pilot's Fit, not {type(model).__name__}.")
    results = results_of(model)
    bound, layout, summary = results.bound, results.bound.layout, results.effects_summary
    if layout.regressed or results.settings["method"] == "update":
        raise ModelError(
            "A pilot must have one mean and one sd for each effect, so no covariates, groups or "
            "kinds in its prior. Fit it without those, or give power the model, mu and sigma."
        )
    common, random = results.joint.common(), set(layout.labels(layout.random))
    means = zip(common.terms, common.draws.mean((0, 1)).tolist(), strict=True)
    truth = {term: value for term, value in means if term not in random}
    if not truth or (sigma is None and layout.pooling != "partial" and len(results.data) == 1):
        raise ModelError(
            "This pilot does not show how the effects vary between sequences. Fit several with "
            "pooling='partial', or for a single one give sigma= yourself."
        )
    rows = summary[summary["parameter"] == "sigma"]
    known = {*layout.terms, *layout.statistics(), *layout.lookups}  # A curve is taken not to vary.
    sds = {x: sd for x, sd in zip(rows["term"], rows["estimate"], strict=True) if x in known}
    by_term(layout, mu or {}, "mu")
    sigma = sds if sigma is None else {**sds, **sigma} if isinstance(sigma, Mapping) else sigma
    specification = frozen(bound) if has_weights(*bound.networks) else bound.specification
    if len(results.data) == 1:
        specification = replace(specification, pooling=None)
    if actors is not None:
        turns = turns or results.data.turns
    like = results.data if like is None and actors is None else like
    return Study(
        specification, {**truth, **(mu or {})}, sigma, like, actors, turns, tuple(mu or ())
    )


def _simulated(
    study: Study, sequences: int, events: int | None, replicates: int, random: np.random.Generator
) -> Iterator[EventData]:
    """Yield each study's data. Many are simulated together, unless they would share effects."""
    first = study.template(sequences, events, random)
    layout = study.bound(first).layout
    size = sum(events or len(one) for one in first)
    together = min(PAIRS_AT_ONCE // sum(map(pair_count, first)), EVENTS_AT_ONCE // max(1, size))
    if layout.common or any(lookup.shared for lookup in layout.lookups.values()):
        together = 1
    for done in range(0, replicates, together := max(1, together)):
        template = study.template(sequences, events, random, min(together, replicates - done))
        data = study.simulate(template, events, random)
        for start in range(0, len(data), sequences):
            yield replace(data, sequences=data.sequences[start : start + sequences])


def _findings(study: Study, data: EventData, seed: int) -> dict[str, bool]:
    """Fit one study, and tell for each term whether its interval excludes 0 on the true side."""
    bound = study.bound(data)
    layout = bound.layout
    estimation.check(bound, data, "mcmc", {}, Shard())
    hard = layout.lookups or is_traced(layout) or layout.prior.kinds > 1 or layout.groups
    run = replace(LONG_CHAINS if hard else SHORT_CHAINS, seed=seed)
    found = estimation.estimate(bound, data, "mcmc", run, {}, Shard(), checked=False)
    common = Joint(found, layout, data.labels, dict).common()
    draws = common.draws.flatten(0, 1).numpy()  # The default quantiles of so few lie too far in.
    lower, upper = np.quantile(draws, [0.025, 0.975], 0, method="weibull")
    truth = by_term(layout, {term: study.mu[term] for term in study.asked or study.mu}, "mu")
    findings = {}
    for term, low, high in zip(common.terms, lower.tolist(), upper.tolist(), strict=True):
        column = layout.terms.index(term)
        if column in truth and column not in layout.intercepts:
            findings[term] = (low > 0 and truth[column] >= 0) or (high < 0 and truth[column] <= 0)
    if not findings:
        raise ModelError(
            "Power is for an effect that the sequences have in common. Name one in mu=, other than "
            "the intercept, and use pooling='partial' or 'complete'."
        )
    return findings
