"""Build the report's tables, as rows of text."""

import math
from typing import Any

import pandas as pd

from torchrem.errors import TorchremError
from torchrem.fit import Fit, results_of
from torchrem.fitting.order_test import SHORT_SHUFFLES
from torchrem.reporting.figures.score_paths import changing, tested
from torchrem.reporting.population import (
    by_sequence,
    column_owners,
    curve_columns,
    intercepts,
    overall,
    varying_terms,
)
from torchrem.reporting.sentences import multiplier, qualification, sentence
from torchrem.simulation.explosion import raw_counts
from torchrem.statistics.fixed.shifts import DYADIC

MOST_CELLS = 20_000
CRITERIA = {
    "log_likelihood": "Log-likelihood at the estimate",
    "dic": "DIC",
    "p_d": "Effective parameters (DIC)",
    "aic": "AIC",
    "bic": "BIC",
}


def effect_rows(fit: Fit) -> list[dict[str, Any]]:
    """Describe each fixed effect, curves apart, by its multiplier, interval, σ and a sentence."""
    owners = column_owners(fit)
    rows, finite = [], by_sequence(fit).groupby("term")["estimate"].count()
    table = overall(fit).drop(curve_columns(fit))
    # Means and modes add up over a product's terms, and medians do not.
    additive = table.loc[table["source"] != "median", "estimate"].to_dict()
    surviving = [row["term"] for row in order_test(fit).get("rows", ()) if row["survives"]]
    for term, row in table.iterrows():
        words = sentence(*owners[term], fit.data, row["estimate"])
        known, median = not math.isnan(row["estimate"]), row["source"] == "median"
        if known and median:
            words = f"In the median sequence: {words[0].lower()}{words[1:]}"
            if missing := len(fit.data) - finite[term]:
                words += (
                    f" This leaves out the {missing} of {len(fit.data)} with no finite estimate."
                )
        elif term not in intercepts(fit) and row["lower"] <= 0 <= row["upper"]:
            words += " The interval includes 1, so the direction is uncertain."
        if term in surviving:
            words += (
                " Shuffled events give nearly the same, so this cannot be told from stable "
                "differences between actors or pairs."
            )
        effects = additive if term in additive else {term: row["estimate"]}
        words += qualification(*owners[term], fit.data, effects)
        bounds = f"{multiplier(row['lower'])} to {multiplier(row['upper'])}"
        rows.append(
            {
                "term": term,
                "multiplier": multiplier(row["estimate"]),
                "interval": (f"range {bounds}" if median else bounds) if known else "–",
                "effect": number(row["estimate"]),
                "sigma": number(row["sigma"]),
                "sentence": words,
            }
        )
    return rows


def order_test(fit: Fit) -> dict[str, Any]:
    """Return a short order test's `rows`, `events` and `shuffles`, or the `reason` for none."""
    try:
        table, events = results_of(fit).short_order_test
    except TorchremError as error:
        return {"reason": str(error)}
    rows = [
        {"term": row.term, "survives": row.survives}
        | {name: number(getattr(row, name)) for name in ("estimate", "shuffled", "shuffled_sd")}
        for row in table.itertuples()
    ]
    return {"rows": rows, "events": f"{events:,}", "shuffles": SHORT_SHUFFLES}


def change_rows(fit: Fit) -> list[dict[str, str]]:
    """List the effects that change along the sequences, each with the term to use instead."""
    paths, layout, rows = tested(fit), results_of(fit).bound.layout, []
    whole, parts = layout.statistics(), results_of(fit).bound.parts
    for term in changing(paths):
        part = next(name for name, one in parts.items() if term in one.terms)
        plain, p_value = term.removeprefix(parts[part].prefix), paths[term].p_value
        instead = f"varying({'1' if plain == 'intercept' else plain})"
        if term not in whole:
            instead = "varying() of this one level, named with level="
        rows.append(
            {
                "term": term,
                "p_value": f"{p_value:.2g}" if p_value >= 1e-6 else "under 0.000001",
                "change": f"×{multiplier(paths[term].change)}",
                "instead": instead + f" in the {part}'s formula" * (plain != term),
            }
        )
    return rows


