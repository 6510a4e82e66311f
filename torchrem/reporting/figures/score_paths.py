"""Draw the score tests, and find the effects that they show to change."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchrem.errors import ModelError
from torchrem.evaluation.score_tests import Path
from torchrem.fit import Fit, results_of
from torchrem.fitting.score_tests import score_tests
from torchrem.reporting.figures import canvas
from torchrem.reporting.figures.canvas import BLUE, GREY, ORANGE
from torchrem.reporting.population import pick_terms

MOST_PANELS = 24
LEVEL = 0.05


def tested(fit: Fit) -> dict[str, Path]:
    """Return the score paths of the terms that could be tested, by term."""
    return {x: one for x, one in score_tests(results_of(fit))[0].items() if one.p_value >= 0}


def changing(paths: dict[str, Path]) -> list[str]:
    """Return the terms for which Holm's rule rejects a constant effect, the clearest first."""
    order, found = sorted(paths, key=lambda x: (paths[x].p_value, -paths[x].statistic)), list[str]()
    for term in order:
        if paths[term].p_value * (len(order) - len(found)) > LEVEL:
            break
        found.append(term)
    return found


@canvas.drawing()
def score_paths(fit: Fit, terms: str | Iterable[str] | None = None) -> Figure:
    """Draw each term's running sum of its observed less its expected value, over all sequences.

    Args:
        terms: by default all that have a test, down to the 24 that change most clearly.

    Examples:
        >>> figure = plots.score_paths(fit)
    """
    if not (paths := tested(fit)):
        raise ModelError("The model has no fixed effect that could be tested for a change.")
    size = np.array([one.statistic for one in paths.values()])
    shown, flagged = pick_terms(terms, list(paths), MOST_PANELS, size), changing(paths)
    note = (
        "Observed less expected, summed along the events. Grey: 95% of paths at each point if the "
        "effect is constant. Orange: it changes."
    )
    height = 2.2 if len(shown) < 3 else 1.1
    figure, panels = canvas.panels("Score paths", note, shown, height, 4, 0.25)
    for term, axes in zip(shown, panels, strict=True):
        path = paths[term]
        x = np.linspace(0, 1, len(path.score))
        axes.fill_between(x, -1.96 * path.sd, 1.96 * path.sd, color=GREY, alpha=0.2, lw=0)
        axes.plot(x, path.score, color=ORANGE if term in flagged else BLUE, lw=1.5)
        axes.set_xticks([0, 0.5, 1], ["first", "middle", "last"])
        axes.yaxis.set_major_locator(MaxNLocator(3))
    return canvas.plain(figure)
