"""Data with a planted structure in the sequences' effects."""

from dataclasses import replace

import numpy as np
import torch

import torchrem
from tests.inference.cases import simulated
from torchrem.data.events import Covariate, EventData, EventSequence
from torchrem.simulation.simulator import simulate

REAL = {3: 0.8, 11: -0.6, 20: 0.5}


def sparse(seed, sequences=10, events=80):
    """30 covariates of pairs, of which three matter. Returns the formula and the data."""
    random, groups = np.random.default_rng(seed), []
    for k in range(sequences):
        dyads = {f"x{p}": Covariate.constant(random.normal(size=(10, 10))) for p in range(30)}
        groups.append(replace(EventSequence.empty(f"s{k}", "abcdefghij"), dyads=dyads))
    formula, data = " + ".join(f"dyad(x{p})" for p in range(30)), EventData(tuple(groups))
    beta = np.array([REAL.get(p, 0.0) for p in range(30)]) + 0.05 * random.normal(
        size=(sequences, 30)
    )
    network = torchrem.Model(formula, "ordinal").bind(data).network
    return formula, simulate([network], data, torch.from_numpy(beta), [events] * sequences, seed)


def two_kinds(seed, sequences=30, events=80):
    """A third of the groups answer far more readily. Returns the data, and which groups do."""
    random, ready = np.random.default_rng(seed), np.arange(sequences) % 3 == 0
    beta = np.where(ready[:, None], [0, 0.5, 2.5], [0, 0.5, 0.3])
    return simulated(beta + 0.3 * random.normal(size=beta.shape), events, seed=seed), ready


def correlated(seed, sequences=60, events=200):
    """The last two effects have a correlation of exactly −0.8, and the intercept none."""
    noise = np.random.default_rng(seed).normal(size=(sequences, 3))
    white = np.linalg.qr(noise - noise.mean(0))[0] * np.sqrt(sequences - 1)
    root = np.linalg.cholesky([[1, 0, 0], [0, 1, -0.8], [0, -0.8, 1]])
    return simulated([-1, 0.5, 1] + 0.6 * white @ root.T, events, seed=seed)
