"""What `torchrem fit` prints and writes."""

import inspect
import json
from pathlib import Path

import pandas as pd
import pytest
from omegaconf import OmegaConf

import torchrem
from torchrem.commands.runs.holdout import fitted_counts
from torchrem.inference.methods.registry import METHODS, find_method
from torchrem.training.options import TrainingOptions

SHORT = "inference.warmup=10 inference.draws=30"


def metrics(run):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    return json.loads(Path(run, "metrics.json").read_text(), parse_constant=refuse)


def test_the_run_holds_the_fit_that_python_gives(command, talk, logs):
    formula = "recency(send) + pshifts()"
    done = command(f"fit {talk} {SHORT} seed=1 out=runs/talk", f'model.formula="{formula}"')
    data = torchrem.read_events("talk.csv", actors="people.csv", broadcast="all")
    fit = torchrem.Model(formula).fit(data, warmup=10, draws=30, seed=1)

    summary = pd.read_csv("runs/talk/summary.csv")
    assert summary.estimate.to_numpy() == pytest.approx(fit.summary().estimate.to_numpy())
    pd.testing.assert_frame_equal(torchrem.load("runs/talk/model.fit").summary(), fit.summary())
    found = metrics("runs/talk")
    assert found["dic"] == pytest.approx(fit.criteria()["dic"])
    assert found["recall"]["5"] == pytest.approx(fit.recall()[5])
    assert list(found["seconds"]) == ["data", "fit", "logging", "evaluation", "report"]
    assert all(seconds > 0 for seconds in found["seconds"].values())
    assert found["problems"] == []
    assert "<html" in Path("runs/talk/report.html").read_text()
    assert OmegaConf.load("runs/talk/.hydra/config.yaml").model.formula == formula
    assert not Path("runs/talk/checkpoint").exists()
    assert "Recall, in sample" in done.out
    assert "40/40" in done.err
    assert fit.warnings
    assert all(done.err.count(f"Warning: {doubt}") == 1 for doubt in fit.warnings)

    board = logs("runs/talk")
    assert [point.step for point in board.Scalars("deviance")] == list(range(1, 41))
    late = [point.value for point in board.Scalars("deviance")[10:]]
    assert sum(late) / 30 == pytest.approx(found["dic"] - found["p_d"], rel=1e-5)
    recall = board.Scalars("recall/at_5")
    assert len(recall) >= 5
    assert recall[-1].value == pytest.approx(found["recall"]["5"], abs=0.1)
    assert any(tag.startswith("health/") for tag in board.Tags()["scalars"])
    assert {"mu/recency(send)", "sigma/pshift(AB-BA)"} <= set(board.Tags()["histograms"])
    assert len(board.Tags()["images"]) >= 3
    assert b"inference.draws" in board.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_simulated_data_show_the_truth_and_runs_never_share_a_folder(command, no_figures):
    line = "fit data.rooms=2 data.events=30 inference=map"
    row = next(r for r in command(line).out.splitlines() if r.startswith("pshift(AB-BA)"))
    (first,) = Path("outputs").glob("*/*")
    summary = pd.read_csv(first / "summary.csv").set_index(["parameter", "term"]).sort_index()
    estimate = summary.loc[("mu", "pshift(AB-BA)"), "estimate"].item()
    assert row.split()[1:3] == ["2.50", f"{estimate:.2f}"]
    assert OmegaConf.to_container(OmegaConf.load(first / ".hydra/config.yaml"))["data"]["seed"] == 0
    command(f"{line} model.formula=broadcast()")
    assert len(list(Path("outputs").glob("*/*/model.fit"))) == 2


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_config(command, talk, no_figures, logs, method):
    pooling = "none" if method == "mle" else "partial"
    done = command(
        f"fit {talk} inference={method} model.pooling={pooling} model.formula=pshift(AB-BA) "
        "inference.chains=2 inference.warmup=5 inference.draws=8 out=run",
        *["inference.steps=10"] * (method == "svi"),
    )
    assert metrics("run")["method"] == method
    assert metrics("run")["problems"] == []
    assert "pshift(AB-BA)" in done.out
    assert {"deviance", "recall/at_5"} <= set(logs("run").Tags()["scalars"])


@pytest.mark.parametrize("name", ["default", "paper", "student_t", "half_normal"])
def test_a_priors_config_is_the_prior_of_that_name(command, name):
    shown = OmegaConf.create(command(f"fit prior={name} --cfg job").out)
    options = OmegaConf.to_container(shown.prior)
    assert torchrem.Prior(**options) == torchrem.priors.prior.NAMED[name]
    assert set(options) == set(vars(torchrem.Prior()))


@pytest.mark.parametrize(
    "settings",
    [
        "model.likelihood=ordinal",
        "model.likelihood=choice",
        "data=core_periphery data.sequences=2 data.events=60 model.likelihood=rate",
        "data=core_periphery data.sequences=2 data.events=60 model.likelihood=actor",
        "data.directed=false data.broadcast=null data.actors=null",
    ],
)
def test_the_default_formula_suits_the_likelihood(command, talk, no_figures, settings):
    if "directed" in settings:
        Path("talk.csv").write_text(Path("talk.csv").read_text().replace("all", "al"))
    data = "" if settings.startswith("data=") else talk
    done = command(f"fit {data} {settings} inference=mle model.pooling=complete out=run")
    assert "Warning" not in done.err
    assert pd.read_csv("run/summary.csv").sd.notna().all()


