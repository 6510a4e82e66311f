"""Effects for new sequences, the next event, and predictive checks."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from tests.evaluation import dense
from torchrem.errors import ModelError, TorchremWarning
from torchrem.evaluation.posterior.matching import fitted_events
from torchrem.evaluation.prediction import predictive
from torchrem.simulation.scenarios import core_periphery


def estimates(fit, parameter, sequence=None):
    table = fit.summary()
    owner = table["sequence"].isna() if sequence is None else table["sequence"] == sequence
    return torch.tensor(
        table.loc[(table["parameter"] == parameter) & owner, "estimate"].tolist(),
        dtype=torch.float64,
    )


def assert_scored_with(fit, data, beta, **options):
    expected = dense.scores(fit, data, beta)[0]["log_likelihood"].mean()
    assert fit.log_score(data, **options) == pytest.approx(expected)


@pytest.mark.parametrize("likelihood", dense.FORMULAS)
def test_predict_averages_the_chances_over_draws(likelihood):
    data = dense.awkward(labels=("b", "a"), typed=likelihood == "ordinal")
    extra = " + type()" * data.typed
    fit = dense.model(likelihood, extra).fit(data, chains=1, warmup=5, draws=3)
    table, networks = fit.predict(top=1000), fit._bound.networks
    table = table[table["sequence"] == "a"]
    histories, actors = [n.history(data.select("a")) for n in networks], data.sequences[1].actors
    last, widths = [len(h.steps) - 1 for h in histories], [len(n.terms) for n in networks]
    draws = fit._estimate.parameters["beta"][0, :, 1]
    each = [dense.chances(networks, histories, last, beta.split(widths)) for beta in draws]
    expected = {key: np.mean([np.exp(one[key]) for one in each]) for key in each[0]}
    found = {
        (
            actors.index(row["sender"]),
            actors.index(row.get("receiver", row["sender"])),
            data.types.index(row["type"]) if data.typed else 0,
        ): row["probability"]
        for row in table.to_dict("records")
    }
    assert found == pytest.approx(expected)
    groups = table.groupby("sender" if likelihood == "choice" else "sequence")["probability"]
    assert groups.is_monotonic_decreasing.all()
    assert groups.sum().to_numpy() == pytest.approx(1)
    assert list(fit.predict(top=2)["rank"]) == [1, 2] * 2 * len(groups)
    assert set(table.get("given", ())) == ({"sender"} if likelihood == "choice" else set())


def test_sequences_are_matched_by_label_and_new_ones_get_mu(sampled):
    new, mu = dense.awkward(12, ("new", "c"), seed=1), estimates(sampled, "mu")
    assert_scored_with(sampled, new, [mu, estimates(sampled, "beta", "c")])
    assert_scored_with(sampled, new, [mu, mu], using="population")


def test_new_sequences_get_their_covariates_and_group(data):
    prior = {"covariates": ["size"], "groups": "school"}
    fit = dense.model("temporal", prior=prior).fit(data, "map")
    new = dense.awkward(12, ("x", "y"), seed=1)
    moved = replace(new.sequences[1], covariates={"size": 5.0, "school": "unheard of"})
    new = replace(new, sequences=(new.sequences[0], moved))
    mu, slope = estimates(fit, "mu"), estimates(fit, "slope[size]")
    beta = [mu + slope + estimates(fit, "group", "north"), mu + 5 * slope]
    assert_scored_with(fit, new, beta)
    history = fit._bound.networks[0].history(new.select("y"))
    chances = dense.chances(fit._bound.networks, [history], [len(history.steps) - 1], beta[1:])
    assert fit.predict(new, top=1)["probability"][1] == pytest.approx(np.exp(max(chances.values())))


def test_new_sequences_without_a_population(data):
    new = dense.awkward(12, ("new",), seed=1)
    pooled = dense.model("ordinal", pooling="complete").fit(data, "map")
    for using in ("partial", "population"):
        assert_scored_with(pooled, new, [estimates(pooled, "beta")], using=using)
    separate = dense.model("ordinal", pooling="none").fit(data, "map")
    with pytest.raises(ModelError, match="'new' were not fitted"):
        separate.recall(new)
    assert_scored_with(separate, new, [dense.mean_effects(separate).mean(0)], using="population")


def test_the_mean_of_separate_fits_leaves_out_infinite_estimates():
    pairs = {"replies": "ab ba ab ac ca bc", "none": "ab ac ab cb ab ac"}
    rows = [(label, *pair) for label, text in pairs.items() for pair in text.split()]
    data = torchrem.read_events(pd.DataFrame(rows, columns=["sequence", "sender", "receiver"]))
    fit = torchrem.Model("pshift(AB-BA)", pooling="none").fit(data, "mle")
    assert estimates(fit, "beta", "none").isnan().all()
    assert_scored_with(fit, data, [estimates(fit, "beta", "replies")] * 2, using="population")


def test_labels_that_match_by_accident():
    data = dense.awkward(labels=("1", "2"))
    fit = dense.model("ordinal").fit(data.head(15), "map")
    with pytest.warns(TorchremWarning, match="none of their actors"):
        assert_scored_with(fit, dense.awkward(12, ("1",), names="vwxyz"), [estimates(fit, "mu")])
    with pytest.warns(TorchremWarning, match="began with other events"):
        assert_scored_with(fit, dense.awkward(12, ("1",), seed=5), [estimates(fit, "beta", "1")])
    with warnings.catch_warnings():
        warnings.simplefilter("error", TorchremWarning)
        fit.recall(data.select("1"), after=15)


def test_which_events_were_fitted(data):
    early, whole = data.head(10), data.select("a")
    one = whole.sequences[0]
    assert list(fitted_events(early, whole)) == [k < 10 for k in range(len(one))]
    columns = {
        name: getattr(one, name)[6:] for name in ("time", "sender", "receiver", "type", "weight")
    }
    later = replace(whole, sequences=(replace(one, **columns),))
    assert list(fitted_events(early, later)) == [k < 10 for k in range(6, len(one))]
    assert not fitted_events(early, dense.awkward(labels=("new",))).any()


def test_predictive_checks_pass_the_truth_and_catch_a_missing_term():
    truth = core_periphery(2, 120, sigma=0.0)

    def checks(formula):
        fit = torchrem.Model(formula, pooling="complete").fit(truth.data, warmup=30, draws=20)
        return fit.predictive_checks(60).set_index("statistic")

    good, poor = checks(truth.formula), checks("sender(core) + pshift(AB-BY)")
    assert good["p_value"].between(0.005, 0.995).all()
    assert poor.loc["AB-BA", "p_value"] < 0.02 < poor.loc["AB-BY", "p_value"] < 0.98
    assert poor.loc["AB-BA", "observed"] > poor.loc["AB-BA", "upper"]
    one, other = truth.data
    replies = sum(
        ((s.sender[1:] == s.receiver[:-1]) & (s.receiver[1:] == s.sender[:-1])).sum()
        for s in truth.data
    )
    observed = {
        "AB-BA": replies,
        "largest outdegree": np.mean([np.bincount(s.sender).max() for s in truth.data]),
        "sd of indegree": np.mean(
            [np.bincount(s.receiver, minlength=10).std() for s in truth.data]
        ),
        "pairs with events": np.mean(
            [len({*zip(s.sender, s.receiver, strict=True)}) for s in truth.data]
        ),
        "50th percentile": np.median([*np.diff([0, *one.time]), *np.diff([0, *other.time])]),
    }
    assert good.loc[list(observed), "observed"].to_dict() == pytest.approx(observed)


@pytest.mark.parametrize("pairs_at_once", [1 << 18, 200])
def test_each_replicate_has_a_draw_of_its_own(sampled, monkeypatch, pairs_at_once):
    seen, simulate = [], predictive.simulate
    monkeypatch.setattr(predictive, "PAIRS_AT_ONCE", pairs_at_once)
    monkeypatch.setattr(predictive, "simulate", lambda *a: seen.append(a[2]) or simulate(*a))
    table = sampled.predictive_checks(5, seed=2)
    assert len(seen) == (1 if pairs_at_once > 200 else 3)
    used, draws = torch.cat(seen).view(5, -1), sampled._estimate.parameters["beta"].reshape(200, -1)
    assert len(used.unique(dim=0)) == 5
    assert (used[:, None] == draws).all(2).any(1).all()
    pd.testing.assert_frame_equal(table, sampled.predictive_checks(5, seed=2))
    assert not table.equals(sampled.predictive_checks(5, seed=3))


@pytest.mark.parametrize(
    ("likelihood", "checks", "absent"),
    [
        ("ordinal", {"shift", "degree"}, "50th percentile"),
        ("choice", {"shift", "degree"}, "largest outdegree"),
        ("rate", {"degree", "wait"}, "largest indegree"),
        ("actor", {"shift", "degree", "wait"}, "largest degree"),
    ],
)
def test_checks_cover_only_what_the_likelihood_models(data, likelihood, checks, absent):
    table = dense.model(likelihood).fit(data, "map").predictive_checks(3)
    assert set(table["check"]) == checks
    assert absent not in set(table["statistic"])
    assert table.notna().all().all()


def test_checks_fill_the_window_where_everyone_leaves(data):
    leaving = tuple(replace(s, exit=np.full(6, 23.0)) for s in data)
    fit = dense.model("temporal").fit(replace(data, sequences=leaving), "map")
    assert fit.predictive_checks(10).notna().all().all()
