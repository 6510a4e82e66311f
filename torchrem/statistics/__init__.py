"""Statistics, the formula that names them, and the intensity network that they compose."""

# Importing a family registers its terms.
from torchrem.statistics import (  # noqa: F401
    catalogue,
    covariates,
    learned,
    recency,
    settings,
    shifts,
    transforms,
)
