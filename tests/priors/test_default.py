"""The default prior follows each column's unit, says what it was, and warns where it decides."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchrem
from tests.inference.cases import FORMULA, poisson, simulated, small
from torchrem.data.events import Covariate
from torchrem.design.spread import ColumnSummary
from torchrem.evaluation.posterior.influence import prior_warnings
from torchrem.inference.run import Estimate

AGES = np.array([0.0, 1.0, 2.5, 4.0, 7.0])


def with_x(data, values):
    x = {"x": Covariate.constant(values)}
    return replace(data, sequences=tuple(replace(s, attributes=x) for s in data))


def priors(fit):
    return fit.priors().set_index(["parameter", "term"])


def test_alike_groups_keep_their_finding(case):
    fit = torchrem.Model("inertia()").fit(case("alike-groups")[0])
    rows = fit.summary().query("term == 'inertia()'").set_index("parameter")
    assert rows.loc["mu", ["lower", "upper"]].tolist() == pytest.approx([0.066, 0.106], abs=0.004)
    assert rows.loc["sigma", "upper"] < 0.05
    assert fit.summary()["r_hat"].max() < 1.01
    # A count that never fades has nearly the law of stable rates, even where its effect is real.
    assert all(warning.startswith("Shuffling") for warning in fit.warnings)


@pytest.mark.parametrize("sigma", [0.0, 1.5])
@pytest.mark.slow
def test_the_sampler_mixes_whatever_sigma_is(sigma):
    beta = [-1, 0.5, 1] + sigma * np.random.default_rng(0).standard_normal((20, 3))
    fit = torchrem.Model(FORMULA).fit(simulated(beta, 100))
    assert fit.summary()["r_hat"].max() < 1.01 and fit.warnings == []


@pytest.mark.slow
def test_the_films_mix_with_the_defaults(films):
    formula = "same(female) + broadcast() + log1p(inertia()) + recency(receive) + pshift(AB-BA)"
    fit = torchrem.Model(formula).fit(films)
    (warning,) = fit.warnings  # With heterogeneity(), this inertia goes.
    assert "log1p(inertia())" in warning and "stable differences" in warning
    assert fit.summary()["r_hat"].max() < 1.01


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("mcmc", {}),
        ("mcmc", {"likelihood": "ordinal", "prior": "student_t"}),
        ("mcmc", {"pooling": "none"}),
        ("map", {"prior": {"covariates": ["w"], "groups": "school"}}),
        ("svi", {}),
        ("slice", {}),
    ],
    ids=str,
)
@pytest.mark.parametrize("factor", [1000, 1e-3])
def test_a_columns_unit_changes_its_effects_alone(method, arguments, factor):
    data, model = small(events=40, sequences=6), torchrem.Model(FORMULA, **arguments)
    options = {"warmup": 0, "draws": 5} | ({"steps": 10} if method == "svi" else {})
    plain, scaled = (
        model.fit(with_x(data, AGES * c), method, **options).summary() for c in (1, factor)
    )
    unit = np.where((plain["term"] == "sender(x)") & (plain["parameter"] != "nu"), factor, 1)
    assert (abs(scaled["estimate"] * unit - plain["estimate"]) < 0.01 * plain["sd"]).all()


def test_a_sequence_covariates_unit_changes_its_slopes_alone():
    data, model = small(events=40, sequences=6), torchrem.Model(FORMULA, prior={"covariates": "w"})
    rooms = (replace(s, covariates={"w": 1000 * s.covariates["w"]}) for s in data)
    plain, scaled = (
        model.fit(one, "map").summary() for one in (data, replace(data, sequences=tuple(rooms)))
    )
    unit = np.where(plain["parameter"] == "slope[w]", 1000, 1)
    np.testing.assert_allclose(scaled["estimate"] * unit, plain["estimate"], atol=1e-5)


def test_the_fit_states_its_priors_in_the_columns_unit(tmp_path):
    data = with_x(small(events=40), AGES)
    spread = np.concatenate([AGES[s.sender] for s in data]).std()
    fit = torchrem.Model(FORMULA).fit(data, "map")
    table = priors(fit)
    assert table["scale"].tolist() == pytest.approx([2, 2 / spread, 2, 1, 1 / spread, 1])
    rate = data.n_events / sum(20 * s.end for s in data)
    assert table["location"].tolist() == pytest.approx([np.log(rate), 0, 0, 0, 0, 0])
    words = f"HalfNormal(scale {1 / spread:.4g})"
    assert table.loc[("sigma", "sender(x)"), "prior"] == words
    assert words in torchrem.plots.report(fit, tmp_path / "a.html").read_text()
    fit.save(tmp_path / "a.fit")
    assert torchrem.load(tmp_path / "a.fit").priors().equals(fit.priors())
    assert torchrem.Model(FORMULA, pooling="complete").fit(data, "mle").priors().empty


@pytest.mark.parametrize(
    ("prior", "mu", "sigma"),
    [
        ({}, "sd 0.2)", "HalfNormal(scale 0.1)"),
        ({"mu_sd": 2, "sigma_scale": 1}, "sd 2)", "HalfNormal(scale 1)"),
        ("inverse_gamma", "sd 2)", "InverseGamma(shape 5, rate 1)"),
        ({"sigma_shape": 3}, "sd 2)", "InverseGamma(shape 3, rate 1)"),
        ({"terms": {"sender(x)": {"sigma_rate": 2}}}, "sd 2)", "InverseGamma(shape 5, rate 2)"),
        ({"terms": {"intercept": {"sigma_rate": 2}}}, "sd 0.2)", "HalfNormal(scale 0.1)"),
    ],
    ids=str,
)
def test_a_given_number_stands_and_names_its_family(prior, mu, sigma):
    data = with_x(small(), [10, 10, 0, 0, 0])
    table = priors(torchrem.Model(FORMULA, prior=prior).fit(data, "map"))["prior"]
    assert table["mu", "sender(x)"].endswith(mu) and table["sigma", "sender(x)"].startswith(sigma)


def test_a_number_for_the_other_family_is_not_ignored_in_silence():
    model = torchrem.Model(FORMULA, prior={"sigma": "half_normal", "sigma_rate": 0.1})
    assert any("ignores sigma_rate" in text for text in model.fit(small(), "map").warnings)


def test_spreads_merge_over_processes_as_if_there_were_one():
    # Two values, three of which each part sees two, and one that no event has.
    values = torch.tensor([[0.0, 0, 0], [3, 1, 1], [0, 1, 0], [3, 5, 4]]).double()
    weights = torch.tensor([[2.0, 0, 1, 0], [1, 1, 1, 1]]).double()
    parts = [ColumnSummary.of(values[half], weights[:, half]) for half in ([0, 1], [2, 3])]
    expected = [3, np.std([0, 0, 1]), np.std([0, 1, 0, 4])]
    assert ColumnSummary.merged(parts).spread().tolist() == pytest.approx(expected)
    assert ColumnSummary.of(values, weights).spread().tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("prior", "sequences", "sigma", "words"),
    [
        ("inverse_gamma", 2, 0.45, "too few"),
        ("inverse_gamma", 40, 0.0, "more alike"),
        ("inverse_gamma", 40, 0.6, None),
        ("default", 0, 0.45, "too few"),
        ("default", 40, 0.001, None),
        ("default", 40, 1.5, None),
        ("default", 10, 6.0, "Raise sigma_scale"),
    ],
)
def test_a_sigma_that_the_prior_set_is_reported(prior, sequences, sigma, words):
    """On σ's exact posterior, given effects that are known."""
    model = torchrem.Model("sender(x)", "ordinal", prior=prior)
    grid, random = np.geomspace(1e-4, 20, 5000), np.random.default_rng(0)
    density = np.log(grid) - grid**2 / 2 if prior == "default" else -10 * np.log(grid) - grid**-2
    density -= sequences * (np.log(grid) + (sigma / grid) ** 2 / 2)
    draws = random.choice(grid, (1, 4000, 1), p=torch.tensor(density).softmax(0).numpy())
    sites = {"sigma": torch.tensor(draws), "mu": torch.zeros(1, 4000, 1)}
    found = prior_warnings(Estimate(sites, {}), model._specification.bind(small(1)).layout)
    assert [words in m and "sender(x)" in m for m in found] == [True] * (words is not None)


@pytest.mark.parametrize("method", ["mcmc", "map"])
def test_a_covariate_far_from_zero_is_reported_and_the_advice_works(method):
    data = poisson([400], AGES, 0.3)
    exact = torchrem.Model("sender(x)").fit(data, "mle").summary()["estimate"][1]
    assert torchrem.Model("sender(x)").fit(data, method).warnings == []
    years = with_x(data, 2000 + AGES)
    found = torchrem.Model("sender(x)").fit(years, method).warnings
    assert any("covariate far from 0" in text for text in found)
    wide = torchrem.Model("sender(x)", prior={"terms": {"intercept": {"mu_sd": 1e4}}})
    nearer = with_x(data, 200 + AGES)
    assert wide.fit(nearer, method).summary()["estimate"][1] == pytest.approx(exact, abs=0.01)
