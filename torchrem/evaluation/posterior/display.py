"""Show a fit in a notebook."""

from html import escape

import pandas as pd

MOST_ROWS = 40


def fit_html(heading: str, summary: pd.DataFrame, warnings: list[str]) -> str:
    """Render the warnings, and the summary's rows that are of no single sequence, if it has any."""
    common = summary[summary["sequence"].isna()]
    rows = (common if len(common) else summary).head(MOST_ROWS).dropna(axis=1, how="all")
    table = rows.to_html(
        index=False,
        border=0,
        na_rep="",
        float_format="{:.3g}".format,
        formatters={"ess_bulk": "{:.0f}".format, "r_hat": "{:.3f}".format},
    )
    said = "".join(f"<p><b>Warning:</b> {escape(text)}</p>" for text in warnings)
    rest = f"<p><code>summary()</code> has all {len(summary):,} rows.</p>"
    # Without these classes, a notebook takes two dollar signs in labels for a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(heading)}</p>'
        f"{said}{table}{rest * (len(rows) < len(summary))}</div>"
    )
