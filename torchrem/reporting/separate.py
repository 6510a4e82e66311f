"""What each sequence's effects would be if it were fitted alone."""

from copy import deepcopy

import pandas as pd
import torch

from torchrem.fit import Fit, results_of
from torchrem.fitting.estimation import estimate
from torchrem.inference.run import Run
from torchrem.inference.runtime.shard import Shard
from torchrem.priors.layout import Layout
from torchrem.specification import BoundModel


def separate_effects(fit: Fit) -> pd.DataFrame:
    """(sequences, terms) posterior modes under pooling="none", with learned weights held fixed."""
    specification, networks = (
        results_of(fit).bound.specification,
        deepcopy(results_of(fit).bound.networks),
    )
    for network in networks:
        network.requires_grad_(False)
    alone = specification.separately()
    bound = BoundModel(alone, networks, Layout(alone.prior, "none", networks, fit.data))
    run, cpu, caches = Run(seed=fit.settings["seed"]), torch.device("cpu"), results_of(fit).caches
    found = estimate(
        bound, fit.data, "map", run, {}, cpu, torch.float64, Shard(), caches, checked=False
    )
    beta = found.parameters["beta"][0, 0].numpy()
    return pd.DataFrame(beta, index=list(fit.data.labels), columns=fit.terms)
