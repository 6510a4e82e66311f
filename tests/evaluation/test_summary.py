"""Convergence figures, the summary, ArviZ's labels and the warnings."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchrem
from tests.evaluation import dense
from torchrem.evaluation.posterior.health import chain_warnings
from torchrem.evaluation.posterior.inference_data import arviz
from torchrem.evaluation.posterior.summary import draws_of
from torchrem.fit import results_of
from torchrem.inference.runtime import convergence


@pytest.mark.parametrize(
    ("chains", "length"), [(4, 200), (3, 101), (1, 150), (1, 33), (2, 7), (2, 4)]
)
def test_describe_agrees_with_arviz(chains, length, monkeypatch):
    noise = np.random.default_rng(length).standard_normal((chains, length, 7))
    draws = noise.copy()
    for t in range(1, length):
        draws[:, t] += np.array([0, 0.9, -0.7, 0.5, 0.5, 0.2, 0.999]) * draws[:, t - 1]
    draws[..., 3] = draws[..., 3].round()  # ties
    draws[0, :, 4] += 2  # a chain elsewhere
    draws[0, :, 5] *= 5  # a chain with another spread
    monkeypatch.setattr(convergence, "CHUNK", 3 * chains * length)
    az = arviz()
    for x, found in zip(
        draws.transpose(2, 0, 1), convergence.describe(torch.tensor(draws)), strict=True
    ):
        expected = [x.mean(), x.std(ddof=1), *np.quantile(x, [0.025, 0.975]), az.ess(x)]
        np.testing.assert_allclose(found[:5], expected, rtol=1e-8)
        if chains > 1:
            assert float(found[5]) == pytest.approx(az.rhat(x), rel=1e-8)


def test_one_chain_is_compared_half_with_half():
    x = torch.randn(1, 400, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert convergence.describe(x)[0, 5] < 1.02
    assert convergence.describe(x + torch.linspace(0, 4, 400)[:, None])[0, 5] > 1.3


def test_chains_that_never_move_have_no_r_hat():
    assert convergence.describe(torch.ones(2, 50, 1, dtype=torch.float64))[0, 5].isnan()


RICH = {"pooled": ["sender(x)"], "covariates": ["size"], "groups": "school", "family": "student_t"}
ROWS = {
    "partial": ({}, {"mu": 2, "sigma": 2, "beta": 6}),
    "none": ({"pooling": "none"}, {"beta": 6}),
    "complete": ({"pooling": "complete"}, {"beta": 2}),
    "rich": (
        {"prior": RICH},
        {"mu": 2, "slope[size]": 1, "sigma": 1, "nu": 1, "tau": 1, "group": 2, "beta": 4},
    ),
}


@pytest.mark.parametrize("case", ROWS)
def test_every_row_describes_the_draws_that_arviz_labels_alike(case):
    options, counts = ROWS[case]
    data = dense.awkward(labels=("007", "<b>", "7"))
    model = torchrem.Model("sender(x) + pshift(AB-BA)", "ordinal", **options)
    fit = model.fit(data, chains=2, warmup=5, draws=10)
    table, posterior = fit.summary(), fit.to_arviz().posterior
    assert table["parameter"].value_counts().to_dict() == counts
    assert posterior["beta"].dims == ("chain", "draw", "sequence", "term")
    assert list(posterior["sequence"].values) == list(data.labels)
    named = table.loc[table["parameter"] == "beta", "sequence"].dropna()
    assert set(named) == (set() if case == "complete" else {"007", "<b>", "7"})
    for index, row in table.iterrows():
        site = posterior[row["parameter"].partition("[")[0]]
        labels = {"sequence": row["sequence"] or "7", "group_label": row["sequence"]}
        labels["covariate"] = "size"
        draws = site.sel({dim: labels.get(dim, row["term"]) for dim in site.dims[2:]}).values
        expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
        assert list(row[["estimate", "sd", "lower", "upper"]]) == pytest.approx(expected)
        np.testing.assert_array_equal(draws_of(fit._estimate, results_of(fit).rows, index), draws)
    if case == "partial":
        assert posterior["mu"].dims == posterior["sigma"].dims == ("chain", "draw", "term")


def test_mle_has_wald_intervals_from_the_hessian(data):
    model = torchrem.Model("sender(x) + recency(send) + pshift(AB-XY)", pooling="complete")
    table = model.fit(data, "mle").summary()

    def value(beta):
        return float(model.log_likelihood(data, beta.expand(3, -1)).sum())

    beta, steps = torch.tensor(table["estimate"].to_numpy()), 1e-3 * torch.eye(len(table)).double()
    hessian = [
        [
            value(beta + a + b) - value(beta + a - b) - value(beta - a + b) + value(beta - a - b)
            for a in steps
        ]
        for b in steps
    ]
    sd = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6)))
    np.testing.assert_allclose(table["sd"], sd, rtol=1e-4)
    np.testing.assert_allclose(table["upper"] - table["estimate"], 1.959964 * sd, rtol=1e-4)
    assert table[["ess_bulk", "r_hat"]].isna().all().all()


def test_chain_warnings_fire_only_with_cause(sampled):
    healthy = sampled.summary().assign(r_hat=1.005, ess_bulk=900.0)
    estimate = replace(sampled._estimate, info={"divergences": 0})
    assert chain_warnings(healthy, estimate) == []
    last = f"beta of {sampled.terms[-1]} in {sampled.data.labels[-1]}"
    for column, value, words in [
        ("r_hat", 1.2, f"for 1 of {len(healthy)} parameters (worst: 1.200, {last})"),
        ("ess_bulk", 50, f"(worst: 50, {last})"),
        ("r_hat", np.nan, "undefined"),
    ]:
        table = healthy.copy()
        table.loc[len(table) - 1, column] = value
        (message,) = chain_warnings(table, estimate)
        assert words in message
    (message,) = chain_warnings(healthy, replace(estimate, info={"divergences": 3}))
    assert message.startswith("3 of 200 draws")
    assert any("effective sample size" in message for message in sampled.warnings)


def test_a_saved_fit_gives_the_same_answers(sampled, tmp_path):
    sampled.save(tmp_path / "a.fit")
    loaded = torchrem.load(tmp_path / "a.fit")
    assert loaded.summary().equals(sampled.summary())
    assert loaded.residuals().equals(sampled.residuals())
    assert loaded.loo() == sampled.loo()
    assert list(torchrem.compare({"x": sampled, "y": loaded})["se_loo_diff"]) == [0, 0]
