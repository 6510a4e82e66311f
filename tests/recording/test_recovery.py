"""Known effects come back, from another simulator's events and from torchrem's own."""

import os

import numpy as np
import pandas as pd
import pytest

import torchrem
from tests.recording.planted import ACTORS, SAME, in_sets, timed
from torchrem import Model, read_events

SEED = int(os.environ.get("TORCHREM_SEED", "0"))
FORMULA = "same(team) + log1p(inertia())"
NOBODY = -np.inf
PAIRS = pd.DataFrame(
    [(i, j) for i in range(6) for j in range(6) if i != j], columns=["sender", "receiver"]
)


def usual(time, counts, ongoing):
    return -2 + 0.8 * SAME + 0.3 * np.log1p(counts)


def gaps(random):
    events = timed(
        random,
        lambda t, *past: usual(t, *past) + (NOBODY if t % 30 >= 10 else 0),
        100,
        range(10, 100, 10),
    )
    return events, {"gaps": [(10, 30), (40, 60), (70, 90)]}, {}, [-2, 0.8, 0.3]


def absences(random):
    away = np.add.outer(*[np.where(np.arange(6) < 2, NOBODY, 0)] * 2)
    events = timed(
        random, lambda t, *past: usual(t, *past) + (away if 10 <= t < 80 else 0), 100, [10, 80]
    )
    moves = pd.DataFrame({"actor": [0, 1, 0, 1], "time": [10, 10, 80, 80], "present": [0, 0, 1, 1]})
    actors = pd.concat(
        [ACTORS.assign(time=0, present=1), moves.assign(team=[None, None, "a", "a"])]
    )
    return events, {"actors": actors}, {}, [-2, 0.8, 0.3]


def risk_sets(random):
    allowed = random.random((4, 6, 6)) < 0.5
    events = timed(
        random,
        lambda t, *past: np.where(allowed[int(t // 25)], usual(t, *past), NOBODY),
        100,
        [25, 50, 75],
    )
    tables = [
        PAIRS.assign(time=25 * k, allowed=x[PAIRS.sender, PAIRS.receiver])
        for k, x in enumerate(allowed)
    ]
    return events, {"risk_set": pd.concat(tables)}, {}, [-2, 0.8, 0.3]


def waves(random):
    friend = random.random((4, 6, 6)) < 0.4
    events = timed(random, lambda t, *_: -2 + 1.2 * friend[int(t // 25)], 100, [25, 50, 75])
    lists = [
        PAIRS[x[PAIRS.sender, PAIRS.receiver]].assign(time=25 * k) for k, x in enumerate(friend)
    ]
    options = {"dyads": {"friend": pd.concat(lists)}, "waves": "friend"}
    return events, options, {"formula": "dyad(friend)"}, [-2, 1.2]


def durations(random):
    def busy(ongoing):
        return np.add.outer(*[ongoing.sum(0) + ongoing.sum(1)] * 2)

    events = timed(
        random,
        lambda t, counts, ongoing: usual(t, counts, ongoing) - 0.4 * busy(ongoing),
        100,
        log_ending=lambda t, counts, ongoing: 0.5 - 0.7 * SAME,
    )
    model = {"formula": f"{FORMULA} + degree(dyad, ongoing=true)", "ending": "same(team)"}
    return events, {"durations": True}, model, [-2, 0.8, 0.3, -0.4, 0.5, -0.7]


def sets(random):
    return in_sets(random, 400, 0.8, 0.3), {"several_receivers": "set", "end": None}, {}, [0.8, 0.3]


def scored(random):
    mails = PAIRS.sample(25, random_state=random).assign(time=random.uniform(0, 100, 25))

    def log_rates(time, *_):
        sent = np.zeros((6, 6))
        np.add.at(sent, tuple(mails[mails.time <= time][["sender", "receiver"]].to_numpy().T), 1)
        return -2 + 0.3 * np.minimum(sent[:, :, None], sent[None]).sum(1) + 0.6 * sent.T

    calls = timed(random, log_rates, 100, mails.time)
    events = pd.concat([calls.assign(type="call"), mails.assign(type="mail")])
    model = {"formula": "otp(type=[mail, mail]) + reciprocity(type=mail)"}
    return events, {"scored": ["call"]}, model, [-2, 0.3, 0.6]


def assert_near(fit, truth):
    summary = fit.summary()
    assert fit.warnings == []
    assert (abs(summary["estimate"] - truth) < 4 * summary["sd"]).all(), summary
    assert (summary["sd"] < 0.3).all()


@pytest.mark.filterwarnings("error::torchrem.errors.TorchremWarning")
@pytest.mark.parametrize("way", [gaps, absences, risk_sets, waves, durations, sets, scored])
def test_planted_effects_come_back(way):
    events, options, arguments, truth = way(np.random.default_rng(SEED))
    data = read_events(events, **{"actors": ACTORS, "end": 100} | options)
    model = Model(**{"formula": FORMULA} | arguments)
    assert_near(fit := model.fit(data, "mle"), truth)
    assert_near(model.fit(fit.simulate(seed=SEED), "mle"), fit.summary()["estimate"])


def test_starts_and_endings_share_the_hierarchy():
    random = np.random.default_rng(SEED)
    effects = np.array([-1.5, 0.8, 0.5, -0.7]) + 0.3 * random.standard_normal((12, 4))
    tables = [
        timed(
            random, lambda *_, e=e: e[0] + e[1] * SAME, 25, (), lambda *_, e=e: e[2] + e[3] * SAME
        )
        for e in effects
    ]
    events = pd.concat(tables, keys=range(12), names=["sequence", None]).reset_index("sequence")
    data = read_events(events.reset_index(drop=True), actors=ACTORS, durations=True, end=25)
    fit = Model("same(team)", ending="same(team)").fit(data, draws=200, seed=SEED)
    assert fit.terms == ["intercept", "same(team)", "end.intercept", "end.same(team)"]
    beta, mu, sigma = (fit.draws[name].flatten(0, 1).numpy() for name in ("beta", "mu", "sigma"))
    assert (abs(mu.mean(0) - effects.mean(0)) < 3 * mu.std(0)).all()
    assert (abs(sigma.mean(0) - 0.3) < 3.5 * sigma.std(0)).all()
    assert 0.6 < ((beta.mean(0) - effects) / beta.std(0)).std() < 1.4
    assert not torchrem.table({"A": fit}).count("nan")
