"""Figures of a fit. Each function returns a matplotlib `Figure` that pyplot does not manage.

A figure that makes no sense for a fit, such as the traces of `mle`, raises an error that says why.
"""

from torchrem.reporting.figures.adequacy import predictive_checks, recall, residuals
from torchrem.reporting.figures.correlations import correlations
from torchrem.reporting.figures.estimates import effects, sequences, shrinkage
from torchrem.reporting.figures.learned import learned
from torchrem.reporting.figures.network import surprise
from torchrem.reporting.figures.traces import traces
from torchrem.reporting.report import report

__all__ = [
    "correlations",
    "effects",
    "learned",
    "predictive_checks",
    "recall",
    "report",
    "residuals",
    "sequences",
    "shrinkage",
    "surprise",
    "traces",
]