def test_the_public_data(command, no_figures, reference):
    shown = OmegaConf.create(command("fit data=films model=conversation --cfg job").out)
    assert shown.model.formula == reference("films.json")["formula"]
    assert "20,605" in command("check data=films").out
    command("fit data=mcfarland data.lesson=1 data.broadcasts=drop inference=mle out=run")
    assert metrics("run")["events"] == 228


@pytest.mark.parametrize(("holdout", "fitted"), [(0.25, 30), (15, 25)])
def test_holdout_scores_only_the_tails(command, quick, holdout, fitted):
    done = command(f"{quick} holdout={holdout} recall_at=3 out=run")
    data = torchrem.read_events("talk.csv", actors="people.csv", broadcast="all")
    fit = torchrem.load("run/model.fit")
    assert [len(sequence) for sequence in fit.data] == [fitted] * 3
    assert metrics("run")["recall"] == {"3": fit.recall(data, at=3, after=fitted)[3]}
    assert f"Recall, held out ({3 * (40 - fitted)} events)" in done.out


def test_holdout_keeps_ties_together_and_names_short_sequences():
    events = {"sequence": list("aaaaabb"), "time": [1, 2, 3, 3, 4, 1, 2]}
    data = torchrem.read_events(
        pd.DataFrame(events | {"sender": list("xyxzxxy"), "receiver": list("yxyyyyx")})
    )
    with pytest.warns(torchrem.TorchremWarning, match="'b'"):
        assert fitted_counts(data, 2) == {"a": 4, "b": 2}


def test_the_priors_options_reach_the_fit(command, quick):
    command(
        f"{quick} model.formula=pshift(AB-BA)+broadcast() prior.pooled=[broadcast()] out=run "
        "prior.terms.pshift(AB-BA).mu_mean=-3 prior.terms.pshift(AB-BA).mu_sd=0.01"
    )
    summary = pd.read_csv("run/summary.csv")
    mu = summary[(summary.parameter == "mu") & (summary.term == "pshift(AB-BA)")]
    assert mu.estimate.item() == pytest.approx(-3, abs=0.05)
    assert list(summary[summary.parameter == "sigma"].term) == ["pshift(AB-BA)"]


def test_the_users_text_is_never_interpolated(command, quick):
    text = Path("talk.csv").read_text().replace("all", "${seed}").replace("mon", "${oc.env:HOME}")
    Path("${seed}.csv").write_text(text.replace("sender", "${device}"))
    command(
        f"{quick} data.events=${{seed}}.csv data.broadcast=${{seed}} out=run/${{dtype}}",
        "data.columns.sender=${device}",
    )
    data = torchrem.load("run/float64/model.fit").data
    assert "${oc.env:HOME}" in data.labels
    assert data.sequences[0].actors[-1] == "${seed}"
    assert OmegaConf.load("run/float64/.hydra/config.yaml").data.broadcast == "${seed}"
    assert "fitted sequence" in command("predict fit=run/float64 sequence=${oc.env:HOME}").out


def test_a_saved_config_repeats_the_run(command, quick):
    command(f"{quick} seed=3 out=a")
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/replies.yaml").write_text("defaults: [default, _self_]\nformula: broadcast()")
    command("fit --config-dir a/.hydra --config-name config out=b")
    assert Path("a/summary.csv").read_text() == Path("b/summary.csv").read_text()
    assert "formula: broadcast()" in command("fit --config-dir mine model=replies -c job").out


def test_learned_terms_are_trained_and_then_frozen(command, talk, no_figures, logs):
    assert "freeze=" in command(f"fit {talk} model=neural", status=2).err
    command(f"fit {talk} model=neural inference=map inference.epochs=3 out=trained")
    assert {"recall/at_5", "health/heldout_deviance"} <= set(logs("trained").Tags()["scalars"])
    done = command(f"fit {talk} freeze=trained {SHORT} out=sampled")
    assert "conditional" in done.err
    assert metrics("sampled")["formula"] == metrics("trained")["formula"]
    assert metrics("sampled")["problems"] == []
    assert len(logs("sampled").Scalars("recall/at_5")) >= 5


def test_a_large_network_is_ranked_at_its_end(command, talk, no_figures, logs, monkeypatch):
    monkeypatch.setattr("torchrem.fitting.results.MOST_RANKED", 5000)
    done = command(f"fit {talk} model=network inference=map inference.epochs=2 out=run")
    assert "in sample, at the end only" in done.out
    assert 0 < metrics("run")["scored_events"] < metrics("run")["events"]
    assert "health/heldout_deviance" in logs("run").Tags()["scalars"]


@pytest.mark.parametrize("method", METHODS)
def test_a_methods_config_has_its_options_and_their_defaults(command, method):
    shown = OmegaConf.create(command(f"fit inference={method} --cfg job").out).inference
    own = find_method(method, {}).__kwdefaults__ or {}
    shared = inspect.signature(torchrem.Model.fit).parameters
    expected = {
        k: shared[k].default for k in ("chains", "warmup", "draws", "target_ess") if k in shown
    }
    training = dict.fromkeys(vars(TrainingOptions())) if method in ("svi", "map") else {}
    assert OmegaConf.to_container(shown) == {"method": method, **expected, **own, **training}
