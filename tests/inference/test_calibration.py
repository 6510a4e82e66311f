"""Simulation-based calibration: the truth's rank among the draws is uniform."""

import numpy as np
import pytest
from scipy.stats import norm

import torchrem
from scripts.calibration import FORMULA, MOST_Z, PRIORS, departures, prior_predictive, ranks
from torchrem.inference.methods import mcmc

QUICK = {"mcmc": {}, "slice": {}, "tempering": {"temperatures": 2, "sweeps": 1}}


def largest(found):
    return {name: abs(departures(rank)).max() for name, rank in found.items()}


def test_the_statistic_sees_a_bias_and_a_wrong_width():
    truth = np.random.default_rng(0).standard_normal((40, 16))
    assert abs(departures(norm.cdf(truth))).max() < MOST_Z
    assert departures(norm.cdf(truth, loc=-0.3))[0] > MOST_Z
    assert departures(norm.cdf(truth, scale=0.7))[1] > MOST_Z
    assert departures(norm.cdf(truth, scale=1.4))[1] < -MOST_Z


@pytest.mark.parametrize(
    ("method", "prior"),
    [("mcmc", "default"), *(pytest.param(m, "paper", marks=pytest.mark.slow) for m in QUICK)],
)
def test_the_hierarchy_is_calibrated(method, prior):
    model = torchrem.Model(FORMULA, "temporal", "partial", PRIORS[prior])
    settings = {"method": method, "chains": 16, "warmup": 20, "draws": 1, **QUICK[method]}
    z = largest(ranks(model, 40, 4, 15, **settings))
    assert set(z) == {"mu", "sigma", "beta", "log_likelihood"}
    assert max(z.values()) < MOST_Z, z


def test_the_prior_draws_each_correlation_with_the_variance_of_lkj():
    model = torchrem.Model(FORMULA, "temporal", "partial", PRIORS["correlated"])
    truth, _ = prior_predictive(model, 5000, 2, 0, seed=0)
    assert truth["correlation"].var(0).numpy() == pytest.approx([1 / 7] * 6, abs=0.012)


def skewed(method, replicates):
    """Three events under a wide prior: the posterior has a wall on one side, and a long tail."""
    prior = {"center_intercept": False, "mu_sd": 10}
    model = torchrem.Model("sender(x) + pshift(AB-BA)", "ordinal", "none", prior)
    settings = {"method": method, "warmup": 40, "draws": 20, **QUICK[method]}
    return largest(ranks(model, replicates, 1, 3, thin=10, **settings))


@pytest.mark.parametrize("method", ["slice", "tempering"])
@pytest.mark.slow
def test_skewed_posteriors_are_calibrated(method):
    z = skewed(method, 1000)
    assert max(z.values()) < MOST_Z, z


@pytest.mark.slow
def test_mcmc_is_calibrated_only_with_its_metropolis_correction(monkeypatch):
    monkeypatch.setattr(mcmc, "SEQUENCE_ACCEPTANCE", 0.8)  # more to correct
    z = skewed("mcmc", 8000)
    assert max(z.values()) < MOST_Z, z
    monkeypatch.setattr(mcmc, "metropolis", lambda error, _: error.isfinite())
    z = skewed("mcmc", 8000)
    assert min(z.values()) > MOST_Z, z
