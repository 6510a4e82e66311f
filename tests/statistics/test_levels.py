"""A text column keeps its first level where nothing else stands for it, and only there."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchrem
from tests.strategies import make_world, read
from torchrem.data.events import Covariate

TEAM = [f"sender(team)[{level}]" for level in "xyz"]


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_each_team_has_its_own_rate(case, method):
    data, right = case("teams")
    fit = torchrem.Model("0 + sender(team)").fit(data, method)
    assert fit.terms == TEAM and fit.warnings == []
    expected, tolerance = [right[term] for term in TEAM], 1e-5 if method == "mle" else 0.025
    assert fit.summary()["estimate"].tolist() == pytest.approx(expected, abs=tolerance)


def test_the_unit_of_time_changes_those_rates_alone(case):
    data = case("teams")[0]
    (one,) = data.sequences
    slow = replace(data, sequences=(replace(one, time=one.time * 1e9, end=one.end * 1e9),))
    model = torchrem.Model("0 + sender(team) + inertia()")
    before, after = (model.fit(d, "map").summary()["estimate"] for d in (data, slow))
    assert (before - after).tolist() == pytest.approx([np.log(1e9)] * 3 + [0], abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "likelihood", "columns"),
    [
        ("sender(team)", "temporal", 3),
        ("sender(team)", "ordinal", 2),
        ("0 + sender(team)", "ordinal", 2),
        ("0 + sender(team)", "rate", 3),
        ("0 + sender(team, reference=y)", "temporal", 3),
        ("0 + inertia() + sender(team) + receiver(team)", "temporal", 6),
        ("0 + sender(actor)", "temporal", 6),
        ("sender(team):inertia()", "ordinal", 3),
        ("sender(team):inertia() + inertia()", "ordinal", 3),
        ("sender(team)*inertia()", "ordinal", 5),
        ("sender(team, reference=x):inertia()", "ordinal", 2),
        ("log1p(sender(team):inertia())", "ordinal", 3),
        ("log1p(sender(team):inertia()) + log1p(inertia())", "ordinal", 3),
        ("log1p(sender(team):inertia()) + inertia()", "ordinal", 4),
        ("sender(team):receiver(team)", "temporal", 9),
        ("0 + sender(team):receiver(team)", "temporal", 9),
        ("sender(team) + sender(team):receiver(team)", "temporal", 9),
        ("sender(team):receiver(team)", "ordinal", 8),
        ("sender(team):receiver(team)", "choice", 6),
        ("sender(team):inertia() + receiver(team):inertia()", "ordinal", 5),
        # Other terms stand for the first level, by their values.
        ("0 + sender(team, level=x) + sender(team)", "temporal", 3),
        ("0 + sender(is_x) + sender(team)", "temporal", 3),
        ("sender(team):inertia() + inertia(weighted=false)", "ordinal", 3),
    ],
)
def test_the_columns_span_the_model_and_no_more(case, formula, likelihood, columns):
    data = case("teams")[0]
    (one,) = data.sequences
    is_x = {"is_x": Covariate.constant(one.attributes["team"].value == 0)}
    data = replace(data, sequences=(replace(one, attributes={**one.attributes, **is_x}),))
    fit = torchrem.Model(formula, likelihood).fit(data, "mle")
    assert len(fit.terms) == columns and fit.summary()["sd"].notna().all()


@pytest.mark.parametrize("term", ["context()", "type()", "dyad(bond)", "receiver(race)"])
def test_without_an_intercept_the_model_is_the_same(term):
    data = read(make_world(random.Random(4), ["typed", "changing"], sizes=[60] * 4))
    models = (torchrem.Model(lead + term, pooling="complete") for lead in ("", "0 + "))
    usual, full = (model.fit(data, "mle") for model in models)
    assert len(full.terms) == len(usual.terms) and "intercept" not in full.terms
    assert full.criteria() == pytest.approx(usual.criteria())


def test_a_fit_keeps_its_levels_when_saved_and_on_new_data(case, tmp_path):
    data = case("teams")[0]
    model = torchrem.Model("sender(team):receiver(team)", rate="0 + sender(team)")
    fit = model.fit(data, "mle")
    fit.save(tmp_path / "a.fit")
    loaded = torchrem.load(tmp_path / "a.fit")
    assert loaded.terms == fit.terms and fit.terms[:3] == [f"rate.{term}" for term in TEAM]
    assert loaded.log_score(data.head(50)) == pytest.approx(fit.log_score(data.head(50)))
    beta = torch.tensor(fit.summary()["estimate"].to_numpy())[None]
    assert float(model.log_likelihood(data, beta)) == pytest.approx(
        fit.criteria()["log_likelihood"]
    )
