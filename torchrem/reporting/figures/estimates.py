"""Draw the estimates: the population's, each sequence's, and what pooling did to them."""

import math
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchrem.errors import ModelError
from torchrem.fit import Fit, results_of
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import BLUE, GREY, ORANGE, TOP
from torchrem.reporting.population import (
    by_sequence,
    curve_columns,
    intercepts,
    overall,
    pick_terms,
    strength,
    varying_terms,
)
from torchrem.reporting.sentences import multiplier
from torchrem.reporting.separate import separate_effects

Terms = str | Iterable[str] | None
MOST_ROWS = 40
MOST_PANELS = 24
MOST_NAMED = 60


@canvas.drawing()
def effects(fit: Fit, terms: Terms = None) -> Figure:
    """Draw the population's effects as rate multipliers, with 95% intervals.

    Args:
        terms: by default all but the intercept and curves, down to the 40 clearest.

    Examples:
        >>> plots.effects(fit).savefig("effects.pdf")
    """
    table = overall(fit).drop(curve_columns(fit) if terms is None else [])
    if terms is None and not table.index.isin(intercepts(fit)).all():
        table = table[~table.index.isin(intercepts(fit))]
    if not len(table):
        raise ModelError("The model has only random effects or curves, which have no one value.")
    shown = table.loc[pick_terms(terms, list(table.index), MOST_ROWS, strength(table))]
    median = (shown["source"] == "median").to_numpy()
    note = "Estimates with 95% intervals."
    if median.any():
        separate = "the median and the range of the separate estimates that are finite."
        note = separate.capitalize() if median.all() else f"Blue: 95% intervals. Grey: {separate}"
    if shown["sigma"].notna().any():
        note += " Pale bands: the mean ± 2 sd across sequences."
    labels = [canvas.short(term, 3.6) for term in shown.index]
    title = "Effects" + _counted(len(shown), len(table), terms, "clearest")
    figure = canvas.sheet(title, note, TOP + 0.6 + 0.24 * (len(shown) + 1))
    axes = canvas.place(figure, canvas.text_width(labels) + 0.25, 0.3, TOP, 0.55)
    row, colour = np.arange(len(shown)), np.where(median, GREY, BLUE)
    estimate, lower, upper, sigma = shown[["estimate", "lower", "upper", "sigma"]].to_numpy().T
    axes.hlines(row, estimate - 2 * sigma, estimate + 2 * sigma, color=BLUE, alpha=0.15, lw=8)
    axes.hlines(row, lower, upper, color=colour, lw=1.8)
    axes.scatter(estimate, row, c=colour, s=22, zorder=3)
    axes.axvline(0, color=GREY, lw=0.8)
    for missing in row[np.isnan(estimate)]:
        axes.text(0, missing, " no estimate", va="center", color=ORANGE)
    low, high = canvas.limits(lower, upper, estimate - 2 * sigma, estimate + 2 * sigma, np.zeros(1))
    _multiplier_ticks(axes, low, high)
    canvas.label_rows(axes, labels, 0.7)
    axes.set_xlim(low, high)
    axes.set_xlabel("multiplier of the rate, for each unit of the term (log scale)")
    return canvas.plain(figure)


@canvas.drawing()
def sequences(fit: Fit, terms: Terms = None) -> Figure:
    """Draw each sequence's effects and 95% intervals in rising order, with the population's mean.

    Args:
        terms: by default all that vary, down to the 24 that vary most. With one term and up to
            60 sequences, every sequence is named.

    Examples:
        >>> figure = plots.sequences(fit, terms=["pshift(AB-BA)"])
    """
    shown, known = _varying(fit, terms)
    rows, common = by_sequence(fit), overall(fit)["estimate"]
    line = "the population's mean" if fit.pooling == "partial" else "their median"
    note = f"Effects on the log rate with 95% intervals, in rising order. Orange: {line}."
    title = f"The {len(fit.data)} sequences" + _counted(len(shown), known, terms, "most varied")
    named = len(shown) == 1 and len(fit.data) <= MOST_NAMED
    height = 3.0 if len(shown) < 3 else 1.25
    figure, panels = canvas.panels(title, note, shown, height, 4, 1.5 if named else 0.1)
    room = panels[0].get_position().width * canvas.WIDTH - 0.13  # inches for a label in a corner
    size = float(np.clip(40 / len(fit.data), 0.5, 1.6))
    for term, axes in zip(shown, panels, strict=True):
        own = rows[rows["term"] == term].dropna(subset="estimate").sort_values("estimate")
        estimate, lower, upper = own[["estimate", "lower", "upper"]].to_numpy().T
        x, names = np.arange(len(own)), list(own["sequence"])
        axes.vlines(x, lower, upper, color=BLUE, alpha=0.35, lw=size)
        axes.plot(x, estimate, "o", color=BLUE, ms=2.2 * size, mew=0)
        if np.isfinite(common[term]):
            axes.axhline(common[term], color=ORANGE, lw=1.2)
        axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.set(xlim=(-0.7, len(x) - 0.3 + (not len(x))), xticks=[])
        axes.set_ylim(canvas.limits(lower, upper, estimate, pad=0.06 if named else 0.2))
        if named:
            axes.set_xticks(x, [canvas.short(name, 1.35) for name in names], rotation=90)
        elif names:
            _corner(axes, canvas.short(names[0], room), 0.02, 0.01)
            _corner(axes, canvas.short(names[-1], room), 1, 1)
        if missing := len(fit.data) - len(own):
            _corner(axes, f"{missing} with no estimate", 0.02, 0.88, ORANGE)
    return canvas.plain(figure)


