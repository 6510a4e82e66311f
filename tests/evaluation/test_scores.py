"""Scores, ranks, residuals and recall against the dense calculation."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from tests.evaluation import dense
from torchrem.design.plan import DesignOptions, Plan
from torchrem.errors import ModelError
from torchrem.evaluation.prediction import ranks as ranking
from torchrem.evaluation.prediction.scores import Scorer
from torchrem.fit import results_of
from torchrem.simulation.scenarios import core_periphery

VARIANTS = {"plain": {}, "typed": {"typed": True, "history": 3}, "ordered": {"ties": "ordered"}}


def assert_scores(found, expected, tails):
    for name in expected.columns[1:]:
        np.testing.assert_allclose(getattr(found, name), expected[name], atol=1e-9, err_msg=name)
    np.testing.assert_allclose(found.tail, tails, atol=1e-9)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("likelihood", dense.FORMULAS)
@pytest.mark.parametrize("most_cells", [0, 10**6], ids=["cover", "cells"])
def test_scores_in_one_block_and_in_many(likelihood, variant, most_cells, monkeypatch):
    monkeypatch.setattr("torchrem.evaluation.prediction.scores.SHORT_RUN", most_cells)
    data = dense.awkward(labels=("b", "a"), **VARIANTS[variant])
    extra = " + type()" if data.typed and likelihood not in ("rate", "sender") else ""
    fit = dense.model(likelihood, extra).fit(data, "map")
    beta = dense.mean_effects(fit)
    expected, tails = dense.scores(fit, data, beta)
    assert (expected["tied"] > 1).any()
    scorer = Scorer(fit._bound.networks, data)
    assert_scores(scorer.scores(beta), expected, tails)
    scorer.plans = [Plan(n, data, DesignOptions(), cells=16) for n in fit._bound.networks]
    assert all(len(plan) > 1 for plan in scorer.plans)
    assert_scores(scorer.scores_of_each(torch.stack([-beta, beta]))[1], expected, tails)

    table = fit.residuals(tails=True)
    assert table["deviance"].sum() == pytest.approx(-2 * fit.criteria()["log_likelihood"])
    np.testing.assert_allclose(table.loc[table["shift"] == "end", "deviance"], 2 * tails)
    table = fit.residuals()
    assert list(table["sequence"]) == list(expected["sequence"])
    np.testing.assert_array_equal(table["event"], expected["position"] + 1)
    np.testing.assert_allclose(table["probability"], np.exp(expected["log_probability"]))
    np.testing.assert_allclose(table["rank"], expected["higher"] + (expected["tied"] + 1) / 2)
    late = expected[expected["position"] >= 7]
    assert fit.recall(at=[1, 3], after=7) == pytest.approx(
        {z: dense.recall(late, z) for z in (1, 3)}
    )
    assert fit.log_score(after=7) == pytest.approx(late["log_likelihood"].mean())


@pytest.mark.parametrize("least_events", [1, 1000])
@pytest.mark.parametrize("formula", ["sender(core) + receiver(core)", "pshifts()"])
def test_ranks_in_long_runs_and_in_short(formula, least_events, monkeypatch):
    data = core_periphery(1, 60).data
    fit = torchrem.Model(formula).fit(data, "map")
    monkeypatch.setattr(ranking, "LEAST_EVENTS", least_events)
    beta = dense.mean_effects(fit)
    scorer = Scorer(fit._bound.networks, data, keep=True)
    assert_scores(scorer.scores(beta), *dense.scores(fit, data, beta))


@pytest.mark.parametrize("likelihood", dense.FORMULAS)
def test_a_fit_scores_its_own_data_and_other_data_in_any_order(likelihood):
    data, other = dense.awkward(), dense.awkward(seed=1)
    fit = dense.model(likelihood).fit(data, warmup=0, chains=1, draws=20)
    beta = dense.mean_effects(fit)
    for scored in (data, other, data):
        assert_scores(results_of(fit).scorer(scored).scores(beta), *dense.scores(fit, scored, beta))


def test_sampled_controls_are_not_taken_for_the_risk_set():
    data = dense.awkward()
    fit = dense.model("ordinal", controls=2).fit(data, warmup=0, chains=64, draws=20)
    assert_scores(results_of(fit).scores(None), *dense.scores(fit, data, dense.mean_effects(fit)))


def test_a_window_cuts_the_waits():
    data = dense.awkward(labels=("a",))
    fit = torchrem.Model("inertia(window=1.3) + context()").fit(data, "map")
    beta = dense.mean_effects(fit)
    assert_scores(Scorer(fit._bound.networks, data).scores(beta), *dense.scores(fit, data, beta))


@pytest.mark.parametrize("typed", [False, True])
@pytest.mark.parametrize("likelihood", dense.FORMULAS)
def test_frequency_ranks_by_counts_so_far(likelihood, typed):
    data = dense.awkward(labels=("a",), typed=typed)
    one, rows = data.sequences[0], []
    kind = one.type * typed
    keys = list(zip(one.sender, one.receiver, kind, strict=True))
    for (sender, *rest), time in zip(keys, one.time, strict=True):
        here = [i for i in range(6) if one.enter[i] <= time]
        rivals = [(i, j, c) for i in here[:-1] for j in here for c in set(kind) if i != j]
        past, own = [k for k, t in zip(keys, one.time, strict=True) if t < time], (sender, *rest)
        if likelihood in ("rate", "sender"):
            rivals, past, own = here[:-1], [k[0] for k in past], sender
        elif likelihood == "choice":
            rivals = [k for k in rivals if k[0] == sender]
        gap = np.array([Counter(past)[k] for k in rivals]) - Counter(past)[own]
        rows.append({"higher": (gap > 0).sum(), "tied": (gap == 0).sum()})
    found = dense.model(likelihood).fit(data, "map").recall(at=[1, 2, 4], using="frequency")
    assert found == pytest.approx({z: dense.recall(pd.DataFrame(rows), z) for z in (1, 2, 4)})


def talk(pairs, **options):
    table = pd.DataFrame([list(pair) for pair in pairs.split()], columns=["sender", "receiver"])
    return torchrem.read_events(table.assign(**options.pop("assign", {})), **options)


def test_shifts_by_hand():
    def shifts(data):
        return list(
            torchrem.Model("pshift(AB-AB)", "ordinal").fit(data, "map").residuals()["shift"]
        )

    assert shifts(talk("ab ba ac ba ca ca cd ab")) == (
        "none AB-BA AB-BY AB-XA AB-XB AB-AB AB-AY AB-XY".split()  # noqa: SIM905
    )
    assert shifts(talk("ab ba bc ad", directed=False)) == ["none", "AB-AB", "AB-AY", "AB-XY"]
    assert shifts(talk("ab cd dc", assign={"time": [1, 1, 2]})) == ["none", "none", "AB-BA"]


def test_recall_and_surprise_with_ties_by_hand():
    fit = torchrem.Model("pshift(AB-BA)").fit(talk("ab ba ab ac"), "mle")
    # Six pairs tie at first. Then the reply leads, and the other five tie behind it.
    assert fit.recall(at=[1, 3, 6]) == pytest.approx(
        {1: (1 / 6 + 2) / 4, 3: (3 / 6 + 2 + 2 / 5) / 4, 6: 1}
    )
    assert list(fit.residuals()["rank"]) == [3.5, 1, 1, 4]
    table = fit.surprise(3)
    assert list(table.columns) == ["sequence", "sender", "receiver", "events", "surprise"]
    assert list(table["sender"] + table["receiver"]) == ["ab", "ba", "ac"]
    assert list(table["events"]) == [2, 1, 1]
    assert list(table["surprise"]) == pytest.approx([1 / 4, 0, 3 / 5])


def test_bad_arguments(sampled):
    for call, message in [
        (lambda: sampled.surprise(0), "threshold"),
        (lambda: sampled.recall(at=[2.5]), "whole number"),
        (lambda: sampled.recall(after=1000), "No sequence has an event"),
        (lambda: sampled.recall(using="none"), "pooling='none'"),
        (lambda: sampled.residuals(pd.DataFrame()), "Expected event data"),
        (lambda: sampled.residuals(dense.awkward(typed=True)), "typed=False"),
    ]:
        with pytest.raises(ModelError, match=message):
            call()


@pytest.mark.parametrize("likelihood", ["temporal", "actor"])
def test_everything_works_whatever_the_default_device(likelihood, data):
    fit = dense.model(likelihood, prior={"covariates": ["size"]}).fit(
        data, "svi", steps=5, draws=25
    )
    new = dense.awkward(labels=("a", "new"), seed=3)

    def results():
        fresh = torchrem.Fit(replace(results_of(fit)), None)
        return [
            *(fresh.summary(), fresh.residuals(new, tails=True), fresh.surprise(3)),
            *(fresh.predict(new), fresh.predictive_checks(2), torchrem.compare([fresh])),
            pd.DataFrame([fresh.recall(new, using=x) for x in ("population", "frequency")]),
            pd.DataFrame({"warning": fresh.warnings}),
        ]

    with torch.device("meta"):
        found = results()
    for one, other in zip(found, results(), strict=True):
        pd.testing.assert_frame_equal(one, other)
