"""Keeping rates and tables from step to step gives the events that evaluating everything does."""

import random

import numpy as np
import pytest
import torch

import torchrem
from tests.design.test_against_plain import LIKELIHOODS, REFUSED
from tests.recording.worlds import WAYS, make_world, read, some_terms
from tests.simulation.test_simulator import copies, crowd, run
from tests.statistics.test_hints import variants
from tests.strategies import TERMS, suits
from torchrem.errors import ModelError
from torchrem.model import specification_of
from torchrem.simulation import compiled, past, process, rates, record
from torchrem.simulation.simulator import simulate
from torchrem.simulation.sum_tree import SumTree


@pytest.fixture(autouse=True)
def in_torch(monkeypatch):
    monkeypatch.setattr(compiled, "library", lambda: None)


def both_ways(monkeypatch, model, data, events, size=0.3):
    """Every step's log total rates, and the events. Room for them runs out on the way."""
    networks = specification_of(model).bind(data).networks
    generator = torch.Generator().manual_seed(0)
    for weight in (p for network in networks for p in network.parameters()):
        weight.data.normal_(0, 0.2, generator=generator)
    shape = len(data), sum(len(network.terms) for network in networks)
    beta = size * (torch.rand(shape, generator=generator, dtype=torch.float64) - 0.7)
    draw, found = process.Process.advance, []

    def watched(self, active, turn, rates, *rest):
        totals.append(rates.log_total)
        return draw(self, active, turn, rates, *rest)

    for plain in (False, True):
        with monkeypatch.context() as patch:
            totals = []
            patch.setattr(process.Process, "advance", watched)
            patch.setattr(record, "MOST_EXPECTED", 0)
            patch.setattr(past, "SPARE_ROOM", 5)
            if plain:
                patch.setattr(rates, "KeptCompetition", rates.Competition)
                patch.setattr(past, "MOST_KEYS", 0)
            try:
                made = [one.receivers() for one in simulate(networks, data, beta, events, 1)]
            except ModelError as error:  # as when everyone has left
                made = str(error)
        assert totals, made
        found.append((torch.cat(totals), made))
    (fast, made), (slow, expected) = found
    torch.testing.assert_close(fast, slow, rtol=1e-9, atol=1e-9, msg=repr(model))
    assert made == expected and len(fast) >= 3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_any_terms_on_any_recording(monkeypatch, likelihood, seed):
    rng = random.Random(f"{likelihood} {seed}")
    ways = {way for way in WAYS[:4] if rng.random() < 0.3}
    ways |= {"sets"} if likelihood == "choice" and seed % 2 else set()
    ways |= {"durations"} if likelihood == "temporal" and not seed else set()
    world = make_world(rng, ways, [*REFUSED[likelihood], "stays"])
    data, part = read(world), "choice" if likelihood == "actor" else likelihood
    formula = " + ".join(map(str, some_terms(rng, world, part, 5)))
    rate = {"rate": "outdegree(sender,window=1)"} if likelihood == "actor" else {}
    counts = [25 * (likelihood != "choice" or len(data.scored(one)) > 0) for one in data]
    both_ways(monkeypatch, torchrem.Model(formula, likelihood, **rate), data, counts, 0.1)


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal"])
def test_each_hint_alone(monkeypatch, likelihood):
    """In a family, one term's wide hint would hide another's that is too narrow."""
    rng = random.Random(2)
    off = ["untimed", "undirected", "stays", "ordered", "changing", "allowed", "two_mode", "signed"]
    world = make_world(rng, {"scored"}, off)
    terms = [one for term in TERMS for one in variants(term) if suits(one, world, likelihood)]
    for term in terms[likelihood == "ordinal" :: 2]:
        data = read(world)
        model = torchrem.Model(str(term), likelihood)
        both_ways(monkeypatch, model, data, [14] * len(data), 0.1)


@pytest.mark.parametrize(
    "formula",
    [
        "fadings() + sinces() + partners() + circles()",
        "recurrent() + ago(dyad) + decay(inertia())",
        "sender(actor,random=true) + offset(any(inertia()),effect=2) + varying(1,period=1)",
    ],
)
def test_terms_that_index_all_the_events(monkeypatch, formula):
    data = run(torchrem.Model("1"), copies(crowd(5), 3), [0.0], events=15)
    both_ways(monkeypatch, torchrem.Model(formula), data, [20, 7, 12], 0.1)


def test_rates_beyond_the_range_of_exp(monkeypatch):
    model = torchrem.Model("inertia() + pshift(AB-BA) + indegree(receiver)", "ordinal")
    both_ways(monkeypatch, model, copies(crowd(5), 8), [30] * 8, 3000)


def test_an_event_costs_its_own_pairs_and_not_the_risk_set(monkeypatch):
    asked, features = [], torchrem.statistics.Inertia.features

    def counted(self, history, step, sender, receiver):
        asked.append(len(step))
        return features(self, history, step, sender, receiver)

    monkeypatch.setattr(torchrem.statistics.Inertia, "features", counted)
    run(torchrem.Model("log1p(inertia())"), crowd(100), [0.0, 1.0], events=50)
    assert 9900 < sum(asked) < 9900 + 100


def test_the_tree_draws_as_a_running_sum_does_after_rates_have_fallen():
    rng, sizes = np.random.default_rng(0), np.array([3000, 0, 1, 70])
    tree, first = SumTree(sizes), np.append(0, sizes.cumsum())
    rate = rng.random(sizes.sum()) * (rng.random(sizes.sum()) < 0.5)
    rate[3000] = 1
    tree.put(np.arange(len(rate)), rate)
    some = rng.choice(len(rate), 9, replace=False)
    tree.put(some, np.full(9, 1e200))
    tree.put(some, rate[some])
    np.testing.assert_allclose(tree.totals, [part.sum() for part in np.split(rate, first[1:-1])])
    for k in (0, 2, 3):
        uniform, total = np.append(rng.random(200), 0), rate[first[k] : first[k + 1]].cumsum()
        expected = first[k] + total.searchsorted(uniform * total[-1], "right")
        assert (tree.draw(np.full(201, k), uniform) == expected).all()
        assert rate[tree.draw(np.array([k]), np.ones(1))] > 0
