"""Case-control sampling approaches the exact fit, and its standard errors are honest."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchrem
from tests.strategies import make_world, read
from torchrem.simulation.simulator import simulate

FORMULA = "pshift(AB-AY) + inertia(window=1,weighted=false) + difference(x)"
TRUTH = [0.8, -0.5, 0.4]
SETTINGS = [
    ("temporal", ["stays", "changing", "history"]),
    ("temporal", ["undirected", "typed", "self_events"]),
    ("temporal", ["allowed", "broadcast"]),
    ("ordinal", ["two_mode", "stays"]),
    ("ordinal", ["undirected", "allowed"]),
    ("choice", ["allowed", "stays", "typed"]),
]


def truth(likelihood):
    return [0.5] * (likelihood == "temporal") + TRUTH


def simulated(likelihood, features, sequences, events):
    """Independent sequences on one roster, whose risk set the features restrict."""
    worlds = (make_world(random.Random(seed), features, sizes=[events]) for seed in range(100))
    template = read(next(world for world in worlds if len(world.groups[0].actors) == 5))
    copies = tuple(replace(template.sequences[0], label=str(k)) for k in range(sequences))
    template = replace(template, sequences=copies)
    networks = torchrem.Model(FORMULA, likelihood)._specification.bind(template).networks
    beta = torch.tensor(truth(likelihood)).expand(sequences, -1)
    return simulate(networks, template, beta, [events] * sequences, seed=0)


def estimates(data, likelihood, controls, pooling="complete", seed=0):
    model = torchrem.Model(FORMULA, likelihood, pooling, controls=controls)
    summary = model.fit(data, "mle", seed=seed).summary()
    return summary["estimate"].to_numpy(), summary["sd"].to_numpy()


@pytest.mark.parametrize(("likelihood", "features"), SETTINGS, ids=str)
def test_more_controls_approach_the_exact_fit(likelihood, features):
    data = simulated(likelihood, features, sequences=20, events=30)
    exact, sd = estimates(data, likelihood, None)
    (few, few_sd), (many, many_sd) = (estimates(data, likelihood, count) for count in (1, 200))
    assert np.linalg.norm((many - exact) / sd) < np.linalg.norm((few - exact) / sd) / 2
    assert (abs(many - exact) < 0.5 * sd).all()  # over seeds it scatters by up to 0.13 sd
    assert many_sd == pytest.approx(sd, rel=0.03)
    assert (few_sd > 1.15 * sd).all()


@pytest.mark.parametrize(("likelihood", "features"), [SETTINGS[k] for k in (0, 3, 5)], ids=str)
def test_intervals_cover_the_truth(likelihood, features):
    """Each sequence is a replicate, with events and controls of its own."""
    data = simulated(likelihood, features, sequences=200, events=150)
    estimate, sd = estimates(data, likelihood, 3, pooling="none")
    z = (estimate.reshape(200, -1) - truth(likelihood)) / sd.reshape(200, -1)
    assert (abs(z) < 1.96).mean() == pytest.approx(0.95, abs=0.025)
    assert z.std(0) == pytest.approx(1, abs=0.15)
    assert z.mean(0) == pytest.approx(0, abs=0.25)


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal"])
def test_a_seed_fixes_the_controls(likelihood):
    data = read(make_world(random.Random(1), [], sizes=[80]))
    first, again, other = (estimates(data, likelihood, 5, seed=seed)[0] for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()
