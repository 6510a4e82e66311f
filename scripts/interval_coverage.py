"""How often μ's 95% interval holds the truth under a prior. Exits with status 1 if too seldom.

    python scripts/interval_coverage.py --replicates 200 --jobs 2

The truths are fixed, and not drawn from the prior. σ is given in units of 1 / the column's spread.
A count's spread grows with σ, so the σ that gives each product is searched for.
"""

import argparse
import math
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd
import torch
from scipy.optimize import brentq

import torchrem
from torchrem.data.events import Covariate, EventData, EventSequence
from torchrem.simulation.simulator import simulate

# The term, the likelihood, and μ. With a clock, the count's larger effects would explode.
KINDS = {"indicator": ("sender(x)", "temporal", 0.5), "count": ("inertia()", "ordinal", 0.08)}
SIGMAS, SEQUENCES, EVENTS = (0.0, 0.1, 0.4, 1.5), (5, 10, 40), 100
LEAST_COVERAGE, MOST_WIDTH = 0.9, 1.5
CHAINS = {"warmup": 80, "draws": 200}


def simulated(kind: str, sigma: float, sequences: int, seed: int) -> EventData:
    """Groups of six actors, two of whom have x = 1. An intercept has the sd 0.4."""
    term, likelihood, mu = KINDS[kind]
    x = {"x": Covariate.constant([1, 1, 0, 0, 0, 0])}
    empty = (EventSequence.empty(f"s{k}", "abcdef") for k in range(sequences))
    template = EventData(tuple(replace(sequence, attributes=x) for sequence in empty))
    networks = torchrem.Model(term, likelihood)._specification.bind(template).networks
    beta = np.random.default_rng(seed).normal([0, mu], [0.4, sigma], (sequences, 2))
    effects = torch.from_numpy(beta[:, -len(networks[0].terms) :])
    return simulate(networks, template, effects, [EVENTS] * sequences, seed)


def in_own_unit(kind: str, product: float) -> float:
    """The σ at which σ × the column's spread is `product`, in many sequences."""
    term, likelihood, _ = KINDS[kind]

    def excess(sigma: float) -> float:
        fit = torchrem.Model(term, likelihood, "complete").fit(
            simulated(kind, sigma, 400, 0), "map"
        )
        return float(sigma * fit.priors()["spread"].iloc[-1] - product)

    return product if kind == "indicator" or not product else brentq(excess, 0, 1, rtol=0.01)


def cell(
    kind: str, sigma: float, sequences: int, replicates: int, prior: str = "default", seed: int = 0
) -> dict[str, object]:
    """The share of intervals that cover μ and, where σ is 0, their width over the pooled one's."""
    term, likelihood, mu = KINDS[kind]

    def interval(data: EventData, seed: int, **arguments: object) -> tuple[float, float]:
        fit = torchrem.Model(term, likelihood, **arguments).fit(data, seed=seed, **CHAINS)
        row = fit.summary().set_index("term").loc[[term]].iloc[0]
        return row["lower"], row["upper"]

    with warnings.catch_warnings(action="ignore", category=torchrem.TorchremWarning):
        everything = simulated(kind, in_own_unit(kind, sigma), sequences * replicates, seed)
        covered, widths = [], []
        for first in range(0, len(everything), sequences):
            data = replace(everything, sequences=everything.sequences[first : first + sequences])
            lower, upper = interval(data, first, prior=prior)
            covered.append(lower < mu < upper)
            if sigma == 0:
                low, high = interval(data, first, prior={"pooled": [term]})
                widths.append((upper - lower) / (high - low))
    found = {"coverage": np.mean(covered), "width": np.mean(widths) if widths else math.nan}
    return {"kind": kind, "sigma": sigma, "sequences": sequences, **found}


def _numbered(replicates: int, prior: str, seed: int, design: tuple) -> dict[str, object]:
    torch.set_num_threads(1)
    return cell(*design, replicates, prior, seed)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--prior", default="default")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    designs = list(product(KINDS, SIGMAS, SEQUENCES))
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        work = partial(_numbered, options.replicates, options.prior)
        table = pd.DataFrame(pool.map(work, range(1, len(designs) + 1), designs))
    for name in ("coverage", "width"):
        wide = table.pivot(index=["kind", "sequences"], columns="sigma", values=name)
        print(f"{name}\n{wide.dropna(axis=1).round(3).to_string()}\n")
    error = math.sqrt(LEAST_COVERAGE * (1 - LEAST_COVERAGE) / options.replicates)
    passed = table["coverage"].min() >= LEAST_COVERAGE - 2 * error
    passed &= table.query("sequences == 40")["width"].max() <= MOST_WIDTH
    print(f"{'Passed' if passed else 'FAILED'}. The Monte Carlo error at 90% is {error:.1%}.")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
