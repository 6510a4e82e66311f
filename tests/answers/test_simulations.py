"""Simulation from chosen effects, power, and what-ifs."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import torchrem
from tests.answers.grids import MODEL, TERM
from torchrem import Model, TorchremError, TorchremWarning, planning, power
from torchrem.commands.main import main
from torchrem.inference.run import Run

LIKE = torchrem.scenarios.core_periphery(sequences=4, events=80).data


def replies(events):
    return (
        events["sender"] + events["receiver"] == (events["receiver"] + events["sender"]).shift()
    ).mean()


def with_c1(events):
    return (events[["sender", "receiver"]] == "c1").to_numpy().sum()


@pytest.mark.parametrize("likelihood", [None, "ordinal", "choice", "actor"])
def test_chosen_effects_and_their_spread_come_back(likelihood):
    model = Model(f"{TERM} + recency(send)", likelihood)
    data = model.simulate({TERM: 1.0}, {TERM: 0.5}, sequences=60, actors=4, events=150)
    assert (len(data), data.n_events) == (60, 9000)
    rows = model.fit(data, "map").summary().set_index(["parameter", "term"]).sort_index()
    truth = {("mu", TERM): 1.0, ("sigma", TERM): 0.5, ("mu", "recency(send)"): 0.0}
    for key, value in truth.items():
        assert rows.loc[key, "estimate"].item() == pytest.approx(value, abs=0.22)
    assert rows.loc[("sigma", "recency(send)"), "estimate"].item() < 0.25


def test_like_lends_its_people_and_its_pace():
    data = Model("sender(core)").simulate({"sender(core)": 0.0}, like=LIKE)
    assert data.labels == LIKE.labels and data.n_events == LIKE.n_events
    assert sum(x.end for x in data) == pytest.approx(sum(x.end for x in LIKE), rel=0.25)
    more = Model("sender(core)").simulate(
        {"sender(core)": np.log(3)}, like=LIKE, sequences=10, events=200
    )
    assert len(set(more.labels)) == 10
    assert more.tables()["events"]["sender"].str.startswith("c").mean() == pytest.approx(
        0.75, abs=0.04
    )


@pytest.mark.parametrize("columns", ["auto", "none"])
@pytest.mark.parametrize("shared", ["false", "true"])
def test_random_effects_are_drawn(columns, shared):
    model = Model(f"sender(actor, random=true, shared={shared})", "sender", actor_columns=columns)
    data = model.simulate(sigma=1.0, sequences=2, actors=40, events=1500)
    counts = np.log([np.bincount(one.sender, minlength=40) + 0.5 for one in data])
    assert counts.std() == pytest.approx(1.0, abs=0.35)
    assert (np.corrcoef(counts)[0, 1] > 0.7) == (shared == "true")


def test_power_is_that_of_the_normal_approximation():
    found = power(MODEL, {TERM: -0.3}, 0.2, sequences=[10, 40], actors=4, events=100, replicates=60)
    assert found.columns.tolist() == ["term", "sequences", "events", "power", "se"]
    chance = np.exp(-0.3) / (np.exp(-0.3) + 11)
    error = np.sqrt((1 / (99 * chance * (1 - chance)) + 0.04) / found["sequences"])
    assert found["power"].tolist() == pytest.approx(norm.cdf(0.3 / error - 2.05), abs=0.18)
    assert found["se"][0] == pytest.approx(
        np.sqrt(found["power"][0] * (1 - found["power"][0]) / 60)
    )


@pytest.mark.slow
def test_power_without_an_effect_is_the_rate_of_false_findings():
    found = power(Model(TERM), {TERM: 0.0}, 0.2, sequences=40, actors=4, events=100, replicates=400)
    assert 0.015 < found["power"][0] < 0.085


@pytest.mark.slow
def test_short_chains_decide_as_long_ones_do(monkeypatch):
    def found():
        return power(
            Model(TERM), {TERM: 0.4}, 0.2, sequences=10, actors=6, events=100, replicates=80
        )

    short = found()["power"][0]
    monkeypatch.setattr(planning, "SHORT_CHAINS", Run(draws=300, warmup=100))
    assert 0.2 < short < 0.8 and found()["power"][0] == pytest.approx(short, abs=0.08)


def test_a_pilot_stands_for_the_model_the_effects_and_the_people(capsys):
    pilot = Model(f"{TERM} + sender(core)").fit(LIKE, draws=100)
    found = power(pilot, sigma=0.2, sequences=30, replicates=3, progress=True)
    assert found["term"].tolist() == [TERM, "sender(core)"] and found["events"].tolist() == [80, 80]
    assert found["power"][0] == 1 and found["se"][0] > 0
    found = power(pilot, {"sender(core)": 0.0}, sequences=6, events=[20, 30], replicates=3)
    assert found[["term", "events"]].to_numpy().tolist() == [
        ["sender(core)", 20],
        ["sender(core)", 30],
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.simulate({"pshift(AB-AB)": 1}, actors=4, events=5), "Did you mean"),
        (lambda: MODEL.simulate(events=5), "like=data"),
        (lambda: MODEL.simulate(actors=4), "events must be"),
        (lambda: MODEL.simulate(actors=4, like=LIKE), "Give just that"),
        (lambda: MODEL.simulate(sigma=-1, like=LIKE), "at least 0"),
        (lambda: Model("rank_curve(send)").simulate(like=LIKE), "freeze"),
        (lambda: power(MODEL, sequences=4, like=LIKE), "true effects"),
        (lambda: power(MODEL, {TERM: 1}, 0.2, actors=4, events=9), "sequences must be"),
        (lambda: power(Model(TERM, pooling="none"), {TERM: 1}, 0.2, like=LIKE), "in common"),
        (lambda: power(MODEL.fit(LIKE.select("group1"), "map")), "give sigma="),
    ],
)
def test_a_bad_plan_gets_its_cause(call, message):
    with pytest.raises(TorchremError, match=message):
        call()


@pytest.fixture(scope="module")
def fit():
    return Model(f"{TERM} + sender(core)", "ordinal").fit(LIKE, draws=100)


def test_an_effect_that_is_set_gives_the_share_that_it_implies(fit):
    effects = {TERM: np.log(10), "sender(core)": 0}
    (row,) = fit.what_if(effects=effects, statistics={"replies": replies}).itertuples()
    assert row.changed == pytest.approx(10 / 99 * 79 / 80, abs=0.007)
    assert row.difference == pytest.approx(row.changed - row.as_fitted) and row.lower < row.upper
    checks = fit.predictive_checks(statistics={"replies": replies}).iloc[-1]
    assert checks["check"] == "own" and checks["simulated"] == pytest.approx(
        row.as_fitted, abs=0.01
    )
    by_sequence = LIKE.tables()["events"].groupby("sequence")[["sender", "receiver"]]
    assert checks["observed"] == pytest.approx(by_sequence.apply(replies).mean())


def test_the_simulations_are_paired():
    pooled = Model(TERM, "ordinal", "complete").fit(LIKE, draws=100)
    estimate = pooled.summary()["estimate"][0]
    row = pooled.what_if(effects={TERM: estimate}, statistics={"c1": with_c1}).iloc[0]
    checks = pooled.predictive_checks(statistics={"c1": with_c1}).iloc[-1]
    unpaired = 2**0.5 * (checks["upper"] - checks["lower"])
    assert row["upper"] - row["lower"] < 0.75 * unpaired


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal", "choice", "actor", "rate"])
def test_an_actor_who_is_removed_takes_no_part(likelihood, recwarn):
    model = Model(
        "sender(core)" if likelihood == "rate" else f"{TERM} + heterogeneity()", likelihood
    )
    fit = model.fit(LIKE, "map")
    recwarn.clear()
    own = {"c1": with_c1, "events": len}
    table = fit.what_if(["c1"], statistics=own, replicates=20).set_index("statistic")
    assert table["as_fitted"]["c1"] > 5 and table["changed"]["c1"] == 0
    sent = (LIKE.tables()["events"]["sender"] == "c1").sum() / 4
    lost = {"ordinal": 0, "choice": sent}.get(likelihood)
    assert (
        table["difference"]["events"] < 0
        if lost is None
        else table["difference"]["events"] == -lost
    )
    said = " ".join(str(x.message) for x in recwarn if x.category is TorchremWarning)
    assert ("keeps the senders" in said, "drawn evenly" in said) == (
        likelihood == "choice",
        likelihood == "rate",
    )


def test_a_speaker_who_is_removed_does_not_open_either():
    data = torchrem.read_events(
        pd.DataFrame({"speaker": ["c1", *"abcab", "c1", *"ba"]}), turns=True
    )
    table = Model(TERM).fit(data, "map").what_if("c1", statistics={"c1": with_c1, "n": len})
    assert table["changed"].tolist() == [0, 8]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs a change"),
        ({"remove": ["c11"]}, "Did you mean 'c1'"),
        ({"effects": {"inertia()": 0}}, "not a term"),
        ({"effects": {TERM: "none"}}, "gives each term a number"),
        ({"remove": LIKE.sequences[0].actors[1:]}, "Remove fewer"),
        ({"remove": "c1", "statistics": [len]}, "gives names to functions"),
        ({"remove": "c1", "statistics": {"table": lambda x: x}}, "must return one number"),
    ],
)
def test_a_bad_what_if_gets_its_cause(fit, arguments, message):
    with pytest.raises(TorchremError, match=message):
        fit.what_if(**arguments)


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal", "choice"])
def test_too_many_events_for_the_actors_stays_gets_a_remedy_that_works(likelihood):
    events = pd.DataFrame({"time": range(1, 10), "sender": [*"abc"] * 3, "receiver": [*"bca"] * 3})
    data = torchrem.read_events(events, actors=pd.DataFrame({"actor": [*"abc"], "exit": 12}))
    fit = Model("recency(send)", likelihood).fit(data, "map")
    with pytest.raises(TorchremError, match="the actors have left") as caught:
        fit.simulate(events=500)
    count = int(str(caught.value).split("events=")[1].split(",")[0])
    assert fit.simulate(events=count).n_events == count


def test_the_commands_print_and_write_the_tables(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("core.fit")
    size = ["sigma=0.2", "sequences=[4,6]", "actors=4", "events=30", "replicates=3"]
    assert main(["power", f"mu.{TERM}=0.5", *size, "out=plan"]) == 0
    expected = power(
        Model(TERM), {TERM: 0.5}, 0.2, sequences=[4, 6], actors=4, events=30, replicates=3
    )
    pd.testing.assert_frame_equal(pd.read_csv("plan/power.csv"), expected)
    assert main(["power", "fit=core.fit", "sequences=5", "replicates=2"]) == 0
    contrast = ["table=evidence", f"weights.{TERM}=1", "weights.sender(core)=-1"]
    assert main(["answer", "fit=core.fit", *contrast, "out=asked"]) == 0
    expected = fit.evidence({TERM: 1, "sender(core)": -1})
    pd.testing.assert_frame_equal(pd.read_csv("asked/evidence.csv"), expected)
    assert (tmp_path / "asked" / "evidence.png").is_file() and (
        tmp_path / "plan" / "power.png"
    ).is_file()
    change = ["table=what_if", "remove=c1", "replicates=2", "statistics.events=builtins.len"]
    assert main(["answer", "fit=core.fit", *change]) == 0
    assert "as_fitted" in capsys.readouterr().out
    for words in (["table=outcome"], ["table=evidence", "by=x"], ["table=summary"]):
        assert main(["answer", "fit=core.fit", *words]) == 2
    assert main(["power", *size]) == 2


def test_further_answers_stand_in_the_report_as_text(fit, tmp_path):
    changed = fit.what_if("c1", statistics={"<b>$x^$": len}, replicates=2)
    plan = power(fit, sequences=4, replicates=2)
    page = torchrem.plots.report(fit, tmp_path / "a.html", answers=[changed, plan]).read_text()
    assert "&lt;b&gt;$x^$" in page and "<b>" not in page and 'alt="Power"' in page
    with pytest.raises(TorchremError, match="answers= takes"):
        torchrem.plots.report(fit, tmp_path / "a.html", answers=[fit.priors()])
    with pytest.raises(TorchremError, match="answers= takes"):
        torchrem.plots.report(fit, tmp_path / "a.html", answers=[fit.summary()])
