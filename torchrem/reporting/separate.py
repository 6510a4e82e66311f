"""Estimate what each sequence's effects would be if it were fitted alone."""

import pandas as pd

from torchrem.fit import Fit, results_of
from torchrem.priors.layout import Layout
from torchrem.specification import BoundModel


def separate_effects(fit: Fit) -> pd.DataFrame:
    """Return (sequences, terms) posterior modes under pooling="none", learned weights fixed."""
    results = results_of(fit)
    alone, networks = results.bound.specification.separately(), results.bound.networks
    bound = BoundModel(alone, networks, Layout(alone.prior, "none", networks, fit.data))
    found = results.refitted(bound, "map")
    beta = found.parameters["beta"][0, 0].numpy()
    return pd.DataFrame(beta, index=list(fit.data.labels), columns=fit.terms)
