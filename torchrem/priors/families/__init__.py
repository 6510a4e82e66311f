"""Define the built-in priors, one to a file. Each is a function like a user's."""

from collections.abc import Callable
from functools import partial

import pyro
from pandas import DataFrame
from torch import Tensor

from torchrem.priors.families.base import PartlyPooled
from torchrem.priors.families.correlated import correlated
from torchrem.priors.families.normal import normal
from torchrem.priors.families.student_t import student_t
from torchrem.priors.hierarchy import Hierarchy

FAMILIES = {family.__name__: family for family in (normal, student_t, correlated)}


def built_in(hierarchy: Hierarchy) -> Callable[[], PartlyPooled]:
    """Return the prior function with its arguments. The hierarchy has read the covariates."""
    return partial(FAMILIES[hierarchy.prior.family], hierarchy, hierarchy.layout.terms, DataFrame())


def pyro_model(
    hierarchy: Hierarchy, log_likelihood: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """Sample the whole model, or without a likelihood its prior: (..., sequences, terms)."""
    effects, sequences = built_in(hierarchy)(), len(hierarchy.predictors)
    varying = effects.location.new_zeros(*effects.batch_shape[:-1], sequences, 0)
    if len(hierarchy.varying):
        varying = pyro.sample("beta", effects.varying.expand(varying.shape[:-1]).to_event(1))
    beta = hierarchy.effects(varying, effects.location)
    if log_likelihood is not None:
        pyro.factor("events", log_likelihood(beta).sum(-1))
    return beta
