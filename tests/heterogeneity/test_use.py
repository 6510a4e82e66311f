"""What users do with a model of actors' and pairs' effects: write it, fit it, and use the fit."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from tests.heterogeneity.people import BOTH, events, read
from torchrem.commands.main import main
from torchrem.inference.runtime import kept_effects
from torchrem.statistics import Dyad, Heterogeneity

SENDER, RECEIVER = "sender(actor,random=true)", "receiver(actor,random=true)"
SYMMETRIC, ORDERED = "dyad(actor,random=true,symmetric=true)", "dyad(actor,random=true)"
SHORT = {"chains": 2, "warmup": 40, "draws": 60}
DATA = read()


@pytest.fixture(scope="module")
def fit():
    return torchrem.Model(f"pshift(AB-BA) + {BOTH}").fit(DATA, **SHORT)


def kinds(model, data=DATA):
    return model.fit(data, "map").summary().query("parameter == 'sigma'")["term"].tolist()


def by_hand(fit, pairs, own=True):
    """Add up the rankings' estimates for each row of sequence, sender and receiver."""
    total = np.zeros(len(pairs))
    for label in (x for x in fit.statistics if "random" in x and (own or "shared" in x)):
        table = fit.ranking(label).rename(columns={"actor": label.split("(")[0]})
        if "symmetric" in label:
            table = pd.concat(
                [table, table.rename(columns={"sender": "receiver", "receiver": "sender"})]
            )
        keys = [x for x in pairs.columns[:3] if x in table and table[x].notna().all()]
        total += pairs.merge(table, "left", keys)["estimate"].fillna(0).to_numpy()
    return total


def every_pair(sequences=DATA.labels, actors=("p0", "p1", "p2", "p3")):
    rows = [(k, i, j, 0.0) for k in sequences for i in actors for j in actors if i != j]
    return pd.DataFrame(rows, columns=["sequence", "sender", "receiver", "time"])


@pytest.mark.parametrize(
    ("likelihood", "options", "wanted"),
    [
        ("temporal", {}, [SENDER, RECEIVER, SYMMETRIC, ORDERED]),
        ("ordinal", {}, [SENDER, RECEIVER, SYMMETRIC, ORDERED]),
        ("choice", {}, [RECEIVER, SYMMETRIC, ORDERED]),
        ("rate", {}, [SENDER]),
        ("sender", {}, [SENDER]),
        ("temporal", {"directed": False}, ["member(actor,random=true)", SYMMETRIC]),
    ],
)
def test_heterogeneity_is_what_the_likelihood_can_tell_apart(likelihood, options, wanted):
    assert (
        kinds(torchrem.Model("heterogeneity()", likelihood, "complete"), read(**options)) == wanted
    )


def test_two_modes_have_no_effect_for_both_directions():
    table = events().assign(receiver=lambda x: "page " + x["receiver"])
    data = torchrem.read_events(table, risk_set="two_mode")
    assert kinds(torchrem.Model("heterogeneity()", "ordinal"), data) == [SENDER, RECEIVER, ORDERED]


def test_every_way_to_write_it_gives_one_model():
    written = f"{SENDER} + {RECEIVER} + {SYMMETRIC} + {ORDERED}"
    mixed = [f"{SENDER} + {RECEIVER}", Heterogeneity(), Dyad("actor", random=True)]
    fits = [
        torchrem.Model(x, "ordinal").fit(DATA, "map") for x in ("heterogeneity()", written, mixed)
    ]
    assert fits[0].formula == written and fits[0].terms == []
    assert [one.log_score() for one in fits[1:]] == pytest.approx([fits[0].log_score()] * 2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("dyad(actor)", "need random=true"),
        ("dyad(friends, random=true)", r"dyad\(actor, random=true\)"),
        ("dyad(actor, symmetric=true)", "go with random=true"),
        ("dyad(actor, random=1)", "true or false"),
        ("heterogeneity(shared=2)", "true or false"),
        ("heterogeneity():inertia()", "a term by itself"),
        ("log1p(dyad(actor, random=true))", "a term by itself"),
        (f"{ORDERED} + dyad(actor, random=true, shared=false)", "the same effects"),
    ],
)
def test_a_formula_that_makes_no_sense_is_refused(formula, message):
    with pytest.raises(torchrem.TorchremError, match=message):
        torchrem.Model(formula).terms(DATA)


