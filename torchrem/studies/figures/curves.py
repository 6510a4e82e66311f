"""Draw recall and estimation errors against the number of events."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import BLUE, GREY, INK, ORANGE

LOOKS = {
    "hierarchical": (BLUE, "o-"),
    "population": (ORANGE, "s--"),
    "separate": ("#2a9d78", "^-"),
    "frequency": (GREY, "v:"),
    "truth": (INK, "x-."),
}
_DESIGNS = {"all": "all sequences cut short", "one": "one cut short, the rest whole"}
_SYMBOLS = {"beta": "β", "mu": "μ"}


@canvas.drawing()
def recall_figure(table: pd.DataFrame, column: str) -> Figure:
    """Draw the column `recall` or `gain`, with a panel for each design and cutoff."""
    title, note, bounds = "Recall, in percent", "Bars are 95% intervals.", ["lower", "upper"]
    if column == "gain":
        title = "The hierarchical fit's gain in recall over each rival, in points"
        bounds = ["gain_lower", "gain_upper"]
    if (table["design"] == "unseen").any():
        note += " With 0 events, the sequence was never seen."
    shown = table.dropna(subset=column).replace({"design": {"unseen": "one"}})
    cells, cutoffs = list(shown.groupby(["design", "cutoff"])), shown["cutoff"].nunique()
    labels = [f"Top {cutoff}, {_DESIGNS[design]}" for (design, cutoff), _ in cells]
    figure, panels = canvas.panels(title, note, labels, 2.3, min(cutoffs, 3), 0.55)
    for axes, (_, cell) in zip(panels, cells, strict=True):
        _lines(axes, cell, 100 * cell[[column, *bounds]], "training events")
        if column == "gain":
            axes.axhline(0, color=GREY, lw=0.8, zorder=1)
    return _with_legend(figure, panels)


@canvas.drawing()
def error_figure(table: pd.DataFrame) -> Figure:
    """Draw both methods' mean squared errors of β and μ, and their differences."""
    note = "Bars are 95% intervals over replicates."
    labels = [f"Mean squared error of {symbol}" for symbol in _SYMBOLS.values()]
    labels += [f"Error of {symbol}: separate minus hierarchical" for symbol in _SYMBOLS.values()]
    figure, panels = canvas.panels("Errors of the estimates", note, labels, 2.3, 2, 0.55)
    for parameter, above, below in zip(_SYMBOLS, panels[:2], panels[2:], strict=True):
        cell = table[table["parameter"] == parameter]
        _lines(above, cell, cell[["mse", "lower", "upper"]], "events in each sequence")
        above.set_yscale("log")
        low, high = cell["mse"].min() / 1.6, cell["mse"].max() * 1.6
        above.set_ylim(low, high)
        above.yaxis.set_major_locator(LogLocator(subs=[1, 2, 5] if high < 1e3 * low else [1]))
        above.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        above.yaxis.set_minor_formatter(NullFormatter())
        cell = cell[cell["method"] == "separate"]
        _lines(below, cell, cell[["gain", "gain_lower", "gain_upper"]], "events in each sequence")
        below.axhline(0, color=GREY, lw=0.8, zorder=1)
    return _with_legend(figure, panels)


@canvas.drawing()
def estimate_figure(estimates: pd.DataFrame) -> Figure:
    """Draw the estimates against the truth, with a panel for each number of events."""
    cells = list(estimates.groupby("events"))
    note = "The first replicate, less each term's true mean."
    labels = [f"{events} events" for events, _ in cells]
    figure, panels = canvas.panels("Estimated against true β", note, labels, 2.3, 3, 0.55)
    centre = estimates.groupby("term")["truth"].transform("mean")
    values = estimates[["truth", "estimate"]].sub(centre, axis=0)
    for axes, (_, cell) in zip(panels, cells, strict=True):
        for method, mark in (("separate", "x"), ("hierarchical", ".")):
            x, y = values.loc[cell.index[cell["method"] == method]].to_numpy().T
            axes.plot(x, y, mark, color=LOOKS[method][0], ms=4.5, mew=0.7, label=method)
        axes.axline((0, 0), slope=1, color=GREY, lw=0.8)
        axes.set(xlim=canvas.limits(values["truth"]), ylim=canvas.limits(values["estimate"]))
        axes.set(xlabel="truth", ylabel="estimate")
    return _with_legend(figure, panels)


def _lines(axes: Axes, cell: pd.DataFrame, values: pd.DataFrame, label: str) -> None:
    """Draw a line for each method. The columns of `values` are the estimate, lower and upper."""
    events = np.unique(cell["events"])
    methods = [method for method in LOOKS if (cell["method"] == method).any()]
    for index, method in enumerate(methods):
        own = cell[cell["method"] == method].sort_values("events")
        x = np.searchsorted(events, own["events"]) + 0.05 * (index - (len(methods) - 1) / 2)
        (middle, lower, upper), (colour, style) = values.loc[own.index].to_numpy().T, LOOKS[method]
        axes.vlines(x, lower, upper, color=colour, lw=1, alpha=0.6)
        axes.plot(x, middle, style, color=colour, lw=1.3, ms=4, label=method)
    every = math.ceil(len(events) / 8)
    axes.set_xticks(range(0, len(events), every), [f"{n:,}" for n in events[::every]])
    axes.set(xlim=(-0.4, len(events) - 0.6), xlabel=label)
    axes.grid(axis="y", lw=0.6)


def _with_legend(figure: Figure, panels: list[Axes]) -> Figure:
    found = {line.get_label(): line for axes in panels for line in axes.lines}
    handles = [found[method] for method in LOOKS if method in found]
    corner = (0, 1 - 0.48 / figure.get_figheight())
    figure.legend(handles=handles, ncols=5, loc="upper left", bbox_to_anchor=corner, borderpad=0)
    return canvas.plain(figure)
