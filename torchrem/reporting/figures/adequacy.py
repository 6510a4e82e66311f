"""Draw how well a model accounts for the events: recall, residuals and simulated checks."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.evaluation.posterior.matching import fitted_events
from torchrem.evaluation.prediction.residuals import shift_names
from torchrem.evaluation.prediction.summaries import OwnStatistics
from torchrem.fit import Fit, results_of
from torchrem.fitting.results import After
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import BLUE, GREY, ORANGE, TOP, WIDTH

RANKINGS = {
    "partial": ("this fit", BLUE, "-"),
    "population": ("the population's effects", ORANGE, "--"),
    "frequency": ("counts so far", GREY, ":"),
}
CHECKS = {
    "shift": "Events by participation shift",
    "degree": "Degrees, averaged over sequences",
    "turns": "Turn-taking, averaged over sequences",
    "own": "Your own statistics, averaged over sequences",
    "wait": "Waits between events",
    "duration": "Durations of events",
}
QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
QUANTILES_NOTE = "Lower is better. Medians, with the middle 50% and 90% of the events."


@canvas.drawing()
def recall(fit: Fit, data: EventData | None = None, after: After = 0) -> Figure:
    """Draw recall at every cutoff, beside the population's effects and the frequency baseline.

    The title says whether the events were held out. Arguments as in `Fit.recall`.

    Examples:
        >>> figure = plots.recall(model.fit(data.head(50), "map"), data, after=50)
    """
    results = results_of(fit)
    data = results.accept(data)
    rankings = results.rankings(data, after)
    skipped = data.per_sequence(after, "after")
    scored = [data.scored(s) >= skipped.get(s.label, 0) for s in data]
    seen = fitted_events(fit.data, data)[np.concatenate(scored)]
    if seen.all():
        kind, note = "in sample", "They were all fitted, so expect less on new events."
    elif seen.any():
        kind, note = "partly in sample", f"{seen.sum():,} of them were fitted."
    else:
        kind, note = "held out", "None of them was fitted."
    figure, axes = canvas.single(f"Recall, {kind}", f"{len(seen):,} events. {note}", 4.0, 0.8, 0.3)
    worst = max(2, *(int((s.higher + s.tied).max()) for s in rankings.values()))
    steps = [1, 2, 5] if worst < 10**4 else [1]
    ticks = [s * 10**p for p in range(len(str(worst))) for s in steps if s * 10**p <= worst]
    cutoffs = np.union1d(np.geomspace(1, worst, 60).round(), ticks).astype(int)
    for using, scores in rankings.items():
        label, colour, dashes = RANKINGS[using]
        if using == "population" and fit.pooling == "none":
            label = "the mean of the separate fits"
        shares = [float(scores.hits(z).mean()) for z in cutoffs.tolist()]
        axes.plot(cutoffs, shares, dashes, color=colour, label=label, lw=1.8)
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlim=(1, worst), ylim=(0, 1.02), ylabel="events among them")
    axes.set_xlabel(f"number of {results.bound.likelihood.rivals.noun} with the highest rates")
    axes.grid(lw=0.6)
    axes.legend(title="ranked by", loc="lower right", alignment="left")
    return canvas.plain(figure)


@canvas.drawing()
def residuals(fit: Fit, data: EventData | None = None) -> Figure:
    """Draw the deviance residuals by participation shift, and along the sequences.

    Examples:
        >>> figure = plots.residuals(fit)
    """
    results_of(fit)
    table = fit.residuals(data)
    if not len(table):
        raise ModelError("There are no events to score.")
    figure, left = canvas.single("Deviance residuals", QUANTILES_NOTE, 4.0, 1.35, WIDTH / 2 + 0.15)
    right = canvas.place(figure, WIDTH / 2 + 0.6, 0.2, TOP, 0.55)

    shifts = [name for name in shift_names(fit.data) if (table["shift"] == name).any()]
    draw_shifts(left, table, shifts, np.arange(len(shifts)), BLUE, thick=True)
    label_shifts(left, table, shifts, 0.6)

    order = table["event"].rank(method="min") - 1
    bins = order * int(np.clip(len(table) // 20, 1, 25)) // len(table)
    quantiles, x = _quantiles(table, bins).to_numpy().T, table["event"].groupby(bins).median()
    if len(x) == 1:
        quantiles, x = quantiles.repeat(2, 1), table["event"].agg(["min", "max"])
    right.fill_between(x, quantiles[0], quantiles[4], color=BLUE, alpha=0.12, lw=0)
    right.fill_between(x, quantiles[1], quantiles[3], color=BLUE, alpha=0.25, lw=0)
    right.plot(x, quantiles[2], ".-", color=BLUE)
    right.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    right.set(xlabel="the event's number in its sequence", ylabel="deviance")
    right.grid(axis="y", lw=0.6)
    return canvas.plain(figure)


def draw_shifts(
    axes: Axes, table: pd.DataFrame, shifts: list[str], row: np.ndarray, colour: str, thick: bool
) -> Line2D:
    """Draw the quantiles of each shift's deviance at its height in `row`, and return the dots."""
    quantiles = _quantiles(table, table["shift"]).loc[shifts].to_numpy().T
    axes.hlines(row, quantiles[0], quantiles[4], color=colour, lw=1)
    axes.hlines(row, quantiles[1], quantiles[3], color=colour, lw=9 if thick else 6, alpha=0.35)
    return axes.plot(quantiles[2], row, "o", color=colour, ms=5 if thick else 4)[0]


