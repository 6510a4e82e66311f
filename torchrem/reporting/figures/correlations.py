"""Draw how the effects of a sequence go together."""

import numpy as np
from matplotlib.figure import Figure

from torchrem.errors import ModelError
from torchrem.fit import Fit, results_of
from torchrem.priors.sites import Site
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import INK, TOP, WIDTH

MOST_TERMS = 24


def correlation_site(fit: Fit) -> Site | None:
    """Return the prior's site "correlation" if it is a matrix of terms, and otherwise None."""
    sites = results_of(fit).estimate.sites
    return next((s for s in sites if (s.name, s.axes) == ("correlation", ["term"] * 2)), None)


@canvas.drawing()
def correlations(fit: Fit) -> Figure:
    """Draw the correlations of the effects across sequences, under prior="correlated".

    Of more than 24 terms, those with the strongest correlations are shown.

    Examples:
        >>> correlated = Model(fit.formula, prior="correlated").fit(data, "map")
        >>> figure = plots.correlations(correlated)
    """
    if (site := correlation_site(fit)) is None:
        raise ModelError("This fit has no correlations. Fit it with prior='correlated'.")
    terms, summary = site.terms or fit.terms, results_of(fit).summary
    rows = summary[summary["parameter"] == site.name].set_index("term")
    estimate, clear = np.zeros((2, len(terms), len(terms)))
    for i, j in zip(*np.triu_indices(len(terms), 1), strict=True):
        row = rows.loc[f"{terms[i]} ~ {terms[j]}"]
        estimate[i, j] = estimate[j, i] = row["estimate"]
        clear[i, j] = clear[j, i] = row["lower"] * row["upper"] > 0
    shown = np.sort(np.argsort(-abs(estimate).max(1), kind="stable")[:MOST_TERMS])
    labels, size = [canvas.short(terms[p], 2.6) for p in shown], len(shown) - 1
    margin = canvas.text_width(labels) + 0.25
    side = min(WIDTH - margin - 0.3, 0.9 * size)
    some = f": {len(shown)} of {len(terms)} terms" * (len(shown) < len(terms))
    note = "Across sequences. Red: high together. Blue: opposed. Bold: the 95% interval excludes 0."
    figure = canvas.sheet(f"Correlations of the effects{some}", note, TOP + side + margin)
    axes = canvas.place(figure, margin, WIDTH - margin - side, TOP, margin)
    cells = np.ix_(shown[1:], shown[:-1])
    values = np.where(np.tri(size, dtype=bool), estimate[cells], np.nan)
    axes.pcolormesh(values, cmap="RdBu_r", vmin=-1, vmax=1, edgecolors="white", lw=0.5)
    font = {"size": min(9, 24 * side / size), "ha": "center", "va": "center"}
    for i, j in zip(*np.tril_indices(size), strict=True):
        weight = "bold" if clear[cells][i, j] else "normal"
        colour, text = "white" if abs(values[i, j]) > 0.6 else INK, f"{values[i, j]:.2f}"
        axes.text(j + 0.5, i + 0.5, text.replace("0.", "."), font, color=colour, weight=weight)
    axes.set_yticks(np.arange(size) + 0.5, labels[1:])
    axes.set_xticks(np.arange(size) + 0.5, labels[:-1], rotation=90)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    return canvas.plain(figure)
