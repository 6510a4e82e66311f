"""Draw the log rate that a `network` learned, against each of its inputs."""

import math
from collections.abc import Callable

import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchrem.fit import Fit, results_of
from torchrem.reporting.figures import canvas
from torchrem.statistics.base import read_features
from torchrem.statistics.fixed.circles import Circles
from torchrem.statistics.fixed.memory import UNIT, Fading, Partners, Since
from torchrem.statistics.fixed.neighbours import Neighbours
from torchrem.statistics.learned.predictor import Predictor

BINS = 12
COUNTS = Fading | Partners | Circles | Neighbours


def local_effects(
    function: Callable[[Tensor], Tensor], inputs: Tensor, column: int
) -> tuple[Tensor, Tensor]:
    """Return values of one input, and the function's rise up to each (Apley and Zhu 2020).

    Each row moves only across its own bin, so inputs that go together are not pulled apart.
    """
    values = inputs[:, column].contiguous()
    shares = torch.linspace(0, 1, BINS + 1, dtype=values.dtype)
    edges = values.unique().quantile(shares, interpolation="nearest").unique()
    if len(edges) == 1:
        return edges, torch.zeros_like(edges)
    own = (torch.searchsorted(edges, values) - 1).clamp(min=0)
    place = torch.tensor([column])
    low, high = (function(inputs.index_copy(1, place, edges[own + k, None])) for k in (0, 1))
    rise = torch.bincount(own, high - low) / torch.bincount(own)
    return edges, torch.cat([rise.new_zeros(1), rise.cumsum(0)])


def _sample(statistic: Predictor, fit: Fit, timed: bool) -> Tensor:
    """Return the inputs of some events, and of their senders with an earlier event's receiver."""
    history, step, sender, receiver = statistic.some_events(fit.data)
    history.timed, sequence = timed, history.steps.sequence[step]
    earlier = receiver[(torch.searchsorted(sequence, sequence) + torch.arange(len(step))) // 2]
    other = history.roster.possible(sender, earlier)
    rivals = step[other], sender[other], earlier[other]
    query = map(torch.cat, zip((step, sender, receiver), rivals, strict=True))
    return torch.cat(statistic.columns(read_features(statistic, history, *query)), 1)


def _logarithmic(axes: Axes, least: float, label: str) -> None:
    """Make the x axis logarithmic, apart from a linear stretch from 0 to about `least`."""
    first, last = math.ceil(math.log10(least)), math.log10(max(least, axes.get_xlim()[1]))
    axes.set_xscale("symlog", linthresh=10.0**first)
    ticks = [0, *(10.0**k for k in range(first, int(last) + 1, 1 + int(last - first) // 4))]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.set(xlabel=label, xlim=(-0.2 * 10.0**first, 1.5 * 10**last))


def inputs(title: str, statistic: Predictor, fit: Fit) -> Figure:
    """Draw a panel for each term that enters the network, with a line for each of its columns."""
    networks = results_of(fit).bound.networks
    source = [one for network in networks for one in network.source]
    within = next(n for n in networks if any(one is statistic for one in n.modules()))
    effect, quantity = 1.0, "the term"
    if statistic in source:
        effect = float(results_of(fit).effects(fit.data)[:, source.index(statistic)].mean())
        quantity = "the log rate"
    rows, data = _sample(statistic, fit, within.factor.timed), fit.data
    unit = (data.time_unit or "units of time") if data.timed else "events"
    note = f"How {quantity} moves with each input, the others as they are. Half-lives in {unit}."
    labels = [part.label for part in statistic.parts]
    figure, panels = canvas.panels(title, note, labels, 1.2, 3, below=0.5)
    first = 0
    for axes, part, names in zip(panels, statistic.parts, statistic.names, strict=True):
        for k, name in enumerate(names):
            x, y = local_effects(lambda at: effect * statistic.of_inputs(at)[:, 0], rows, first + k)
            x = part.unlogged(x) if isinstance(part, Since | COUNTS) else x
            colour = colormaps["viridis"](0.85 * k / max(1, len(names) - 1))
            label = canvas.short(name.removeprefix(part.label).strip("[]"), 0.8)
            axes.plot(x[x.isfinite()], y[x.isfinite()], ".-", color=colour, label=label)
        first += len(names)
        if isinstance(part, Since):
            _logarithmic(axes, part.time_scales[0], f"{unit} ago")
        elif isinstance(part, COUNTS):
            _logarithmic(axes, 10 * UNIT if isinstance(part, Fading) else 1, "count")
        if 1 < len(names) <= 8 and (part is statistic.parts[0] or not isinstance(part, Fading)):
            axes.legend(fontsize=6, ncols=2, handlelength=1, columnspacing=0.6)
        axes.axhline(0, color=canvas.PALE, zorder=0)
    limits = [axes.get_ylim() for axes in panels]
    for axes in panels:
        axes.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
    return figure
