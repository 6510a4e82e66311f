"""Every method and every use of a fit, with the ways of recording all at once."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from tests.commands.conftest import command, no_figures  # noqa: F401
from tests.priors import functions
from tests.recording.planted import ACTORS, SAME, in_sets, timed
from torchrem import Model, read_events

pretend = runpy.run_path(str(Path(__file__).parents[1] / "distributed/pretend.py"))
FORMULA = "same(team) + log1p(inertia())"
MODELS = {"durations": {"ending": "same(team)"}, "sets": {"rate": "sender(team)"}}


@pytest.fixture(scope="module", params=list(MODELS))
def recorded(request):
    """Three sequences with a gap, a late leaver who returns, a barred pair and unscored events."""
    random, tables = np.random.default_rng(0), []
    for label in "xyz":
        if request.param == "durations":
            events = timed(random, lambda *_: SAME - 2.5, 20, (), lambda *_: 0.5 - SAME)
        else:
            events = in_sets(random, 60, 1.0, 0.0).assign(time=np.sort(random.uniform(0, 20, 60)))
        tables.append(
            events.assign(sequence=label, type=random.choice(["call"] * 5 + ["mail"], len(events)))
        )
    spells = pd.DataFrame({"actor": 6, "team": "a", "enter": [0, 15], "exit": [3, None]})
    pairs = [(0, i, j, 1) for i in range(7) for j in range(7)] + [(1, 6, 0, 0)]
    data = read_events(
        pd.concat(tables),
        actors=pd.concat([ACTORS, spells]),
        risk_set=pd.DataFrame(pairs, columns=["time", "sender", "receiver", "allowed"]),
        gaps=[(8, 10)],
        scored="call",
        end=20,
        **({"durations": True} if request.param == "durations" else {"several_receivers": "set"}),
    )
    return data, MODELS[request.param]


@pytest.mark.parametrize(
    "method",
    ["mcmc", "map", "svi"]
    + [pytest.param(m, marks=pytest.mark.slow) for m in ("nuts", "hmc", "slice", "tempering")],
)
def test_every_method_finds_the_likelihoods_mode(recorded, method):
    data, arguments = recorded
    model = Model(FORMULA, pooling="complete", **arguments)
    right = model.fit(data, "mle").summary()[: len(model.terms(data))]
    options = {"chains": 1, "warmup": 30, "draws": 40, **({"steps": 30} if method == "svi" else {})}
    beta = model.fit(data, method, **options).draws["beta"][:, :, 0].mean((0, 1)).numpy()
    assert (abs(beta - right["estimate"]) < 1.5 * right["sd"]).all()


def test_a_fit_is_used_saved_and_loaded(recorded, tmp_path):
    data, arguments = recorded
    fit = Model(FORMULA, **arguments).fit(data, chains=2, warmup=50, draws=60)
    fit.save(tmp_path / "a.fit")
    loaded = torchrem.load(tmp_path / "a.fit")
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals())
    pd.testing.assert_frame_equal(loaded.priors(), fit.priors())
    assert len(fit.residuals()) == data.n_scored < data.n_events
    assert fit.residuals(tails=True)["deviance"].sum() == pytest.approx(
        -2 * fit.criteria()["log_likelihood"]
    )
    assert fit.loo()["elpd_loo"] == pytest.approx(-fit.criteria()["dic"] / 2, abs=3)
    assert fit.predict(top=100).groupby("sequence")["probability"].sum().tolist() == pytest.approx(
        [1] * 3
    )
    assert fit.recall(at=42, using="frequency")[42] == 1
    tests = fit.score_tests("reciprocity()")
    assert tests["term"].tolist() == [*fit.terms, "reciprocity()"]
    np.testing.assert_allclose(tests["p_value"][:-1], fit.score_tests()["p_value"], rtol=1e-6)
    checks = fit.predictive_checks(replicates=3)
    assert (
        checks["simulated"].notna().all() and ("duration" in set(checks["check"])) == data.durations
    )
    own = fit.update(data.select("y"), draws=20).draws["beta"].mean((0, 1))[0]
    assert (
        (own - fit.draws["beta"].mean((0, 1))[1]).abs() < fit.draws["beta"].std((0, 1))[1]
    ).all()


@pytest.mark.slow
def test_learned_terms_and_a_prior_function_on_a_device(recorded, monkeypatch):
    data, arguments = recorded
    learned = dict.fromkeys(arguments, "decay(outdegree(sender))")
    trained = Model("mlp(inertia(), hidden=2)", **learned).fit(data, "map", epochs=2)
    assert trained.freeze().fit(data, "map").terms == trained.terms
    model = Model(FORMULA, pooling="complete", prior=functions.paper, **arguments)
    expected = model.fit(data, "map").draws["beta"]
    monkeypatch.setattr("torchrem.model.resolve_device", lambda _: pretend["DEVICE"])
    with pretend["PretendDevice"]():
        found = model.fit(data, "map")
    torch.testing.assert_close(found.draws["beta"], expected, atol=1e-5, rtol=0)


def test_controls_stay_near_the_exact_fit(recorded):
    data, arguments = recorded
    data = (
        data
        if data.durations
        else read_events(**data.tables(), several_receivers="split", scored="call")
    )
    arguments = {**arguments, "pooling": "complete"}
    exact, sampled = (
        Model(FORMULA, controls=n, **arguments).fit(data, "mle").summary() for n in (None, 8)
    )
    assert (abs(exact["estimate"] - sampled["estimate"]) < 1.5 * exact["sd"]).all()


@pytest.mark.usefixtures("no_figures")
def test_the_commands(recorded, command):  # noqa: F811
    data, arguments = recorded
    data.write("tables")
    ((part, formula),) = arguments.items()
    assert "Gaps       3, which fill 10%" in command("check data.events=tables").out
    given = f"model.formula={FORMULA}", f"model.{part}={formula}"
    command("fit data=files data.events=tables inference=map holdout=0.2 out=run", *given)
    assert ("so lasts" in Path("run/report.html").read_text()) == data.durations
    assert (
        "Sequence z"
        in command(
            "predict fit=run data=files data.events=tables/events.csv data.actors=tables/actors.csv"
        ).out
    )
    command("simulate fit=run out=made")
    made = read_events("made")
    assert (made.durations, made.sets, made.scored_types) == (data.durations, data.sets, ("call",))
