"""Format a fit's effects as a table for the terminal."""

import pandas as pd

from torchrem.fit import Fit, results_of
from torchrem.fitting.order_test import SHORT_SHUFFLES
from torchrem.reporting.population import overall
from torchrem.reporting.text import table
from torchrem.simulation.scenarios import Scenario

MOST_ROWS = 60
WIDEST_TERM = 60  # a network's label lists all its inputs; summary.csv has it whole


def effects_text(fit: Fit, truth: Scenario | None) -> str:
    """Return a table with a row for each term, showing the true effects too if they are known."""
    summary = results_of(fit).effects_summary
    if (overall(fit)["source"] == "median").any() or (fit.pooling == "none" and len(fit.data) > 1):
        units = "separate fits" if fit.pooling == "none" else "sequences"
        title = f"Effects in {len(fit.data)} {units}"
        estimates = summary[summary.parameter == "beta"].groupby("term", sort=False).estimate
        rows = estimates.agg(median="median", least="min", most="max").reset_index()
    else:
        title = "Population effects" if fit.pooling == "partial" else "Effects"
        title, rows = f"{title}, with 95% intervals", _population(summary, fit.pooling)
    nouns = [network.factor.risk_set.noun for network in results_of(fit).bound.networks]
    if truth is not None and nouns == ["pairs"]:
        true = truth.mu if len(fit.data) > 1 else truth.beta.iloc[0]
        rows.insert(1, "true", rows.term.map(true))
        if "sigma" in rows:
            rows.insert(rows.columns.get_loc("sigma"), "true sigma", rows.term.map(truth.sigma))
    text = _titled(title, rows)
    others = {
        "The sd of each kind of random effect": summary.term.isin(
            results_of(fit).bound.layout.lookups
        ),
        "The statistics' own weights": summary.parameter == "weight",
    }
    for title, chosen in others.items():
        if chosen.any():
            rows = summary.loc[chosen, ["term", "estimate", "sd", "lower", "upper", "r_hat"]]
            text += f"\n\n{_titled(title, rows)}"
    return text


def _titled(title: str, rows: pd.DataFrame) -> str:
    rest = f"\nand {len(rows) - MOST_ROWS} more in summary.csv" * (len(rows) > MOST_ROWS)
    rows = rows.assign(term=rows.term.map(_shortened)).dropna(axis=1, how="all")
    return f"{title}\n{table(rows.head(MOST_ROWS))}{rest}"


def order_text(tested: pd.DataFrame, events: int) -> str:
    """Return a short order test as a table."""
    rows = tested[["term", "estimate", "shuffled", "shuffled_sd"]].head(MOST_ROWS)
    left = tested["survives"].map({True: "nearly all is left", False: ""})
    rows = rows.assign(term=rows.term.map(_shortened), **{"": left})
    return f"Order test on {events:,} events, shuffled {SHORT_SHUFFLES} times\n{table(rows)}"


def _shortened(term: str) -> str:
    half = WIDEST_TERM // 2
    return term if len(term) <= WIDEST_TERM else f"{term[: half - 3]}...{term[-half:]}"


def _population(summary: pd.DataFrame, pooling: str) -> pd.DataFrame:
    slope = summary.parameter.str.startswith("slope")
    shared = (summary.parameter == "beta") & (summary.sequence.isna() | (pooling != "partial"))
    rows = summary[(summary.parameter == "mu") | shared | slope]
    rows = rows.assign(term=rows.term.where(~slope, rows.term + " " + rows.parameter))
    rows = rows.drop_duplicates("term")
    sigma = summary[summary.parameter == "sigma"].set_index("term").estimate
    rows = rows.assign(sigma=rows.term.map(sigma), ess=rows.ess_bulk.round().astype("Int64"))
    return rows[["term", "estimate", "sd", "lower", "upper", "sigma", "ess", "r_hat"]]
