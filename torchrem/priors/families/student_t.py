"""Give the effects heavy tails, so that an unusual sequence is shrunk less."""

import pyro
import pyro.distributions as dist
from pandas import DataFrame

from torchrem.priors.families.base import PartlyPooled
from torchrem.priors.hierarchy import Hierarchy


def student_t(hierarchy: Hierarchy, terms: list[str], sequences: DataFrame) -> PartlyPooled:
    """Draw β_kp ~ StudentT(ν_p, μ_p, σ_p), with ν_p exponential."""
    location, scale = hierarchy.sample_population()
    rate = location.new_full(hierarchy.scale_column.shape, 1 / hierarchy.prior.nu_mean)
    nu = pyro.sample("nu", dist.Exponential(rate).to_event(1)) if len(rate) else rate
    effects = dist.StudentT(hierarchy.degrees(nu), hierarchy.take_varying(location), scale)
    return PartlyPooled(hierarchy, location, effects.to_event(1))
