"""Draw whether the model accounts for when the events happen."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.evaluation.clock import rescaled_waits
from torchrem.fit import Fit, results_of
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import BLUE, GREY, PALE, TOP, WIDTH

POINTS = 300


@canvas.drawing()
def time_rescaling(fit: Fit, data: EventData | None = None) -> Figure:
    """Draw the waits between events, each measured by the number of events that the model expects.

    If the model is right they are exponential with a mean of 1, and the lines stay in the bands.

    Args:
        data: whole sequences. By default those fitted.

    Examples:
        >>> figure = plots.time_rescaling(fit)

    References:
        Brown, Barbieri, Ventura, Kass and Frank 2002, Neural Computation 14.
    """
    results = results_of(fit)
    data, first = results.accept(data), results.bound.networks[0]
    if not first.factor.timed:
        raise ModelError(f"The {fit.likelihood} likelihood does not model when events happen.")
    beta = results.effects(data)[:, : len(first.terms)]
    waits = np.sort(rescaled_waits(results.scorer(data, [first]).plans[0], beta).numpy())
    if not (count := len(waits)):
        raise ModelError("There are no events to score.")
    distance, reach = stats.kstest(waits, "expon").statistic, stats.kstwo.ppf(0.95, count)
    note = f"{count:,} waits. The largest gap is {distance:.3f}, and chance allows {reach:.3f}."
    if count < data.n_scored or not waits[0]:
        note += " Tied times, as from rounding, bend the lines too."
    figure, left = canvas.single(
        "Waits, on the model's own clock", note, 4.0, 0.8, WIDTH / 2 + 0.15
    )
    right = canvas.place(figure, WIDTH / 2 + 0.6, 0.2, TOP, 0.55)

    rank = np.unique(np.linspace(1, count, POINTS).round()).astype(int)
    share = -np.expm1(-waits[rank - 1])
    left.axhspan(-reach, reach, color=PALE, lw=0)
    left.axhline(0, color=GREY, lw=0.8)
    left.plot(share, rank / count - share, color=BLUE, lw=1.8)
    left.set(
        xlim=(0, 1),
        xlabel="share of waits that should be shorter",
        ylabel="excess of shorter waits",
    )

    rank = np.unique(np.append(rank, count + 1 - np.geomspace(1, count, POINTS).round())).astype(
        int
    )
    low, middle, high = stats.expon.ppf(
        stats.beta.ppf([[0.025], [0.5], [0.975]], rank, count + 1 - rank)
    )
    right.fill_between(middle, low, high, color=PALE, lw=0)
    right.plot(middle, middle, color=GREY, lw=0.8)
    right.plot(middle, waits[rank - 1], ".", color=BLUE, ms=3)
    right.set(xlabel="wait that the model expects, by rank", ylabel="wait observed")
    return canvas.plain(figure)
