"""A likelihood from outside the package is fitted, scored, simulated and saved as ours are."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import torch

import examples.daily  # noqa: F401
import torchrem
from torchrem import Model

FORMULA, TRUTH = "same(team) + any(reciprocity(window=1))", np.array([-1.5, 1.0, 1.2])
ACTORS = pd.DataFrame({"actor": list("abcde"), "team": list("xxxyy")})
PAIRS = list(permutations(range(5), 2))
SAME = np.array([ACTORS["team"][i] == ACTORS["team"][j] for i, j in PAIRS])
REVERSE = [PAIRS.index((j, i)) for i, j in PAIRS]


def columns(yesterday):
    return np.stack([np.ones(len(PAIRS)), SAME, yesterday[REVERSE]], 1)


def diary(seed, days, beta=TRUTH):
    """(days, pairs) whether each had an event."""
    random, seen = np.random.default_rng(seed), [np.zeros(len(PAIRS), dtype=bool)]
    for _ in range(days):
        seen.append(random.poisson(np.exp(columns(seen[-1]) @ beta)) > 0)
    return np.array(seen[1:])


def by_hand(seen, beta):
    """Each day's log-likelihood."""
    before = [np.zeros(len(PAIRS), dtype=bool), *seen[:-1]]
    rate = np.exp([columns(yesterday) @ beta for yesterday in before])
    return np.where(seen, np.log(1 - np.exp(-rate)), -rate).sum(1)


def read(*diaries, **options):
    rows = [
        (f"s{k}", day + 0.5, "abcde"[PAIRS[pair][0]], "abcde"[PAIRS[pair][1]])
        for k, seen in enumerate(diaries)
        for day, pair in np.argwhere(seen)
    ]
    events = pd.DataFrame(rows, columns=["sequence", "time", "sender", "receiver"])
    return torchrem.read_events(events, actors=ACTORS, end=len(diaries[0]), **options)


def test_the_likelihood_and_its_derivatives_are_those_of_a_loop_over_the_days():
    diaries = [diary(seed, 30, TRUTH - [2.5, 0, 0]) for seed in (0, 1)]
    assert not diaries[0].any(1).all()  # some days have no event
    model = Model(f"{FORMULA} + offset(same(team), effect=0.3)", "daily")
    likelihood, beta = model.bind(read(*diaries)), torch.tensor(np.stack([TRUTH, -TRUTH / 2]))
    expected = [
        by_hand(x, b.numpy() + np.array([0, 0.3, 0])).sum()
        for x, b in zip(diaries, beta, strict=True)
    ]
    assert likelihood(beta).tolist() == pytest.approx(expected)
    assert torch.autograd.gradcheck(likelihood, beta.requires_grad_())
    assert torch.autograd.gradgradcheck(likelihood, beta)


def test_a_gap_leaves_its_days_out():
    seen = diary(0, 12)
    found = Model(FORMULA, "daily").log_likelihood(read(seen, gaps=[(4, 7)]), TRUTH[None])
    assert float(found) == pytest.approx(np.delete(by_hand(seen, TRUTH), [4, 5, 6]).sum())


def test_it_recovers_effects_that_temporal_understates():
    data = read(diary(0, 400))
    daily, temporal = (Model(FORMULA, x).fit(data, "mle").summary() for x in ("daily", "temporal"))
    assert (abs(daily["estimate"] - TRUTH) < 4 * daily["sd"]).all()
    assert ((TRUTH - temporal["estimate"]) > 8 * temporal["sd"])[1:].all()


@pytest.mark.parametrize("method", ["mcmc", "svi", "map"])
def test_each_kind_of_method_finds_the_mode_and_its_width(method):
    data = read(diary(0, 100))
    right = Model(FORMULA, "daily").fit(data, "mle").summary()
    fit = Model(FORMULA, "daily").fit(data, method, warmup=60, draws=150, dtype="float32")
    assert (abs(fit.summary()["estimate"] - right["estimate"]) < 0.4 * right["sd"]).all()
    assert list(fit.summary()["sd"]) == pytest.approx(list(right["sd"]), rel=0.25)


def test_a_fit_is_scored_updated_reported_and_saved(tmp_path):
    diaries = [diary(seed, 25) for seed in range(3)]
    data = read(*diaries)
    fit = Model(FORMULA, "daily").fit(data, chains=2, warmup=50, draws=100)
    beta = fit.draws["beta"].mean((0, 1)).numpy()
    by_day = fit.residuals().groupby(["sequence", "time"])["deviance"].sum()
    assert by_day["s1"].to_numpy() == pytest.approx(-2 * by_hand(diaries[1], beta[1]))
    assert fit.recall(at=10)[10] > 0.55 and len(fit.predict(top=2)) == 6
    assert fit.loo()["elpd_loo"] == pytest.approx(-fit.criteria()["dic"] / 2, abs=5)
    assert fit.log_score(using="online") == pytest.approx(fit.log_score(), abs=0.05)
    assert fit.score_tests()["p_value"].notna().all()
    own = fit.update(data.select("s1"), draws=50).draws["beta"].mean((0, 1))[0].numpy()
    assert own == pytest.approx(beta[1], abs=0.1)
    fit.save(tmp_path / "daily.fit")
    assert torchrem.load(tmp_path / "daily.fit").log_score() == fit.log_score()
    torchrem.plots.report(fit, tmp_path / "report.html")
    assert "daily" in (tmp_path / "report.html").read_text()


def test_a_learned_term_trains_under_it():
    data = read(diary(0, 60))
    trained = Model("same(team) + mlp(reciprocity(window=1), hidden=2)", "daily")
    gain = trained.fit(data, "map", epochs=8).log_score()
    without, true = (
        Model(x, "daily").fit(data, "map").log_score() for x in ("same(team)", FORMULA)
    )
    assert gain - without > 0.8 * (true - without) > 0


def test_simulated_days_follow_the_fitted_model():
    model = Model(FORMULA, "daily")
    fit = model.fit(read(diary(0, 300)), "mle")
    made = fit.simulate(seed=1)  # `fit` refuses it, unless it has one event for a pair and a noon
    first, again = fit.summary(), model.fit(made, "mle").summary()
    assert (abs(again["estimate"] - first["estimate"]) < 4 * first["sd"]).all()
    assert made.n_events == pytest.approx(fit.data.n_events, rel=0.1)


def test_what_it_cannot_serve_is_refused():
    events = pd.DataFrame({"time": [1.5, 1.5, 2], "sender": "a", "receiver": "b"})
    for table, controls, words in [
        (events, None, "at noon"),
        (events[:2], None, "Drop the repeats"),
        (events[:1], 5, "no sampled form"),
    ]:
        with pytest.raises(torchrem.TorchremError, match=words):
            Model("1", "daily", controls=controls).fit(torchrem.read_events(table), "mle")
