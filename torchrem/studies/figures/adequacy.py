"""Draw several models' residuals and probabilities side by side."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.adequacy import QUANTILES_NOTE, draw_shifts, label_shifts
from torchrem.reporting.figures.canvas import BLUE, GREY, ORANGE, TOP

MOST_POINTS = 4000
_RIVALS = (GREY, ORANGE, "#2a9d78", "#8e5aa8", "#b3a01e", "#b0354b")


@canvas.drawing()
def residual_figure(residuals: pd.DataFrame, shifts: list[str]) -> Figure:
    """Draw each model's deviance residuals by shift. The last model is the one under study."""
    models = list(residuals.groupby("model", sort=False))
    height = max(2.0, 0.13 * (len(models) + 1) * len(shifts))
    figure = canvas.sheet("Deviance residuals by shift", QUANTILES_NOTE, TOP + height + 0.55)
    labels = [canvas.short(name, 2.6) for name, _ in models]
    axes = canvas.place(figure, 1.35, canvas.text_width(labels) + 0.7, TOP, 0.55)
    dots = []
    for index, (_, table) in enumerate(models):
        colour = BLUE if index == len(models) - 1 else _RIVALS[index % len(_RIVALS)]
        row = np.arange(len(shifts)) + (index - (len(models) - 1) / 2) / (len(models) + 1)
        dots.append(draw_shifts(axes, table, shifts, row, colour, thick=False))
    label_shifts(axes, models[0][1], shifts, 0.5)
    legend = axes.legend(dots, ["-"] * len(dots), loc="upper left", bbox_to_anchor=(1, 1))
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)  # a legend drops labels that start with an underscore
    return canvas.plain(figure)


@canvas.drawing()
def probability_figure(residuals: pd.DataFrame, shifts: list[str], main: str) -> Figure:
    """Draw each event's probability under the model `main` against that under each other."""
    alternatives = dict(list(residuals.groupby("model", sort=False)))
    own = alternatives.pop(main)
    # The same events for every model, in an order that puts no shift on top of the others.
    random = np.random.default_rng(0)
    shown = random.permutation(len(own))[:MOST_POINTS]
    note = "Above the line, the full model gave the event more probability. Points are jittered."
    note += f" {len(shown):,} of {len(own):,} events, at random." * (len(shown) < len(own))
    labels = [f"Up: {main}. Across: {name}" for name in alternatives]
    figure, panels = canvas.panels("Event probabilities", note, labels, 3.2, 2, 0.55)
    palette = {name: colormaps["tab10"](index) for index, name in enumerate(shifts)}
    colours = [palette[name] for name in own["shift"].iloc[shown]]

    def logarithm(table: pd.DataFrame) -> np.ndarray:
        return np.log10(table["probability"].to_numpy()[shown].clip(1e-30))

    bounds = canvas.limits(*map(logarithm, [own, *alternatives.values()]))
    # Indicators give few distinct probabilities. Along the diagonal, no point changes sides.
    jitter = 0.02 * (bounds[1] - bounds[0]) * random.uniform(-1, 1, len(shown))
    for axes, table in zip(panels, alternatives.values(), strict=True):
        axes.scatter(
            logarithm(table) + jitter, logarithm(own) + jitter, 7, colours, alpha=0.6, lw=0
        )
        axes.axline((0, 0), slope=1, color=GREY, lw=0.8)
        axes.set(xlim=bounds, ylim=bounds, xlabel="log₁₀ probability under the rival")
    keys = [panels[0].plot([], [], "o", color=palette[name], label=name)[0] for name in shifts]
    corner = (0, 1 - 0.48 / figure.get_figheight())
    figure.legend(handles=keys, ncols=8, loc="upper left", bbox_to_anchor=corner, borderpad=0)
    return canvas.plain(figure)
