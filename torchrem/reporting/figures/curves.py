"""Draw the curves of `smooth` and `varying` terms."""

from collections.abc import Iterable

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from torch import Tensor

from torchrem.data.cells.durations import MICROSECONDS, duration
from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.evaluation.posterior.joint import EffectDraws
from torchrem.fit import Fit, results_of
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import BLUE, GREY
from torchrem.reporting.population import curve_terms, pick_terms
from torchrem.statistics.fixed.curves import Curve, Smooth, Varying, is_baseline

MOST_PANELS, MOST_LINES = 12, 60


@canvas.drawing()
def curves(fit: Fit, terms: str | Iterable[str] | None = None) -> Figure:
    """Draw each `smooth` or `varying` term's curve with its 95% band, over the sequences' own.

    Args:
        terms: by default the first 12.

    Examples:
        >>> figure = plots.curves(Model("varying(sender(core), pieces=3)").fit(data, "map"))
    """
    results, known = results_of(fit), curve_terms(fit)
    if not known:
        raise ModelError("The model has no smooth() or varying() term.")
    shown = pick_terms(terms, list(known), MOST_PANELS, np.zeros(len(known)))
    layout, common = results.bound.layout, results.joint.common()
    note = "Estimates with 95% bands, on the scale of the log rate."
    if len(fit.data) > 1 and any(layout.of(known[label])[0] in layout.varying for label in shown):
        count = min(len(fit.data), MOST_LINES)
        note += f" Thin lines: {count} of the {len(fit.data)} sequences' own."
    figure, panels = canvas.panels("Curves", note, shown, 2.4, 2, 0.5)
    for label, axes in zip(shown, panels, strict=True):
        term = known[label]
        columns, (x, weights) = layout.of(term), _grid(axes, term, fit.data)
        first, drawn = layout.terms[columns[0]], []
        if len(fit.data) > 1 and columns[0] in layout.varying:
            for k in range(min(len(fit.data), MOST_LINES)):
                line, *band = _band(results.joint.of_sequence(k).take(columns), weights)
                axes.plot(x, line, color=GREY, lw=0.6, alpha=0.45)
                if first not in common.terms:
                    axes.fill_between(
                        x, band[0], band[1], color=GREY, alpha=0.4 / len(fit.data), lw=0
                    )
                drawn.append(line)
        if first in common.terms:
            start = common.terms.index(first)
            line, *band = _band(common.take(range(start, start + len(columns))), weights)
            axes.fill_between(x, band[0], band[1], color=BLUE, alpha=0.2, lw=0)
            axes.plot(x, line, color=BLUE, lw=2)
            drawn += band
        if not is_baseline(term):
            axes.axhline(0, color=GREY, lw=0.8)
            drawn.append(np.zeros(1))
        axes.set(xlim=(x[0], x[-1]), ylim=canvas.limits(*drawn))
    return canvas.plain(figure)


def _grid(axes: Axes, term: Curve, data: EventData) -> tuple[np.ndarray, Tensor]:
    """Label the x axis, and return points along it with their (points, columns) weights."""
    if isinstance(term, Smooth):
        knots = np.array(term.knots)
        x = np.interp(np.arange(8 * len(knots) - 7) / 8, np.arange(len(knots)), knots)
        uneven = np.ptp(knots) > 40 * (knots[1] - knots[0]) and knots[0] == 0
        if uneven:
            axes.set_xscale("asinh", linear_width=knots[1])
            axes.set_xticks(knots, [f"{float(f'{knot:.3g}'):g}" for knot in knots])
            axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xlabel(canvas.short(term.parts[0].label, 2.6) + " (log scale)" * int(uneven))
        return x, term.segments(torch.from_numpy(x)[:, None])
    assert isinstance(term, Varying)
    length, name = 1.0, "share of the window" if data.timed else "share of the events"
    if isinstance(term.period, str):
        whole = duration(term.period) or 0.0
        unit = next(
            (u for u in ("days", "hours", "minutes") if whole > 2 * MICROSECONDS[u]), "seconds"
        )
        length, name = whole / MICROSECONDS[unit], f"{unit} into the period"
        starts = {MICROSECONDS["days"]: "midnight", MICROSECONDS["weeks"]: "Monday began"}
        if term.dated and whole in starts:
            name = f"{unit} since {starts[whole]} (UTC for times with a zone)"
    elif term.period is not None:
        length, name = term.period, f"{data.time_unit or 'time'} into the period"
    axes.set_xlabel(canvas.short(name, 3.8))
    pieces = torch.eye(term.count, dtype=torch.float64, device="cpu").repeat_interleave(2, 0)
    return np.linspace(0, length, term.count + 1).repeat(2)[1:-1], pieces


def _band(effects: EffectDraws, weights: Tensor) -> list[np.ndarray]:
    """Return the estimate and its bounds at each point, NaN where an effect is not finite."""
    values = (effects.draws.flatten(0, 1) @ weights.T).numpy()
    if effects.errors is None:
        return [values.mean(0), *np.quantile(values, [0.025, 0.975], 0)]
    sd = (weights @ effects.errors.nan_to_num(0.0) * weights).sum(1).sqrt()
    sd[weights[:, effects.errors.diagonal().isnan()].any(1)] = torch.nan
    return [values[0] + score * sd.numpy() for score in (0, -1.96, 1.96)]
