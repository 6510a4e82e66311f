"""simulate, check, predict and compare, and the user's own statistics in each."""

import inspect
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

import torchrem
from tests.marks.marked import table
from torchrem.data.packing import fingerprint
from torchrem.simulation.scenarios import classrooms
from torchrem.statistics.registry import STATISTICS

OWN_TERMS = """
import torchrem

@torchrem.register("to_first")
class ToFirst(torchrem.Statistic):
    def __init__(self, size=1.0):
        super().__init__()
        self.size = size

    def features(self, history, step, sender, receiver):
        return self.size * (receiver % 5 == 0).double()[:, None]
"""


def test_simulated_tables_read_back_with_their_truth(command):
    command("simulate data=classrooms data.rooms=2 data.events=[20,30] seed=4 out=rooms")
    scenario = classrooms(2, (20, 30), [0.4, 0.8, 0.2, 0.0, 0.6, 0.1], seed=4)
    data = torchrem.read_events("rooms")
    assert not any("Not read" in note for note in data.notes)
    assert fingerprint(data) == fingerprint(scenario.data)
    truth = pd.read_csv("rooms/truth/effects.csv").query("parameter == 'beta'")
    assert truth.value.to_numpy() == pytest.approx(scenario.beta.to_numpy().ravel())

    command("simulate data=core_periphery data.sequences=1 data.events=9 out=rooms overwrite=true")
    assert not Path("rooms/dyads.csv").exists()
    assert "No problems" in command("check data.events=rooms").out


def test_simulate_from_a_fit(command, quick):
    command(f"{quick} out=run")
    command("simulate fit=run events=7 seed=2 out=again")
    expected = torchrem.load("run/model.fit").simulate(7, seed=2)
    found = torchrem.read_events("again")
    assert [list(s.receiver) for s in found] == [list(s.receiver) for s in expected]


def test_check_lists_every_problem_and_writes_nothing(command, talk):
    assert "120, directed" in command(f"check {talk}").out
    with open("talk.csv", "a") as file:
        file.write("mon,ann,ann\nmon,zed,bob\n")
    done = command(f"check {talk}", status=2)
    assert "2 problems" in done.err
    assert "'zed'" in done.err
    assert len(list(Path().iterdir())) == 2


def test_files_has_every_option_of_the_reader(command):
    options = OmegaConf.to_container(OmegaConf.create(command("check --cfg job").out).data)
    parameters = inspect.signature(torchrem.read_events).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    assert options == defaults | {"events": None, "_target_": "torchrem.read_events"}


@pytest.mark.parametrize(
    ("argument", "key", "value"),
    [
        ("model.formula=recency(send) + a(b, c=1)", "model.formula", "recency(send) + a(b, c=1)"),
        ("model.formula=pshifts()", "model.formula", "pshifts()"),
        ("data.events=Zoë's (1).xlsx#two", "data.events", "Zoë's (1).xlsx#two"),
        (r"data.events=C:\talk\a.csv", "data.events", r"C:\talk\a.csv"),
        ("data.broadcast=1.10", "data.broadcast", "1.10"),
        ("data.columns.time=null", "data.columns", {"time": None}),
        ("+data.columns.dyads.sender=i", "data.columns", {"dyads": {"sender": "i"}}),
        ("data.dyads.friends=f.csv", "data.dyads", {"friends": "f.csv"}),
        ("data.levels.race=[3,4]", "data.levels", {"race": [3, 4]}),
        ("data.decimal=,", "data.decimal", ","),
        ("prior.pooled=[a(x, y),b():c()]", "prior.pooled", ["a(x, y)", "b():c()"]),
        ("prior.terms.a(h=0.5):b().mu_sd=3", "prior.terms", {"a(h=0.5):b()": {"mu_sd": 3}}),
    ],
)
def test_values_need_no_plus_and_no_second_quotes(command, argument, key, value):
    shown = OmegaConf.create(command("fit data=files --cfg job", argument).out)
    assert OmegaConf.select(shown, key) == value


def test_next_event_is_fitted_and_predicts_within_a_horizon(command):
    data = "data=core_periphery data.sequences=1 data.events=120"
    done = command(
        f"fit {data} model=next_event inference=map inference.epochs=1 holdout=20 out=run"
    )
    assert "among the sender's receivers" in done.out
    command("predict fit=run sender=c1 horizon=0.5 top=3 out=next")
    expected = torchrem.load("run/model.fit").predict(top=3, sender="c1", horizon=0.5)
    found = pd.read_csv("next/predictions.csv", dtype={"sequence": str})
    pd.testing.assert_frame_equal(found, expected)


