"""log1p, sqrt, any and offset as users meet them. The plain loop checks their values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from tests.evaluation import dense
from torchrem.data.events import Covariate
from torchrem.errors import ModelError
from torchrem.fit import Fit, results_of
from torchrem.statistics.registry import STATISTICS


def test_an_offset_holds_an_effect(case):
    data, right = case("teams")
    fit = torchrem.Model("offset(inertia(), effect=0.3)").fit(data, "mle")
    assert fit.terms == ["intercept"] and fit.warnings == []
    expected = right["intercept with inertia held at 0.3"]
    assert fit.summary()["estimate"].tolist() == pytest.approx([expected], abs=1e-6)
    sampled = torchrem.Model("offset(inertia(), effect=0.3)").fit(data)
    assert sampled.priors()["location"].tolist() == pytest.approx([expected], abs=1e-6)
    assert sampled.summary()["estimate"].tolist() == pytest.approx([expected], abs=0.01)


@pytest.mark.parametrize("prior", [{"terms": {"inertia()": {"mu_mean": 0.3}}}, "paper"], ids=str)
def test_mle_says_that_it_ignores_a_prior(case, prior):
    data = case("teams")[0]
    (warning,) = torchrem.Model("inertia()", prior=prior).fit(data, "mle").warnings
    assert "mle ignores the prior" in warning and "offset(" in warning
    assert torchrem.Model("inertia()").fit(data, "mle").warnings == []


@pytest.mark.parametrize("likelihood", dense.FORMULAS)
def test_an_offset_is_a_term_whose_effect_is_known(likelihood, tmp_path):
    """In scores, predictions and simulations, and after saving."""
    term = "log1p(outdegree(sender))" if likelihood in ("rate", "sender") else "log1p(inertia())"
    data, rate = dense.awkward(), "log1p(indegree(sender))"

    def fitted(wrap):
        own = {"rate": f"sender(x) + {wrap(rate)}"} if likelihood == "actor" else {}
        formula = f"{dense.FORMULAS[likelihood]} + {wrap(term)}"
        return torchrem.Model(formula, likelihood, "none", **own).fit(data, "map")

    fitted(lambda text: f"offset({text}, effect=0.7)").save(tmp_path / "a.fit")
    held, free = torchrem.load(tmp_path / "a.fit"), fitted(str)
    beta = torch.full_like(free._estimate.parameters["beta"], 0.7)
    beta[..., [free.terms.index(label) for label in held.terms]] = held._estimate.parameters["beta"]
    estimate = replace(free._estimate, parameters={"beta": beta})
    free = Fit(replace(results_of(free), estimate=estimate), None)
    pd.testing.assert_frame_equal(held.residuals(), free.residuals())
    chances = (fit.predict(top=100)["probability"] for fit in (held, free))
    np.testing.assert_allclose(*chances)
    for ours, theirs in zip(held.simulate(events=20), free.simulate(events=20), strict=True):
        assert (ours.receiver == theirs.receiver).all() and (ours.sender == theirs.sender).all()
        np.testing.assert_allclose(ours.time, theirs.time)


def test_a_large_constant_in_an_offset_cancels_from_a_normalised_rate():
    data = dense.awkward()
    x = {"x": Covariate.constant(data.sequences[0].attributes["x"].value + 2000)}
    years = replace(data, sequences=tuple(replace(s, attributes=x) for s in data))
    model = torchrem.Model("pshift(AB-BA) + offset(sender(x))", "ordinal", "complete")
    assert model.fit(years, "mle").criteria() == pytest.approx(model.fit(data, "mle").criteria())
    with pytest.raises(ModelError, match="scale of the log rate"):
        torchrem.Model("offset(sender(x))").fit(years, "map")


@pytest.mark.parametrize("name", ["log1p", "sqrt", "any", "offset"])
def test_a_transform_keeps_its_terms_fast_path(case, name):
    def hint(formula):
        bound = torchrem.Model(formula)._specification.bind(case("teams")[0])
        return [family.hint for family in bound.networks[0].families]

    assert hint(f"{name}(inertia(window=5))") == hint("inertia(window=5)")
    torchrem.testing.check_statistic(f"{name}(otp())")


@pytest.mark.parametrize("name", ["log1p", "sqrt", "offset"])
def test_a_learned_term_trains_inside_a_transform(name, tmp_path):
    data = dense.awkward(60)
    fit = torchrem.Model(f"{name}(decay(inertia()))").fit(data, "map", epochs=3, validation=0)
    weights = torch.stack([p.detach() for p in fit._bound.networks[0].parameters()])
    assert weights.isfinite().all() and (weights != 0).all()
    fit.save(tmp_path / "a.fit")
    again = torchrem.load(tmp_path / "a.fit").freeze().fit(data, "map")
    assert again.log_score() == pytest.approx(fit.log_score())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log1p(inertia(scale=standard))", "never negative"),
        ("sqrt(inertia(scale=standard))", "never negative"),
        ("any(inertia(scale=standard))", "never negative"),
        ("log1p(inertia() + reciprocity())", "takes one term"),
        ("log1p(team)", "takes one term"),
        ("log1p(inertia(), unit=0)", "unit must be a positive number"),
        ("offset(inertia(), effect=high)", "effect must be a number"),
        ("offset(sender(team))", "one column"),
        ("offset(inertia()):sender(team)", "a term by itself"),
        ("mlp(offset(inertia()))", "a term by itself"),
        ("0 + offset(inertia())", "at least one term beside its offsets"),
    ],
)
def test_mistakes(case, formula, message):
    with pytest.raises(ModelError, match=message):
        torchrem.Model(formula).fit(case("teams")[0], "map")


def test_a_users_class_keeps_a_name_that_it_had_first(case, monkeypatch):
    monkeypatch.setitem(STATISTICS, "sqrt", STATISTICS["sqrt"])

    @torchrem.register("sqrt")
    class Own(torchrem.Statistic):
        def features(self, history, step, sender, receiver):
            return history.count(step, sender, receiver).sqrt()

    assert torchrem.Model("sqrt()").terms(case("teams")[0]) == ["intercept", "sqrt()"]
