"""Simulated events follow the likelihood, which other tests hold to the plain loop."""

import random
import time
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchrem
from tests import plain
from tests.plain import Event, Term
from tests.strategies import LEVELS, make_world, read
from torchrem.data.events import EventData, EventSequence
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.errors import ModelError
from torchrem.simulation.simulator import simulate


def copies(data, count):
    (one,) = data
    return replace(data, sequences=tuple(replace(one, label=str(k)) for k in range(count)))


def crowd(actors, end=1.0, start=0.0):
    one = EventSequence.empty("1", map(str, range(actors)))
    return EventData((replace(one, start=start, end=end),))


def run(model, template, beta, events=None, seed=0):
    networks = model._specification.bind(template).networks
    beta = torch.tensor(beta, dtype=torch.float64).expand(len(template), -1)
    counts = None if events is None else [events] * len(template)
    return simulate(networks, template, beta, counts, seed)


def score_test(model, data, beta):
    """The p-value of Rao's test that `beta` made the data."""
    design = Design.build(model._specification.bind(data).networks, data, DesignOptions())
    beta = torch.tensor(beta, dtype=torch.float64).expand(len(data), -1)
    score = design.value_and_gradient(beta[None])[1][0].sum(0)
    statistic = score @ torch.linalg.solve(design.information(beta).sum(0), score)
    return stats.chi2.sf(float(statistic), len(score))


