"""Measure whether an outcome's slope is recovered and covered, where the effects are noisy.

    python scripts/outcome_coverage.py [data sets] [sequences]

Every other data set has skewed effects, which the prior does not expect. Beside the joint
regression stands a least-squares one on separate estimates, for the normal outcome.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from scipy.stats import linregress

import torchrem
from torchrem.model import specification_of
from torchrem.simulation.simulator import simulate

TERM, OTHER, SIGMA = "pshift(AB-BA)", "pshift(AB-BY)", 0.28
MODEL = torchrem.Model(f"{TERM} + {OTHER}", "ordinal")
ALONE = torchrem.Model(f"{TERM} + {OTHER}", "ordinal", "none")


def study(seed, sequences):
    random = np.random.default_rng(seed)
    template = MODEL.simulate(sequences=sequences, actors=5, events=1)
    shape = (sequences, 2)
    score = (random.gamma(4, size=shape) - 4) / 2 if seed % 2 else random.normal(size=shape)
    beta, x = torch.from_numpy(0.5 + SIGMA * score), SIGMA * score[:, 0]
    networks = specification_of(MODEL).bind(template).networks
    data = simulate(networks, template, beta, [100] * sequences, seed)
    outcomes = {
        "normal": ("normal", 2.0, 2 * x + random.normal(size=sequences)),
        "normal, strong": ("normal", 5.0, 5 * x + random.normal(size=sequences)),
        "poisson": ("poisson", 1.5, random.poisson(np.exp(0.3 + 1.5 * x))),
        "bernoulli": ("bernoulli", 3.0, random.random(sequences) < expit(3 * x)),
        "overdispersed placebo": ("poisson", 0.0, random.negative_binomial(1, 0.2, sequences)),
    }
    fit = MODEL.fit(data, draws=250, seed=seed)
    for case, (family, truth, y) in outcomes.items():
        table = fit.outcome(dict(zip(data.labels, y, strict=True)), family, seed=seed)
        estimate, _, lower, upper = table.set_index("term").loc[TERM]
        yield case, truth, estimate, lower, upper, table.attrs["reliability"][TERM]
    line = linregress(ALONE.fit(data, "map").draws["beta"][0, 0, :, 0], outcomes["normal"][2])
    bounds = line.slope + np.array([-1.96, 1.96]) * line.stderr
    yield "normal, on separate estimates", 2.0, line.slope, *bounds, np.nan


def main(sets=100, sequences=128):
    warnings.simplefilter("ignore", torchrem.TorchremWarning)
    rows = [row for seed in range(sets) for row in study(seed, sequences)]
    names = ["case", "truth", "estimate", "lower", "upper", "reliability"]
    table = pd.DataFrame(rows, columns=names)
    table["covered"] = table["truth"].between(table["lower"], table["upper"])
    table["excludes 0"] = table["lower"] * table["upper"] > 0
    cases = table.groupby("case", sort=False)
    print(cases.mean().assign(median=cases["estimate"].median()).round(2).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