def label_shifts(axes: Axes, table: pd.DataFrame, shifts: list[str], room: float) -> None:
    """Label each row with its shift and the number of such events."""
    counts = table["shift"].value_counts()
    canvas.label_rows(axes, [f"{name} ({counts[name]:,})" for name in shifts], room)
    axes.set_xlabel("deviance, by shift (number of events)")


def _quantiles(table: pd.DataFrame, by: pd.Series) -> pd.DataFrame:
    return table["deviance"].groupby(by).quantile(np.array(QUANTILES)).unstack()


@canvas.drawing()
def predictive_checks(
    fit: Fit, replicates: int = 100, seed: int = 0, statistics: OwnStatistics | None = None
) -> Figure:
    """Draw observed shift counts, degrees and waits against those of `Fit.predictive_checks`.

    Args:
        replicates: how many data sets to simulate.
        seed: of their events.
        statistics: your own, as in `Fit.what_if`.

    Examples:
        >>> figure = plots.predictive_checks(fit, replicates=5)
    """
    results_of(fit)
    table = fit.predictive_checks(replicates, seed, statistics)
    checks = list(table.groupby("check", sort=False))
    note = f"Orange: observed. Blue: the mean and 95% range of {replicates} simulated replicates."
    height = TOP + 0.24 * len(table) + 0.7 * len(checks)
    figure, top = canvas.sheet("Posterior predictive checks", note, height), TOP
    for check, rows in checks:
        top, tall = top + 0.3, 0.24 * len(rows)
        axes = canvas.place(figure, 1.5, 0.3, top, height - top - tall)
        top += tall + 0.4
        timed = check in ("wait", "duration")
        unit = f", in {fit.data.time_unit}" if timed and fit.data.time_unit else ""
        axes.set_title(CHECKS[str(check)] + canvas.short(unit, 3))
        _check(axes, rows, logarithmic=timed)
    return canvas.plain(figure)


def _check(axes: Axes, rows: pd.DataFrame, logarithmic: bool) -> None:
    values = rows[["observed", "simulated", "lower", "upper"]].to_numpy()
    if logarithmic and (values > 0).all():
        values = np.log10(values)
        low, high = canvas.limits(values)
        powers = range(math.floor(low), math.ceil(high) + 1)
        ticks = [s * 10.0**p for p in powers for s in ([1, 2, 5] if high - low < 4 else [1])]
        axes.set_xticks(np.log10(ticks), [f"{tick:g}" for tick in ticks])
        axes.set_xlim(low, high)
    row = np.arange(len(rows))
    axes.hlines(row, values[:, 2], values[:, 3], color=BLUE, lw=7, alpha=0.3)
    axes.plot(values[:, 1], row, "|", color=BLUE, ms=9, mew=1.8)
    axes.plot(values[:, 0], row, "o", color=ORANGE, ms=4.5)
    canvas.label_rows(axes, [canvas.short(x, 1.35) for x in rows["statistic"]], 0.6)
