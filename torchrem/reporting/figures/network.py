"""Draw each pair's surprise, as a network."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torchrem.core.factor import Likelihood
from torchrem.data.events import EventData, EventSequence
from torchrem.errors import ModelError
from torchrem.fit import Fit, results_of
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import INK, TOP

MOST_ACTORS = 40
MOST_PAIRS = 150
SHADES = ListedColormap(colormaps["magma_r"](np.linspace(0.1, 0.9, 64)))


@canvas.drawing()
def surprise(
    fit: Fit,
    threshold: int | None = None,
    sequence: str | None = None,
    data: EventData | None = None,
) -> Figure:
    """Draw a sequence's pairs, wider for more events and darker for more `Fit.surprise`.

    It shows at most the 40 busiest actors, and the 150 busiest pairs among them.

    Args:
        threshold: by default a fifth of the number of candidates.
        sequence: its label. By default the sequence with the most events.

    Examples:
        >>> figure = plots.surprise(fit, threshold=20)
    """
    data, likelihood = results_of(fit).accept(data), results_of(fit).bound.likelihood
    if sequence is None:
        one = max(data, key=lambda s: len(data.scored(s)))
    else:
        one = data.select(str(sequence)).sequences[0]
    if threshold is None:
        threshold = max(1, round(count_candidates(one, data, likelihood) / 5))
    table = fit.surprise(threshold, data if data is fit.data else data.select(one.label))
    table = table[table["sequence"] == one.label]
    if not len(table):
        raise ModelError(f"Sequence {one.label!r} has no events to score.")
    ends = [table.groupby(role)["events"].sum() for role in ("sender", "receiver")]
    busiest = set(ends[0].add(ends[1], fill_value=0).nlargest(MOST_ACTORS).index)
    actors = [actor for actor in one.actors if actor in busiest]
    shown = table[table["sender"].isin(actors) & table["receiver"].isin(actors)]
    shown = shown.nlargest(MOST_PAIRS, "events").sort_values("surprise", kind="stable")

    title = "Surprise" + (f" in {canvas.short(one.label, 4)}" if len(data) > 1 else "")
    part = f"The {len(shown)} busiest of {len(table):,} pairs. " * (len(shown) < len(table))
    note = (
        f"{part}Wider lines have more events, up to {shown['events'].to_numpy().max(initial=0):,}."
    )
    figure = canvas.sheet(title, note, 7.4)
    axes = canvas.place(figure, 0.6, 1.7, TOP, 0.0)
    angle = np.pi / 2 - 2 * np.pi * np.arange(len(actors)) / len(actors)
    spot = pd.Series(np.exp(1j * angle), index=actors)
    _edges(axes, shown, spot, data.directed)
    axes.scatter(np.cos(angle), np.sin(angle), s=45, color="white", ec=INK, zorder=3)
    for actor, turn in zip(actors, angle, strict=True):
        left = np.cos(turn) < -1e-9
        axes.text(
            1.06 * np.cos(turn),
            1.06 * np.sin(turn),
            canvas.short(actor, 1.0),
            rotation=np.degrees(turn) + 180 * left,
            rotation_mode="anchor",
            ha="right" if left else "left",
            va="center",
        )
    axes.set(xlim=(-1.55, 1.55), ylim=(-1.55, 1.55), aspect="equal")
    axes.set_axis_off()
    bar = figure.colorbar(
        ScalarMappable(Normalize(0, 1), SHADES),
        canvas.place(figure, 7.9, 0.95, 2.2, 1.8),
        format=PercentFormatter(1),
    )
    bar.set_label(f"events outside the top {threshold} {likelihood.rivals.noun}")
    return canvas.plain(figure)


def _edges(axes: Axes, pairs: pd.DataFrame, spot: pd.Series, directed: bool) -> None:
    """Draw arcs that bend to one side, so that i→j and j→i stay apart. `spot` is complex."""
    if not len(pairs):
        return
    start, end = (spot[pairs[role]].to_numpy()[:, None] for role in ("sender", "receiver"))
    t = np.linspace(0, 1, 17)
    bend = 0.42 * (start + end) + 0.12j * (end - start) * directed
    path = (1 - t) ** 2 * start + 2 * t * (1 - t) * bend + t**2 * end
    path = np.where(start == end, start * (0.92 + 0.08 * np.exp(2j * np.pi * t)), path)
    colour = SHADES(pairs["surprise"].to_numpy(dtype=float))
    width = 0.5 + 4 * np.sqrt(pairs["events"] / max(4, pairs["events"].max())).to_numpy() ** 1.5
    axes.add_collection(LineCollection(list(_xy(path)), colors=colour, lw=width, alpha=0.85))
    if directed:
        along = path[:, 13] - path[:, 11]
        along = (along / abs(along) * (0.028 + 0.009 * width))[:, None]
        heads = path[:, 12, None] + along * np.array([0.6, -0.5 + 0.45j, -0.5 - 0.45j])
        axes.add_collection(PolyCollection(list(_xy(heads)), facecolors=colour, lw=0, zorder=2))


def _xy(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], -1)


def count_candidates(one: EventSequence, data: EventData, likelihood: Likelihood) -> float:
    """Return about how many candidates each event of the sequence is ranked among."""
    senders = max(1, int(one.sends.sum()))
    if "receiver" not in likelihood.rivals.roles:
        return senders
    pairs: float = senders * int(one.receives.sum())
    pairs -= (one.sends & one.receives).sum() * (not data.self_events)
    pairs = pairs / (1 if data.directed else 2) if one.pairs is None else len(one.pairs)
    return data.kinds * pairs / (senders if likelihood.rivals.given else 1)