def test_what_cannot_allow_for_the_effects_says_so(fit):
    model = torchrem.Model("inertia() + heterogeneity()", pooling="complete")
    calls = {
        "mcmc, nuts, hmc, svi or map": lambda: model.fit(DATA, "mle"),
        "in one process": lambda: model.fit(DATA, "slice"),
        "function of β alone": lambda: model.bind(DATA),
        "score tests do not allow": fit.score_tests,
        "using='partial' and after=": lambda: fit.recall(using="online"),
        "choice likelihood cannot": lambda: torchrem.Model(f"{SENDER} + {ORDERED}", "choice").fit(
            DATA
        ),
        "shared=true": lambda: torchrem.Model(ORDERED, prior={"pooled": [ORDERED]}).fit(DATA),
    }
    for message, call in calls.items():
        with pytest.raises(torchrem.TorchremError, match=message):
            call()


def test_the_priors_numbers_reach_each_kind():
    prior = torchrem.Prior(sigma_scale=2, terms={"dyad(actor, random=true)": {"sigma_scale": 0.01}})
    fit = torchrem.Model("heterogeneity()", "choice", prior=prior).fit(DATA, **SHORT)
    assert fit.priors()["scale"].tolist() == [2, 2, 0.01]
    assert fit.draws["random.sigma"][..., 2].max() < 0.06 < fit.draws["random.sigma"].max()


def test_more_actors_than_a_model_has_columns(monkeypatch):
    monkeypatch.setattr("torchrem.statistics.network.MAX_COLUMNS", 4)
    formula = "receiver(actor,random=true,shared=true) + pshift(AB-BA)"
    fit = torchrem.Model(formula, "choice").fit(DATA, "map")
    assert fit.terms == ["pshift(AB-BA)"] and len(fit.ranking()) == 4
    with pytest.raises(torchrem.TorchremError, match="more than 4 columns"):
        torchrem.Model(formula, "choice", actor_columns="labels").terms(DATA)


def test_the_summary_has_actors_and_the_ranking_has_pairs(fit):
    summary, pairs = fit.summary(), fit.ranking("dyad(actor, shared=true, random=true)")
    assert not summary["term"].str.contains(r"dyad.*\[").any()
    assert len(summary.query("term.str.contains('[', regex=False)", engine="python")) == 2 * 4 * 4
    assert pairs.columns[:4].tolist() == ["sequence", "sender", "receiver", "estimate"]
    assert pairs["rank"].tolist() == list(range(1, 13)) and pairs["sequence"].isna().all()
    assert (pairs["rank_lower"] < pairs["rank_upper"]).all()
    assert fit.ranking(SYMMETRIC).groupby("sequence")["rank"].max().tolist() == [6] * 3
    own = fit.ranking(SENDER).query("sequence == 's1' and actor == 'p2'")["estimate"].item()
    assert summary.query(f"term == '{SENDER}[p2]' and sequence == 's1'")["estimate"].item() == own


def test_a_log_rate_is_the_sum_of_its_effects(fit):
    pairs = every_pair(actors=("p0", "p1", "p2", "p3", "stranger"))
    rows = fit.summary().query("parameter == 'beta' and term == 'intercept'")
    intercept = pairs["sequence"].map(rows.set_index("sequence")["estimate"])
    np.testing.assert_allclose(fit.log_rate(pairs), intercept + by_hand(fit, pairs))
    deviance = fit.residuals(tails=True)["deviance"].sum()
    assert deviance == pytest.approx(-2 * fit.criteria()["log_likelihood"])


def test_a_new_sequence_has_the_shared_effects_alone(fit):
    new = read(events().assign(sequence=lambda x: "new " + x["sequence"]))
    pairs, mu = every_pair(new.labels), float(fit.draws["mu"][..., 0].mean())
    np.testing.assert_allclose(fit.log_rate(pairs, new), mu + by_hand(fit, pairs, own=False))
    assert fit.log_score(using="population") == pytest.approx(fit.log_score(new))
    assert fit.log_score(after=9, using="population") == pytest.approx(fit.log_score(new, 9))
    updated = fit.update(new, draws=30)
    assert updated.log_score() == pytest.approx(fit.log_score(), abs=0.03)
    assert updated.log_score() > fit.log_score(new) + 0.1


