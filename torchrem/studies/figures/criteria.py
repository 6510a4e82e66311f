"""Draw the ranking of a grid's models."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import BLUE, TOP


@canvas.drawing()
def criteria_figure(table: pd.DataFrame, criterion: str) -> Figure:
    """Draw how far each distinct model's criterion is above the lowest."""
    groups = list(table.groupby(table["same_as"].fillna(table["model"]), sort=False))
    labels = [canvas.short(" = ".join(group["model"]), 4) for _, group in groups]
    gaps = np.array([group["difference"].iloc[0] for _, group in groups])
    name = criterion.upper()
    note = f"The lowest is {table[criterion].min():,.1f}."
    if lacking := int((table["left_out"] > 0).sum()):
        note += f" {lacking} of the {len(table)} models lack terms that these data cannot supply."
    figure = canvas.sheet(f"{name} of each model", note, TOP + 0.6 + 0.23 * len(groups))
    axes = canvas.place(figure, canvas.text_width(labels) + 0.3, 0.3, TOP, 0.55)
    bars = axes.barh(range(len(groups)), gaps, 0.65, color=BLUE)
    axes.bar_label(bars, [f"{gap:,.0f}" if gap >= 100 else f"{gap:.1f}" for gap in gaps], padding=3)
    axes.set_yticks(range(len(groups)), labels)
    axes.set(xlim=(0, 1.12 * max(1, gaps.max())), ylim=(len(groups) - 0.4, -0.6))
    axes.set_xlabel(f"{name} above the lowest")
    return canvas.plain(figure)
