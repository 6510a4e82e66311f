"""DIC, WAIC, LOO and the comparison of fits."""

import math

import numpy as np
import pytest
import torch

import torchrem
from tests.evaluation import dense
from torchrem.errors import ModelError, TorchremWarning
from torchrem.evaluation.posterior.inference_data import arviz
from torchrem.evaluation.posterior.loo import Pointwise
from torchrem.evaluation.posterior.pareto import leave_one_out
from torchrem.evaluation.prediction import scores
from torchrem.simulation.scenarios import core_periphery

QUICK = {"chains": 2, "warmup": 40, "draws": 100}


def draws_of(fit):
    return fit._estimate.parameters["beta"].flatten(0, 1)


def matrix(fit, draws=None):
    draws = draws_of(fit) if draws is None else draws
    return torch.cat(list(scores.Scorer(fit._bound.networks, fit.data).pointwise(draws)))


@pytest.mark.parametrize("method", ["mcmc", "svi"])
def test_dic(method, data):
    model = dense.model("temporal")
    fit = model.fit(data, method, **QUICK, **({"steps": 60} if method == "svi" else {}))
    deviance = -2 * model.log_likelihood(data, draws_of(fit)).sum(1)
    at_mean = -2 * float(model.log_likelihood(data, draws_of(fit).mean(0)).sum())
    p_d = float(deviance.mean()) - at_mean
    expected = {"log_likelihood": -at_mean / 2, "p_d": p_d, "dic": float(deviance.mean()) + p_d}
    assert fit.criteria() == pytest.approx(expected)
    assert 5 < p_d < 18  # of 18 effects, partly pooled


def test_aic_and_bic_count_only_scored_events():
    data = dense.awkward(history=4)
    fit = dense.model("ordinal", pooling="complete").fit(data, "mle")
    value, count = fit.criteria()["log_likelihood"], len(fit.terms)
    assert fit.criteria()["aic"] == pytest.approx(2 * count - 2 * value)
    assert fit.criteria()["bic"] == pytest.approx(
        count * math.log(len(fit.residuals())) - 2 * value
    )


@pytest.mark.parametrize("likelihood", dense.FORMULAS)
def test_pointwise_pieces_are_small_and_sum_to_the_likelihood(likelihood, data, monkeypatch):
    model = dense.model(likelihood)
    fit = model.fit(data, "map")
    noise = torch.randn(70, 3, len(fit.terms), generator=torch.Generator().manual_seed(0))
    draws = dense.mean_effects(fit) + 0.3 * noise
    whole = matrix(fit, draws)
    expected, tails = dense.scores(fit, data, draws[-1])
    np.testing.assert_allclose(whole[:, -1], [*expected["log_likelihood"], *-tails[tails > 0]])
    torch.testing.assert_close(whole.sum(0), model.log_likelihood(data, draws).sum(1))
    monkeypatch.setattr(scores, "NUMBERS_AT_ONCE", 70 * 4)
    monkeypatch.setattr(scores, "RATES_AT_ONCE", 50)
    pieces = list(scores.Scorer(fit._bound.networks, data).pointwise(draws))
    assert max(map(len, pieces)) <= 4
    torch.testing.assert_close(torch.cat(pieces), whole)


def old_arviz():
    if not hasattr(arviz(), "psislw"):
        pytest.skip("ArviZ 1 has neither waic nor psislw")
    return arviz()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_loo_and_waic_agree_with_arviz(sampled, monkeypatch):
    az, full = old_arviz(), matrix(sampled).T.reshape(2, 100, -1).numpy()
    beta = sampled.to_arviz().posterior["beta"]
    posterior = az.from_dict(posterior={"beta": beta.values}, log_likelihood={"events": full})
    efficiency = min(1, float(az.ess(posterior)["beta"].mean()) / 200)
    loo, waic = az.loo(posterior, reff=efficiency, pointwise=True), az.waic(posterior)
    monkeypatch.setattr(scores, "NUMBERS_AT_ONCE", 200 * 9)
    assert sampled.loo() == pytest.approx(
        {
            **{"elpd_loo": loo.elpd_loo, "se_loo": loo.se, "p_loo": loo.p_loo},
            **{"elpd_waic": waic.elpd_waic, "se_waic": waic.se, "p_waic": waic.p_waic},
            "high_pareto_k": int((loo.pareto_k > loo.good_k).sum()),
        }
    )
    assert sampled.loo(draws=100)["elpd_loo"] != sampled.loo()["elpd_loo"]