def other_rows(fit: Fit) -> list[list[str]]:
    """List the parameters other than μ and the effects: σ, ν, τ, slopes and groups."""
    summary = results_of(fit).summary
    shown = ["beta"] if results_of(fit).bound.layout.function else ["mu", "beta"]
    rows = summary[~summary["parameter"].isin(shown)].head(MOST_CELLS // 5)
    return [
        [
            row.parameter if pd.isna(row.sequence) else f"{row.parameter}[{row.sequence}]",
            row.term,
            number(row.estimate),
            f"{number(row.lower)} to {number(row.upper)}",
        ]
        for row in rows.itertuples()
    ]


def prior_rows(fit: Fit) -> list[list[str]]:
    """List each prior's parameter, term and description, and the `spread` of the term's column."""
    rows = fit.priors().head(MOST_CELLS // 4).itertuples()
    return [[row.parameter, row.term, row.prior, number(row.spread)] for row in rows]


def sequence_table(fit: Fit) -> dict[str, Any] | None:
    """Return each sequence's multipliers, for as many varying terms as fit in MOST_CELLS."""
    varying = varying_terms(fit)
    if len(fit.data) == 1 or not varying:
        return None
    terms = varying[: max(1, MOST_CELLS // len(fit.data))]
    wide = by_sequence(fit).pivot(index="sequence", columns="term", values="estimate")
    rows = [
        [one.label, f"{len(fit.data.scored(one)):,}", *map(multiplier, effects)]
        for one, effects in zip(
            fit.data, wide.loc[list(fit.data.labels), terms].to_numpy(), strict=True
        )
    ]
    return {"terms": terms, "rows": rows, "left_out": len(varying) - len(terms)}


def counts(fit: Fit) -> list[str]:
    """Return the labels of the counts that enter the log rate untransformed."""
    found = (count.label for one in fit.statistics.values() for count in raw_counts(one))
    return list(dict.fromkeys(found))


def shifts(fit: Fit) -> str | None:
    """Say whether the model has "some" shifts, "all" of `pshifts()` and no AB-AB, or None."""
    found = {name for name in DYADIC if f"pshift({name})" in fit.terms}
    return "all" if found == set(DYADIC) - {"AB-AB"} else "some" if found else None


def facts(fit: Fit) -> dict[str, str]:
    """Return what was fitted, by which method, and the fit's criteria, under their headings."""
    data, settings, results = fit.data, fit.settings, results_of(fit)
    sizes = [len(one.actors) - one.broadcast for one in data]
    actors = f"{min(sizes):,}" + f" to {max(sizes):,}" * (min(sizes) < max(sizes))
    history = data.n_events - data.n_scored
    method = str(settings["method"])
    if results.estimate.sd is None:
        chains, draws = results.estimate.stats["log_likelihood"].shape
        method += f", {chains} × {draws:,} draws, seed {settings['seed']}"
    controls = results.bound.controls
    sample = " (on the sampled controls)" if controls else ""
    return {
        "Formula": " + ".join(fit.statistics),
        "Events": f"{data.n_events - history:,}" + f", and {history:,} as history" * bool(history),
        "Sequences": f"{len(data):,}, of {actors} actors",
        "Likelihood": fit.likelihood + (f", {controls} sampled controls" if controls else ""),
        "Pooling": fit.pooling,
        "Method": method,
        **{CRITERIA.get(name, name) + sample: f"{x:,.1f}" for name, x in fit.criteria().items()},
    }


def number(value: float) -> str:
    """Format a number with three significant digits, or NaN as a dash."""
    return "–" if math.isnan(value) else f"{value:.3g}".replace("inf", "∞")
