"""Normal proposals, the target ESS, and the dense hazard of a small sequence."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchrem
from torchrem.errors import ModelError
from torchrem.inference.moves import normal_proposals

WIDE = {"mu_mean": 0.0, "mu_sd": 1000.0}


def poisson(events):
    """Two pairs watched for a time of 1, so exp(intercept) has a gamma posterior."""
    times = np.linspace(0, 1, events + 1)[1:]
    return torchrem.read_events(pd.DataFrame({"time": times, "sender": "a", "receiver": "b"}))


def test_normal_proposals_are_exact_where_the_posterior_is_not_normal(monkeypatch):
    monkeypatch.setattr(normal_proposals, "LEAST_EVENTS", 0)
    monkeypatch.setattr(normal_proposals, "MOST_RATIO_SD", 99)
    fit = torchrem.Model("1", prior=WIDE).fit(poisson(12), warmup=20, draws=3000)
    assert fit.diagnostics["normal_proposals"]
    draws, truth = fit.draws["beta"].flatten().numpy(), stats.loggamma(12, loc=-np.log(2))
    error = truth.std() / fit.summary()["ess_bulk"][0] ** 0.5
    assert abs(draws.mean() - truth.mean()) < 4 * error < 0.8 * (np.log(6) - truth.mean())
    assert draws.std() == pytest.approx(truth.std(), rel=0.08)


def test_only_many_events_of_a_nearly_normal_posterior_get_them():
    def used(data, formula):
        fit = torchrem.Model(formula).fit(data, warmup=2, draws=2)
        return fit.diagnostics.get("normal_proposals", False)

    assert used(poisson(3000), "1") and not used(poisson(300), "1")
    assert not used(poisson(3000), "pshift(AB-BA)")  # it never happens, so one side is a wall


@pytest.fixture(scope="module")
def groups():
    scenario = torchrem.scenarios.core_periphery(6, 80, sigma=0.3)
    return torchrem.Model("pshift(AB-BA)"), scenario.data


def test_a_target_ess_stops_the_same_chains_early(groups, tmp_path):
    model, data = groups
    fit = model.fit(data, warmup=60, target_ess=450, checkpoint=tmp_path, checkpoint_seconds=0.2)
    count = fit.draws["mu"].shape[1]
    assert count < 700 and fit.summary()["ess_bulk"].min() >= 450
    assert not fit.diagnostics["interrupted"] and not any("ESS" in w for w in fit.warnings)
    assert torch.equal(model.fit(data, warmup=60, draws=count).draws["beta"], fit.draws["beta"])
    again = model.fit(data, warmup=60, target_ess=450, checkpoint=tmp_path, resume=True)
    assert torch.equal(again.draws["beta"], fit.draws["beta"])
    fit.save(tmp_path / "fit")
    assert torchrem.load(tmp_path / "fit").summary().equals(fit.summary())


def test_a_target_that_is_missed_or_means_nothing_is_said(groups):
    model, data = groups
    fit = model.fit(data, warmup=10, draws=20, target_ess=5000)
    assert "did not reach target_ess=5000. Raise draws" in " ".join(fit.warnings)
    with pytest.raises(ModelError, match="target_ess is for Markov chains"):
        model.fit(data, "map", target_ess=100)
    with pytest.raises(ModelError, match="target_ess must be a whole number"):
        model.fit(data, target_ess=0)
