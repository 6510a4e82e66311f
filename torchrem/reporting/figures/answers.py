"""Draw the answers. Each function takes a fit with its method's arguments, or the table."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torchrem.errors import ModelError
from torchrem.fit import Fit
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import BLUE, GREY, ORANGE, PALE, TOP, WIDTH

MOST_ROWS, MOST_NAMED, MOST_PANELS = 60, 60, 16
REACH = 3  # Bayes factors are drawn from 10^-3 to 10^3.
# Each answer's table is known by a column that no other has.
OWN_COLUMNS = {
    "marginal_effects": "with_effect",
    "evidence": "bf_zero",
    "membership": "kind",
    "what_if": "as_fitted",
    "power": "power",
    "outcome": "estimate",
}


def _table(
    name: str, source: object, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> pd.DataFrame:
    if isinstance(source, Fit) and name != "power":
        return getattr(source, name)(*args, **kwargs)
    if not isinstance(source, pd.DataFrame) or OWN_COLUMNS[name] not in source or args or kwargs:
        other = f"a fit, with the arguments of fit.{name}, or " * (name != "power")
        raise ModelError(f"plots.{name} takes {other}just the table that {name} has returned.")
    if source.empty:
        raise ModelError("The table has no rows to draw.")
    return source


def figure_of(table: pd.DataFrame) -> Figure:
    """Draw whichever answer the table holds."""
    figures: list[Callable[[pd.DataFrame], Figure]]
    figures = [marginal_effects, evidence, membership, what_if, power, outcome]
    for draw, column in zip(figures, OWN_COLUMNS.values(), strict=True):
        # A summary or a contrast has estimates too, but of a `parameter`.
        if isinstance(table, pd.DataFrame) and column in table and "parameter" not in table:
            return draw(table)
    raise ModelError("answers= takes a list of tables, such as fit.outcome and fit.what_if return.")


def _rows(
    title: str, note: str, labels: Iterable[object], panels: int = 1
) -> tuple[Figure, list[Axes]]:
    """Return a figure with panels side by side, each with a row for each label."""
    names = [canvas.short(str(label), 3.2) for label in labels]
    left, figure = (
        canvas.text_width(names) + 0.25,
        canvas.sheet(title, note, TOP + 0.85 + 0.24 * len(names)),
    )
    cell = (WIDTH - left) / panels
    axes = [
        canvas.place(figure, left + k * cell, (panels - 1 - k) * cell + 0.35, TOP, 0.55)
        for k in range(panels)
    ]
    for k, panel in enumerate(axes):
        canvas.label_rows(panel, [""] * len(names) if k else names, 0.7)
    return figure, axes


def _intervals(axes: Axes, estimate: Any, lower: Any, upper: Any, zero: float = 0.0) -> None:
    axes.hlines(np.arange(len(estimate)), lower, upper, color=BLUE, lw=1.8)
    axes.plot(estimate, np.arange(len(estimate)), "o", color=BLUE, ms=4.5)
    axes.axvline(zero, color=GREY, lw=0.8)


def _first(table: pd.DataFrame, most: int = MOST_ROWS) -> tuple[pd.DataFrame, str]:
    return table.head(most), f" The first {most} of {len(table)} are shown." * (len(table) > most)


@canvas.drawing()
def marginal_effects(fit: Fit | pd.DataFrame, *args: Any, **kwargs: Any) -> Figure:
    """Draw the probabilities with and without each effect, and their difference.

    Args:
        fit: followed by the arguments of `Fit.marginal_effects`; or the table that it returned.

    Examples:
        >>> figure = plots.marginal_effects(fit)
    """
    table, more = _first(_table("marginal_effects", fit, args, kwargs))
    labels, by = table["term"], table.columns[1]
    if by != "with_effect":
        values = table[by].map(lambda x: f"{x:g}" if isinstance(x, float) else str(x))
        labels = labels + f", {by} " + values
    note = f"Blue: as fitted. Grey: without an indicator's effect, or else one sd lower.{more}"
    figure, (left, right) = _rows("Effects as probabilities", note, labels, 2)
    row = np.arange(len(table))
    left.hlines(row, table["without"], table["with_effect"], color=PALE, lw=2.5)
    left.plot(table["without"], row, "o", color=GREY, ms=4.5)
    left.plot(table["with_effect"], row, "o", color=BLUE, ms=4.5)
    left.xaxis.set_major_formatter(PercentFormatter(1))
    left.set_xlim(left=0)
    left.set_xlabel("probability")
    _intervals(right, *(100 * table[name] for name in ("difference", "lower", "upper")))
    right.set_xlabel("difference in points, with its 95% interval")
    return canvas.plain(figure)


@canvas.drawing()
def evidence(fit: Fit | pd.DataFrame, *args: Any, **kwargs: Any) -> Figure:
    """Draw the Bayes factors, each with its range over a narrower and a wider prior.

    Args:
        fit: followed by the arguments of `Fit.evidence`; or the table that it returned.

    Examples:
        >>> figure = plots.evidence(fit, {"pshift(AB-BA)": 1, "sender(core)": -1})
    """
    table, more = _first(_table("evidence", fit, args, kwargs))
    claims = {"bf_zero": "← an effect | none →", "bf_alike": "← sequences differ | are alike →"}
    claims = {column: words for column, words in claims.items() if table[column].notna().any()}
    note = f"Bars: half to twice the prior's scale. In the grey band the data cannot tell.{more}"
    figure, panels = _rows("Bayes factors", note, table["term"], len(claims))
    for axes, (column, words) in zip(panels, claims.items(), strict=True):
        own = np.log10(table.filter(like=column).clip(10.0**-REACH, 10.0**REACH))
        axes.axvspan(-np.log10(3), np.log10(3), color=PALE, alpha=0.6, lw=0)
        _intervals(axes, own[column], own.min(axis=1), own.max(axis=1))
        axes.set_xticks(range(-REACH, REACH + 1), ["≤.001", ".01", ".1", "1", "10", "100", "≥1000"])
        axes.set(xlim=(-REACH - 0.2, REACH + 0.2), xlabel=words)
    return canvas.plain(figure)


@canvas.drawing()
def outcome(fit: Fit | pd.DataFrame, *args: Any, **kwargs: Any) -> Figure:
    """Draw an outcome's slopes, each for one sd of its effect or covariate between the sequences.

    Args:
        fit: followed by the arguments of `Fit.outcome`; or the table that it returned.

    Examples:
        >>> many = Model("pshift(AB-BA)").fit(scenarios.core_periphery(8, 50).data, draws=100)
        >>> figure = plots.outcome(many, dict(zip(many.data.labels, range(8))))
    """
    whole = _table("outcome", fit, args, kwargs)
    table, more = _first(whole[~whole["term"].isin(["constant", "residual sd"])])
    # A table that was read from a file has lost these details, and is drawn for one unit of each.
    spreads, name = whole.attrs.get("spread", {}), whole.attrs.get("subject", "the outcome")
    unit = table["term"].map(lambda term: spreads.get(term, 1.0))
    title = f"What goes with {canvas.short(name, 5)}"
    note = f"Slopes with 95% intervals, which allow for the noise in each sequence's effects.{more}"
    figure, (axes,) = _rows(title, note, table["term"])
    _intervals(axes, *(unit * table[column] for column in ("estimate", "lower", "upper")))
    scales = {"poisson": "the log of its mean", "bernoulli": "its log odds"}
    scale = scales.get(whole.attrs.get("family", ""), "the outcome")
    axes.set_xlabel(f"change in {scale}, for one {'sd between sequences' if spreads else 'unit'}")
    return canvas.plain(figure)


@canvas.drawing()
def membership(fit: Fit | pd.DataFrame) -> Figure:
    """Draw each sequence's probability of being of each kind.

    Args:
        fit: one with kinds, or the table of `Fit.membership`.

    Examples:
        >>> two = Model("pshift(AB-BA)", prior=Prior(kinds=2)).fit(data, draws=100)
        >>> figure = plots.membership(two)
    """
    table = _table("membership", fit, (), {})
    wide = table.pivot(index="sequence", columns="kind", values="probability")
    wide = wide.iloc[np.lexsort((-wide.max(axis=1), wide.idxmax(axis=1)))]
    named, note = (
        len(wide) <= MOST_NAMED,
        "Each bar is a sequence. A clear one has a single colour.",
    )
    figure = canvas.sheet("Kinds of sequence", note, 3.0 + 1.0 * named)
    axes = canvas.place(figure, 0.8, 1.0, TOP, 0.3 + 1.0 * named)
    below, edges = wide.cumsum(axis=1) - wide, np.arange(len(wide) + 1) - 0.5
    colours = [BLUE, ORANGE, *colormaps["Dark2"](np.arange(wide.shape[1]) * 2 % 7)]
    for kind, colour in zip(wide, colours, strict=False):
        top = below[kind] + wide[kind]
        axes.stairs(top, edges, baseline=below[kind], fill=True, color=colour, label=f"kind {kind}")
    names = [canvas.short(str(label), 1.1) for label in wide.index] if named else []
    axes.vlines(edges[: len(names)], 0, 1, color="white", lw=1)
    axes.set_xticks(range(len(names)), names, rotation=90, size=7)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1), ylabel="probability")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return canvas.plain(figure)


@canvas.drawing()
def what_if(fit: Fit | pd.DataFrame, *args: Any, **kwargs: Any) -> Figure:
    """Draw by how much a change moves each statistic, each in a panel with its own scale.

    Args:
        fit: followed by the arguments of `Fit.what_if`; or the table that it returned.

    Examples:
        >>> figure = plots.what_if(fit, remove="c1", replicates=2)
    """
    whole = _table("what_if", fit, args, kwargs)
    (table, more), subject = _first(whole, 2 * MOST_PANELS), whole.attrs.get("subject")
    title = "What if" + (f": {canvas.short(subject, 6)}" if subject else "")
    note = f"The change in each statistic, with the range of 95% of the paired simulations.{more}"
    figure, panels = canvas.panels(title, note, list(map(str, table["statistic"])), 0.35, 4, 0.5)
    for axes, row in zip(panels, table.itertuples(), strict=True):
        _intervals(axes, [row.difference], [row.lower], [row.upper])
        axes.set(yticks=[], xlabel=f"from {row.as_fitted:,.4g} to {row.changed:,.4g}")
        axes.set_xlim(canvas.limits(np.array([0, row.lower, row.difference, row.upper])))
        axes.locator_params("x", nbins=4)
        axes.spines["left"].set_visible(False)
    return canvas.plain(figure)


@canvas.drawing()
def power(table: pd.DataFrame) -> Figure:
    """Draw the power against the number of sequences, with a line for each number of events.

    Args:
        table: as `torchrem.power` returns it.

    Examples:
        >>> effect = {"pshift(AB-BA)": 1.0}
        >>> sizes = dict(sequences=[4, 8], actors=4, events=20, replicates=2)
        >>> figure = plots.power(power(Model("pshift(AB-BA)"), effect, 0.2, **sizes))
    """
    terms = list(_table("power", table, (), {}).groupby("term", sort=False))[:MOST_PANELS]
    note = "Bars: twice the Monte Carlo error. Dotted: 80%."
    height = 2.4 if len(terms) < 3 else 1.4
    figure, panels = canvas.panels("Power", note, [str(x) for x, _ in terms], height, 3, 0.55)
    for axes, (_, rows) in zip(panels, terms, strict=True):
        # With `like`, the sizes differ a little in their mean number of events, but share a line.
        alike = rows["sequences"].is_unique
        for _, own in rows.sort_values("sequences").groupby(rows["events"] * (not alike)):
            label = f"{own['events'].mean():,.0f} events"
            axes.errorbar(
                own["sequences"], own["power"], 2 * own["se"], fmt="o-", ms=4, label=label
            )
        axes.axhline(0.8, color=GREY, lw=0.8, ls=":")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(ylim=(0, 1.03), xticks=rows["sequences"].unique(), xlabel="sequences")
    panels[0].legend(loc="lower right")
    return canvas.plain(figure)
