"""Each option of the prior finds the values that the data were simulated with."""

import numpy as np
import pytest

import torchrem
from tests.inference.cases import FORMULA, simulated

MU = np.array([-1.0, 0.6, 1.2])


@pytest.fixture
def random():
    return np.random.default_rng(0)


def summary(data, formula=FORMULA, **arguments):
    fit = torchrem.Model(formula, **arguments).fit(data, warmup=80, draws=200)
    table = fit.summary()
    assert table["r_hat"].max() < 1.1
    return dict(list(table.groupby("parameter")))


def assert_found(rows, truth, sd):
    """The truth is within 4 posterior sds, and the data have set those.

    `sd` is what they come to as a rule. An sd's own sd grows with its estimate, so allow for that.
    """
    assert (abs(rows["estimate"] - truth) < 4 * rows["sd"]).all(), rows
    assert (rows["sd"] < 1.6 * np.asarray(sd)).all(), rows


def test_student_t_learns_which_term_has_heavy_tails(random):
    scores = random.standard_normal((200, 3))
    scores[:, 0] = random.standard_t(2.5, 200)
    found = summary(simulated(MU + 0.4 * scores, 80), prior="student_t")
    assert_found(found["mu"], MU, 0.06)
    assert_found(found["sigma"], 0.4, 0.06)
    assert_found(found["nu"][:1], 2.5, 2)
    assert (found["nu"]["estimate"][1:] > 12).all()


def test_the_default_reaches_sigmas_that_the_papers_prior_does_not(random):
    sigma = np.array([1.5, 0.02, 0.4])
    data = simulated(MU + sigma * random.standard_normal((30, 3)), 150)
    found = summary(data)
    assert_found(found["sigma"], sigma, [0.3, 0.06, 0.1])
    assert_found(found["mu"], MU, [0.4, 0.06, 0.12])
    assert found["sigma"]["upper"].iloc[1] < summary(data, prior="paper")["sigma"]["lower"].iloc[1]


def test_a_term_can_have_its_own_prior(random):
    sigma = np.array([0.4, 0.05, 0.4])
    data = simulated(MU + sigma * random.standard_normal((30, 3)), 100)
    own = {"sender(x)": {"sigma_rate": 0.01}, "pshift(AB-BA)": {"mu_mean": 1.2, "mu_sd": 0.01}}
    found = summary(data, prior={"terms": own})
    assert_found(found["sigma"], sigma, [0.1, 0.03, 0.1])
    assert_found(found["mu"], MU, [0.12, 0.06, 0.012])
    assert found["mu"]["sd"].iloc[0] > 0.04


def test_a_term_can_be_pooled_while_others_vary(random):
    beta = MU + np.array([0.5, 0, 0.5]) * random.standard_normal((30, 3))
    found = summary(simulated(beta, 100), prior={"pooled": ["sender(x)"]})
    assert found["sigma"]["term"].tolist() == ["intercept", "pshift(AB-BA)"]
    assert_found(found["sigma"], 0.5, 0.1)
    pooled = found["beta"].query("term == 'sender(x)'")
    assert len(pooled) == 1
    assert_found(pooled, 0.6, 0.05)
    assert_found(found["beta"].query("term == 'intercept'"), beta[:, 0], 0.15)


def test_sequence_covariates_shift_the_mean(random):
    w, kind = random.standard_normal(60), random.choice(["new", "old"], 60)
    by_w, by_kind = np.array([0.8, 0, -0.5]), np.array([0, -1, 0.7])
    mean = MU + np.outer(w, by_w) + np.outer(kind == "old", by_kind)
    data = simulated(random.normal(mean, 0.4), 60, w=w.tolist(), kind=kind.tolist())
    found = summary(data, prior={"covariates": ["w", "kind"]})
    assert_found(found["slope[w]"], by_w, 0.1)
    assert_found(found["slope[kind[old]]"], by_kind, 0.2)
    assert_found(found["mu"], MU, 0.15)
    assert_found(found["sigma"], 0.4, 0.08)


def test_groups_have_effects_and_a_spread_of_their_own(random):
    tau, group = np.array([1.0, 0.3, 0.6]), np.repeat(range(24), 4)
    effects = tau * random.standard_normal((24, 3))
    teacher = [f"t{g:02}" for g in group]
    data = simulated(random.normal(MU + effects[group], 0.35), 60, teacher=teacher)
    found = summary(data, prior={"groups": "teacher"})
    assert_found(found["tau"], tau, 0.2)
    assert_found(found["sigma"], 0.35, 0.08)
    assert_found(found["group"], effects.ravel(), 0.4)


def test_random_actor_effects_share_one_sigma(random):
    formula = "sender(actor, random=true) + pshift(AB-BA)"
    actors = 0.9 * random.standard_normal((30, 5))
    beta = np.column_stack([random.normal(-1, 0.4, 30), actors, random.normal(1.2, 0.4, 30)])
    found = summary(simulated(beta, 100, formula), formula)
    assert_found(found["sigma"], [0.4, 0.9, 0.4], 0.12)
    assert_found(found["mu"], [-1, 1.2], 0.15)
    assert (
        np.corrcoef(
            found["beta"]["estimate"].to_numpy().reshape(30, 7)[:, 1:6].ravel(), actors.ravel()
        )[0, 1]
        > 0.85
    )
