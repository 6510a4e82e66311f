"""Sets of receivers with types or controls, and online scores of sets and of durations."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

from tests.recording.planted import ACTORS, SAME, timed
from torchrem import Model, read_events
from torchrem.evaluation.prediction import evidence
from torchrem.evaluation.prediction.online import online_scores
from torchrem.fit import results_of

TYPED, EFFECTS = "receiver(x) + type():receiver(x) + type()", np.array([0.8, -1.2, 0.3])


def typed_sets(seed, count, actors=6, types=("ask", "tell")):
    """Each set is drawn from a list of all of its size. Returns them with their log chances."""
    random, rows, chances = np.random.default_rng(seed), [], []
    x = np.linspace(-1.5, 1.5, actors)
    eta = np.stack([EFFECTS[0] * x, (EFFECTS[0] + EFFECTS[1]) * x + EFFECTS[2]])
    for n in range(count):
        sender, size = n % actors, 1 + n % 5 // 2
        sets = np.array([*combinations(np.delete(np.arange(actors), sender), size)])
        odds = np.exp(eta[: len(types), sets].sum(2)).ravel()
        kind, chosen = divmod(at := random.choice(len(odds), p=odds / odds.sum()), len(sets))
        rows.append((n + 1, sender, ";".join(map(str, sets[chosen])), types[kind]))
        chances.append(np.log(odds[at] / odds.sum()))
    events = pd.DataFrame(rows, columns=["time", "sender", "receiver", "type"])
    people = pd.DataFrame({"actor": range(actors), "x": x})
    return read_events(
        events, actors=people, several_receivers="set", typed=len(types) > 1
    ), chances


def test_a_set_competes_with_those_of_every_type(tmp_path):
    data, chances = typed_sets(0, 300)
    model = Model(TYPED)
    assert float(model.log_likelihood(data, EFFECTS[None])) == pytest.approx(sum(chances))
    fit = model.fit(data, warmup=40, draws=60)
    summary = fit.summary()
    assert (abs(summary["estimate"] - EFFECTS) < 4 * summary["sd"]).all()
    found = results_of(fit).scorer(data).scores(torch.from_numpy(EFFECTS[None]))
    assert found.log_likelihood.tolist() == pytest.approx(chances)
    again = model.fit(fit.simulate(), "mle").summary()
    assert (abs(again["estimate"] - summary["estimate"]) < 4 * summary["sd"]).all()
    data.write(tmp_path)
    assert float(model.log_likelihood(read_events(tmp_path), EFFECTS[None])) == pytest.approx(
        sum(chances)
    )


@pytest.mark.parametrize("types", [("ask",), ("ask", "tell")], ids=["plain", "typed"])
def test_two_controls_recover_the_effects_of_sets(types):
    data, _ = typed_sets(0, 6000, 16, types)
    model = Model(TYPED if data.typed else "receiver(x)", controls=2)
    truth, fit = EFFECTS[: len(model.terms(data))], model.fit(data, "mle").summary()
    exact = Model(TYPED if data.typed else "receiver(x)").fit(data, "mle").summary()
    assert (abs(fit["estimate"] - truth) < 3.5 * fit["sd"]).all()
    assert (exact["sd"] < fit["sd"]).all() and (fit["sd"] < 2 * exact["sd"]).all()


def lasting(**options):
    random = np.random.default_rng(0)
    tables = [
        timed(random, lambda *_: SAME - 2.5, 20, (), lambda *_: 0.5 - SAME).assign(sequence=label)
        for label in "xyz"
    ]
    return read_events(pd.concat(tables), actors=ACTORS, durations=True, end=20, **options)


CASES = {
    "durations": lambda: (lasting(), Model("same(team)", ending="same(team)")),
    "ordered": lambda: (lasting(ties="ordered", history=3), Model("same(team)", ending="1")),
    "sets": lambda: (typed_sets(0, 70, types=["ask"])[0], Model("receiver(x) + any(inertia())")),
    "typed sets": lambda: (typed_sets(0, 70)[0], Model(TYPED, rate="sender(x)")),
}


@pytest.mark.parametrize("name", CASES)
def test_online_effects_that_cannot_move_get_the_plain_scores(name):
    data, model = CASES[name]()
    results = results_of(model.fit(data, "map"))
    beta = results.effects(data)
    tiny = 1e-26 * torch.eye(beta.shape[1], dtype=torch.float64)
    found, expected = (
        online_scores(results.bound.networks, data, beta, tiny, 8),
        results.all_scores(data),
    )
    for field in ("log_likelihood", "log_probability", "higher", "tied", "tail"):
        torch.testing.assert_close(getattr(found, field), getattr(expected, field))


@pytest.mark.parametrize("name", CASES)
def test_online_scores_add_up_to_the_marginal_likelihood(name):
    """Each predicts from the mode so far, so their sum is near Laplace's integral."""
    data, model = CASES[name]()
    data = data.select(data.labels[0])
    likelihood, networks = model.bind(data), results_of(model.fit(data, "map")).bound.networks
    mean = model.fit(data, "mle").draws["beta"][0, 0] + 0.6
    identity = torch.eye(mean.shape[1], dtype=torch.float64)

    def loss(u):
        return u.square().sum() / 2 - likelihood(mean + 0.5 * u).sum()

    def both(u):
        return [x.numpy() for x in torch.func.grad_and_value(loss)(torch.from_numpy(u))[::-1]]

    mode = torch.from_numpy(optimize.minimize(both, np.zeros(len(identity)), jac=True).x)
    integral = -loss(mode) - torch.func.hessian(loss)(mode).logdet() / 2
    found = online_scores(networks, data, mean, identity / 4, 8)
    total, still = found.log_likelihood.sum() - found.tail.sum(), likelihood(mean).sum()
    assert abs(total - integral) < 0.15 * (integral - still)


