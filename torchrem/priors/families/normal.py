"""Define the paper's family, in which the effects are normal."""

import pyro.distributions as dist
from pandas import DataFrame

from torchrem.priors.families.base import PartlyPooled
from torchrem.priors.hierarchy import Hierarchy


def normal(hierarchy: Hierarchy, terms: list[str], sequences: DataFrame) -> PartlyPooled:
    """Draw β_kp ~ Normal(μ_p, σ_p²)."""
    location, scale = hierarchy.sample_population()
    effects = dist.Normal(hierarchy.take_varying(location), scale)
    return PartlyPooled(hierarchy, location, effects.to_event(1))
