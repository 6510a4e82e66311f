"""Score tests: against autograd, and by how often they reject."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchrem
from tests.effects import planted
from tests.evaluation import dense
from torchrem.evaluation.score_tests import weighted_chi_square

FORMULA = "pshift(AB-BA) + sender(x)"


@pytest.mark.parametrize("pooling", ["complete", "none"])
@pytest.mark.parametrize("likelihood", dense.FORMULAS)
def test_a_missing_term_has_the_ordinary_score_test(likelihood, pooling):
    data, extra = (
        dense.awkward(events=120),
        "indegree(sender)" if likelihood in ("rate", "sender") else "inertia()",
    )
    fit = dense.model(likelihood, pooling=pooling).fit(data, "mle")
    larger, beta = dense.model(likelihood, f" + {extra}").bind(data), dense.mean_effects(fit)
    beta = beta if pooling == "none" else beta[:1]

    def total(flat):
        own = flat[:-1].view(len(beta), -1).expand(3, -1)
        return larger(torch.cat([own, flat[-1:].expand(3, 1)], 1)).sum()

    at = torch.cat([beta.flatten(), beta.new_zeros(1)])
    score, information = torch.func.grad(total)(at), -torch.func.hessian(total)(at)
    expected = float(score @ torch.linalg.pinv(information, 1e-12) @ score)
    table = fit.score_tests(add=extra)
    assert list(table) == ["term", "test", "statistic", "p_value"]
    assert list(table["term"]) == [*fit.terms, extra] and set(table["test"][:-1]) == {"constant"}
    assert list(table.iloc[-1, 2:]) == pytest.approx([expected, stats.chi2.sf(expected, 1)], 1e-3)


def test_the_weighted_chi_square_meets_simulation():
    weights = 1 / np.arange(1, 20) ** 2
    weights /= weights.sum()
    draws = np.random.default_rng(0).chisquare(1, (400_000, 19)) @ weights
    for value in (0.2, 1.0, 2.8, 6.0):
        assert weighted_chi_square(value, weights) == pytest.approx((draws > value).mean(), rel=0.1)


@pytest.mark.parametrize(
    ("sequences", "count", "timed", "method"), [(1, 300, False, "mle"), (8, 40, True, "map")]
)
@pytest.mark.slow
def test_about_one_true_model_in_twenty_is_rejected(sequences, count, timed, method):
    model, found = torchrem.Model(FORMULA), []
    for seed in range(70):
        data = planted.replies(planted.constant, count, seed, sequences, 0.4 * timed, timed)
        found.append(model.fit(data, method).score_tests("receiver(x) + same(x)"))
    for test in ("constant", "missing"):
        p_values = np.concatenate([table.loc[table["test"] == test, "p_value"] for table in found])
        assert 0.01 < (p_values < 0.05).mean() < 0.1 and 0.38 < (p_values < 0.5).mean() < 0.62


def test_a_change_from_one_to_three_is_found_and_the_report_names_it(tmp_path):
    data = planted.replies(planted.step, 1200, 0)
    fit = torchrem.Model(FORMULA).fit(data, draws=100)
    p_values = fit.score_tests().set_index("term")["p_value"]
    assert p_values["pshift(AB-BA)"] < 1e-8 < p_values["sender(x)"]
    page = torchrem.plots.report(fit, tmp_path / "a.html").read_text()
    assert "write varying(pshift(AB-BA)) in its place" in page
    score = torchrem.plots.score_paths(fit).axes[0].lines[0].get_ydata()
    assert score.argmin() in (9, 10, 11) and abs(score[[0, -1]]).max() < 1e-9
    better = torchrem.Model("varying(pshift(AB-BA))").fit(data, "map").score_tests("sender(x)")
    assert list(better["test"]) == ["missing"] and better["p_value"].item() < 1e-6


def test_sampled_controls_and_curves_can_be_tested():
    data = planted.replies(planted.step, 600, 0, timed=True)
    fit = torchrem.Model(FORMULA, controls=5).fit(data, "map")
    table = fit.score_tests("varying(pshift(AB-BA):sender(x), pieces=2)").set_index("term")
    assert table["p_value"].idxmin() == "pshift(AB-BA)" and table["p_value"].iloc[-1] < 0.01


def test_terms_that_cannot_be_tested():
    fit = torchrem.Model(FORMULA).fit(planted.replies(planted.constant, 100, 0), "mle")
    assert np.isnan(fit.score_tests("sqrt(sender(x))")["p_value"].iloc[-1])
    for add, words in [("sender(x)", "already"), ("sender(actor,random=true)", "fixed effects")]:
        with pytest.raises(torchrem.TorchremError, match=words):
            fit.score_tests(add)
