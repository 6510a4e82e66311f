"""Draw the figures that every run keeps, and give the reason for each that cannot be drawn."""

from collections.abc import Callable

from matplotlib.figure import Figure

from torchrem.data.events import EventData
from torchrem.errors import ModelError, TorchremError
from torchrem.evaluation.posterior.ranking import ranked_terms
from torchrem.fit import Fit, results_of
from torchrem.fitting.results import After
from torchrem.reporting.answers import evidence_of, probabilities_of
from torchrem.reporting.figures import adequacy, answers, canvas, estimates, network, traces
from torchrem.reporting.figures.correlations import correlation_site, correlations
from torchrem.reporting.figures.curves import curves
from torchrem.reporting.figures.learned import learned_figures
from torchrem.reporting.figures.ranking import ranking
from torchrem.reporting.figures.score_paths import score_paths
from torchrem.reporting.figures.waits import time_rescaling
from torchrem.reporting.population import curve_terms
from torchrem.statistics.base import has_weights

# In the order in which they are drawn.
_MAKERS: dict[str, Callable[[Fit], Figure]] = {
    "probabilities": lambda fit: answers.marginal_effects(
        probabilities_of(_affordable(fit, fit.data))
    ),
    "effects": estimates.effects,
    "evidence": lambda fit: answers.evidence(evidence_of(fit)),
    "kinds": answers.membership,
    "curves": curves,
    "ranking": ranking,
    "sequences": estimates.sequences,
    "correlations": correlations,
    "shrinkage": estimates.shrinkage,
    "recall": adequacy.recall,
    "residuals": lambda fit: adequacy.residuals(_affordable(fit, fit.data)),
    "waits": lambda fit: time_rescaling(_affordable(fit, fit.data)),
    "changes": lambda fit: score_paths(_narrow(fit)),
    "surprise": lambda fit: network.surprise(_affordable(fit, fit.data)),
    "traces": traces.traces,
}
NAMES = tuple(_MAKERS)
MOST_TESTED = 200  # columns


def all_figures(fit: Fit, data: EventData | None = None, after: After = 0) -> dict[str, Figure]:
    """Return the figures that can be made of this fit, by name.

    Args:
        data, after: the whole sequences and how many events of each were fitted, for the recall
            of the rest. The other figures are of the fitted data.
    """
    drawn = figures_or_reasons(fit, data, after)
    return {name: figure for name, figure in drawn.items() if isinstance(figure, Figure)}


def figures_or_reasons(
    fit: Fit, data: EventData | None, after: After, made: dict[str, Figure] | None = None
) -> dict[str, Figure | str]:
    """Return each figure of NAMES or the reason why it is missing, then the learned figures.

    Those in `made` are not drawn again.
    """
    whole = results_of(fit).accept(data)
    whole.per_sequence(after, "after")  # the caller's mistake, not a reason to leave recall out
    makers = dict(_MAKERS)  # recall alone is of the whole data
    makers["recall"] = lambda fit: adequacy.recall(_affordable(fit, whole, after), data, after)
    made, drawn = made or {}, dict[str, Figure | str]()
    applies = {
        "kinds": results_of(fit).bound.layout.prior.kinds > 1,
        "correlations": correlation_site(fit),
        "curves": curve_terms(fit),
        "waits": results_of(fit).bound.likelihood.timed,
        "ranking": ranked_terms(results_of(fit).bound.layout),
    }
    for name in NAMES:
        if not applies.get(name, True):
            continue  # no reason is owed for it
        try:
            drawn[name] = made[name] if name in made else makers[name](fit)
        except TorchremError as error:
            drawn[name] = str(error)
    others = {name: figure for name, figure in made.items() if name not in NAMES}
    return drawn | (others or _learned(fit))


def _learned(fit: Fit) -> dict[str, Figure | str]:
    if not has_weights(*results_of(fit).bound.networks):
        return {}
    try:
        found = learned_figures(fit)
    except TorchremError as error:
        return {"learned": str(error)}
    named = {name if name not in NAMES else f"learned {name}": x for name, x in found.items()}
    return {name: canvas.plain(figure) for name, figure in named.items()} or {
        "learned": "The learned statistics have no figure."
    }


def _narrow(fit: Fit) -> Fit:
    if len(fit.terms) > MOST_TESTED:
        raise ModelError(
            f"Score tests of {len(fit.terms):,} columns take too long for a report. "
            "fit.score_tests() makes them on request."
        )
    return fit


def _affordable(fit: Fit, data: EventData, after: After = 0) -> Fit:
    """Return the fit, but raise if ranking whole risk sets would take far longer than fitting."""
    if results_of(fit).ranking_cost(data, after) > 1:
        raise ModelError(
            "Ranking every event in its whole risk set takes too many evaluations for a report. "
            "The functions of torchrem.plots do it on request."
        )
    return fit
