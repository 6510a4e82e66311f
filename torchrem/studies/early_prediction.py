"""Compare hierarchical fits with their rivals at predicting after few events."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchrem.data.events import EventData
from torchrem.errors import ModelError, whole_number
from torchrem.evaluation.prediction.frequency import frequency_scores
from torchrem.evaluation.prediction.scores import EventScores, Scorer
from torchrem.fit import results_of
from torchrem.model import Model, specification_of
from torchrem.reporting.text import table as as_text
from torchrem.simulation.scenarios import Scenario
from torchrem.studies.experiment import Experiment, Findings, counts
from torchrem.studies.figures.curves import recall_figure
from torchrem.studies.intervals import mean_interval

METHODS = ("hierarchical", "population", "separate", "frequency", "truth")
DESIGNS = {
    "all": "every sequence is cut short",
    "one": "one sequence is cut short, and the rest are whole",
    "unseen": "one sequence is left out, and the rest are whole",
}
STRETCHES = 10  # the units of an interval, where a single sequence is scored

# A design, the training events, the sequence scored (None for all), and the methods' scores.
Trial = tuple[str, int, str | None, dict[str, EventScores]]


def recall(
    data: EventData | Scenario,
    model: Model,
    events: int | Iterable[int] = (10, 50, 100, 500),
    at: int | Iterable[int] = (5, 20),
    held_out: int = 20,
    **settings: Any,
) -> Findings:
    """Fit a sequence's first `events` events, and rank each later one given its true history.

    Args:
        events: the lengths to train on.
        at: the cutoffs.
        held_out: how many sequences, drawn at random, take a turn at being the one that is cut
            short or left out. Each costs a fit for every length, and one more.

    Examples:
        >>> list(studies.recall(data, model, events=[50], held_out=1, method="map").tables)
        ['recall', 'recall_by_sequence', 'warnings']
    """
    experiment = Experiment(data, model, settings)
    data, cutoffs = experiment.data, counts("study.at", at)
    lengths, warnings = _lengths(data, counts("study.events", events))
    order = np.random.default_rng(experiment.seed).permutation(len(data))
    turns = whole_number("study.held_out", held_out, 0) if len(data) > 1 else 0
    chosen = [data.labels[k] for k in sorted(order[:turns])]
    fixed = _fixed_rankings(experiment)
    if len(data) == 1:
        warnings.append("One sequence has nothing to pool with, so there is no hierarchical fit.")
    if experiment.truth is not None and "truth" not in fixed:
        warnings.append("The truth ranks pairs and this likelihood does not, so it is left out.")

    hits = pd.concat(
        _hits(data, (design, length, label, scores | fixed), cutoffs)
        for design, length, label, scores in _trials(experiment, lengths, chosen)
    )
    table = _summarise(hits)
    keys = ["design", "events", "cutoff", "method", "sequence"]
    each = hits.groupby(keys, sort=False)[["scored", "hits"]].sum().reset_index()
    each["recall"] = each.pop("hits") / each["scored"]

    figures = {"recall": recall_figure(table, "recall")}
    if len(data) > 1:
        figures["gain"] = recall_figure(table, "gain")
    findings = Findings(
        _headline(table),
        {"recall": table, "recall_by_sequence": each},
        figures,
        [
            (f"recall_{row.design}/at_{row.cutoff}/{row.method}", row.events, row.recall)
            for row in table.itertuples()
        ],
        [f"Design {name}: {DESIGNS[name]}." for name in table["design"].unique()]
        + ["recall.csv has the 95% intervals."],
        warnings,
    )
    return experiment.conclude(findings)


def _lengths(data: EventData, asked: list[int]) -> tuple[list[int], list[str]]:
    """Return the training lengths that leave something to predict, and warnings about them."""
    longest = max(map(len, data))
    lengths = [length for length in asked if length < longest]
    if not lengths:
        raise ModelError(
            f"The longest sequence has {longest} events, so training on {asked[0]} leaves none to "
            "predict. Lower study.events."
        )
    warnings = []
    for length in asked:
        short = sum(len(sequence) <= length for sequence in data)
        if short == len(data):
            warnings.append(f"No sequence has more than {length} events: that length is left out.")
        elif short:
            warnings.append(
                f"{short} of {len(data)} sequences have no event after the first {length}, and "
                "are not scored at that length."
            )
    return lengths, warnings


def _fixed_rankings(experiment: Experiment) -> dict[str, EventScores]:
    """Score the events by the methods that need no fit: frequency and, if known, the truth."""
    data, truth = experiment.data, experiment.truth
    bound = experiment.specification.bind(data)
    likelihood, limit = bound.likelihood, bound.specification.max_memory_gb
    rankings = {"frequency": frequency_scores(data, likelihood, limit)}
    if truth is not None and likelihood.rivals.noun == "pairs":
        bound = specification_of(Model(truth.formula, "temporal")).bind(data)
        beta = torch.tensor(truth.beta.loc[list(data.labels), bound.layout.terms].to_numpy())
        rankings["truth"] = Scorer(bound.networks, data, limit).scores(beta)
    return rankings


def _trials(experiment: Experiment, lengths: list[int], chosen: list[str]) -> Iterator[Trial]:
    data, several = experiment.data, len(experiment.data) > 1
    pooled, separate = experiment.pooled_and_separate()
    size = {sequence.label: len(sequence) for sequence in data}
    turns = {length: [x for x in chosen if size[x] > length] for length in (*lengths, 0)}
    experiment.expect(len(lengths) * (1 + several) + sum(map(len, turns.values())))

    def hierarchical(name: str, early: EventData, label: str | None) -> dict[str, EventScores]:
        results = results_of(experiment.fit(name, pooled, early))
        scored = data if label is None else data.select(label)
        betas = torch.stack([results.effects(scored), results.effects(scored, population=True)])
        own, population = results.scorer(scored).scores_of_each(betas)
        if label is not None:
            place = torch.full_like(own.sequence, data.labels.index(label))
            own, population = replace(own, sequence=place), replace(population, sequence=place)
        return {"hierarchical": own, "population": population}

    apart = {}
    for length in lengths:
        early = data.head(length)
        fit = experiment.fit(f"separate, {length} events", separate, early)
        apart[length] = results_of(fit).scores(data)
        found = hierarchical(f"hierarchical, {length} events", early, None) if several else {}
        yield "all", length, None, found | {"separate": apart[length]}
    for length, labels in turns.items():
        for label in labels:
            name = f"hierarchical, {length} events of {label}"
            found = hierarchical(name, data.head({label: length}), label)
            if length:
                yield "one", length, label, found | {"separate": apart[length]}
            else:
                # With no events and an empty window it adds nothing to the likelihood.
                yield "unseen", 0, label, {"hierarchical": found["population"]}


def _hits(data: EventData, trial: Trial, cutoffs: Sequence[int]) -> pd.DataFrame:
    """Count the events scored and their hits, by method, cutoff, sequence and stretch of it."""
    design, length, label, rankings = trial
    labels, sizes = np.array(data.labels, dtype=object), torch.tensor(list(map(len, data)))
    tables = []
    for method in filter(rankings.__contains__, METHODS):
        scores = rankings[method]
        keep = scores.position >= length
        if label is not None:
            keep &= scores.sequence == data.labels.index(label)
        scores = scores.where(keep)
        stretch = (scores.position - length) * STRETCHES // (sizes[scores.sequence] - length)
        events = pd.DataFrame({"sequence": labels[scores.sequence.numpy()], "stretch": stretch})
        for cutoff in cutoffs:
            units = events.assign(scored=1, hits=scores.hits(cutoff).numpy())
            table = units.groupby(["sequence", "stretch"], sort=False).sum().reset_index()
            tables.append(table.assign(design=design, events=length, cutoff=cutoff, method=method))
    return pd.concat(tables)


def _summarise(hits: pd.DataFrame) -> pd.DataFrame:
    """Return recall over all events scored, and the hierarchical fit's gain on the same events."""
    rows = []
    for key, cell in hits.groupby(["design", "events", "cutoff"]):
        sequences = cell["sequence"].nunique()
        units = cell.groupby(["method", "sequence" if sequences > 1 else "stretch"])
        sums = units[["scored", "hits"]].sum()
        share = (sums["hits"] / sums["scored"]).unstack("method")
        for method in filter(share.__contains__, METHODS):
            scored = sums.loc[method, "scored"]
            level = np.clip(mean_interval(share[method], scored), 0, 1)
            gain: Sequence[float] = [np.nan] * 3
            if method != "hierarchical" and "hierarchical" in share:
                gain = mean_interval(share["hierarchical"] - share[method], scored)
            rows.append((*key, method, sequences, scored.sum(), *level, *gain))
    columns = ["design", "events", "cutoff", "method", "sequences", "scored"]
    columns += ["recall", "lower", "upper", "gain", "gain_lower", "gain_upper"]
    return pd.DataFrame(rows, columns=columns)


def _headline(table: pd.DataFrame) -> str:
    wide = table.pivot(index=["design", "cutoff", "events"], columns="method", values="recall")
    wide = 100 * wide[[method for method in METHODS if method in wide]]
    text = as_text(wide.reset_index(), 1)
    return f"Recall of the events after the training events, in percent\n{text}"
