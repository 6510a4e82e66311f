"""Repeat the paper's analyses on any data. `torchrem study` calls these functions.

Each takes event data, or a scenario whose truth it then uses, and a model. Its further keywords are
those of `Model.fit`, for all its fits.
"""

from torchrem.studies.early_prediction import recall
from torchrem.studies.estimation_error import shrinkage
from torchrem.studies.experiment import Findings
from torchrem.studies.model_adequacy import adequacy
from torchrem.studies.model_comparison import grid

__all__ = ["Findings", "adequacy", "grid", "recall", "shrinkage"]