@pytest.mark.parametrize("name", [*CASES, "ordinal"])
def test_the_filters_shortcuts_are_the_observations_derivatives(name, monkeypatch):
    plain = typed_sets(0, 70)[0].tables()["events"].assign(receiver=9, time=np.arange(70) // 2)
    data, model = CASES.get(name, lambda: (read_events(plain), Model("inertia()", "ordinal")))()
    results = results_of(model.fit(data, "map"))
    quick = results.all_scores(data, "online").log_likelihood
    monkeypatch.setattr(evidence.Evidence, "derivatives", evidence.Evidence.by_autograd)
    torch.testing.assert_close(results.all_scores(data, "online").log_likelihood, quick)


def test_a_later_ending_changes_no_score_of_the_events_that_are_over():
    tables = lasting().select("x").tables()
    events = tables.pop("events")
    fit = Model("same(team)", ending="same(team)").fit(
        read_events(events, **tables, durations=True), "map"
    )
    late, over = events["end"] > 10, (events["end"] <= 10).to_numpy(copy=True)
    changed = events.assign(
        end=events["end"].mask(late, (events["end"] + events["time"].clip(10)) / 2)
    )
    before, after = (
        results_of(fit)
        .all_scores(read_events(x, **tables, durations=True), "online")
        .log_likelihood
        for x in (events, changed)
    )
    torch.testing.assert_close(before[over], after[over], rtol=0, atol=1e-10)
    assert (before - after)[~over].abs().max() > 0.01


def test_counts_so_far_rank_each_receiver_of_a_set_among_all_pairs():
    events = pd.DataFrame({"sender": list("aab"), "receiver": ["b;c", "b", "a;c"]})
    fit = Model("inertia()", "actor", rate="outdegree(sender)").fit(
        read_events(events, several_receivers="set"), "map"
    )
    # All six pairs tie at first. Then a→b ties with a→c, and at last b's pairs stand behind both.
    assert fit.recall(at=2, using="frequency")[2] == pytest.approx((2 / 6 + 1 + 0) / 3)
