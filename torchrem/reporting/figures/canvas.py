"""Provide what figures share: colours, a grid measured in inches, and labels that stay text.

Margins are set from the labels' widths, because matplotlib's layout engines draw a figure twice.
"""

import io
import math
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

BLUE, ORANGE, GREY, PALE, INK = "#1f62a8", "#d0600f", "#6b7280", "#d9dde3", "#1c2430"
WIDTH = 9.0
FONT = 9.0
TOP = 0.7  # inches for the title and the line below it

_STYLE = {
    "font.size": FONT,
    "axes.titlesize": FONT,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": PALE,
    "legend.frameon": False,
    "text.color": INK,
    "text.parse_math": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
}


@contextmanager
def drawing() -> Iterator[None]:
    """Use our style in place of the user's, whose font sizes would not fit our margins."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class _Sheet(Figure):
    """Show the figure in a notebook, which a plain `Figure` does only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def sheet(title: str, note: str, height: float) -> Figure:
    """Return a figure that pyplot does not manage, with a title and a line of explanation."""
    figure = _Sheet(figsize=(WIDTH, height))
    figure.suptitle(title, x=0.01, y=1 - 0.08 / height, ha="left", size=11, weight="bold")
    figure.text(0.01, 1 - 0.33 / height, note, va="top", color=GREY)
    return figure


def place(figure: Figure, left: float, right: float, top: float, bottom: float) -> Axes:
    """Add axes to the figure with these margins, in inches."""
    width, height = figure.get_size_inches()
    size = (width - left - right) / width, (height - top - bottom) / height
    return figure.add_axes((left / width, bottom / height, *size))


def single(title: str, note: str, height: float, left: float, right: float) -> tuple[Figure, Axes]:
    """Return a figure with one pair of axes, between these side margins in inches."""
    figure = sheet(title, note, height)
    return figure, place(figure, left, right, TOP, 0.55)


def panels(
    title: str, note: str, labels: list[str], height: float, most: int = 4, below: float = 0.15
) -> tuple[Figure, list[Axes]]:
    """Return a figure with a titled panel for each label, in rows of at most `most`."""
    count = len(labels)
    rows = math.ceil(count / most)
    columns = math.ceil(count / rows)
    cell, pitch = WIDTH / columns, height + 0.3 + below
    figure = sheet(title, note, TOP + rows * pitch)
    axes = [
        place(
            figure,
            column * cell + 0.55,
            (columns - 1 - column) * cell + 0.12,
            TOP + row * pitch + 0.3,
            (rows - 1 - row) * pitch + below,
        )
        for row, column in (divmod(index, columns) for index in range(count))
    ]
    for panel, label in zip(axes, labels, strict=True):
        _heading(panel, label, cell - 0.2)
    return figure, axes


def _heading(axes: Axes, label: str, inches: float) -> None:
    """Set a panel's title, which starts above its tick labels and is cut to `inches`."""
    size = FONT if text_width([label]) <= inches else FONT - 1.5
    axes.set_title(short(label, inches * FONT / size), x=-0.42 / (inches - 0.47), size=size)


def label_rows(axes: Axes, labels: list[str], room: float) -> None:
    """Label rows 0, 1, ... from the top down, leave `room` beyond the ends, and add a grid."""
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(max(1, len(labels)) - 1 + room, -room)
    axes.grid(axis="x", lw=0.6)


def text_width(labels: Iterable[str]) -> float:
    """Return the widest label's width in inches."""
    font = FontProperties(size=FONT)
    measure = text_to_path.get_text_width_height_descent
    return max((measure(label, font, False)[0] / 72 for label in labels), default=0.0)


def short(label: str, inches: float) -> str:
    """Return the label on one line, with its middle cut out if it is wider than `inches`."""
    label = "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Cn") else c for c in label)
    shown, keep = label, len(label)
    while keep > 3 and (width := text_width([shown[:300]])) > inches:
        keep = max(3, min(keep - 1, int(min(keep, 300) * inches / width)))
        shown = f"{label[: keep - keep // 2]}…{label[-(keep // 2) :]}"
    return shown


def limits(*values: np.ndarray, pad: float = 0.06) -> tuple[float, float]:
    """Return axis limits that hold all the finite values, with some room."""
    flat = np.concatenate([np.ravel(part) for part in values]).astype(float)
    finite = flat[np.isfinite(flat)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    room = pad * (high - low) if high - low > 1e-12 * max(abs(low), abs(high)) else abs(low) or 1.0
    return low - room, high + room


def plain(figure: Figure) -> Figure:
    """Make the figure take all its text literally, so that `$x^$` is no formula, and return it."""
    for text in figure.findobj(Text):
        text.set_parse_math(False)
        text.set_usetex(False)
    return figure
