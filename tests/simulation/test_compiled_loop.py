"""The compiled loop draws the events that torch does. A wait also shows the total rate."""

import os
import random

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from tests import strategies
from tests.design.test_against_plain import LIKELIHOODS, REFUSED
from tests.recording.worlds import WAYS, make_world, read, some_terms
from tests.simulation.test_simulator import copies, crowd
from tests.statistics.test_hints import variants
from torchrem.errors import ModelError
from torchrem.model import specification_of
from torchrem.simulation import compiled, process
from torchrem.simulation.simulator import simulate
from torchrem.statistics import Inertia, Statistic

pytestmark = [
    pytest.mark.skipif(compiled.library() is None, reason="the loop was not built"),
    pytest.mark.filterwarnings("ignore:.*clock=event needs the time"),
]
SEEDS = int(os.environ.get("TORCHREM_TEST_SEEDS", 8))
UNKNOWN = ("standard", "type=same", "four_cycle")


def both_ways(monkeypatch, model, data, events, size=0.3):
    """Compare all that is drawn, and tell whether the compiled loop drew it."""
    networks = specification_of(model).bind(data).networks
    generator = torch.Generator().manual_seed(0)
    shape = len(data), sum(len(network.terms) for network in networks)
    beta = size * (torch.rand(shape, generator=generator, dtype=torch.float64) - 0.7)
    draw, found, steps = process.Process.advance, [], []
    for library in (compiled.library, lambda: None):
        with monkeypatch.context() as patch:
            steps.append([])
            patch.setattr(compiled, "library", library)
            patch.setattr(process.Process, "advance", lambda *x: steps[-1].append(1) or draw(*x))
            try:
                found.append(simulate(networks, data, beta, events, 1))
            except ModelError as error:  # as when everyone has left
                found.append(str(error))
    fast, slow = found
    if isinstance(slow, str):
        assert fast == slow, model
        return not steps[0]
    for one, other in zip(fast, slow, strict=True):
        for name in ("sender", "receiver", "type", "weight"):
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name), repr(model))
        for name in ("time", "end", *["finish"] * data.durations):
            np.testing.assert_allclose(getattr(one, name), getattr(other, name), 1e-9, 0, True)
        np.testing.assert_equal(one.marks, other.marks)
    return not steps[0]


def known_terms(rng, world, likelihood, count):
    while True:
        text = " + ".join(map(str, some_terms(rng, world, likelihood, count)))
        if not any(word in text for word in UNKNOWN):
            return text


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("likelihood", [*LIKELIHOODS, "durations"])
def test_any_terms_on_any_recording(monkeypatch, likelihood, seed):
    rng = random.Random(f"{likelihood} {seed}")
    ways = {way for way in WAYS[:4] if rng.random() < 0.3} | ({likelihood} & {"durations"})
    likelihood = "temporal" if likelihood == "durations" else likelihood
    world = make_world(rng, ways, [*REFUSED[likelihood], "signed", *["weights"] * (seed % 4 > 0)])
    data, part = read(world), "choice" if likelihood == "actor" else likelihood
    more = {"rate": known_terms(rng, world, "rate", 2)} if likelihood == "actor" else {}
    more |= {"ending": known_terms(rng, world, "ending", 3)} if world.durations else {}
    model = torchrem.Model(known_terms(rng, world, part, 4), likelihood, **more)
    counts = [30 * (likelihood != "choice" or len(data.scored(one)) > 0) for one in data]
    used = both_ways(monkeypatch, model, data, counts if seed % 3 else None, 0.1)
    weighted = any((one.weight != 1).any() for one in data)
    assert used or weighted or "on=" in repr(model), model


@pytest.mark.parametrize(
    ("likelihood", "features"),
    [
        ("temporal", ["broadcast", "self_events"]),
        ("temporal", ["undirected", "history"]),
        ("ordinal", ["broadcast"]),
    ],
)
def test_each_term_alone(monkeypatch, likelihood, features):
    """In a family, one term's wide hint would hide another's that is too narrow."""
    world = strategies.make_world(random.Random(2), features, sizes=[30])
    data, terms = strategies.read(world), [x for term in strategies.TERMS for x in variants(term)]
    terms = [term for term in terms if world.directed or "share" not in str(term)]
    for term in (term for term in terms if strategies.suits(term, world, likelihood)):
        model = torchrem.Model(str(term), likelihood)
        assert both_ways(monkeypatch, model, data, [16], 0.3 if likelihood == "temporal" else 3)


class Younger(Statistic):
    changes = ""

    def features(self, history, step, sender, receiver):
        return history.attribute("x", step, sender) < history.attribute("x", step, receiver)


@pytest.mark.parametrize(
    "formula",
    [
        "log1p(sqrt(otp()), unit=0.1) + any(reciprocity(window=1)) + sqrt(degree(dyad))",
        "sender(race):inertia():pshift(AB-BA) + same(race)*recency(send)*context()",
        "offset(any(inertia()):sender(x), effect=-0.5) + offset(pshift(AB-BA), effect=2)",
        "sender(actor, random=true):pshift(AB-BY) + varying(1, period=1)",
    ],
)
def test_products_transforms_and_offsets(monkeypatch, formula):
    world = strategies.make_world(random.Random(0), ["changing"], sizes=[12, 9])
    model = torchrem.Model([formula, Younger()])
    assert both_ways(monkeypatch, model, strategies.read(world), [40, 25], 0.2)


@pytest.mark.parametrize("likelihood", ["temporal", "rate", "choice", "sender"])
def test_marks_are_lent_alike(monkeypatch, likelihood):
    rows = {"sender": list("abcabc"), "receiver": list("bcacab"), "time": range(1, 7)}
    data = torchrem.read_events(pd.DataFrame(rows | {"mood": range(6)}), marks=["mood"])
    term = "inertia()" if likelihood in ("temporal", "choice") else "outdegree(sender)"
    assert both_ways(monkeypatch, torchrem.Model(f"log1p({term})", likelihood), data, [20])


def test_rates_beyond_the_range_of_exp(monkeypatch):
    model = torchrem.Model("inertia() + pshift(AB-BA) + indegree(receiver)", "ordinal")
    assert both_ways(monkeypatch, model, copies(crowd(5), 8), [30] * 8, 3000)


def test_a_subclass_of_a_built_in_term_is_simulated_as_it_is_written(monkeypatch):
    class Doubled(Inertia):
        def features(self, history, step, sender, receiver):
            return 2 * super().features(history, step, sender, receiver)

    assert not both_ways(monkeypatch, torchrem.Model([Doubled()], "ordinal"), crowd(4), [20])


def test_progress_is_told_and_can_stop_the_loop():
    data, told = crowd(5), []
    networks = specification_of(torchrem.Model("pshift(AB-BA)")).bind(data).networks
    simulate(networks, data, torch.zeros(1, 2), [10_000], 0, advance=told.append)
    assert sum(told) == 10_000 and len(told) > 1

    def stop(events):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(networks, data, torch.zeros(1, 2), [10**9], 0, advance=stop)