def test_pareto_k_flags_heavy_tails_and_not_constant_events():
    noise = torch.randn(2000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    found = Pointwise.of([torch.stack([0.1 * noise, -3 * noise**2, 0 * noise - 2])], 1.0)
    assert list(found.pareto_k > found.most_k) == [False, True, False]
    assert found.totals()["high_pareto_k"] == 1
    assert found.loo[2] == pytest.approx(-2)


def test_loo_says_when_it_cannot_be_had(data, sampled):
    for fit, message in [
        (dense.model("ordinal").fit(data, "map"), "need draws"),
        (dense.model("ordinal").fit(data, chains=1, warmup=0, draws=5), "at least 100"),
        (dense.model("ordinal", controls=3).fit(data, "map"), "whole risk set"),
    ]:
        with pytest.raises(ModelError, match=message):
            fit.loo()
    with pytest.raises(ModelError, match="draws must"):
        sampled.loo(draws=3)


def test_compare_puts_the_true_model_first():
    truth = core_periphery(2, 150, sigma=0.0)
    fits = {
        "poor": torchrem.Model("sender(core)", pooling="complete").fit(truth.data, **QUICK),
        "point": torchrem.Model("sender(core)", pooling="complete").fit(truth.data, "mle"),
        "true": torchrem.Model(truth.formula, pooling="complete").fit(truth.data, **QUICK),
    }
    table = torchrem.compare(fits, at=[3])
    assert list(table.index) == ["true", "poor", "point"]
    for name, fit in fits.items():
        expected = fit.criteria() | {"recall_at_3": fit.recall(at=3)[3]}
        expected |= (
            {k: v for k, v in fit.loo().items() if k != "se_waic"} if name != "point" else {}
        )
        assert table.loc[name, list(expected)].to_dict() == pytest.approx(expected)
    assert table.loc["point", ["dic", "elpd_loo", "se_loo_diff"]].isna().all()

    def waic(fit):
        full = matrix(fit).numpy()
        return np.log(np.exp(full).mean(1)) - full.var(1)

    gap = waic(fits["poor"]) - waic(fits["true"])
    assert table.loc["poor", "elpd_waic_diff"] == pytest.approx(gap.sum())
    assert table.loc["poor", "se_waic_diff"] == pytest.approx(math.sqrt(len(gap)) * gap.std())
    assert table.loc["poor", "elpd_loo_diff"] < -2 * table.loc["poor", "se_loo_diff"] < 0
    assert table.loc["true", "elpd_loo_diff"] == 0


def test_compare_refuses_what_is_not_comparable(data):
    def fit(likelihood="ordinal", on=data, seed=0, **options):
        return dense.model(likelihood, pooling="complete", **options).fit(on, "mle", seed=seed)

    first, few = fit(), fit(controls=4)
    assert list(torchrem.compare([first, fit(on=dense.awkward())]).index) == ["1", "2"]
    for fits, message in [
        ([first, fit(on=data.head(20))], "different data"),
        ([first, fit("temporal")], "different likelihoods"),
        ([first, few], "same sampled controls"),
        ([few, fit(controls=4, seed=1)], "same sampled controls"),
        ([first, "runs/a"], "'2' is a str"),
        (first, "a list of fits"),
        ({}, "no fits"),
    ]:
        with pytest.raises(ModelError, match=message):
            torchrem.compare(fits)
    with pytest.warns(TorchremWarning, match="describe that sample"):
        assert "elpd_loo" not in torchrem.compare([few, few])


@pytest.mark.parametrize(("draws", "efficiency"), [(100, 1.0), (2000, 0.3)])
def test_smoothing_agrees_with_arviz_for_any_tail_and_for_repeated_draws(draws, efficiency):
    rng = np.random.default_rng(0)
    values = -rng.exponential(np.geomspace(1e-6, 40, 30)[:, None], (30, draws))
    values[1::3] = values[1::3, rng.integers(draws // 3, size=draws)]
    values[5] = np.where(np.arange(draws) < 3, -2.0, -1.0)
    with np.errstate(all="ignore"):
        weights, expected = old_arviz().psislw(-values, efficiency)
    loo, shape = leave_one_out(torch.from_numpy(values), efficiency)
    np.testing.assert_allclose(shape, expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(loo, torch.from_numpy(weights + values).logsumexp(1), atol=1e-8)


def test_threads_change_neither_loo_nor_the_checks(sampled, monkeypatch):
    monkeypatch.setattr("torchrem.evaluation.prediction.scores.NUMBERS_AT_ONCE", 2000)
    monkeypatch.setattr("torchrem.evaluation.prediction.predictive.LEAST_SHARED", 0)
    before, found = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            found.append((sampled.loo(), sampled.predictive_checks(4)))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert found[0][0] == pytest.approx(found[1][0]) and found[0][1].equals(found[1][1])
