"""Draw what the learned statistics learned: rank curves, decays, embeddings and more."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import ModelError, listing, suggest
from torchrem.fit import Fit, results_of
from torchrem.history.history import History
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.inputs import inputs
from torchrem.statistics.learned.decay import Decay
from torchrem.statistics.learned.embedding import Embedding
from torchrem.statistics.learned.latent import Latent
from torchrem.statistics.learned.predictor import Predictor
from torchrem.statistics.learned.rank_curve import RankCurve
from torchrem.tensors import on_host

Drawable = RankCurve | Decay | Embedding | Latent | Predictor
MOST_LABELS = 40


def learned(fit: Fit, term: str | None = None) -> Figure:
    """Draw what a `rank_curve`, `decay`, `embedding`, `latent` or `network` term learned.

    It draws a `sender_network` or a `receiver_network` as it does a `network`.

    Args:
        term: its label. By default the first such term.

    Examples:
        >>> figure = plots.learned(Model("rank_curve(send)").fit(data, "map", epochs=2))
    """
    found = dict(_drawable(fit))
    if not found:
        raise ModelError(
            "The model has no rank_curve, decay, embedding, latent or network to draw."
        )
    label = next(iter(found)) if term is None else "".join(str(term).split())
    if label not in found:
        raise ModelError(f"There is no figure of {listing([term])}. {suggest(term, found)}")
    return _draw(label, found[label], fit)


def learned_figures(fit: Fit) -> dict[str, Figure]:
    """Return a figure for each learned statistic that has one, by its label."""
    return {label: _draw(label, statistic, fit) for label, statistic in _drawable(fit)}


def _drawable(fit: Fit) -> Iterator[tuple[str, Drawable]]:
    """Yield each statistic that has a figure, with its label, even from within other terms.

    Each has weights of its own, so equal labels get a number.
    """
    labels: list[str] = []
    for network in results_of(fit).bound.networks:
        for module in network.modules():
            if isinstance(module, Drawable):
                before = labels.count(module.label)
                labels.append(module.label)
                yield f"{module.label}#{before + 1}" if before else module.label, module


def _draw(label: str, statistic: Drawable, fit: Fit) -> Figure:
    with canvas.drawing(), on_host(), torch.no_grad():
        title, data = canvas.short(label, 7.0), fit.data
        if isinstance(statistic, RankCurve):
            figure = _rank_curve(title, statistic)
        elif isinstance(statistic, Decay):
            figure = _decay(title, statistic, data)
        elif isinstance(statistic, Predictor):
            figure = inputs(title, statistic, fit)
        elif isinstance(statistic, Latent):
            figure = _vectors(title, *_latent(statistic))
        else:
            figure = _vectors(title, *_embedded(statistic, data))
        return canvas.plain(figure)


def _rank_curve(title: str, statistic: RankCurve) -> Figure:
    note = "The weight of each rank, against 0 for a partner never met."
    figure, axes = canvas.single(title, note, 3.6, 0.75, 0.2)
    ranks, curve = np.arange(1, statistic.ranks + 1), statistic.layers["curve"]().detach().numpy()
    axes.plot(ranks, curve, "o-", color=canvas.BLUE, label="learned")
    axes.plot(ranks, curve[0] / ranks, "--", color=canvas.GREY, label="1 / rank, as in recency")
    axes.axhline(0, color=canvas.PALE, zorder=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=f"rank, latest first ({statistic.ranks} stands for all later)", ylabel="weight")
    axes.legend()
    return figure


def _decay(title: str, statistic: Decay, data: EventData) -> Figure:
    half_life, (low, high) = statistic.half_life, statistic.vocabulary["units"]
    unit = (data.time_unit or "units of time") if data.timed else "events"
    note = f"The half-life is {half_life:.3g} {unit}. It was sought from {low:.3g} to {high:.3g}."
    figure, axes = canvas.single(title, note, 3.6, 0.75, 0.2)
    age = np.linspace(0, 6 * half_life, 121)
    axes.plot(age, 0.5 ** (age / half_life), color=canvas.BLUE)
    axes.plot([0, half_life, half_life], [0.5, 0.5, 0], "--", color=canvas.GREY)
    axes.set(xlabel=f"an event's age, in {unit}", ylabel="its weight", xlim=0, ylim=(0, 1.02))
    return figure


def _latent(statistic: Latent) -> tuple[list[str], Tensor, Tensor]:
    names = [": ".join(key) for key in statistic.number]
    known = torch.arange(1, len(names) + 1)
    return names, statistic.layers["sender"](known), statistic.layers["receiver"](known)


def _embedded(statistic: Embedding, data: EventData) -> tuple[list[str], Tensor, Tensor]:
    """Return names, and sender and receiver vectors, for the actors' sets of attributes.

    There is a row for each distinct set that an actor has at the end of a sequence.
    """
    history = History.of(data)
    last = torch.searchsorted(history.steps.sequence, history.roster.sequence, right=True) - 1
    described = statistic.describe(history, last, torch.arange(len(last))).unique(dim=0)

    def word(name: str, levels: list[str] | None, value: float) -> str:
        return f"{name} {value:g}" if levels is None else ["other", *levels][int(value)]

    levels = statistic.vocabulary["levels"][0]
    names = [
        "broadcast" if row[-1] else ", ".join(map(word, statistic.attributes, levels, row))
        for row in described.tolist()
    ]
    return names, *statistic.vectors(described)


def _vectors(title: str, names: list[str], senders: Tensor, receivers: Tensor) -> Figure:
    """Draw the vectors on the two leading axes of their products, which no rotation changes."""
    left, right = torch.linalg.qr(senders), torch.linalg.qr(receivers)
    u, size, vh = torch.linalg.svd(left.R @ right.R.T)
    note = "A pair's term is about the product of the sender's point with the receiver's."
    figure, panels = canvas.panels(title, note, ["As senders", "As receivers"], 3.8, below=0.3)
    for axes, basis in zip(panels, (left.Q @ u, right.Q @ vh.T), strict=True):
        points = torch.nn.functional.pad(basis * size.sqrt(), (0, 1))[:, :2].numpy()
        axes.axhline(0, color=canvas.PALE, zorder=0)
        axes.axvline(0, color=canvas.PALE, zorder=0)
        axes.scatter(points[:, 0], points[:, 1], s=18, color=canvas.BLUE)
        axes.margins(0.15)
        for index in np.argsort(-np.hypot(*points.T))[:MOST_LABELS]:
            name = canvas.short(names[index], 1.5)
            place = {"xytext": (0, 4), "textcoords": "offset points", "ha": "center", "size": 7}
            axes.annotate(name, points[index], **place)  # type: ignore[arg-type]
    return figure
