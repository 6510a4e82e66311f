"""Checks that a sampler draws from the posterior. Exits with status 1 if it does not.

    python scripts/calibration.py ranks --method mcmc --replicates 400
    python scripts/calibration.py films --method slice --reference films.json

`ranks` is simulation-based calibration: draw the parameters from the Pyro prior, simulate, fit, and
rank the truth among the draws. The ranks are uniform if the sampler is right. `films` compares a
default fit of the films with another program's posterior.
"""

import argparse
import json
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch
from scipy.special import eval_legendre
from torch import Tensor

import torchrem
from torchrem.data.events import Covariate, EventData, EventSequence
from torchrem.priors.families import pyro_model
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.scales import Scales
from torchrem.simulation.simulator import simulate

FORMULA = "sender(x) + receiver(x) + pshift(AB-BA)"
# None takes anything from the data: all columns are indicators, and nothing is centred.
PRIORS: dict[str, Any] = {"default": {"center_intercept": False}, "paper": "paper"}
PRIORS["correlated"] = PRIORS["default"] | {"family": "correlated"}
MOST_Z = 4.0  # a z-score that a right sampler seldom reaches by chance


def template(sequences: int) -> EventData:
    """Empty sequences of five actors, two of whom have x = 1."""
    x = {"x": Covariate.constant([1, 1, 0, 0, 0])}
    empty = (EventSequence.empty(f"s{k}", "abcde") for k in range(sequences))
    return EventData(tuple(replace(sequence, attributes=x) for sequence in empty))


def prior_predictive(
    model: torchrem.Model, replicates: int, sequences: int, events: int, seed: int
) -> tuple[dict[str, Tensor], EventData]:
    """Each site's draws from the prior (replicates, ...), and all replicates' sequences in turn."""
    one, everything = template(sequences), template(replicates * sequences)
    bound = model._specification.bind(one)
    if bound.layout.prior.center_intercept:
        raise ValueError("A prior that is centred on the data cannot be drawn from before them.")
    hierarchy = Hierarchy(bound.layout, bound.layout.predictors(one), Scales(), torch.device("cpu"))
    with torch.random.fork_rng([]), pyro.plate("replicates", replicates):
        torch.manual_seed(seed)
        trace = pyro.poutine.trace(pyro_model).get_trace(hierarchy)
    truth: dict[str, Any] = {name: trace.nodes[name]["value"] for name in trace.stochastic_nodes}
    if "factor" in truth:
        truth["correlation"] = _pairs(trace.nodes["correlation"]["value"])
    truth["beta"] = trace.nodes["_RETURN"]["value"]
    counts = [events] * len(everything)
    return truth, simulate(bound.networks, everything, truth["beta"].flatten(0, 1), counts, seed)


def ranks(
    model: torchrem.Model,
    replicates: int,
    sequences: int,
    events: int,
    thin: int = 1,
    seed: int = 0,
    **settings: Any,
) -> dict[str, np.ndarray]:
    """The truth's ranks among each chain's every `thin`th draw, scaled to (0, 1).

    They are (replicates, entries) for each site and for the log-likelihood, which catches a sampler
    that ignores the data. Unpooled sequences are independent, so they share one fit.
    """
    truth, data = prior_predictive(model, replicates, sequences, events, seed)
    truth["log_likelihood"] = model.log_likelihood(data, truth["beta"].flatten(0, 1))
    size = len(data) if model._specification.pooling == "none" else sequences
    found = []
    for index, first in enumerate(range(0, len(data), size)):
        own = replace(data, sequences=data.sequences[first : first + size])
        with warnings.catch_warnings(action="ignore", category=torchrem.TorchremWarning):
            sites = model.fit(own, seed=seed + index, **settings).draws
        found.append({name: v[:, thin - 1 :: thin].flatten(0, 1) for name, v in sites.items()})
    draws = {name: torch.cat([one[name] for one in found], 1) for name in found[0]}
    if "correlation" in draws:
        draws["correlation"] = _pairs(draws["correlation"].unflatten(1, (replicates, -1)))
    draws["log_likelihood"] = model.log_likelihood(data, draws["beta"])
    random, out = np.random.default_rng(seed), {}
    for name, value in draws.items():
        value = value.reshape(len(value), replicates, -1)
        below = (value < truth[name].reshape(replicates, -1)).sum(0).numpy()
        out[name] = (below + random.random(below.shape)) / (len(value) + 1)
    return out


