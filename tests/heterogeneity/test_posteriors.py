"""Effects that are looked up have the posterior that other programs and other samplers find."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchrem
from tests.heterogeneity.people import BOTH, PairColumns, events, read

TESTS = Path(__file__).parents[1]
COUNTS = "log1p(inertia()) + log1p(reciprocity()) + log1p(otp())"
RECENT = "pshift(AB-BA) + log1p(inertia(half_life=300)) + log1p(reciprocity(half_life=300))"


def labelled(fit):
    return fit.summary().fillna({"sequence": ""}).set_index(["parameter", "term", "sequence"])


def assert_alike(found, wanted):
    """The means agree within Monte Carlo error, and so do the sds, with room for heavy tails."""
    found = found.loc[wanted.index]
    error = np.sqrt(sum(x["sd"] ** 2 / x["ess_bulk"] for x in (found, wanted)))
    assert ((found["estimate"] - wanted["estimate"]).abs() / error).max() < 4.5
    room = 0.1 + 2.5 * np.sqrt(1 / found["ess_bulk"] + 1 / wanted["ess_bulk"])
    assert (np.log(found["sd"] / wanted["sd"]).abs() < room).all()


def with_columns(likelihood):
    """The model of BOTH by way of columns, which another sampler fits."""
    roles = {"choice": ["receiver"], "sender": ["sender"]}.get(likelihood, ["sender", "receiver"])
    actors = [f"{x}(actor,random=true{shared})" for x in roles for shared in ("", ",shared=true")]
    pairs = [PairColumns(a, b) for a in (True, False) for b in (True, False)]
    return actors + pairs * (likelihood != "sender")


@pytest.fixture(scope="module")
def busy_pairs():
    return torchrem.read_events(TESTS / "cases" / "busy_pairs.csv")


@pytest.mark.parametrize("method", ["mcmc", pytest.param("nuts", marks=pytest.mark.slow)])
def test_busy_pairs_show_no_history_as_importance_sampling_finds(method, busy_pairs):
    model = torchrem.Model(f"{COUNTS} + heterogeneity()", "ordinal", "complete")
    fit = model.fit(busy_pairs, method, draws=1000 if method == "mcmc" else 300)
    summary = fit.summary().set_index("term")
    for term, (mean, sd, ess) in json.loads(
        (TESTS / "reference/busy-pairs.json").read_text()
    ).items():
        row = summary.loc[term]
        assert abs(row["estimate"] - mean) < 4 * sd * (1 / ess + 1 / row["ess_bulk"]) ** 0.5, term
        assert row["sd"] == pytest.approx(sd, rel=0.2), term
    assert not any("Shuffling" in warning or "understate" in warning for warning in fit.warnings)


@pytest.mark.parametrize("method", ["map", "svi"])
def test_the_approximations_come_near_and_warn(method, busy_pairs):
    model = torchrem.Model(f"{COUNTS} + heterogeneity()", "ordinal", "complete")
    fit = model.fit(busy_pairs, method, draws=200)
    estimate = fit.summary()["estimate"]
    assert estimate[:3].tolist() == pytest.approx([0.69, 0.69, 0.61], abs=0.15)
    assert estimate[4:7].abs().max() < 0.25  # Without the random effects, inertia has 1.00.
    assert sum(f"{method} can understate sigma" in warning for warning in fit.warnings) == 1
    assert not any("converge" in warning for warning in fit.warnings)
    by_columns = torchrem.Model("sender(actor, random=true)").fit(busy_pairs, method, draws=20)
    assert any("can understate sigma" in warning for warning in by_columns.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["temporal", "ordinal", "choice", "sender"])
def test_lookups_have_the_posterior_of_columns(likelihood):
    data = read(events(sequences=5))
    term = "log1p(outdegree(sender))" if likelihood == "sender" else "log1p(inertia())"
    wanted = labelled(
        torchrem.Model([term, *with_columns(likelihood)], likelihood).fit(data, draws=2000)
    )
    found = labelled(torchrem.Model(f"{term} + {BOTH}", likelihood).fit(data, draws=2000))
    assert found.index.isin(wanted.index).all()
    assert_alike(wanted, found)


def test_actors_without_columns_have_the_posterior_of_columns():
    formula = (
        "pshift(AB-BA) + receiver(actor,random=true) + receiver(actor,random=true,shared=true)"
    )
    models = (torchrem.Model(formula, "choice", actor_columns=x) for x in ("auto", "none"))
    wanted, found = (model.fit(read(events(6, 6)), draws=600) for model in models)
    assert found.terms == ["pshift(AB-BA)"] and len(wanted.terms) == 13
    assert_alike(labelled(found), labelled(wanted))


@pytest.mark.slow
def test_a_prior_function_that_is_the_default_gives_the_default():
    def default(terms, sequences):
        mu = pyro.sample("mu", dist.Normal(torch.zeros(1), 2).to_event(1))
        sigma = pyro.sample("sigma", dist.HalfNormal(torch.ones(1)).to_event(1))
        return dist.Normal(mu, sigma).to_event(1)

    models = (
        torchrem.Model(f"pshift(AB-BA) + {BOTH}", "ordinal", prior=x) for x in (None, default)
    )
    wanted, found = (labelled(model.fit(read(events(6)))) for model in models)
    assert_alike(found, wanted)


def test_update_draws_a_fitted_sequence_as_the_fit_did():
    data = read(events(sequences=6))
    fit = torchrem.Model("log1p(inertia()) + heterogeneity()").fit(data, draws=500)
    again = labelled(fit.update(data.select("s2"), draws=500))
    assert_alike(labelled(fit), again.query("sequence == 's2'"))


@pytest.mark.slow
def test_passes_without_a_memory_show_no_recent_history():
    """The receiver makes the next pass three times in four, as in football."""
    random, rows = np.random.default_rng(0), []
    for match in range(60):
        pairs, j = np.triu(random.normal(0, 0.7, (11, 11)), 1), 0
        rate = np.exp(pairs + pairs.T + random.normal(0, 0.4, 11)) * (1 - np.eye(11))
        for time in np.sort(random.uniform(0, 5600, 330)):
            i = j if random.random() < 0.75 else random.integers(11)
            j = random.choice(11, p=rate[i] / rate[i].sum())
            rows.append((f"m{match}", time, f"p{i}", f"p{j}"))
    data = torchrem.read_events(
        pd.DataFrame(rows, columns=["sequence", "time", "sender", "receiver"])
    )
    fit = torchrem.Model(f"{RECENT} + heterogeneity()", "choice").fit(data, warmup=60, draws=60)
    mu = fit.summary().query("parameter == 'mu'")
    assert (mu["estimate"].abs() < 4 * mu["sd"]).all() and mu["sd"].max() < 0.05


def test_a_sequence_that_says_nothing_of_a_term_leaves_the_errors_of_map_alone():
    table = events()
    alone = table[:4].assign(sequence="brief", sender=["p0", "p1"] * 2, receiver=["p1", "p0"] * 2)
    model = torchrem.Model(f"{COUNTS} + {BOTH}", "choice")
    found, wanted = (
        model.fit(read(x), "map").summary().query("parameter == 'mu'")["sd"].tolist()
        for x in (pd.concat([table, alone]), table)
    )
    assert found == pytest.approx(wanted, rel=0.15)


@pytest.mark.slow
def test_teams_mix_about_as_well_as_the_rest(world_cup):
    prior = torchrem.Prior(groups="team")
    summary = torchrem.Model(RECENT, "choice", prior=prior).fit(world_cup, draws=300).summary()
    assert summary.query("parameter == 'tau'")["ess_bulk"].min() > 400
