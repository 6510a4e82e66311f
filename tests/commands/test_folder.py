"""Nothing is lost: not an earlier run, a user's file, or a finished fit."""

import errno
import json
import os
import sys
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import torchrem
from torchrem.commands.runs.folder import RunFolder
from torchrem.inference.runtime.progress import ProgressBar


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_an_earlier_run_stays_until_a_new_one_replaces_it(command, quick, contents):
    command(f"{quick} out=run")
    for name in ("notes.txt", "tensorboard/mine.txt", "tensorboard/events.out.tfevents.1.mine"):
        Path("run", name).write_text("mine")
    before = contents("run")
    assert "overwrite=true" in command(f"{quick} seed=1 out=run", status=2).err
    assert "'seed'" in command(f"{quick} seed=1 out=run resume=true", status=2).err
    command(f"{quick} out=run overwrite=true inference.draws=0", status=2)
    assert "finished already" in command(f"{quick} out=run resume=true").out
    assert contents("run") == before

    command(f"{quick} seed=1 out=run overwrite=true")
    after = contents("run")
    assert sum(content == b"mine" for content in after.values()) == 3
    assert len(after) == len(before)  # the earlier log is gone
    assert torchrem.load("run/model.fit").settings["seed"] == 1
    assert OmegaConf.load("run/.hydra/config.yaml").seed == 1


def test_a_users_file_is_not_taken_for_ours(command, quick):
    Path("events.csv").write_text("mine")
    assert "'events.csv'" in command("simulate data.rooms=1 out=.", status=2).err
    Path("run/.hydra").mkdir(parents=True)
    Path("run/.hydra/files.json").write_text(json.dumps(["../events.csv"]))
    command(f"{quick} out=run overwrite=true")
    assert Path("events.csv").read_text() == "mine"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no flock")
def test_two_runs_cannot_write_to_one_folder(command, quick):
    with RunFolder(OmegaConf.create({"out": "run"})):
        assert "Another run" in command(f"{quick} out=run overwrite=true", status=2).err
    command(f"{quick} out=run")


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        ("torchrem.reporting.report.write_report", "The report is left out"),
        ("torchrem.reporting.tensorboard.RecordWriter.write", "TensorBoard's log is incomplete"),
        ("torchrem.evaluation.prediction.scores.Scorer.__init__", "Recall is left out"),
        ("pandas.DataFrame.to_csv", "The summary is left out"),
    ],
)
def test_a_failure_beside_the_fit_costs_nothing(command, quick, monkeypatch, broken, message):
    monkeypatch.setattr(broken, full_disk)
    done = command(f"{quick} out=run")
    assert (done.out + done.err).count(message) == 1
    assert len(torchrem.load("run/model.fit").summary()) == 5
    assert json.loads(Path("run/metrics.json").read_text())["dic"] > 0


def test_a_failed_write_leaves_the_earlier_file_and_says_so(command, quick, monkeypatch):
    command(f"{quick} out=run")
    before = Path("run/report.html").read_bytes()

    def half(fit, path, *_):
        path.write_text("<ht")
        full_disk()

    monkeypatch.setattr("torchrem.reporting.report.write_report", half)
    assert "is an earlier run's" in command(f"{quick} seed=1 out=run overwrite=true").err
    assert Path("run/report.html").read_bytes() == before
    assert not list(Path("run").rglob("*.tmp*"))


def test_resume_writes_what_a_saved_fit_lacks(command, quick):
    command(f"{quick} out=run")
    fit, summary = Path("run/model.fit").read_bytes(), Path("run/summary.csv").read_text()
    Path("run/summary.csv").unlink()
    command(f"{quick} out=run resume=true")
    assert Path("run/summary.csv").read_text() == summary
    assert Path("run/model.fit").read_bytes() == fit


def test_a_fit_that_its_folder_cannot_take_is_saved_elsewhere(command, quick, monkeypatch):
    save = torchrem.Fit.save
    Path("spare").mkdir()
    monkeypatch.setattr("tempfile.gettempdir", lambda: "spare")
    monkeypatch.setattr(
        torchrem.Fit, "save", lambda fit, at: full_disk() if at.parts[0] == "run" else save(fit, at)
    )
    done = command(f"{quick} out=run")
    (place,) = Path("spare").iterdir()
    assert str(place) in done.err
    assert len(torchrem.load(place / "model.fit").summary()) == 5
    assert (place / "summary.csv").is_file()
    monkeypatch.setattr(torchrem.Fit, "save", save)
    command(f"{quick} out=run")


def test_a_fit_that_no_folder_takes_leaves_the_earlier_run(command, quick, monkeypatch, contents):
    command(f"{quick} out=run")
    before = contents(".")
    for place in ("tempfile.gettempdir", "pathlib.Path.home"):
        monkeypatch.setattr(place, lambda: ".")
    monkeypatch.setattr(torchrem.Fit, "save", full_disk)
    done = command(f"{quick} seed=1 out=run overwrite=true", status=2)
    assert "Population effects" in done.out
    assert contents(".") == before


def test_a_risk_set_too_large_to_rank_only_costs_the_recall(command, no_figures):
    rows = "".join(f"a{k % 7},b{k % 11}\n" for k in range(60))
    Path("talk.csv").write_text(f"sender,receiver\n{rows}")
    names = [f"{stem}{k}" for stem in "ab" for k in range(1500)]
    Path("people.csv").write_text("\n".join(["actor", *names]))
    done = command(
        "fit data=files data.events=talk.csv data.actors=people.csv model.formula=recency(send) "
        "model.controls=5 model.max_memory_gb=0.05 inference=map out=run"
    )
    assert "Recall is left out" in done.err
    assert "recall" not in json.loads(Path("run/metrics.json").read_text())
    assert Path("run/report.html").is_file()


@pytest.mark.parametrize("iteration", [5, 25])
def test_ctrl_c_keeps_the_draws_and_resumes(command, quick, monkeypatch, logs, iteration):
    command(f"{quick} out=whole")

    def press(_, progress):
        if progress.done == iteration:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(ProgressBar, "__call__", press)
        assert "resume=true" in command(quick, status=130).err
    (run,) = Path("outputs").glob("*/*")
    if iteration > 10:
        assert torchrem.load(run / "model.fit").to_arviz().posterior.sizes["draw"] == 15
    assert "resume=true" in command(f"{quick} out={run}", status=2).err
    assert "seed" in command(f"{quick} out={run} seed=1 resume=true", status=2).err
    assert "Resuming" in command(f"{quick} resume=true").out
    assert (run / "summary.csv").read_text() == Path("whole/summary.csv").read_text()
    assert not (run / "checkpoint").exists()
    steps = [point.step for point in logs(run).Scalars("deviance")]
    assert steps == [step for step in range(1, 41) if step != iteration]
