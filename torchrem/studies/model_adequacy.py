"""Find which events and pairs a model explains, beside simpler or other models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from torchrem.data.events import EventData
from torchrem.errors import whole_number
from torchrem.evaluation.prediction.residuals import shift_names
from torchrem.model import Model
from torchrem.reporting.figures import canvas, network
from torchrem.reporting.text import table as as_text
from torchrem.simulation.scenarios import Scenario
from torchrem.statistics.base import hint_of
from torchrem.studies.experiment import Alternative, Experiment, Findings, Formulas, as_alternatives
from torchrem.studies.figures.adequacy import probability_figure, residual_figure

FULL = "full model"


def adequacy(
    data: EventData | Scenario,
    model: Model,
    against: Formulas | None = None,
    threshold: int | None = None,
    sequence: str | None = None,
    **settings: Any,
) -> Findings:
    """Score every event under the model and under each alternative.

    Args:
        against: other formulas, in a list or by name. By default the model's first term alone,
            and its terms that do not look at earlier events.
        threshold: a rank worse than this is a surprise. By default a fifth of the candidates in
            the sequence that is drawn.
        sequence: the one whose network is drawn, by default the longest.

    Examples:
        >>> list(studies.adequacy(data.head(30), model, method="map").tables)
        ['adequacy', 'shifts', 'residuals', 'surprise', 'warnings']
    """
    experiment = Experiment(data, model, settings)
    data = experiment.data
    drawn = max(data, key=len) if sequence is None else data.select(str(sequence)).sequences[0]
    likelihood = experiment.specification.bind(data).likelihood
    if threshold is None:
        threshold = max(1, round(network.count_candidates(drawn, data, likelihood) / 5))
    threshold = whole_number("study.threshold", threshold)
    if against is None:
        alternatives = _simpler(experiment, likelihood.factors[-1].timed)
    else:
        alternatives = as_alternatives(against)
    models = {one.name: experiment.with_formula(one.formula) for one in alternatives}
    models[FULL] = experiment.model

    experiment.expect(len(models))
    fits = {name: experiment.fit(name, model, data) for name, model in models.items()}
    residuals = _stacked({name: fit.residuals() for name, fit in fits.items()})
    surprise = _stacked({name: fit.surprise(threshold) for name, fit in fits.items()})
    shifts = [name for name in shift_names(data) if (residuals["shift"] == name).any()]
    by_shift = _by_shift(residuals, shifts)
    overall = _overall(residuals, surprise).assign(formula=[f.formula for f in fits.values()])

    figures = {"residuals": residual_figure(residuals, shifts)}
    for number, (name, fit) in enumerate(fits.items(), 1):
        figure = figures[f"surprise_{number}"] = network.surprise(fit, threshold, drawn.label)
        title = figure.texts[0]
        title.set_text(f"{title.get_text()}: {canvas.short(name, 3)}")
    if alternatives:
        figures["probabilities"] = probability_figure(residuals, shifts, FULL)
    place = {name: index for index, name in enumerate(models, 1)}
    scalars = [
        (f"deviance/{row.shift}", place[row.model], row.deviance) for row in by_shift.itertuples()
    ]
    scalars += [("surprise", place[row.model], row.surprise) for row in overall.itertuples()]
    wide = by_shift.pivot(index="shift", columns="model", values="deviance").loc[shifts, [*models]]
    wide.insert(0, "events", by_shift.groupby("shift")["events"].first())
    findings = Findings(
        f"Mean deviance residual by shift, lower is better\n{as_text(wide.reset_index())}\n\n"
        + as_text(overall.drop(columns="formula"), 3),
        {"adequacy": overall, "shifts": by_shift, "residuals": residuals, "surprise": surprise},
        figures,
        scalars,
        [f"{name}: {fit.formula}" for name, fit in fits.items() if name != fit.formula]
        + [f"A surprise is an event ranked worse than {threshold}. All events are fitted ones."],
        []
        if alternatives
        else ["There is no simpler model to compare. Name one in study.against."],
    )
    return experiment.conclude(findings)


def _simpler(experiment: Experiment, clock: bool) -> list[Alternative]:
    """Return simpler models, made of smaller and distinct sets of the model's own terms."""
    formula = experiment.specification.formula
    statistics = formula.statistics
    sets = {
        "first term": statistics[:1],
        "without history": tuple(one for one in statistics if hint_of(one) == frozenset()),
    }
    seen, alternatives = {statistics}, []
    for name, some in sorted(sets.items(), key=lambda item: len(item[1])):
        if some not in seen and (some or (clock and formula.intercept)):
            alternatives.append(Alternative(name, replace(formula, statistics=some)))
            seen.add(some)
    return alternatives


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["model"]).reset_index("model").reset_index(drop=True)


def _by_shift(residuals: pd.DataFrame, shifts: list[str]) -> pd.DataFrame:
    table = residuals.groupby(["model", "shift"], sort=False).agg(
        events=("deviance", "size"),
        deviance=("deviance", "mean"),
        probability=("probability", "mean"),
    )
    order = [residuals["model"].unique(), shifts]
    return table.reindex(pd.MultiIndex.from_product(order, names=table.index.names)).reset_index()


def _overall(residuals: pd.DataFrame, surprise: pd.DataFrame) -> pd.DataFrame:
    """Return each model's mean deviance, probability and surprise over all events."""
    table = residuals.groupby("model", sort=False)[["deviance", "probability"]].mean()
    missed = (surprise["surprise"] * surprise["events"]).groupby(surprise["model"]).sum()
    return table.assign(surprise=missed / surprise.groupby("model")["events"].sum()).reset_index()
