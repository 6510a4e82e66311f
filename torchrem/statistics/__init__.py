"""Statistics, the formula that names them, and the intensity network that they compose."""

# Importing a family registers its terms.
from torchrem.statistics import learned  # noqa: F401
from torchrem.statistics.fixed import (  # noqa: F401
    counts,
    covariates,
    elapsed,
    recency,
    settings,
    shifts,
    summaries,
    transforms,
    triads,
)
