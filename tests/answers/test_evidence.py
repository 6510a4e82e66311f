"""Bayes factors against quadrature, and against one another where a model has two forms."""

import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid
from scipy.stats import norm

import torchrem
from tests.answers.grids import MODEL, TERM, marginals
from torchrem import Model, Prior, TorchremError

WIDER = (1, 0.5, 2)
OTHER = "pshift(AB-BY)"


def by_quadrature(data, mean=0.0, mu_sd=2.0, scale=1.0):
    mu, sigma = np.linspace(-3, 3, 301), np.append(np.linspace(0, 1, 101), np.linspace(1.05, 5, 40))
    joint = np.log(marginals(data, mu, sigma) + 1e-300).sum(2)
    joint = np.exp(joint - joint.max())

    def evidence(mu_sd, scale):
        inner = trapezoid(joint * norm.pdf(mu, mean, mu_sd), mu)
        return trapezoid(inner * 2 * norm.pdf(sigma, 0, scale), sigma)

    zero = trapezoid(joint[:, 150] * 2 * norm.pdf(sigma, 0, scale), sigma)
    alike = trapezoid(joint[0] * norm.pdf(mu, mean, mu_sd), mu)
    return [zero / evidence(mu_sd * x, scale) for x in WIDER] + [
        alike / evidence(mu_sd, scale * x) for x in WIDER
    ]


@pytest.mark.parametrize(
    ("sequences", "events", "mu", "sigma", "prior"),
    [
        (4, 60, 0, 0, {}),
        (4, 400, 0.3, 0.3, {}),
        (12, 100, 0.2, 0.4, {}),
        (30, 100, 0, 0, {"mu_mean": 0.1, "mu_sd": 0.2, "sigma_scale": 0.3}),
    ],
)
def test_both_factors_and_their_ranges_are_those_of_quadrature(sequences, events, mu, sigma, prior):
    data = MODEL.simulate({TERM: mu}, sigma, sequences=sequences, actors=4, events=events, seed=1)
    found = Model(TERM, "ordinal", prior=prior).fit(data, draws=500).evidence()
    names = [x + y for x in ("bf_zero", "bf_alike") for y in ("", "_narrow", "_wide")]
    assert found.columns.tolist() == ["term", *names]
    assert found.loc[0, names].tolist() == pytest.approx(
        by_quadrature(data, *prior.values()), rel=0.2
    )


def test_a_contrast_of_correlated_effects_is_that_of_quadrature():
    model = Model(f"{TERM} + recency(receive)", "ordinal")
    data = model.simulate({TERM: 0.5, "recency(receive)": 0.3}, actors=4, events=300)
    grid = np.linspace(-1.5, 2, 176)
    a, b = np.meshgrid(grid, grid, indexing="ij")
    value = model.log_likelihood(data, torch.tensor(np.stack([a, b], -1)[..., None, :]))[
        ..., 0
    ].numpy()
    posterior = np.exp(value - value.max()) * norm.pdf(a, 0, 2) * norm.pdf(b, 0, 1.5)
    at_zero = posterior.trace() / posterior.sum() / 0.02
    prior = Prior(terms={"recency(receive)": {"mu_sd": 1.5}})
    fit = Model(f"{TERM} + recency(receive)", "ordinal", prior=prior).fit(data, draws=500)
    (row,) = fit.evidence({TERM: 1, "recency(receive)": -1}).itertuples()
    assert row.bf_zero == pytest.approx(at_zero / norm.pdf(0, 0, 2.5), rel=0.1)
    assert row.term == f"{TERM} - recency(receive)" and np.isnan(row.bf_alike)


def test_effects_that_are_looked_up_give_what_columns_do():
    formula = "log1p(indegree(receiver)) + receiver(actor, random=true)"
    sigma = {"receiver(actor,random=true)": 0.6}
    data = Model(formula, "choice").simulate({}, sigma, sequences=8, actors=5, events=80)
    one, other = (
        Model(formula, "choice", actor_columns=x).fit(data, draws=500).evidence().iloc[0, 1:]
        for x in ("auto", "none")
    )
    assert other.tolist() == pytest.approx(one.tolist(), rel=0.25) and one["bf_zero"] > 0.1


@pytest.mark.parametrize("prior", ["correlated", "student_t", Prior(groups="odd")], ids=str)
def test_other_priors_agree_with_the_draws_near_zero(prior):
    formula = f"{TERM} + {OTHER}"
    data = Model(formula, "ordinal").simulate({OTHER: 0.3}, 0.1, sequences=12, actors=4, events=60)
    tables = data.tables()
    data = torchrem.read_events(
        **tables | {"sequences": tables["sequences"].assign(odd=[*"abc"] * 4)}
    )
    fit = Model(formula, "ordinal", prior=prior).fit(data, draws=1500)
    (row, _), draws = fit.evidence().itertuples(), fit.draws
    mu, sigma = draws["mu"][..., 0].abs(), draws["sigma"][..., 0]
    width = 0.25 * float(mu.mean())
    assert row.bf_zero == pytest.approx(
        float((mu < width).double().mean()) / 2 / width / norm.pdf(0, 0, 2), rel=0.25
    )
    assert row.bf_alike == pytest.approx(
        float((sigma < 0.05).double().mean()) / 0.05 / 2 / norm.pdf(0), rel=0.25
    )


def test_a_saved_fit_gives_the_same_and_an_intercept_has_no_test_of_zero(tmp_path):
    data = torchrem.scenarios.core_periphery(4, 50).data
    fit = Model(TERM, prior="inverse_gamma").fit(data, draws=100)
    assert fit.evidence()["term"].tolist() == [TERM] and fit.evidence()["bf_alike"].isna().all()
    fit = Model(f"{TERM} + smooth(inertia(), knots=3)").fit(data, draws=100)
    fit.save(tmp_path / "fit")
    found = torchrem.load(tmp_path / "fit").evidence()
    assert found["term"].tolist()[:2] == ["intercept", TERM]
    assert found["bf_zero"].notna().tolist()[:3] == [False, True, False]
    assert found["bf_alike"].tolist() == pytest.approx(fit.evidence()["bf_alike"].tolist())


@pytest.mark.parametrize(
    ("options", "method", "weights", "message"),
    [
        ({"pooling": "complete"}, "mle", None, "mle has neither a prior nor draws"),
        ({}, "map", None, "Use mcmc"),
        ({"pooling": "none"}, "mcmc", None, "separate fits"),
        ({"prior": Prior(kinds=2)}, "mcmc", None, "kinds=1"),
        ({}, "mcmc", {"nothing": 1}, "no term 'nothing'"),
    ],
)
def test_it_is_refused_where_it_does_not_apply(options, method, weights, message):
    data = MODEL.simulate(sequences=4, actors=4, events=30)
    with pytest.raises(TorchremError, match=message):
        Model(TERM, **options).fit(data, method, draws=30, warmup=20).evidence(weights)
