"""How often the score tests reject a true model at the 5% level. docs/curves.md has the table."""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

import torchrem
from torchrem.data.events import Covariate, EventData, EventSequence
from torchrem.simulation.simulator import simulate

FORMULA = "sender(x) + pshift(AB-BA) + log1p(inertia())"
MU, SIGMA = np.array([0.0, 0.5, 2.0, 0.4]), np.array([0.4, 0.4, 0.4, 0.15])
MISSING = "receiver(x) + log1p(reciprocity())"
CASES = [(1, 1200, "mle"), (1, 100, "mle"), (30, 100, "mcmc"), (200, 20, "mcmc"), (200, 20, "map")]
AT_ONCE = 50  # replicates in one simulation


def rejections(sequences: int, events: int, method: str, replicates: int) -> pd.Series:
    """For each kind of test, the share of all its p-values that are under 0.05."""
    model, x, tables = torchrem.Model(FORMULA), {"x": Covariate.constant([0, 1] * 4)}, []
    empty = (EventSequence.empty(str(k), "abcdefgh") for k in range(sequences * AT_ONCE))
    template = EventData(tuple(replace(one, attributes=x) for one in empty))
    network = model.bind(template).network
    for seed in range(replicates // AT_ONCE):
        noise = np.random.default_rng(seed).normal(size=(len(template), 4)) * (sequences > 1)
        beta = torch.from_numpy(MU + SIGMA * noise)
        data = simulate([network], template, beta, [events] * len(template), seed)
        for first in range(0, len(data), sequences):
            own = replace(data, sequences=data.sequences[first : first + sequences])
            tables.append(model.fit(own, method, warmup=50, draws=50).score_tests(MISSING))
    table = pd.concat(tables)
    return (table["p_value"] < 0.05).groupby(table["test"]).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200, help=f"a multiple of {AT_ONCE}")
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", torchrem.TorchremWarning)
    for case in CASES:
        print(*case, rejections(*case, replicates).round(3).to_dict(), flush=True)