@canvas.drawing()
def shrinkage(fit: Fit, terms: Terms = None) -> Figure:
    """Draw how partial pooling moves each sequence's effects from those of a separate fit.

    The separate fits are posterior modes under pooling="none", and are made here.

    Args:
        terms: as in `sequences`.

    Examples:
        >>> figure = plots.shrinkage(fit)
    """
    shown, known = _varying(fit, terms)
    if fit.pooling != "partial":
        raise ModelError("The sequences were fitted separately, so nothing is shrunk.")
    alone, common = separate_effects(fit), overall(fit)["estimate"]
    together = by_sequence(fit).pivot(index="sequence", columns="term", values="estimate")
    note = (
        "A line for each sequence, from its effect when fitted alone (left) to its partially "
        "pooled one (right). Orange: the population's mean."
    )
    title = "Shrinkage" + _counted(len(shown), known, terms, "most varied")
    figure, panels = canvas.panels(title, note, shown, 3.0 if len(shown) < 3 else 1.15)
    alpha = float(np.clip(3 / math.sqrt(len(fit.data)), 0.12, 0.9))
    for term, axes in zip(shown, panels, strict=True):
        ends = np.stack([alone[term], together.loc[alone.index, term]], 1)
        lines = [[(0, before), (1, after)] for before, after in ends]
        axes.add_collection(LineCollection(lines, color=BLUE, alpha=alpha, lw=0.9))
        axes.plot(1.04, common[term], "<", color=ORANGE, ms=6)
        axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.spines["bottom"].set_visible(False)
        axes.set(xlim=(0, 1.08), ylim=canvas.limits(ends, np.array(common[term])), xticks=[])
    return canvas.plain(figure)


def _varying(fit: Fit, terms: Terms) -> tuple[list[str], int]:
    """Return the varying terms to show, and the number of all varying terms."""
    layout = results_of(fit).bound.layout
    if len(fit.data) == 1:
        raise ModelError("There is one sequence, and so no others to set it against.")
    if not (known := varying_terms(fit)):
        but = ", apart from the random effects in the summary" if layout.random else ""
        but += ", apart from any curves" if curve_columns(fit) else ""
        raise ModelError(f"The terms are pooled completely{but}, so the sequences share them.")
    grouped = by_sequence(fit).groupby("term")
    variation = (grouped["estimate"].std() / grouped["sd"].median())[known].to_numpy()
    return pick_terms(terms, known, MOST_PANELS, variation), len(known)


def _counted(shown: int, known: int, asked: Terms, which: str) -> str:
    return f": the {shown} {which} of {known} terms" if asked is None and shown < known else ""


def _corner(axes: Axes, text: str, x: float, y: float, colour: str = GREY) -> None:
    sides = {"ha": "right" if x > 0.5 else "left", "va": "top" if y > 0.5 else "bottom"}
    axes.text(x, y, text, sides, transform=axes.transAxes, size=7, color=colour)


def _multiplier_ticks(axes: Axes, low: float, high: float) -> None:
    """Put ticks at round multipliers along an x axis of log rates."""
    decades = np.array([low, high]) / math.log(10)
    if high - low < 2.0:
        values = np.asarray(MaxNLocator(6).tick_values(*np.exp(np.clip([low, high], -3, 3))))
        ticks = np.log(values[values > 0])
    elif high - low < 11:
        powers = 10.0 ** np.arange(math.floor(decades[0]), math.ceil(decades[1]) + 1)
        ticks = np.log(np.outer(powers, [1, 2, 5] if high - low < 7 else [1, 3]).ravel())
    else:
        ticks = math.log(10) * np.asarray(MaxNLocator(7, integer=True).tick_values(*decades))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    axes.set_xticks(ticks, [f"×{multiplier(tick, 6)}" for tick in ticks])
