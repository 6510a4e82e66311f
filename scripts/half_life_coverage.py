"""Count how often the 95% interval of a sampled half-life holds the truth, in simulated data."""

import argparse
import warnings

import numpy as np
import pandas as pd
import torch

import torchrem
from torchrem.model import specification_of
from torchrem.simulation.simulator import simulate


def replicate(seed, sequences, events):
    """Draw a half-life from 1.5 to 15 events and effects around 1.2, simulate, and fit."""
    random = np.random.default_rng(seed)
    half_life = float(np.exp(random.uniform(np.log(1.5), np.log(15))))
    first = pd.DataFrame({"sequence": range(sequences), "sender": "a", "receiver": "b"})
    template = torchrem.read_events(first, actors=pd.DataFrame({"actor": list("abcde")}))
    truth = specification_of(torchrem.Model(f"log1p(reciprocity(half_life={half_life}))"))
    beta = torch.tensor(random.normal(1.2, 0.2, (sequences, 1)))
    data = simulate(truth.bind(template).networks, template, beta, [events] * sequences, seed)
    model = torchrem.Model("log1p(decay(reciprocity()))")
    summary = model.fit(data, seed=seed, warmup=100, draws=150, epochs=8).summary()
    weight, mu = (summary[summary["parameter"] == name].iloc[0] for name in ("weight", "mu"))
    return {
        "half-life covered": weight["lower"] < half_life < weight["upper"],
        "mu covered": mu["lower"] < 1.2 < mu["upper"],
        "upper / lower": weight["upper"] / weight["lower"],
        "ess": weight["ess_bulk"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=50)
    parser.add_argument("--sequences", type=int, default=3)
    parser.add_argument("--events", type=int, default=100)
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", torchrem.TorchremWarning)
    for seed in range(arguments.sets):
        rows.append(replicate(seed, arguments.sequences, arguments.events))
        print(seed, rows[-1], flush=True)
    print(pd.DataFrame(rows).astype(float).agg(["mean", "median", "min"]).round(2))
