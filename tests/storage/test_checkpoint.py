"""A broken run resumes to exactly the result of an unbroken one."""

import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from pandas.testing import assert_frame_equal

import torchrem
from torchrem.errors import FitFileError, ModelError, TorchremWarning
from torchrem.inference.runtime.shard import Shard
from torchrem.storage.checkpoint import CheckpointFolder, discard

FORMULA = "sender(core) + pshift(AB-BA) + recency(send)"
QUICK = {"chains": 2, "warmup": 6, "draws": 6}


class Crash(Exception):
    pass


def at(done, action):
    def callback(progress):
        if progress.done == done:
            action()

    return [callback]


def crash():
    raise Crash


def control_c():
    signal.raise_signal(signal.SIGINT)


def fit(data, formula=FORMULA, prior="default", **settings):
    return torchrem.Model(formula, prior=prior).fit(data, **{**QUICK, **settings})


def broken(data, folder, done=9, **settings):
    with pytest.raises(Crash):
        fit(data, checkpoint=folder, checkpoint_seconds=0, callbacks=at(done, crash), **settings)


def resumed(data, folder, **settings):
    """The fit, and the first iteration that it ran."""
    seen = []
    result = fit(data, checkpoint=folder, resume=True, callbacks=[seen.append], **settings)
    return result, seen[0].done


def assert_same(a, b):
    assert_frame_equal(a.summary(), b.summary(), check_exact=True)
    assert a.criteria() == b.criteria()
    assert {**a.diagnostics, "seconds": 0} == {**b.diagnostics, "seconds": 0}


@pytest.mark.parametrize("method", ["mcmc", "nuts", "hmc", "svi", "slice", "tempering"])
def test_every_method_resumes_exactly(groups, tmp_path, method):
    """Broken once in warm-up, and once more while it draws."""
    settings = {"method": method, "warmup": 3, "draws": 4} | (
        {"steps": 3} if method == "svi" else {}
    )
    broken(groups, tmp_path, 3, **settings)
    broken(groups, tmp_path, 6, resume=True, **settings)
    result, first = resumed(groups, tmp_path, **settings)
    assert first == 6
    assert_same(result, fit(groups, **settings))


def test_resuming_around_the_refits_of_warm_up(groups, tmp_path):
    settings = {"warmup": 40, "prior": {"family": "student_t", "pooled": ["sender(core)"]}}
    for done in (8, 14, 30):
        broken(groups, tmp_path, done, resume=True, **settings)
    assert_same(resumed(groups, tmp_path, **settings)[0], fit(groups, **settings))


@pytest.mark.parametrize("phase", ["learning", "sampling"])
def test_a_learned_model_resumes_exactly(groups, tmp_path, phase):
    settings = {"formula": "rank_curve(send) + latent()", "method": "svi", "steps": 2, "epochs": 3}

    def stop(progress):
        if progress.phase == phase and progress.done > (1 if phase == "learning" else 4):
            crash()

    with pytest.raises(Crash):
        fit(groups, checkpoint=tmp_path, checkpoint_seconds=0, callbacks=[stop], **settings)
    result, first = resumed(groups, tmp_path, **settings)
    assert first == (2 if phase == "learning" else 5)
    assert_same(result, fit(groups, **settings))


def test_a_killed_process_resumes_exactly(groups, tmp_path):
    settings = {"chains": 2, "warmup": 20, "draws": 80}
    script = f"""
import torch, torchrem
from torchrem.simulation.scenarios import core_periphery
torch.set_num_threads({torch.get_num_threads()})
data = core_periphery(sequences=3, events=40, sigma=0.3).data
model = torchrem.Model({FORMULA!r})
model.fit(data, checkpoint={str(tmp_path)!r}, checkpoint_seconds=0, **{settings})
"""

    def saves():
        return max((int(p.name.split("-")[1]) for p in tmp_path.glob("sampling-*")), default=0)

    root = Path(torchrem.__file__).parents[1]
    with subprocess.Popen([sys.executable, "-c", script], cwd=root) as process:
        deadline = time.monotonic() + 120
        while saves() < 30 and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.005)
        process.kill()
    assert process.returncode != 0
    result, first = resumed(groups, tmp_path, **settings)
    assert 30 < first < 100
    assert_same(result, fit(groups, **settings))
    discard(tmp_path)
    assert not tmp_path.exists()