def _pairs(matrices: Tensor) -> Tensor:
    return matrices[..., *torch.triu_indices(*matrices.shape[-2:], 1)]


def departures(rank: np.ndarray) -> np.ndarray:
    """Neyman's smooth test of uniformity: z-scores of the first four Legendre polynomials.

    The first shows a bias, and the second a posterior too narrow (above 0) or too wide. The ranks
    of one replicate depend on each other, so the standard errors are taken between replicates.
    """
    scores = np.stack([eval_legendre(degree, 2 * rank - 1).mean(1) for degree in range(1, 5)])
    return scores.mean(1) / scores.std(1, ddof=1) * np.sqrt(len(rank))


def calibrate(method: str, replicates: int, seed: int, prior: str) -> pd.DataFrame:
    """A row for each kind of parameter, for four sequences of 15 events."""
    model = torchrem.Model(FORMULA, "temporal", "partial", PRIORS[prior])
    found = ranks(model, replicates, 4, 15, 5, seed, method=method, warmup=50, draws=30)
    rows = {
        name: {
            "ranks": rank.size,
            "in_central_50": np.mean(abs(rank - 0.5) < 0.25),
            "in_central_95": np.mean(abs(rank - 0.5) < 0.475),
            "largest_z": abs(departures(rank)).max(),
        }
        for name, rank in found.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def films(method: str, reference: Path, seed: int) -> pd.DataFrame:
    """The errors of the means and sds in posterior sds, and of the means in Monte Carlo errors.

    The reference holds formula, dic, min_ess, and [mean, sd] by term in mu, sigma and beta[film].
    """
    expected = json.loads(reference.read_text())
    model = torchrem.Model(expected["formula"], "ordinal", prior="paper")
    fit = model.fit(torchrem.datasets.films(), method, seed=seed)
    print(fit.diagnostics)
    print(f"DIC {fit.criteria()['dic']:.1f}, and {expected['dic']} in the reference")
    summary = fit.summary()
    known = {(name, None): expected[name] for name in ("mu", "sigma")}
    known |= {("beta", film): terms for film, terms in expected["beta"].items()}
    pairs = [
        known.get((row.parameter, row.sequence), {}).get(row.term, [np.nan] * 2)
        for row in summary.itertuples()
    ]
    mean, sd = np.array(pairs).T
    summary["mean_error"] = abs(summary["estimate"] - mean) / sd
    summary["sd_error"] = abs(summary["sd"] - sd) / sd
    noise = np.sqrt(1 / summary["ess_bulk"] + 1 / expected["min_ess"])
    summary["z"] = summary["mean_error"] / noise
    return summary.groupby("parameter", sort=False).agg(
        compared=("z", "count"),
        smallest_ess=("ess_bulk", "min"),
        largest_r_hat=("r_hat", "max"),
        mean_error=("mean_error", "max"),
        sd_error=("sd_error", "max"),
        largest_z=("z", "max"),
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("check", choices=["ranks", "films"])
    parser.add_argument("--method", default="mcmc")
    parser.add_argument("--prior", choices=list(PRIORS), default="default", help="for ranks")
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--reference", type=Path, help="for films: another program's posterior")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.check == "films" and not (options.reference and options.reference.is_file()):
        parser.error("films needs --reference, a JSON file")
    if options.replicates < 30:
        parser.error("the z-scores need at least 30 replicates")
    began = time.process_time()
    if options.check == "ranks":
        table = calibrate(options.method, options.replicates, options.seed, options.prior)
    else:
        table = films(options.method, options.reference, options.seed)
    print(table.round(3).to_string())
    passed = bool((table["largest_z"] < MOST_Z).all())
    print(f"{'Passed' if passed else 'FAILED'} in {time.process_time() - began:.0f} CPU seconds.")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
