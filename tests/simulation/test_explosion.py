"""Predictive checks find an explosion before the bulk of their work, and name its term."""

import pytest

import torchrem
from tests.inference.cases import simulated
from torchrem.errors import ModelError
from torchrem.evaluation.prediction import predictive


@pytest.fixture(scope="module")
def raw():
    """The fitted sequences stop before they run away, and some replicates do not."""
    return simulated([[-1, 0, 0.35]] * 6, 60, "pshift(AB-BA) + inertia()")


def test_a_raw_count_is_named_from_a_few_replicates(raw, monkeypatch):
    fit = torchrem.Model("pshift(AB-BA) + inertia()").fit(raw, draws=100)
    sizes, simulate = [], predictive.simulate

    def counting(networks, template, *rest):
        sizes.append(len(template))
        return simulate(networks, template, *rest)

    monkeypatch.setattr(predictive, "simulate", counting)
    with pytest.raises(ModelError, match=r"raises inertia\(\).*log1p\(inertia\(\)\).*half_life="):
        fit.predictive_checks()
    assert sum(sizes) <= 600 // 8


def test_the_advice_works(raw):
    fit = torchrem.Model("pshift(AB-BA) + log1p(inertia())").fit(raw, draws=100)
    assert fit.predictive_checks(20)["simulated"].notna().all()


def test_a_raw_count_that_does_not_explode_is_checked():
    data = simulated([[-1, 1, 0.01]] * 4, 60, "pshift(AB-BA) + inertia()")
    fit = torchrem.Model("pshift(AB-BA) + inertia()", pooling="complete").fit(data, "mle")
    checks = fit.predictive_checks(40)
    assert checks["p_value"].between(0.01, 0.99).mean() > 0.8
