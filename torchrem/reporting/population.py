"""Arrange a fit's estimates for figures and tables."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchrem.errors import ModelError, as_list, suggest
from torchrem.evaluation.posterior.joint import match_label
from torchrem.fit import Fit, results_of
from torchrem.statistics.fixed.curves import Curve
from torchrem.statistics.network import IntensityNetwork

FIGURES = ["estimate", "lower", "upper"]


def intercepts(fit: Fit) -> list[str]:
    """Return the terms whose effects are log rates, and not log multipliers."""
    return results_of(fit).bound.layout.labels(results_of(fit).bound.layout.intercepts)


def column_owners(fit: Fit) -> dict[str, tuple[int, IntensityNetwork]]:
    """Return, by term, its column in its own network, and that network."""
    networks = results_of(fit).bound.networks
    return {term: (column, one) for one in networks for column, term in enumerate(one.terms)}


def overall(fit: Fit) -> pd.DataFrame:
    """Return each term's effect common to all sequences: estimate, lower, upper, sigma, source.

    The source is "mu", "beta", or "median" for separate fits, whose bounds are then the least and
    the greatest estimate. Random effects have no such row.
    """
    summary, layout = results_of(fit).effects_summary, results_of(fit).bound.layout
    name = "mu" if fit.pooling == "partial" else "beta"
    rows = summary[(summary["parameter"] == name) & summary["sequence"].isna()]
    table = rows.set_index("term")[FIGURES].assign(source=name)
    fixed = layout.labels(sorted(set(range(len(fit.terms))) - set(layout.random)))
    if separate := [term for term in fixed if term not in table.index]:
        rows = by_sequence(fit)
        rows = rows[rows["term"].isin(separate)]
        if len(fit.data) == 1:
            own = rows.set_index("term")[FIGURES].assign(source="beta")
        else:
            across = rows.groupby("term")["estimate"].agg(["median", "min", "max"])
            own = across.set_axis(FIGURES, axis=1).assign(source="median")
        table = pd.concat([table, own]) if len(table) else own
    sigma = summary[summary["parameter"] == "sigma"].set_index("term")["estimate"]
    return table.loc[fixed].assign(sigma=sigma.reindex(fixed))


def by_sequence(fit: Fit) -> pd.DataFrame:
    """Return the summary's rows for the effects that each sequence has of its own."""
    summary = results_of(fit).summary
    return summary[(summary["parameter"] == "beta") & summary["sequence"].notna()]


def varying_terms(fit: Fit) -> list[str]:
    """Return the terms whose effects differ by sequence, apart from random effects and curves."""
    layout, curves = results_of(fit).bound.layout, curve_columns(fit)
    labels = layout.labels(sorted(set(layout.varying) - set(layout.random)))
    return [label for label in labels if label not in curves]


def curve_terms(fit: Fit) -> dict[str, Curve]:
    """Return the `smooth` and `varying` terms, by label."""
    statistics = results_of(fit).bound.layout.statistics()
    return {label: one for label, one in statistics.items() if isinstance(one, Curve)}


def curve_columns(fit: Fit) -> list[str]:
    """Return the labels of all the columns of the `smooth` and `varying` terms."""
    layout = results_of(fit).bound.layout
    return [x for one in curve_terms(fit).values() for x in layout.labels(layout.of(one))]


def pick_terms(
    terms: str | Iterable[str] | None, known: list[str], most: int, weight: np.ndarray
) -> list[str]:
    """Return the terms asked for, or by default the `most` of greatest weight, in their order."""
    if terms is None:
        heaviest = np.argsort(-np.nan_to_num(weight, nan=-np.inf), kind="stable")[:most]
        return [known[index] for index in sorted(heaviest)]
    asked = as_list(terms)
    if not asked:
        raise ModelError("Name at least one term.")
    labels = [match_label(term, known) for term in asked]
    if None in labels:
        term = asked[labels.index(None)]
        raise ModelError(f"This figure has no term {term!r}. {suggest(term, known)}")
    return list(dict.fromkeys(filter(None, labels)))


def strength(table: pd.DataFrame) -> np.ndarray:
    """Return each estimate's distance from 0, in widths of its interval."""
    return (table["estimate"].abs() / (table["upper"] - table["lower"])).to_numpy()
