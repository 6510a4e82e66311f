"""Measure how far hierarchical and separate estimates fall from known effects."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import whole_number
from torchrem.fit import results_of
from torchrem.model import Model, specification_of
from torchrem.priors.sites import SD
from torchrem.reporting.text import table as as_text
from torchrem.simulation.scenarios import Scenario
from torchrem.simulation.simulator import simulate
from torchrem.specification import BoundModel
from torchrem.studies.experiment import Experiment, Findings, counts
from torchrem.studies.figures.curves import error_figure, estimate_figure
from torchrem.studies.intervals import mean_interval

# The paper's design, for a single sequence, from which no sd can be estimated.
SEQUENCES, SIGMA = 20, 1.0
# Sequences are simulated in step, so several replicates take little longer than one.
SEQUENCES_AT_ONCE, PAIRS_AT_ONCE = 200, 500_000


@dataclass(frozen=True)
class TrueEffects:
    """Describe the source of replicates: β_k ~ Normal(mean_k, sd²), among the template's actors.

    Attributes:
        mean: (sequences, terms), which is μ in every row unless the prior has covariates or groups.
        sd: (terms,).
        origin: a sentence that says how these were found.
    """

    bound: BoundModel
    template: EventData
    mean: Tensor
    sd: Tensor
    origin: str


def shrinkage(
    data: EventData | Scenario,
    model: Model,
    events: int | Iterable[int] = (10, 25, 50, 100, 500),
    replicates: int = 30,
    **settings: Any,
) -> Findings:
    """Simulate `replicates` data sets, and estimate their effects from their first `events`.

    Args:
        events: the lengths to fit.
        replicates: how many data sets.

    Examples:
        >>> list(studies.shrinkage(data, model, events=[10], replicates=2, method="map").tables)
        ['shrinkage', 'errors', 'estimates', 'warnings']
    """
    experiment = Experiment(data, model, settings)
    lengths = counts("study.events", events)
    replicates = whole_number("study.replicates", replicates)
    pooled, separate = experiment.pooled_and_separate()
    known = _known_population(experiment, pooled)
    experiment.expect(2 * len(lengths) * replicates + (known is None))
    population = known or _fitted_population(experiment, pooled, separate)
    terms, mu = population.bound.layout.terms, population.mean.mean(0)

    errors, estimates = [], []
    draws = _replicates(population, replicates, lengths[-1], experiment.seed)
    for replicate, (data, beta) in enumerate(draws, 1):
        for length in lengths:
            early = data.head({sequence.label: sequence.history + length for sequence in data})
            for method, variant in (("hierarchical", pooled), ("separate", separate)):
                title = f"{method}, {length} events, replicate {replicate}"
                results = results_of(experiment.fit(title, variant, early))
                own = results.effects(early)
                centre = results.effects(early, population=True).mean(0)
                key = {"replicate": replicate, "events": length, "method": method}
                squares = {"beta": (own - beta).square().mean(0), "mu": (centre - mu).square()}
                errors += [
                    pd.DataFrame({**key, "parameter": name, "term": terms, "mse": value.numpy()})
                    for name, value in squares.items()
                ]
                if replicate == 1:
                    cells = {"sequence": np.repeat(data.labels, len(terms))}
                    cells["term"] = np.tile(terms, len(data))
                    values = {"truth": beta.flatten().numpy(), "estimate": own.flatten().numpy()}
                    estimates.append(pd.DataFrame(key | cells | values))

    each, first = pd.concat(errors, ignore_index=True), pd.concat(estimates, ignore_index=True)
    table = _summarise(each)
    scalars = [
        (f"mse_{row.parameter}/{row.method}", row.events, row.mse) for row in table.itertuples()
    ]
    findings = Findings(
        _headline(table, replicates, len(population.template)),
        {"shrinkage": table, "errors": each, "estimates": first},
        {"shrinkage": error_figure(table), "estimates": estimate_figure(first)},
        scalars,
        [population.origin, "The separate estimate of mu is the mean of the separate fits."],
        [] if replicates > 1 else ["One replicate gives no intervals. Raise study.replicates."],
    )
    return experiment.conclude(findings)


def _known_population(experiment: Experiment, pooled: Model) -> TrueEffects | None:
    """Return the simulation's own μ and σ, if it has them for all the model's terms."""
    bound, truth = specification_of(pooled).bind(experiment.data), experiment.truth
    terms = bound.layout.terms
    if truth is None or not set(terms) <= set(truth.mu.index):
        return None
    mean, sd = (torch.tensor(x[terms].to_numpy()) for x in (truth.mu, truth.sigma))
    origin = "Each replicate draws new effects and events from the simulation's own mu and sigma."
    return TrueEffects(bound, experiment.data, mean.expand(len(experiment.data), -1), sd, origin)


def _fitted_population(experiment: Experiment, pooled: Model, separate: Model) -> TrueEffects:
    data = experiment.data
    origin = "These data have no known effects for this model, so the replicates are simulated"
    if len(data) == 1:
        results = results_of(experiment.fit("the data", separate, data))
        mean = results.effects(data).expand(SEQUENCES, -1)
        origin += f": {SEQUENCES} copies of the one sequence, whose effects vary around its fitted"
        origin += f" ones with sigma = {SIGMA:g}."
        sd = torch.full_like(mean[0], SIGMA)
        return TrueEffects(results.bound, _copies(data, SEQUENCES), mean, sd, origin)
    results = results_of(experiment.fit("the data", pooled, data))
    mean = results.effects(data, population=True)
    sd = torch.zeros_like(mean[0])
    layout, draws = results.bound.layout, results.estimate.parameters
    if layout.function is not None:
        sd = draws[SD].mean((0, 1)).where(draws[SD].isfinite().all(), draws["beta"].std((0, 1, 2)))
    for index, columns in enumerate(() if layout.function else layout.scales):
        sd[columns] = draws["sigma"][..., index].mean()
    origin += " among the same actors, with normal effects whose mu and sigma are a fit's to them."
    return TrueEffects(results.bound, data, mean, sd, origin)


def _copies(data: EventData, times: int) -> EventData:
    copies = (replace(s, label=f"{s.label} #{n + 1}") for n in range(times) for s in data)
    return replace(data, sequences=tuple(copies))


def _replicates(
    population: TrueEffects, replicates: int, events: int, seed: int
) -> Iterator[tuple[EventData, Tensor]]:
    """Yield new data sets, each with the (sequences, terms) effects that made it."""
    template, random = population.template, np.random.default_rng([seed, 1])
    size = len(template)
    pairs = sum(len(sequence.actors) ** 2 for sequence in template)
    at_once = max(1, min(SEQUENCES_AT_ONCE // size, PAIRS_AT_ONCE // pairs))
    for done in range(0, replicates, at_once):
        batch = min(at_once, replicates - done)
        noise = torch.from_numpy(random.standard_normal((batch, *population.mean.shape)))
        effects = population.mean + population.sd * noise
        drawn = simulate(
            population.bound.networks,
            _copies(template, batch),
            effects.flatten(0, 1),
            [events] * (batch * size),
            int(random.integers(2**31)),
        )
        for n, beta in enumerate(effects):
            own = zip(drawn.sequences[n * size :], template.labels, strict=False)
            yield replace(drawn, sequences=tuple(replace(s, label=x) for s, x in own)), beta


def _summarise(errors: pd.DataFrame) -> pd.DataFrame:
    """Average the errors over terms, and add the hierarchical fit's gain on the same replicates."""
    rows = []
    for key, cell in errors.groupby(["parameter", "events"]):
        mse = cell.groupby(["replicate", "method"])["mse"].mean().unstack()
        gain = mean_interval(mse["separate"] - mse["hierarchical"])
        for method, own in (("hierarchical", [np.nan] * 3), ("separate", gain)):
            rows.append((*key, method, len(mse), *np.maximum(mean_interval(mse[method]), 0), *own))
    columns = ["parameter", "events", "method", "replicates", "mse", "lower", "upper"]
    return pd.DataFrame(rows, columns=[*columns, "gain", "gain_lower", "gain_upper"])


def _headline(table: pd.DataFrame, replicates: int, sequences: int) -> str:
    wide = table.pivot(index=["parameter", "events"], columns="method", values="mse")
    gains = table[table["method"] == "separate"].set_index(["parameter", "events"])
    wide = wide.join(gains[["gain", "gain_lower", "gain_upper"]]).reset_index()
    text = as_text(wide, 4)
    return f"Mean squared error (sequences: {sequences}, replicates: {replicates})\n{text}"
