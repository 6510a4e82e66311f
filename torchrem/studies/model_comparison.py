"""Compare many models of the same data."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from torchrem.data.events import EventData
from torchrem.errors import ModelError, listing
from torchrem.model import Model, specification_of
from torchrem.priors.prior import Prior
from torchrem.reporting.text import table as as_text
from torchrem.simulation.scenarios import Scenario
from torchrem.specification import Terms
from torchrem.statistics.base import Statistic
from torchrem.studies.experiment import (
    Alternative,
    Experiment,
    Findings,
    Formulas,
    as_alternatives,
    variant,
)
from torchrem.studies.figures.criteria import criteria_figure

_PAPER_NAME = re.compile(r"[A-G][1-3]")


def grid(data: EventData | Scenario, model: Model, models: Formulas, **settings: Any) -> Findings:
    """Fit each of the formulas in `models` with the likelihood, pooling and prior of `model`.

    Args:
        models: formulas, in a list or by name.

    Examples:
        >>> len(studies.grid(data, model, ["1", "pshifts()"], draws=50).tables["grid"])
        2
    """
    experiment = Experiment(data, model, settings)
    alternatives = as_alternatives(models)
    method = experiment.settings.get("method")
    if method == "map":
        raise ModelError("DIC needs draws, and map has none. Use method='mcmc', or mle for AIC.")
    criterion = "aic" if method == "mle" else "dic"
    if not alternatives:
        raise ModelError("models must hold at least one formula.")
    usable, left_out = _adapt(experiment, alternatives)
    terms = {name: model.terms(experiment.data) for name, model in usable.items()}
    first: dict[frozenset[str], str] = {}
    twin = {name: first.setdefault(frozenset(own), name) for name, own in terms.items()}

    experiment.expect(len(first))
    fitted: dict[str, dict[str, Any]] = {}
    for name in first.values():
        fit = experiment.fit(name, usable[name], experiment.data)
        fitted[name] = {**fit.criteria(), "formula": fit.formula}
    lost = left_out["model"].value_counts()
    table = pd.DataFrame(
        {
            "model": name,
            "terms": len(terms[name]),
            "left_out": int(lost.get(name, 0)),
            "same_as": twin[name] if twin[name] != name else None,
            **fitted[twin[name]],
        }
        for name in usable
    )
    table.insert(4, "difference", table[criterion] - table[criterion].min())
    table = table.sort_values(criterion, kind="stable", ignore_index=True)

    warnings = _what_is_missing(left_out)
    if empty := [model.name for model in alternatives if model.name not in usable]:
        warnings.append(f"The models {listing(empty)} have no term left, and are not fitted.")
    notes = []
    if len(first) < len(usable):
        notes.append(f"Only {len(first)} of the {len(usable)} models differ on these data.")
    places = {model.name: place for place, model in enumerate(alternatives, 1)}
    findings = Findings(
        _headline(table, criterion),
        {"grid": table, "left_out": left_out},
        {"grid": criteria_figure(table, criterion)},
        [(criterion, places[name], fitted[twin[name]][criterion]) for name in usable],
        notes,
        warnings,
    )
    return experiment.conclude(findings)


def _adapt(
    experiment: Experiment, alternatives: list[Alternative]
) -> tuple[dict[str, Model], pd.DataFrame]:
    """Return the models cut down to what the data supply, and each dropped term with its reason."""
    models, rows = {}, []
    for alternative in alternatives:
        kept = []
        for statistic in alternative.formula.statistics:
            if (reason := _objection(experiment, statistic)) is None:
                kept.append(statistic)
            elif alternative.adaptable:
                rows.append((alternative.name, statistic.label, reason))
            else:
                raise ModelError(
                    f"The model {alternative.name!r} does not suit these data. {reason}"
                )
        if kept or not alternative.formula.statistics:
            models[alternative.name] = experiment.with_formula(
                replace(alternative.formula, statistics=tuple(kept))
            )
    if not models:
        raise ModelError(f"No term of any model suits these data. For one, {rows[0][2]}")
    asked = experiment.specification.prior
    priors = [specification_of(model).prior for model in models.values()]
    known = {label for prior in priors for label in (*prior.terms, *prior.pooled)}
    if unknown := [label for label in (*asked.terms, *asked.pooled) if label not in known]:
        raise ModelError(f"The prior names {listing(unknown)}, which no model has as a term.")
    return models, pd.DataFrame(rows, columns=["model", "term", "reason"])


def _objection(experiment: Experiment, statistic: Statistic) -> str | None:
    """Return the reason why the data or the likelihood cannot take a term, or None if they can."""
    try:
        variant(experiment.model, formula=Terms((statistic,)), prior=Prior()).terms(experiment.data)
    except ModelError as error:
        return str(error)
    return None


def _what_is_missing(left_out: pd.DataFrame) -> list[str]:
    if left_out.empty:
        return []
    return [
        "These terms are left out, since the data cannot supply them: "
        f"{', '.join(left_out['term'].unique())}. That changes the models "
        f"{listing(left_out['model'].unique())}, and left_out.csv says how and why. Name your own "
        "columns, as in study.columns.teacher=staff, or list your own formulas in study.models."
    ]


def _headline(table: pd.DataFrame, criterion: str) -> str:
    title = f"{criterion.upper()}, lower is better. The lowest is that of {table['model'][0]}."
    names = table["model"]
    if len(names) == 21 and all(map(_PAPER_NAME.fullmatch, names)) and not table["left_out"].any():
        square = table.assign(letter=names.str[0], number=names.str[1])
        shown = square.pivot(index="number", columns="letter", values=criterion)
        return f"{title}\n{as_text(shown.rename_axis(index='').reset_index(), 1)}"
    shown = table[["model", criterion, "difference", "terms", "left_out", "same_as"]]
    return f"{title}\n{as_text(shown, 1)}"