MODELS = {
    "windows": (
        torchrem.Model("inertia(window=0.5,scale=share) + elapsed(dyad) + pshift(AB-BA)"),
        ["history"],
        [-2.0, 1.0, -1.0, 1.0],
    ),
    "tables": (
        torchrem.Model("context(silent) + sender(x) + dyad(near) + broadcast() + recency(send)"),
        ["changing", "stays", "broadcast"],
        [-1.5, -1.0, 0.5, 0.7, 0.5, 0.8],
    ),
    "typed": (
        torchrem.Model("type() + inertia(type=same,scale=share) + degree(sender,scale=standard)"),
        ["typed", "self_events", "weights"],
        [-3.0, 0.6, 1.0, 0.3],
    ),
    "undirected": (
        torchrem.Model("pshift(AB-AY) + sp(unique=true,window=1) + inertia(half_life=1)"),
        ["undirected", "allowed"],
        [-0.5, 0.7, -0.5, -0.5],
    ),
    "ordinal": (
        torchrem.Model(
            "pshift(AB-BA) + inertia(window=1) + elapsed(sender_sent,clock=event)", "ordinal"
        ),
        ["stays", "history"],
        [2.0, 0.5, -1.0],
    ),
    "choice": (
        torchrem.Model("reciprocity(half_life=1) + receiver(x) + recency(send)", "choice"),
        ["changing", "ordered"],
        [0.5, -0.5, 1.0],
    ),
    "rate": (
        torchrem.Model("outdegree(sender,window=0.5) + sender(x)", "rate"),
        ["stays", "changing"],
        [0.0, -1.0, 0.5],
    ),
    "sender": (
        torchrem.Model(
            "outdegree(sender,unique=true) + indegree(sender,on=near) + sender(x)", "sender"
        ),
        ["untimed", "changing"],
        [-0.5, 0.8, 0.7],
    ),
    "untimed actor": (
        torchrem.Model("pshift(AB-BA) + otp(on=near)", rate="sender(x)"),
        ["untimed"],
        [0.7, 2.0, 0.5],
    ),
    # The choice's window must not cut the rate's intervals, at whose starts ages are taken.
    "actor": (
        torchrem.Model("inertia(window=0.1) + elapsed(dyad)", rate="elapsed(sender_sent)"),
        [],
        [0.5, -3.0, 1.0, -2.0],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_score_at_the_true_effects_is_noise(name):
    model, features, beta = MODELS[name]
    template = read(make_world(random.Random(5), features, sizes=[12]))
    data = run(model, copies(template, 400), beta)
    assert data.n_events > 2500
    assert score_test(model, data, beta) > 0.005
    assert score_test(model, data, [1.25 * b for b in beta]) < 1e-4


def test_rescaled_waits_are_exponential():
    """The plain loop's hazard between consecutive events, which sees every change point."""
    world = make_world(random.Random(3), ["changing", "stays", "history"], sizes=[12])
    terms = [Term("inertia", window=0.5), Term("sender", "x"), Term("context", level="silent")]
    beta, (group,) = [-1.0, -1.5, 0.7, -1.0], world.groups
    model = torchrem.Model(" + ".join(map(repr, terms)))
    waits = []
    for one in run(model, copies(read(world), 60), beta, events=12):
        rows = zip(one.time, one.sender, one.receiver, one.type, one.weight, strict=True)
        events = [
            Event(t, one.actors[i], one.actors[j], LEVELS["type"][k], w) for t, i, j, k, w in rows
        ]
        drawn, hazard = replace(group, events=events, end=one.end), 0.0
        for slot in plain.slots(world, drawn, [Term("intercept"), *terms], "temporal"):
            hazard += slot.length * np.exp(np.array(slot.risk) @ beta).sum()
            if slot.observed is not None:
                waits.append(hazard)
                hazard = 0.0
    assert len(waits) == 60 * 12
    assert stats.kstest(waits, "expon").pvalue > 0.005


@pytest.mark.parametrize("name", ["tables", "ordinal", "actor"])
def test_a_seed_fixes_the_events(name):
    model, features, beta = MODELS[name]
    template = read(make_world(random.Random(5), features, sizes=[12]))

    def drawn(seed):
        (one,) = run(model, template, beta, events=15, seed=seed)
        return np.stack([one.time, one.sender, one.receiver]).tolist()

    state = torch.get_rng_state()
    assert drawn(1) == drawn(1) != drawn(2)
    assert torch.equal(state, torch.get_rng_state())


def test_choice_keeps_the_times_ties_and_senders():
    template = read(make_world(random.Random(5), ["history"], sizes=[12]))
    data = run(torchrem.Model("inertia()", "choice"), template, [0.1])
    (old,), (new,) = template, data
    assert data.ties == "simultaneous" and len(set(old.time)) < len(old)
    assert (new.time == old.time).all() and (new.sender == old.sender).all()
    assert (new.receiver != old.receiver).any()
    assert (new.receiver == old.receiver)[: old.history].all()


def test_fitting_recovers_the_simulated_effects():
    model = torchrem.Model(
        "reciprocity(scale=share) + otp(unique=true,window=1)", pooling="complete"
    )
    beta = [-1.0, 1.5, -0.4]
    summary = model.fit(run(model, copies(crowd(6), 30), beta, events=80), "mle").summary()
    assert (summary["sd"] < 0.1).all()
    assert (abs(summary["estimate"] - beta) < 3 * summary["sd"]).all()


@pytest.mark.parametrize("events", [None, 100_000])
def test_an_explosion_ends_in_an_error(events):
    began = time.process_time()
    with pytest.raises(ModelError, match=r"exploded in sequence '1'.*log1p\(inertia\(\)\)"):
        run(torchrem.Model("inertia()"), crowd(4, end=100.0), [0.0, 0.5], events)
    assert time.process_time() - began < 5


def test_a_window_that_never_fills_ends_in_an_error(monkeypatch):
    monkeypatch.setattr("torchrem.simulation.course.SPARE_EVENTS", 50)
    with pytest.raises(ModelError, match="50 events did not fill its window"):
        run(torchrem.Model("1"), crowd(4), [15.0])


def test_short_waits_far_from_time_zero_are_no_explosion():
    (one,) = run(torchrem.Model("1"), crowd(2, start=1e9, end=2e9), [12.5], events=100)
    assert (np.diff(one.time) > 0).all()


def test_nobody_left_at_risk():
    (one,) = template = crowd(3)
    template = replace(template, sequences=(replace(one, exit=np.full(3, 0.5)),))
    with pytest.raises(ModelError, match="nobody left at risk"):
        run(torchrem.Model("1"), template, [0.0], events=100)


def test_a_risk_set_too_large_is_refused():
    with pytest.raises(ModelError, match=r"25,000,000 pairs.*risk_set a table"):
        run(torchrem.Model("1"), crowd(5000), [0.0], events=1)


def test_the_next_events_clock_is_warned_of():
    model = torchrem.Model("elapsed(dyad,clock=event):pshift(AB-BA)")
    with pytest.warns(torchrem.TorchremWarning, match=r"elapsed\(dyad,clock=event\): clock=event"):
        run(model, crowd(3), [0.0, 1.0], events=3)
