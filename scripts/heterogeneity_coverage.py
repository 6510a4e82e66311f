"""How often the 95% intervals hold the truth under heterogeneity(). Exits with 1 if too seldom.

    python scripts/heterogeneity_coverage.py --replicates 50 --jobs 2

A set has 12 groups of 8 actors with 200 events each, drawn by a plain loop that shares no code with
torchrem. Senders, receivers and unordered pairs have effects of sd 0.7, and ordered pairs of 0.3.
Skewed effects are logs of exponential rates, and their mirror image has a few very busy pairs.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd
import torch

import torchrem

FORMULA = "log1p(inertia()) + log1p(reciprocity()) + log1p(otp()) + heterogeneity()"
NAMES = ["sd sender", "sd receiver", "sd symmetric", "sd ordered", "inertia", "reciprocity", "otp"]
HISTORY, SDS = {"none": (0.0, 0.0, 0.0), "true": (0.4, 0.3, 0.2)}, (0.7, 0.7, 0.7, 0.3)
SHAPES, LEAST_COVERAGE = ("normal", "skewed", "mirrored"), 0.9


def simulated(history: str, shape: str, seed: int, actors: int = 8) -> torchrem.EventData:
    random, rows = np.random.default_rng(seed), []
    for group in range(12):
        scores = random.normal(size=(4, actors, actors))
        if shape != "normal":
            scores = (
                (np.log(random.exponential(size=scores.shape)) + np.euler_gamma) * 6**0.5 / np.pi
            )
        a, b, u, d = scores * np.reshape(SDS, (4, 1, 1)) * (-1 if shape == "mirrored" else 1)
        stable, w = a[:, :1] + b[:1] + np.triu(u) + np.triu(u).T + d, np.zeros((actors, actors))
        for _ in range(200):
            columns = np.log1p(np.stack([w, w.T, np.minimum(w[:, :, None], w).sum(1)], -1))
            rate = np.exp(stable + columns @ HISTORY[history]) * (1 - np.eye(actors))
            i, j = divmod(random.choice(actors**2, p=rate.ravel() / rate.sum()), actors)
            rows.append((f"g{group}", f"p{i}", f"p{j}"))
            w[i, j] += 1
    cast = pd.DataFrame({"actor": [f"p{i}" for i in range(actors)]})
    events = pd.DataFrame(rows, columns=["sequence", "sender", "receiver"])
    return torchrem.read_events(events, actors=cast)


def replicate(method: str, job: tuple[str, str, int]) -> pd.DataFrame:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    history, shape, seed = job
    model = torchrem.Model(FORMULA, "ordinal", "complete")
    summary = model.fit(simulated(*job), method, warmup=100, draws=250, seed=seed).summary()[:7]
    truth = np.array([*SDS, *HISTORY[history]])
    covered = (summary["lower"] <= truth) & (truth <= summary["upper"])
    figures = {"covered": covered, "bias": summary["estimate"] - truth}
    return pd.DataFrame({"history": history, "effects": shape, "name": NAMES} | figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--method", default="mcmc")
    options = parser.parse_args()
    cases = product(HISTORY, SHAPES, range(options.replicates))
    jobs = [(history, shape, seed) for seed, (history, shape, _) in enumerate(cases)]
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        found = pd.concat(pool.map(partial(replicate, options.method), jobs))
    for figure in ("covered", "bias"):
        table = found.pivot_table(figure, ["history", "effects"], "name", sort=False)
        print(f"{figure}\n{table.round(2).to_string()}\n")
    of_terms = (
        found[found["name"].isin(NAMES[4:])].groupby(["history", "effects"])["covered"].mean()
    )
    print(of_terms.round(3).to_string())
    sys.exit(int(of_terms.min() < LEAST_COVERAGE))
