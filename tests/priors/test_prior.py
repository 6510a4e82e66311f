"""The Pyro model is the prior that the manual describes, and a bad prior gets a plain error."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchrem
from tests.inference.cases import FORMULA, RANDOM, pyro_density, small, target_of
from torchrem.errors import ModelError


@pytest.mark.parametrize("family", ["normal", "student_t"])
@pytest.mark.parametrize("spread", ["inverse_gamma", "half_normal"])
def test_the_density_written_out(spread, family):
    own = {"mu_mean": 1, "mu_sd": 0.5, "sigma_shape": 2, "sigma_rate": 3, "sigma_scale": 0.2}
    prior = torchrem.Prior(
        sigma=spread,
        family=family,
        nu_mean=7,
        terms={"pshift(AB-BA)": own},
        pooled=["sender(x)"],
        covariates=["w"],
        groups="school",
    )
    data, random = small(), np.random.default_rng(0)
    model = torchrem.Model(FORMULA, prior=prior)
    mu, slope, group, beta = (random.normal(size=s) for s in (3, (1, 2), (2, 2), (4, 2)))
    sigma, tau, nu = random.uniform(0.3, 3, (3, 2))

    def sd_density(sd):
        if spread == "half_normal":
            return stats.halfnorm.logpdf(sd, scale=[1, 0.2])
        return stats.invgamma.logpdf(sd**2, [5, 2], scale=[1, 3]) + np.log(2 * sd)

    of_w = np.std([s.covariates["w"] for s in data])
    centre = np.log(data.n_events / sum(20 * s.end for s in data))
    mean = mu[[0, 2]] + np.array([[s.covariates["w"]] for s in data]) * slope + group[[0, 1, 0, 1]]
    values = {"mu": mu, "slope": slope, "group": group, "beta": beta, "sigma": sigma, "tau": tau}
    parts = [
        stats.norm.logpdf(mu, [centre, 0, 1], [2, 2, 0.5]),
        stats.norm.logpdf(slope, 0, [2 / (of_w if spread == "half_normal" else 1), 0.5]),
        stats.norm.logpdf(group, 0, tau),
        sd_density(sigma),
        sd_density(tau),
        model.log_likelihood(data, torch.tensor(np.insert(beta, 1, mu[1], 1))).numpy(),
    ]
    if family == "student_t":
        values["nu"] = nu
        parts += [stats.t.logpdf(beta, nu, mean, sigma), stats.expon.logpdf(nu, scale=7)]
    else:
        parts.append(stats.norm.logpdf(beta, mean, sigma))
    found = pyro_density(
        target_of(model, data), {k: torch.tensor(v)[None] for k, v in values.items()}
    )
    assert float(found) == pytest.approx(sum(part.sum() for part in parts), abs=1e-8)


@pytest.mark.parametrize("pooling", ["none", "complete"])
def test_without_a_population_the_effects_have_the_prior_of_mu(pooling):
    data, model = small(), torchrem.Model(FORMULA, pooling=pooling, prior="paper")
    beta = torch.tensor(np.random.default_rng(0).normal(size=(4 if pooling == "none" else 1, 3)))
    values = {"beta": beta[None]} if pooling == "none" else {"mu": beta}
    expected = stats.norm.logpdf(beta, 0, 2).sum()
    expected += float(model.log_likelihood(data, beta.expand(4, 3)).sum())
    assert float(pyro_density(target_of(model, data), values)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("papr", "Did you mean 'paper'"),
        (3, "Unknown prior 3"),
        ({"mu_std": 1}, "Did you mean 'mu_sd'"),
        ({"mu_sd": 0}, "mu_sd must be a positive number"),
        ({"mu_sd": np.inf}, "mu_sd must be a positive number"),
        ({"mu_sd": 1e-200}, "mu_sd must lie between"),
        ({"sigma_rate": 1e200}, "sigma_rate must lie between"),
        ({"mu_mean": np.nan}, "mu_mean must be a number"),
        ({"mu_mean": True}, "mu_mean must be a number"),
        ({"sigma_rate": "1"}, "sigma_rate must be a positive number"),
        ({"nu_mean": -1}, "nu_mean must be a positive number"),
        ({"sigma": "halfnormal"}, "Did you mean 'half_normal'"),
        ({"family": "student"}, "Did you mean 'student_t'"),
        ({"center_intercept": "no"}, "true or false"),
        ({"terms": {"sender(x)": 0.1}}, "must look like"),
        ({"terms": {"sender(x)": {"sd": 1}}}, "Unknown setting for a term 'sd'"),
        ({"terms": {"sender(x)": {"mu_sd": -1}}}, "mu_sd must be a positive number"),
        ({"terms": {"sender(y)": {"mu_sd": 1}}}, r"not a term. Did you mean 'sender\(x\)'"),
        ({"pooled": 3}, "list of names"),
        ({"pooled": ["inertia()"]}, "not a term"),
        ({"covariates": ["age"]}, "no column 'age'"),
        ({"groups": "schol"}, "Did you mean 'school'"),
        ({"groups": ["school", 2]}, "a column's name or a list of them"),
        ({"groups": "school", "pooled": ["intercept", "sender(x)", "pshift(AB-BA)"]}, "not pooled"),
    ],
)
def test_bad_priors(prior, message):
    with pytest.raises(ModelError, match=message):
        torchrem.Model(FORMULA, prior=prior).terms(small(events=1))


def test_options_that_do_not_suit_the_model():
    data = small(events=1)
    with pytest.raises(ModelError, match="pooling='partial'"):
        torchrem.Model(FORMULA, pooling="none", prior={"covariates": "w"}).terms(data)
    label = "sender(actor,random=true)"
    with pytest.raises(ModelError, match="cannot be pooled"):
        torchrem.Model(RANDOM, prior={"pooled": label}).terms(data)
    column = torchrem.Model(RANDOM).terms(data)[2]
    with pytest.raises(ModelError, match="share one sigma"):
        torchrem.Model(RANDOM, prior={"terms": {column: {"sigma_rate": 2}}}).terms(data)


def test_a_columns_own_setting_beats_its_terms_in_any_order():
    data, formula = small(events=1), "sender(actor)"
    column = torchrem.Model(formula).terms(data)[2]
    terms = {column: {"mu_sd": 0.1}, formula: {"mu_sd": 0.5}}
    hierarchy = target_of(torchrem.Model(formula, prior={"terms": terms}), data).hierarchy
    assert hierarchy.mu_sd.tolist() == [2, 0.5, 0.1, 0.5, 0.5]


def test_numpy_numbers_are_numbers():
    assert torchrem.Prior(mu_mean=np.int64(1), mu_sd=np.float32(2)) == torchrem.Prior(
        mu_mean=1, mu_sd=2
    )
