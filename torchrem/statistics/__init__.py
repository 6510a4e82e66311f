"""Statistics, the formula that names them, and the intensity network that they compose."""

# Importing a family registers its terms.
from torchrem.statistics import catalogue, covariates, learned, recency, settings, shifts  # noqa: F401
