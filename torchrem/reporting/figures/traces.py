"""Draw the chains' paths, for judging whether they mix."""

import math

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchrem.errors import ModelError
from torchrem.evaluation.posterior.health import LEAST_ESS, MOST_R_HAT, moving_rows, row_name
from torchrem.evaluation.posterior.summary import draws_of
from torchrem.fit import Fit, results_of
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import BLUE, GREY, ORANGE, TOP, WIDTH

MOST_TRACES = 18
MOST_POINTS = 250
MOST_CHAINS = 6
COLOURS = (BLUE, ORANGE, "#2a9d6f", "#8e5bb5", "#b59a00", GREY)


@canvas.drawing()
def traces(fit: Fit) -> Figure:
    """Draw the chains after warm-up, for the log-likelihood and the parameters that mix worst.

    The population's parameters come first, and the worst of the sequences' own is always shown.

    Examples:
        >>> figure = plots.traces(fit)
    """
    results = results_of(fit)
    method = fit.settings["method"]
    if not results.chains:
        gives = "independent draws" if results.estimate.sd is None else "a point estimate"
        raise ModelError(f"{method} gives {gives}, so there are no chains to trace.")
    summary = results.summary
    strips = [("log-likelihood", "", False, results.estimate.stats["log_likelihood"].numpy())]
    for index, row in summary.loc[_worst(moving_rows(summary))].iterrows():
        health = f"R-hat {row['r_hat']:.3f}, ESS {row['ess_bulk']:,.0f}; ".replace("nan", "–")
        poor = not (row["r_hat"] <= MOST_R_HAT and row["ess_bulk"] >= LEAST_ESS)
        draws = draws_of(results.estimate, results.rows, int(index)).numpy()
        strips.append((row_name(row), health, poor, draws))

    chains, length = strips[0][3].shape
    every = math.ceil(length / MOST_POINTS)
    note = f"{chains} × {length:,} draws after warm-up, a colour for each chain."
    note += f" The first {MOST_CHAINS} chains are drawn." * (chains > MOST_CHAINS)
    note += f" One draw in {every} is drawn." * (every > 1)
    some = f": {len(strips) - 1} of {len(summary):,} parameters" * (len(strips) <= len(summary))
    columns = min(3, len(strips))
    rows = math.ceil(len(strips) / columns)
    figure = canvas.sheet(f"Traces{some}", note, TOP + 1.05 * rows)
    # One pair of axes holds every strip, which is several times quicker than one for each.
    axes = canvas.place(figure, 0.1, 0.0, TOP, 0.0)
    lines, colours = [], []
    for index, (name, health, poor, draws) in enumerate(strips):
        y, x = divmod(index, columns)
        low, high = canvas.limits(draws, pad=0)
        axes.text(x, y, canvas.short(name, WIDTH / columns - 0.2), va="top")
        figures = (
            f"{health}{draws.min():.{3 if index else 6}g} to {draws.max():.{3 if index else 6}g}"
        )
        axes.text(x, y + 0.16, figures, va="top", size=7.5, color=ORANGE if poor else GREY)
        for chain, colour in zip(draws[:, ::every], COLOURS, strict=False):
            across = x + 0.94 * np.linspace(0, 1, len(chain))
            lines.append(np.stack([across, y + 0.9 - 0.58 * (chain - low) / (high - low)], 1))
            colours.append(colour)
    axes.add_collection(LineCollection(lines, colors=colours, lw=0.5, alpha=0.7))
    axes.set(xlim=(0, columns), ylim=(rows, 0))
    axes.set_axis_off()
    return canvas.plain(figure)


def _worst(summary: pd.DataFrame) -> list[int]:
    """Pick the rows to trace: the highest R-hat, the lowest ESS, then the population's by ESS."""
    ess, r_hat = summary["ess_bulk"].fillna(0), summary["r_hat"].fillna(np.inf)
    own = summary["sequence"].notna()
    first = [r_hat.idxmax(), ess.idxmin(), *ess[own].nsmallest(1).index]
    rest = [*ess[~own].sort_values().index, *ess[own].nsmallest(MOST_TRACES).index]
    return sorted(list(dict.fromkeys([*first, *rest]))[: MOST_TRACES - 1])
