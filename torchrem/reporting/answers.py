"""Make the answers that every report has, once for each fit, and put them into words."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from torchrem.answers.evidence import SCALES, evidence
from torchrem.answers.probabilities import marginal_effects
from torchrem.errors import ModelError
from torchrem.fit import Fit, results_of
from torchrem.reporting.population import column_owners, overall
from torchrem.reporting.sentences import probability_sentence
from torchrem.reporting.tables import MOST_CELLS, number, order_test
from torchrem.tensors import on_host

DRAWS, TOLERANCE, MOST_TERMS = 100, 0.1, 40  # These keep a report quick.
MOST_FINDINGS = 12
LEAST_FACTOR, CLEAR = 1e-3, 3.0


def _kept(fit: Fit, name: str, make: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    made = results_of(fit).answers
    if (terms := len(overall(fit))) > MOST_TERMS:
        raise ModelError(f"{terms} terms take too long for a report. fit.{name}() has them all.")
    if name not in made:
        with on_host():
            made[name] = make()
    return made[name]


def probabilities_of(fit: Fit) -> pd.DataFrame:
    """Return the marginal effects, from fewer draws than `Fit.marginal_effects` takes."""
    return _kept(fit, "marginal_effects", lambda: marginal_effects(results_of(fit), None, DRAWS))


def evidence_of(fit: Fit) -> pd.DataFrame:
    """Return the Bayes factors, with a larger Monte Carlo error than `Fit.evidence` leaves."""
    return _kept(fit, "evidence", lambda: evidence(results_of(fit), None, TOLERANCE))


def findings(fit: Fit) -> list[str]:
    """Return a sentence for each marginal effect, the clearest first."""
    table, owners = probabilities_of(fit), column_owners(fit)
    surviving = [row["term"] for row in order_test(fit).get("rows", ()) if row["survives"]]
    clearness = (table["difference"].abs() / (table["upper"] - table["lower"])).dropna()
    found = []
    for row in table.loc[clearness.nlargest(MOST_FINDINGS).index].itertuples():
        is_indicator = row.term in table.attrs["indicators"]
        words = probability_sentence(*owners[row.term], fit.data, row, is_indicator)
        words += " The direction is uncertain." * bool(row.lower <= 0 <= row.upper)
        words += " Shuffled events give nearly the same." * (row.term in surviving)
        found.append(words)
    return found


def evidence_rows(fit: Fit) -> list[list[str]]:
    """List each term's two Bayes factors, each with its range and with what it says."""
    claims = {"bf_zero": ("no effect", "an effect"), "bf_alike": ("being alike", "differences")}
    rows = []
    for _, row in evidence_of(fit).iterrows():
        rows.append([row["term"]])
        for column, (null, other) in claims.items():
            usual, narrow, wide = factors = [row[column + ending] for ending in SCALES]
            verdict = null if min(factors) > CLEAR else other if max(factors) < 1 / CLEAR else ""
            if not verdict and not 1 / CLEAR <= usual <= CLEAR:
                verdict = f"{null if usual > 1 else other}, but that depends on the prior"
            text = f"{_factor(usual)} ({_factor(narrow)}, {_factor(wide)})"
            text = _factor(usual) if max(factors) < LEAST_FACTOR else text
            rows[-1] += ["–", ""] if math.isnan(usual) else [text, verdict or "neither"]
    return rows


def _factor(value: float) -> str:
    return f"< {LEAST_FACTOR}" if value < LEAST_FACTOR else f"{float(f'{value:.2g}'):g}"


def as_text(table: pd.DataFrame) -> dict[str, Any]:
    """Return any answer's `header`, its `rows` and its `note`, as text."""
    rows = table.head(MOST_CELLS // table.shape[1]).itertuples(index=False)
    cells = [[number(x) if isinstance(x, float) else str(x) for x in row] for row in rows]
    return {"header": list(table.columns), "rows": cells, "note": table.attrs.get("note")}