def test_predict_for_fitted_and_new_sequences(command, quick):
    command(f"{quick} out=run")
    fit = torchrem.load("run/model.fit")
    assert "its own effects" in command("predict fit=run sequence=tue top=3 out=known").out
    expected = fit.predict(fit.data.select("tue"), 3)
    pd.testing.assert_frame_equal(pd.read_csv("known/predictions.csv"), expected)

    Path("new.csv").write_text("sender,receiver\neve,all\neve,gus\nfay,eve\n")
    done = command("predict fit=run/model.fit data=files data.events=new.csv out=new")
    assert "a new sequence" in done.out
    found = pd.read_csv("new/predictions.csv")
    assert (found.sender[0], found.receiver[0]) == ("eve", "fay")
    assert "all" not in set(found.sender)
    assert found.probability.sum() == pytest.approx(1)


def test_compare_ranks_runs_and_refuses_other_data(command, quick):
    command(f"{quick} holdout=10 out=runs/replies")
    command(f"{quick} holdout=10 model.formula=broadcast() out=runs/flat")
    done = command("compare runs/flat runs/replies out=table")
    table = pd.read_csv("table/comparison.csv")
    assert list(table.run) == ["runs/replies", "runs/flat"]
    assert table.dic[1] == pytest.approx(torchrem.load("runs/flat/model.fit").criteria()["dic"])
    assert table.held_out_recall_at_1[0] > table.held_out_recall_at_1[1]
    assert "elpd_loo" in done.out
    assert "Recall is held out" in done.out
    command(f"{quick} out=runs/whole")
    assert "different data" in command("compare runs", status=2).err


def test_the_users_own_statistic(command, quick):
    def forget():
        STATISTICS.pop("to_first", None)
        sys.modules.pop("own_terms", None)

    Path("own_terms.py").write_text(OWN_TERMS)
    try:
        command(f"{quick} imports=[own_terms.py] model.formula=to_first(size=2) out=a")
        forget()
        command(
            f"{quick} model.formula=null model.statistics=[{{_target_:own_terms.ToFirst,size:2}}]",
            "out=b",
        )
        assert list(pd.read_csv("a/summary.csv").sd) == list(pd.read_csv("b/summary.csv").sd)
        forget()
        assert "to_first" in command("predict fit=a", status=2).err
        command("predict fit=a imports=own_terms")
        forget()
        command("compare a b imports=[own_terms.py]")
    finally:
        forget()


def test_marks_are_config_keys_and_predict_reads_them_again(command):
    frame = table(events=40)
    np.save("vectors.npy", np.stack(frame.pop("vector")))
    frame.to_csv("marked.csv", index=False)
    data, fitting = "data=files data.events=marked.csv", "inference=map model.likelihood=choice"
    by_name = "data.marks.topic=vectors.npy data.marks.size=size"
    assert "topic: vectors of 3 numbers" in command(f"check {data} {by_name}").out
    command(f"fit {data} {by_name} {fitting} model.formula=previous(size,of=receiver) out=marked")
    assert "likeliest receivers" in command(f"predict fit=marked {data}").out


def test_simulated_tables_keep_their_vectors_and_the_notes_on_them(command):
    random = np.random.default_rng(0)
    events = pd.DataFrame({"sender": list("abc") * 10, "receiver": list("bcabaa") * 5})
    events = events[events.sender != events.receiver]
    vectors = random.normal(size=(len(events), 2000))
    data = torchrem.read_events(events, marks={"topic": vectors})
    data = replace(data, marks={"topic": data.marks["topic"]._replace(model="some/model")})
    fit = torchrem.Model("similarity(topic)", "choice", "complete").fit(data, "map")
    fit.save("model.fit")
    command("simulate fit=model.fit seed=2 out=again")
    found, expected = torchrem.read_events("again"), fit.simulate(seed=2)
    assert found.marks["topic"].model == "some/model"
    assert (found.sequences[0].marks["topic"] == expected.sequences[0].marks["topic"]).all()


def test_the_terminal_shows_a_sampled_half_life(command, talk, no_figures):
    done = command(
        f"fit {talk} model.formula=log1p(decay(reciprocity())) inference.epochs=2 "
        "inference.chains=2 inference.warmup=5 inference.draws=8 out=run"
    )
    (weight,) = pd.read_csv("run/summary.csv").query("parameter == 'weight'").itertuples()
    assert f"{weight.estimate:.2f}" in done.out.split("The statistics' own weights")[1]
