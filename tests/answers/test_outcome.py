"""An outcome's regression against importance sampling of the exact joint model."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import expit

import torchrem
from tests.answers.grids import MODEL, TERM, likelihoods
from torchrem import Model, Prior, TorchremError, TorchremWarning
from torchrem.model import specification_of
from torchrem.simulation.simulator import simulate

SIZE = 40


@pytest.fixture(scope="module")
def study():
    random = np.random.default_rng(0)
    template, beta = (
        MODEL.simulate(sequences=SIZE, actors=4, events=1),
        random.normal(0.5, 0.6, SIZE),
    )
    networks = specification_of(MODEL).bind(template).networks
    tables = simulate(networks, template, torch.tensor(beta)[:, None], [70] * SIZE, 0).tables()
    tables["sequences"] = tables["sequences"].assign(
        normal=3 + 2 * beta + random.normal(0, 1, SIZE),
        poisson=random.poisson(np.exp(0.5 + beta)),
        bernoulli=(random.random(SIZE) < expit(2 * beta - 1)).astype(int),
        half=[*"ab"] * (SIZE // 2),
        known=beta,
    )
    return MODEL.fit(torchrem.read_events(**tables), draws=300), tables["sequences"]


def exact_slope(fit, y, family, table):
    """The slope's mean and sd, with each effect and residual summed over a grid."""
    grid, random = np.linspace(-2.5, 3.5, 61), np.random.default_rng(0)
    unit, spread = y.std(ddof=1) if family == "normal" else 1.0, table.attrs["spread"][TERM]
    summary, rest = fit.summary(), table.iloc[:3]
    centre = np.append(summary["estimate"][:2], rest["estimate"])
    width = 1.2 * np.append(summary["sd"][:2], rest["sd"])
    noise = stats.t(6).rvs((15000, len(centre)), random_state=random)
    draws, own, log_weight = centre + width * noise, likelihoods(fit.data, grid), []
    node, weight = np.polynomial.hermite_e.hermegauss(15)
    for (mu, sigma, constant, slope, *sd), score in zip(draws, noise, strict=True):
        if min([sigma - 0.05, *sd]) <= 0:
            log_weight.append(-np.inf)
            continue
        eta = (constant + slope * (grid - mu))[:, None]
        if family == "normal":
            of_y = np.exp(-(((y - eta) / sd[0]) ** 2) / 2) / sd[0]
            of_y[:, 0] *= sd[0]  # the factor of Rayleigh's prior
        elif family == "poisson":
            eta = eta + sd[0] * node[:, None, None]
            of_y = np.tensordot(weight, np.exp(y * eta - np.exp(eta)), 1)
        else:
            of_y = expit(eta * (2 * y - 1))
        each = np.exp(-(((grid - mu) / sigma) ** 2) / 2) / sigma @ (own * of_y)
        scale = unit * (0.7 if family == "normal" else 0.9)
        squares = (mu / 2) ** 2 + sigma**2 + (slope * spread / scale) ** 2 + (sum(sd) / unit) ** 2
        log_weight.append(
            np.log(each + 1e-300).sum() - squares / 2 + 3.5 * np.log1p(score**2 / 6).sum()
        )
    weights = np.exp(np.array(log_weight) - max(log_weight))
    assert weights.sum() ** 2 / (weights**2).sum() > 300
    mean = np.average(draws[:, 3], weights=weights)
    return mean, np.average((draws[:, 3] - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize("family", ["normal", "poisson", "bernoulli"])
def test_the_slope_is_that_of_the_exact_joint_model(study, family):
    fit, sequences = study
    table = fit.outcome(family, family)
    assert table.columns.tolist() == ["term", "estimate", "sd", "lower", "upper"]
    mean, sd = exact_slope(fit, sequences[family].to_numpy(), family, table)
    assert table["estimate"][1] == pytest.approx(mean, abs=0.2 * sd)
    assert table["sd"][1] == pytest.approx(sd, rel=0.15)


def test_units_and_labels_do_not_matter_and_a_missing_outcome_is_left_out(study):
    fit, sequences = study
    y = sequences.set_index("sequence")["normal"]
    table = fit.outcome("normal", covariates="half")
    assert table["term"].tolist() == ["constant", TERM, "half[b]", "residual sd"]
    other = fit.outcome(1000 * y[::-1] + 5, covariates=["half"])
    assert other["estimate"][1:].to_numpy() / 1000 == pytest.approx(table["estimate"][1:], abs=0.05)
    with pytest.warns(TorchremWarning, match="'1', '2' have no outcome"):
        assert fit.outcome(y[2:])["lower"][1] > 0


def test_counts_that_vary_more_than_poissons_show_no_false_slope(study):
    fit, random = study[0], np.random.default_rng(0)
    y = dict(zip(fit.data.labels, random.negative_binomial(1, 0.02, SIZE), strict=True))
    _, slope, residual = fit.outcome(y, "poisson").itertuples()
    assert abs(slope.estimate) < 3 * slope.sd and residual.lower > 0.5


def test_a_covariate_that_goes_with_the_effects_gets_a_warning_and_a_remedy(study):
    with pytest.warns(TorchremWarning, match="among the prior's covariates"):
        study[0].outcome("normal", covariates="known")


@pytest.mark.parametrize(
    "model",
    [
        Model(f"{TERM} + heterogeneity()", "ordinal"),
        Model(f"{TERM} + inertia()", "ordinal", prior="correlated"),
    ],
    ids=repr,
)
def test_idle_parts_of_a_model_leave_the_slope_about_as_it_is(study, model):
    plain = study[0].outcome("normal").iloc[1]
    found = model.fit(study[0].data, warmup=100, draws=150).outcome("normal", terms=TERM).iloc[1]
    assert found["estimate"] == pytest.approx(plain["estimate"], abs=0.6 * plain["sd"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("goals",), "no column 'goals'"),
        (("normal", "poisson"), "is for counts"),
        (("poisson", "bernoulli"), "is for 0 or 1"),
        (("half",), "is for numbers"),
        (("normal", "gamma"), "Unknown family"),
        (("normal", "normal", ["inertia()"]), "No effect 'inertia"),
        (("normal", "normal", None, ["normal"]), "is the outcome"),
        (({"nobody": 1},), "no sequence 'nobody'"),
        ((pd.Series([1, 2, 3], [*"123"]),), "at least 6 sequences"),
    ],
)
def test_bad_input_gets_its_cause(study, arguments, message):
    with pytest.raises(TorchremError, match=message):
        study[0].outcome(*arguments)


def test_it_needs_a_posterior_of_normal_effects(study):
    data = study[0].data
    with pytest.raises(TorchremError, match="Use mcmc"):
        MODEL.fit(data, "map").outcome("normal")
    for options in ({"pooling": "complete"}, {"prior": Prior(family="student_t")}):
        with pytest.raises(TorchremError, match="normal across the sequences"):
            Model(TERM, **options).fit(data, draws=30, warmup=20).outcome("normal")