def test_every_draw_has_its_own_effects(fit):
    each = fit.to_arviz(log_likelihood=True)
    total = each.log_likelihood["events"].sum("observation")
    np.testing.assert_allclose(
        total, each.sample_stats["total_log_likelihood"], rtol=1e-5, atol=1e-3
    )
    assert fit.loo()["p_loo"] > 15  # With the effects held at their means it would be about 6.


def test_simulations_and_forecasts_follow_the_effects():
    fit = torchrem.Model("heterogeneity()", "ordinal").fit(DATA, **SHORT)
    pairs = every_pair(["s1"])
    share = torch.tensor(by_hand(fit, pairs)).softmax(0).numpy()
    drawn = fit.simulate(events=1500, data=DATA.select("s1")).tables()["events"]
    counts = drawn.value_counts(["sender", "receiver"]).rename("count").reset_index()
    found = pairs.merge(counts, "left")["count"].fillna(0) / 1500
    assert (abs(found - share) < 4.5 * (share / 1500) ** 0.5).all()
    forecast = pairs.merge(fit.predict(top=12))["probability"]
    assert 1e-4 < abs(forecast - share).max() < 0.03  # It averages over the draws.
    checks = fit.predictive_checks(40).set_index("statistic")
    assert 0.02 < checks.loc["sd of outdegree", "p_value"] < 0.98


def test_saved_and_updated_fits_open_whole(fit, tmp_path):
    table = events(seed=1).replace({"p0": "a newcomer"})
    with pytest.warns(torchrem.TorchremWarning, match="6 pairs had no effect"):
        updated = fit.update(read(table), draws=10)
    again = updated.update(read(table.replace({"p1": "another"})), draws=10)
    for one in (fit, updated, again):
        one.save(tmp_path / "a.fit")
        loaded = torchrem.load(tmp_path / "a.fit")
        assert loaded.summary().equals(one.summary()) and loaded.log_score() == one.log_score()
        assert loaded.ranking(ORDERED).equals(one.ranking(ORDERED))
        assert loaded.predict().equals(one.predict())


def test_thinned_draws_keep_the_exact_means_and_resume(fit, monkeypatch, tmp_path):
    monkeypatch.setattr(kept_effects, "MOST_NUMBERS", 0)
    monkeypatch.setattr(kept_effects, "FEWEST_DRAWS", 50)
    model = torchrem.Model(f"pshift(AB-BA) + {BOTH}")

    def stop(progress):
        if progress.done == 62:
            raise KeyboardInterrupt

    assert model.fit(DATA, **SHORT, checkpoint=tmp_path, callbacks=[stop]).diagnostics[
        "interrupted"
    ]
    thinned = model.fit(DATA, **SHORT, checkpoint=tmp_path, resume=True)
    figures = ["estimate", "sd"]
    pd.testing.assert_frame_equal(thinned.summary()[figures], fit.summary()[figures])
    assert "log_likelihood" not in thinned.to_arviz().groups()
    assert thinned.loo()["elpd_loo"] == pytest.approx(fit.loo()["elpd_loo"], abs=8)


def test_learned_terms_train_beside_the_effects():
    trained = torchrem.Model("rank_curve(send) + heterogeneity()", "choice").fit(
        DATA, "map", epochs=3
    )
    fit = trained.freeze().fit(DATA, **SHORT)
    assert fit.ranking(ORDERED)["estimate"].std() > 0.02
    assert fit.log_score() == pytest.approx(trained.log_score(), abs=0.05)


def test_the_command_prints_the_sds_and_the_order_test(tmp_path, capsys):
    DATA.write(tmp_path / "data")
    words = [
        "fit",
        "data=files",
        f"data.events={tmp_path / 'data'}",
        "model=people",
        "inference=map",
    ]
    assert main([*words, f"out={tmp_path / 'run'}"]) == 0
    printed = capsys.readouterr().out
    assert SYMMETRIC in printed and "Order test on 180 events" in printed
    assert "Does the order matter?" in (tmp_path / "run" / "report.html").read_text()