def test_control_c_keeps_the_draws_and_can_resume(groups, tmp_path):
    whole = fit(groups)
    part = fit(groups, checkpoint=tmp_path, callbacks=at(10, control_c))
    assert part.diagnostics["interrupted"] and not whole.diagnostics["interrupted"]
    assert any("after 4 of 6 draws" in message for message in part.warnings)
    draws = [one._estimate.parameters["beta"] for one in (part, whole)]
    assert torch.equal(draws[0], draws[1][:, :4])
    result, first = resumed(groups, tmp_path)
    assert first == 11
    assert_same(result, whole)


def test_control_c_after_one_draw_still_gives_a_fit(groups, tmp_path):
    fit(groups, callbacks=at(7, control_c)).save(tmp_path / "a.fit")
    assert torchrem.load(tmp_path / "a.fit").summary()["estimate"].notna().all()


def test_control_c_in_warm_up_leaves_a_checkpoint(groups, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fit(groups, checkpoint=tmp_path, callbacks=at(3, control_c))
    assert resumed(groups, tmp_path)[1] == 4


def test_another_run_is_refused_and_the_checkpoint_stays(groups, tmp_path):
    broken(groups, tmp_path)
    (file,) = tmp_path.iterdir()
    content = file.read_bytes()
    for data, change, message in [
        (groups.head(39), {}, "the data differ"),
        (groups, {"formula": "sender(core) + pshift(AB-BY) + recency(send)"}, "the model"),
        (groups, {"prior": "paper"}, "the model"),
        (groups, {"seed": 1}, "seed was 0, and is 1"),
        (groups, {"draws": 7}, "draws was 6, and is 7"),
        (groups, {"dtype": "float32"}, "dtype was float64"),
        (groups, {"method": "svi", "steps": 3}, "method was mcmc.*steps was not set"),
    ]:
        with pytest.raises(FitFileError, match=message):
            resumed(data, tmp_path, **change)
    with pytest.raises(FitFileError, match="holds a checkpoint"):
        fit(groups, checkpoint=tmp_path)
    assert file.read_bytes() == content
    assert resumed(replace(groups, notes=("read another way",)), tmp_path)[1] == 9
    file.write_bytes(content[:-1])
    with pytest.raises(FitFileError, match="checksum"):
        resumed(groups, tmp_path)


def test_a_full_disk_warns_and_costs_nothing(groups, tmp_path, disk_limit):
    fill = at(5, lambda: disk_limit(500))
    try:
        with pytest.warns(TorchremWarning) as caught:
            result = fit(groups, checkpoint=tmp_path, checkpoint_seconds=0, callbacks=fill)
    finally:
        disk_limit(None)
    assert sum("No checkpoint could be written" in str(w.message) for w in caught) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["sampling-4-rank0.checkpoint"]
    assert_same(result, fit(groups))
    assert_same(resumed(groups, tmp_path)[0], result)


def test_nothing_is_written_before_it_is_due(groups, tmp_path):
    assert resumed(groups, tmp_path / "new")[1] == 1
    assert not list((tmp_path / "new").iterdir())


def test_stages_are_independent_and_discard_spares_other_files(tmp_path):
    def opened():
        return CheckpointFolder.open(tmp_path, {}, 0, True, Shard())

    first = opened()
    first.stage("training").save({"document": torch.ones(2)})
    assert first.load() is None
    first.save({"a": torch.zeros(1)})
    assert opened().stage("training").load()["document"].tolist() == [1, 1]
    assert list(opened().load()) == ["a"]
    (tmp_path / "notes.txt").touch()
    discard(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_a_file_is_no_checkpoint_folder(groups, tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(FitFileError, match="must name a folder"):
        fit(groups, checkpoint=tmp_path / "file")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"resume": True}, "needs checkpoint="),
        ({"checkpoint": True}, "path of a folder"),
        ({"checkpoint_seconds": -1}, "checkpoint_seconds"),
        ({"resume": "yes"}, "true or false"),
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"step": 3, "method": "svi"}, "Did you mean 'steps'"),
        ({"steps": 0, "method": "svi"}, "steps must be"),
        ({"target_acceptance": 2, "method": "hmc"}, "below 1"),
        ({"method": "mle"}, "no prior to pool with"),
    ],
)
def test_bad_settings_are_refused_before_the_design_is_built(groups, settings, message):
    # Building this design would end in another error.
    model = torchrem.Model(FORMULA, max_memory_gb=1e-9)
    with pytest.raises(ModelError, match=message):
        model.fit(groups, **settings)


@pytest.mark.parametrize(("method", "shown"), [("mcmc", "12/12"), ("map", "optimising: ")])
def test_progress_bar(groups, capsys, method, shown):
    fit(groups, method=method)
    assert not capsys.readouterr().err
    fit(groups, method=method, progress=True)
    assert shown in capsys.readouterr().err
