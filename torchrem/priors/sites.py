"""Define a prior function, and what a fit keeps of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchrem.data.events import EventData
from torchrem.errors import ModelError

# Beside a function's sites, a fit holds these of the distribution that it returned: the mean,
# (1 or sequences, terms), and the sd, (terms,). They are NaN where it has none.
MEAN, SD = "population.mean", "population.sd"
# These sites are sampled beside a function's own, for the effects with shared=true and their sds.
SHARED, SHARED_SD = "shared.effects", "shared.sigma"
# Under any prior, this site has the σ of each kind of random effect that takes no columns.
RANDOM_SD = "random.sigma"
# Under a prior with kinds, these have each kind's share (kinds,) and its means (kinds, regressed).
SHARE, KIND = "kind.share", "kind.mean"
# This one has the weights of learned statistics, if they are sampled.
WEIGHT = "learned.weight"


@dataclass(frozen=True)
class PriorFunction:
    """Hold a user's `function(terms, sequences)`. A saved fit holds its name alone."""

    name: str
    function: Callable[..., Any] | None = None

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "PriorFunction":
        named = getattr(function, "func", function)  # of a partial
        return cls(getattr(named, "__name__", type(named).__name__), function)

    def given(self, terms: list[str], sequences: pd.DataFrame) -> Callable[[], Any]:
        """Return the function with its arguments, which each call gets afresh."""
        if (function := self.function) is None:
            raise ModelError(
                f"This needs the prior function {self.name}, and a saved fit holds no code. Load "
                f"it with torchrem.load(path, prior={self.name})."
            )
        return lambda: function(list(terms), sequences.copy())


@dataclass(frozen=True)
class Site:
    """Describe a sampled or deterministic site, with what its summary needs.

    Attributes:
        axes: for each, "term", "sequence" or "index".
        prior: in words, or None if it is deterministic.
        terms: the labels along an axis of terms, if they are not all the model's.
        symmetric: whether the summary shows each pair of terms once.
        lower, upper: bounds of its values, if it has any.
    """

    name: str
    axes: list[str]
    prior: str | None = None
    terms: list[str] | None = None
    symmetric: bool = False
    lower: float | None = None
    upper: float | None = None


def sequence_table(data: EventData) -> pd.DataFrame:
    """Return the sequences' covariates, a row for each, under its label."""
    rows = [dict(sequence.covariates) for sequence in data]
    return pd.DataFrame(rows, index=pd.Index(data.labels, name="sequence"))
