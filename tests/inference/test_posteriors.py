"""Every sampler against posteriors that were worked out without it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

import torchrem
from tests.inference import cases
from tests.inference.cases import assert_posterior, poisson, quadrature
from torchrem.data.events import Covariate
from torchrem.inference.methods.collapsed import Collapsed

# Chains are a batch, so many short ones cost little.
SETTINGS = {
    "mcmc": {"chains": 48, "warmup": 50, "draws": 100},
    "slice": {"chains": 48, "warmup": 40, "draws": 120},
    "tempering": {"chains": 48, "warmup": 40, "draws": 100, "temperatures": 2, "sweeps": 1},
    "nuts": {"chains": 1, "warmup": 30, "draws": 270},
    "hmc": {"chains": 1, "warmup": 30, "draws": 270},
}


@cache
def few_events(half_normal=True):
    data = poisson([3, 6, 12])
    return data, quadrature(data, half_normal)


@pytest.mark.parametrize("method", SETTINGS)
def test_samplers_match_quadrature(method):
    data, expected = few_events()
    fit = torchrem.Model("sender(x)").fit(data, method, **SETTINGS[method])
    assert_posterior(fit, expected, 60 if method in ("nuts", "hmc") else 400)


@pytest.mark.parametrize("method", ["mcmc", "slice", "tempering"])
def test_samplers_match_quadrature_under_the_inverse_gamma(method):
    data, expected = few_events(half_normal=False)
    fit = torchrem.Model("sender(x)", prior="inverse_gamma").fit(data, method, **SETTINGS[method])
    assert_posterior(fit, expected, 400)


def test_svi_comes_near_quadrature():
    data, expected = few_events()
    draws = torchrem.Model("sender(x)").fit(data, "svi", chains=40, draws=50)._estimate.parameters
    for name, (mean, sd) in expected.items():
        score = (cases.unconstrained(name, draws[name]).flatten(2).flatten(0, 1) - mean) / sd
        assert score.mean(0).abs().max() < 0.25, name
        assert (score.std(0) - 1).abs().max() < 0.25, name


@cache
def weighted(name):
    """So few events, and so tight a prior, that importance sampling from the prior works."""
    model, data = cases.model_named(name, mu_sd=0.5), cases.small(events=2, sequences=3)
    return (
        model,
        data,
        *cases.importance_sampling(model, data, 300_000 if name == "curve" else 100_000),
    )


OPTIONS = ["none_pooled", "complete", "random_complete"]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, method) for name in OPTIONS for method in ("slice", "tempering")),
        *(
            pytest.param(name, method, marks=pytest.mark.slow)
            for name in ("everything", "everything_inverse_gamma")
            for method in ("slice", "tempering")
        ),
        ("per_term", "slice"),
        ("per_term", "tempering"),
        ("everything", "mcmc"),
        ("random_complete", "mcmc"),
        ("shared_actors", "mcmc"),
        ("curve", "mcmc"),
    ],
)
@pytest.mark.slow
def test_prior_options_match_importance_sampling(name, method):
    model, data, expected, ess = weighted(name)
    assert ess > 1000
    assert_posterior(model.fit(data, method, **SETTINGS[method]), expected, 250, ess, cases.bounded)


@pytest.mark.slow
def test_correlated_effects_match_importance_sampling():
    prior = {"family": "correlated", "mu_sd": 0.5}
    model, data = torchrem.Model(cases.FORMULA, prior=prior), cases.small(events=2, sequences=3)
    expected, ess = cases.importance_sampling(model, data)
    fit = model.fit(data, chains=16, warmup=60, draws=100)
    pairs = fit.draws["correlation"][..., *torch.triu_indices(3, 3, 1)]
    fit._estimate.parameters["correlation"] = pairs
    assert_posterior(fit, expected, 250, ess, cases.bounded)


def test_the_student_t_matches_importance_sampling():
    prior = cases.EVERYTHING | {"family": "student_t", "mu_sd": 0.5, "nu_mean": 8}
    model, data = torchrem.Model("sender(x)", prior=prior), cases.small(events=2, sequences=3)
    expected, ess = cases.importance_sampling(model, data)
    assert_posterior(model.fit(data, **SETTINGS["mcmc"]), expected, 250, ess, cases.bounded)


def test_mcmc_reaches_the_open_tail_of_a_student_t():
    """No event is a reply, so the data bound AB-BA's effect from above only."""
    model = cases.model_named("everything_student_t", mu_sd=0.5)
    data = cases.small(events=2, sequences=3)
    expected, ess = cases.importance_sampling(model, data)
    assert_posterior(model.fit(data, **SETTINGS["mcmc"]), expected, 250, ess, cases.bounded)


@pytest.mark.slow
def test_slice_needs_its_sequential_correction(monkeypatch):
    """With no warm-up the stand-in stays wrong, and only the correction keeps the draws right."""
    data, expected = few_events(half_normal=False)
    model, init = torchrem.Model("sender(x)", prior="inverse_gamma"), Collapsed.init

    def misled(self, random):
        state = init(self, random)
        return state._replace(typical=state.typical + 3)

    def fit():
        found = model.fit(data, "slice", chains=64, warmup=0, draws=150)
        sites = found._estimate.parameters
        sites |= {name: value[:, 40:] for name, value in sites.items()}
        return found

    monkeypatch.setattr(Collapsed, "init", misled)
    assert_posterior(fit(), expected, 250)
    monkeypatch.setattr(
        Collapsed, "_correct", lambda _, old, *rest: torch.ones(old.shape[:2]).bool()
    )
    with pytest.raises(AssertionError, match="is off by"):
        assert_posterior(fit(), expected, 250)


X = [1, 1, 0, 0, 0]
HARD = {
    "two sequences": lambda: poisson([40, 60]),
    "five events each": lambda: poisson([30] * 8).head(5),
    "an empty sequence": lambda: poisson([30] * 5).head({"s0": 0}),
    "an effect never seen": lambda: poisson(
        [30] * 6, x=[[0] * 5] * 2 + [X] * 4, effect=[0, 0, -50, -50, 0.5, 0.5]
    ),
    "one 100 times longer": lambda: poisson([1500, 15, 15, 15, 15]),
    "counts in the thousands": lambda: poisson([30] * 5, [0, 900, 2000, 3100, 4000], 2e-4),
}


@pytest.mark.parametrize("prior", ["default", "inverse_gamma"])
@pytest.mark.parametrize("case", HARD)
@pytest.mark.slow
def test_mcmc_on_hard_cases(case, prior):
    data = HARD[case]()
    fit = torchrem.Model("sender(x)", prior=prior).fit(data, draws=600)
    assert fit.diagnostics["divergences"] == 0
    assert np.all(fit.summary()["r_hat"] < 1.02)
    unit = torch.ones(2)
    if prior == "default" and case == "counts in the thousands":
        unit[1] = np.concatenate([s.attributes["x"].value[s.sender] for s in data]).std()
        x = {"x": Covariate.constant(data.sequences[0].attributes["x"].value / float(unit[1]))}
        data = replace(data, sequences=tuple(replace(s, attributes=x) for s in data))

    def in_units(name, value):
        return cases.unconstrained(name, value * unit)

    assert_posterior(fit, quadrature(data, prior == "default"), 400, transform=in_units)
