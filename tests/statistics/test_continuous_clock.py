"""Ages that run on through a wait, against closed forms and a thinning that is written here."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special, stats

import torchrem
from torchrem.design.plan import DesignOptions, Plan
from torchrem.evaluation.clock import rescaled_waits
from torchrem.simulation.simulator import simulate

TERM = "log1p(reciprocity(half_life=2,clock=continuous))"


def thinned(seed, events=1500, intercept=-4.0, effect=1.5, half_life=2.0, actors=4):
    """The rates only fall between events, so the present total bounds them."""
    random, counts, now, rows = np.random.default_rng(seed), np.zeros((actors, actors)), 0.0, []

    def rates():
        return math.exp(intercept) * (1 + counts.T) ** effect * (1 - np.eye(actors))

    while len(rows) < events:
        bound = rates().sum()
        wait = random.exponential(1 / bound)
        now, counts = now + wait, counts * 0.5 ** (wait / half_life)
        if random.random() * bound < rates().sum():
            i, j = divmod(random.choice(actors**2, p=rates().ravel() / rates().sum()), actors)
            rows.append((now, f"a{i}", f"a{j}"))
            counts[i, j] += 1
    return torchrem.read_events(pd.DataFrame(rows, columns=["time", "sender", "receiver"]), start=0)


def one_event(length):
    events = pd.DataFrame({"time": [1.0], "sender": "a", "receiver": "b"})
    return torchrem.read_events(events, start=0, end=1 + length)


@pytest.mark.parametrize("length", [0.01, 0.3, 1, 5, 40, 1e3, 1e5])
@pytest.mark.parametrize("effect", [-3, 1.5, 4])
def test_the_integral_equals_the_exponential_integral(length, effect):
    """With x = 2^-t, ∫ exp(b x) dt = (Ei(b) − Ei(b x)) / log 2."""
    end = special.expi(effect * 0.5**length)
    if length > 50:
        end = np.euler_gamma + math.log(abs(effect)) - length * math.log(2)
    exact = (special.expi(effect) - end) / math.log(2)
    model = torchrem.Model("0 + inertia(half_life=1, clock=continuous)")
    found = -float(model.log_likelihood(one_event(length), torch.tensor([[effect]]).double()))
    assert found - 2 - length == pytest.approx(exact, rel=1e-4)


def test_the_likelihood_equals_a_plain_integral():
    data, beta = thinned(0, 25), np.array([-3.0, 1.2, -0.4, 0.3, 0.2])
    one = data.sequences[0]
    data = replace(data, sequences=(replace(one, gaps=np.array([one.time[5] + [1e-4, 2e-4]])),))
    terms = "elapsed(sender_sent,clock=continuous) + inertia(half_life=3) + inertia(window=4)"

    def log_rate(i, j, time, begin):
        past = one.time <= begin
        same = past & (one.sender == i) & (one.receiver == j)
        back = one.time[past & (one.sender == j) & (one.receiver == i)]
        own = one.time[past & (one.sender == i)]
        held, inside = 0.5 ** ((begin - one.time[same]) / 3), one.time[same] + 4 > begin + 1e-9
        columns = [np.log1p((0.5 ** ((time - back) / 2)).sum()), 0, held.sum(), inside.sum()]
        columns[1] = 1 / (1 + time - own[-1]) if len(own) else 0
        return beta @ [1, *columns]

    gap = data.sequences[0].gaps[0]
    cuts = np.unique([0, *one.time, *(one.time + 4)[one.time + 4 < one.end], *gap])
    total, pairs = 0.0, [(i, j) for i in range(4) for j in range(4) if i != j]
    for low, high in pairwise(cuts):
        rate = lambda t, low=low: sum(math.exp(log_rate(*p, t, low)) for p in pairs)  # noqa: E731
        total -= integrate.fixed_quad(np.vectorize(rate), low, high, n=12)[0] * (low != gap[0])
        for k in np.flatnonzero(one.time == high):
            total += log_rate(one.sender[k], one.receiver[k], high, low)
    found = torchrem.Model(f"{TERM} + {terms}").log_likelihood(data, torch.tensor(beta)[None])
    assert float(found) == pytest.approx(total, abs=1e-3)


@pytest.mark.parametrize(
    "term",
    [
        "otp(half_life=2,{})",
        "four_cycle(half_life=2,{})",
        "indegree(receiver,half_life=2,scale=share,{})",
        "elapsed(dyad,scale=standard,{})",
        "decay(inertia({}))",
    ],
)
def test_every_term_takes_the_ages_of_its_instant(term):
    data = thinned(1, 30)
    ours, theirs = (
        torchrem.Model(term.format(f"clock={x}"))._specification.bind(data).networks[0]
        for x in ("continuous", "event")
    )
    history = ours.history(data)
    assert len(history.steps) > 90
    candidates = ours.factor.risk_set.members(history, torch.arange(len(history.steps)))[1][:3]
    other = history.advanced(replace(history.steps, next_time=history.steps.instant))
    torch.testing.assert_close(ours(history, *candidates), theirs(other, *candidates))


def test_it_recovers_what_the_interval_clock_halves_and_that_one_warns():
    data = thinned(0)
    right = torchrem.Model(TERM).fit(data, "mle")
    wrong = torchrem.Model("log1p(reciprocity(half_life=2))").fit(data, "mle")
    sampled = torchrem.Model(TERM, controls=20).fit(data, "mle")
    for fit in (right, sampled):
        summary = fit.summary()
        assert (abs(summary["estimate"] - [-4, 1.5]) < 3.5 * summary["sd"]).all()
    assert wrong.summary()["estimate"][1] < 1.1
    assert not right.warnings
    assert ["clock=continuous" in warning for warning in wrong.warnings] == [True]
    assert not torchrem.Model("log1p(reciprocity(half_life=200))").fit(data, "mle").warnings
    deviance = right.residuals(tails=True)["deviance"].sum()
    assert deviance == pytest.approx(-2 * right.criteria()["log_likelihood"])
    events = data.tables()["events"]
    waits = rescaled_waits(right._results.scorer(data).plans[0], right.draws["beta"][0, 0])
    np.testing.assert_allclose(
        right.log_rate(events) - waits.numpy(), -right.residuals()["deviance"] / 2
    )
    assert stats.kstest(waits, "expon").pvalue > 1e-3


@pytest.mark.parametrize(
    ("formula", "options", "beta"),
    [
        (TERM, {}, [-4, 1.5]),
        ("any(inertia()) + elapsed(sender_sent,clock=continuous)", {}, [-1, 0, -5]),
        ("since(reverse,clock=continuous) + fading(dyad,1,clock=continuous)", {}, [-4, 0.2, 0, 0]),
        ("1", {"rate": "elapsed(sender_received,clock=continuous)"}, [-2, 2]),
    ],
)
def test_simulated_waits_are_exponential_on_the_models_clock(formula, options, beta):
    template = thinned(0, 50)
    template = replace(
        template, sequences=tuple(replace(template.sequences[0], label=str(k)) for k in range(40))
    )
    formula, beta = ("inertia()", [*beta, 0]) if options else (formula, beta)
    networks = torchrem.Model(formula, **options)._specification.bind(template).networks
    beta = torch.tensor(beta).double().expand(40, -1)
    data = simulate(networks, template, beta, [100] * 40, 0)
    plan = Plan(networks[0], data, DesignOptions())
    waits = rescaled_waits(plan, beta[:, : len(networks[0].terms)])
    assert stats.kstest(waits, "expon").pvalue > 1e-3
    assert float(waits.mean()) == pytest.approx(1, abs=0.06)


def test_simulation_agrees_with_plain_thinning():
    plain = thinned(2, 6000).sequences[0]
    template = thinned(0, 50)
    template = replace(
        template, sequences=tuple(replace(template.sequences[0], label=str(k)) for k in range(30))
    )
    networks = torchrem.Model(TERM)._specification.bind(template).networks
    data = simulate(networks, template, torch.tensor([[-4, 1.5]] * 30).double(), [200] * 30, 0)
    waits = np.concatenate([np.diff(one.time) for one in data])
    assert stats.ks_2samp(waits, np.diff(plain.time)).pvalue > 1e-3
    back = [
        (one.sender[1:] == one.receiver[:-1]) & (one.receiver[1:] == one.sender[:-1])
        for one in (plain, *data)
    ]
    assert np.concatenate(back[1:]).mean() == pytest.approx(back[0].mean(), abs=0.025)


def test_events_that_last_are_simulated_and_recovered():
    events = pd.DataFrame(
        {"sequence": range(30), "time": 1.0, "end": 2.0, "sender": "a", "receiver": "b"}
    )
    actors = pd.DataFrame({"actor": list("abcd")})
    template = torchrem.read_events(events, actors=actors, durations=True, start=0, end=3)
    ending = "elapsed(sender_received, clock=continuous)"
    model = torchrem.Model(TERM, pooling="complete", ending=ending)
    truth = torch.tensor([-3.5, 1.5, -1.0, 2.0]).double()
    networks = model._specification.bind(template).networks
    data = simulate(networks, template, truth.expand(30, -1), [60] * 30, 0)
    summary = model.fit(data, "mle").summary()
    assert (abs(summary["estimate"] - truth.numpy()) < 4 * summary["sd"]).all()
    assert summary["sd"].max() < 0.25


def test_the_report_draws_the_rescaled_waits_only_under_a_clock(tmp_path):
    data = thinned(0, 200)
    fit = torchrem.Model(TERM).fit(data, draws=50, warmup=50)
    assert 'id="waits"' in torchrem.plots.report(fit, tmp_path / "timed.html").read_text()
    assert fit.log_score(using="online") < 0 < len(fit.loo()) * len(fit.predictive_checks(3))
    untimed = torchrem.Model(TERM, "ordinal").fit(data, "mle")
    assert 'id="waits"' not in torchrem.plots.report(untimed, tmp_path / "order.html").read_text()
    with pytest.raises(torchrem.TorchremError, match="does not model when"):
        torchrem.plots.time_rescaling(untimed)
