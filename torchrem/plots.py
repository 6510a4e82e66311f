"""Draw a fit. Each function returns a matplotlib `Figure` that pyplot does not manage.

A figure that makes no sense for a fit, such as the traces of `mle`, raises an error that says why.
"""

from torchrem.reporting.figures.adequacy import predictive_checks, recall, residuals
from torchrem.reporting.figures.answers import (
    evidence,
    marginal_effects,
    membership,
    outcome,
    power,
    what_if,
)
from torchrem.reporting.figures.correlations import correlations
from torchrem.reporting.figures.curves import curves
from torchrem.reporting.figures.estimates import effects, sequences, shrinkage
from torchrem.reporting.figures.learned import learned
from torchrem.reporting.figures.network import surprise
from torchrem.reporting.figures.ranking import ranking
from torchrem.reporting.figures.score_paths import score_paths
from torchrem.reporting.figures.traces import traces
from torchrem.reporting.figures.waits import time_rescaling
from torchrem.reporting.report import report

__all__ = [
    "correlations",
    "curves",
    "effects",
    "evidence",
    "learned",
    "marginal_effects",
    "membership",
    "outcome",
    "power",
    "predictive_checks",
    "ranking",
    "recall",
    "report",
    "residuals",
    "score_paths",
    "sequences",
    "shrinkage",
    "surprise",
    "time_rescaling",
    "traces",
    "what_if",
]
