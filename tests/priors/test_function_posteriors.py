"""Fits under prior functions, against answers that use none of the samplers."""

import pytest
import torch
from scipy import optimize
from torch.testing import assert_close

import torchrem
from examples.horseshoe import horseshoe
from examples.mixture import membership, mixture
from tests.inference.cases import FORMULA, small
from tests.priors import functions, planted
from torchrem.inference.runtime.convergence import describe

dist = torch.distributions


def weighted_regression(data, draws=400_000):
    """Means and sds under `functions.regression`, by weighting draws from it; and their ESS."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        w = torch.tensor([[s.covariates["w"]] for s in data])
        tau, mu = torch.randn(draws, 1, 1).abs(), torch.randn(draws, 1, 3)
        slope = 0.2 + tau * torch.randn(draws, 1, 3)
        beta = dist.StudentT(6.0, mu + w * slope, 0.5 * (w / 2).exp()).sample()
    weight = torchrem.Model(FORMULA).log_likelihood(data, beta).sum(1).softmax(0)
    values = torch.cat([x.flatten(1) for x in (tau, mu, slope, beta)], 1).double()
    mean = weight @ values
    return mean, (weight @ (values - mean) ** 2).sqrt(), 1 / float(weight.square().sum())


@pytest.fixture(scope="module")
def weighted():
    data = small(events=3, sequences=2)
    return data, *weighted_regression(data)


def scores(fit, mean, sd):
    draws = [fit.draws[name] for name in ("tau", "mu", "slope", "beta")]
    return (torch.cat([x.reshape(*x.shape[:2], -1) for x in draws], 2) - mean) / sd


@pytest.mark.parametrize(
    ("method", "chains", "draws"),
    [("mcmc", 4, 500), *(pytest.param(m, 1, 600, marks=pytest.mark.slow) for m in ("nuts", "hmc"))],
)
def test_a_sampler_meets_importance_sampling(weighted, method, chains, draws):
    data, mean, sd, count = weighted
    model = torchrem.Model(FORMULA, prior=functions.regression)
    score = scores(model.fit(data, method, chains=chains, warmup=100, draws=draws), mean, sd)
    for values in (score, score**2 - 1):
        error, spread, _, _, ess, _ = describe(values).T
        assert ess.min() > 80 and count > 1000
        assert (error / spread / (1 / ess + 1 / count).sqrt()).abs().max() < 4.5


@pytest.mark.slow
def test_svi_comes_close_to_it(weighted):
    data, mean, sd, _ = weighted
    fit = torchrem.Model(FORMULA, prior=functions.regression).fit(data, "svi", draws=250)
    score = scores(fit, mean, sd).flatten(0, 1)
    assert score.mean(0).abs().max() < 0.3
    assert score.std(0).min() > 0.6 and score.std(0).max() < 1.3


@pytest.mark.parametrize("pooling", ["none", "complete"])
def test_map_under_a_function_is_map_under_the_same_built_in_prior(pooling):
    data, prior = small(), {"mu_sd": 2, "center_intercept": False}
    ours, theirs = (
        torchrem.Model(FORMULA, None, pooling, p).fit(data, "map") for p in (functions.fixed, prior)
    )
    assert ours.warnings == []
    for column in ("estimate", "sd"):
        assert list(ours.summary()[column]) == pytest.approx(
            list(theirs.summary()[column]), abs=1e-5
        )


def test_map_finds_the_joint_mode_and_its_curvature_where_only_means_are_free():
    def prior(terms, sequences):
        mu = functions.pyro.sample("mu", functions.dist.Normal(torch.zeros(3), 2))
        return functions.dist.SoftLaplace(mu, 0.4).to_event(1)

    data = small()
    likelihood = torchrem.Model(FORMULA).bind(data)

    def loss(flat):
        mu, beta = flat[:3], flat[3:].view(4, 3)
        own = functions.dist.SoftLaplace(mu, 0.4).log_prob(beta).sum()
        return mu.square().sum() / 8 - own - likelihood(beta).sum()

    def both(x):
        return [one.numpy() for one in torch.func.grad_and_value(loss)(torch.from_numpy(x))[::-1]]

    mode = torch.from_numpy(optimize.minimize(both, torch.zeros(15).double().numpy(), jac=True).x)
    sd = torch.func.hessian(loss)(mode).inverse().diagonal().sqrt()
    found = torchrem.Model(FORMULA, prior=prior).fit(data, "map").summary()
    assert_close(
        torch.tensor(found[["estimate", "sd"]].to_numpy()),
        torch.stack([mode, sd], 1),
        atol=2e-3,
        rtol=0,
    )


def test_map_says_so_where_there_is_no_mode():
    def prior(terms, sequences):
        scale = functions.pyro.sample("scale", functions.dist.HalfNormal(1.0))
        mu = functions.pyro.sample("mu", functions.dist.Logistic(torch.zeros(3), scale))
        return functions.dist.Normal(mu, 3).to_event(1)

    fit = torchrem.Model(FORMULA, prior=prior).fit(small(), "map")
    assert "no mode in 'scale'" in fit.warnings[0]
    assert 0.1 < fit.draws["scale"].item() < 2


@pytest.mark.slow
def test_the_horseshoe_finds_three_effects_among_thirty():
    formula, data = planted.sparse(seed=0)
    fit = torchrem.Model(formula, "ordinal", prior=horseshoe).fit(data, warmup=100, draws=100)
    mu = fit.summary().query("parameter == 'mu'").reset_index()
    assert set(mu.index[mu["lower"] * mu["upper"] > 0]) == set(planted.REAL)
    for column, truth in planted.REAL.items():
        assert mu["estimate"][column] == pytest.approx(truth, abs=0.15)
    assert mu["estimate"].drop(list(planted.REAL)).abs().mean() < 0.02


@pytest.mark.slow
def test_the_mixture_tells_the_two_kinds_apart():
    data, ready = planted.two_kinds(seed=0)
    fit = torchrem.Model(FORMULA, prior=mixture).fit(data, warmup=100, draws=100)
    chance = torch.tensor(list(membership(fit, "pshift(AB-BA)").values()))
    assert (chance - torch.tensor(ready).double()).abs().mean() < 0.08
    assert list(fit.summary().query("parameter == 'share'")["term"]) == ["[0]", "[1]"]


@pytest.mark.parametrize("example", [horseshoe, mixture])
def test_an_example_is_short(example):
    with open(example.__code__.co_filename) as file:
        assert len(file.readlines()) < 30


def test_correlated_recovers_a_planted_correlation_and_reports_it(tmp_path):
    fit = torchrem.Model(FORMULA, prior="correlated").fit(planted.correlated(seed=0), draws=300)
    rows = fit.summary().query("parameter == 'correlation'").set_index("term")["estimate"]
    assert rows.pop("sender(x) ~ pshift(AB-BA)") == pytest.approx(-0.8, abs=0.2)
    assert len(rows) == 2 and rows.abs().max() < 0.2
    assert fit.warnings == [] and "LKJ(2)" in list(fit.priors()["prior"])
    fit.save(tmp_path / "a.fit")
    loaded = torchrem.load(tmp_path / "a.fit")
    assert loaded.summary().equals(fit.summary())
    (axes,) = torchrem.plots.correlations(loaded).axes
    value = f"{fit.draws['correlation'][..., 1, 2].mean():.2f}".replace("0.", ".")
    assert [text.get_text() for text in axes.texts if text.get_weight() == "bold"] == [value]
