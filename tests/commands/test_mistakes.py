"""A user's mistake ends with a few plain lines and the status 2, and leaves nothing behind."""

from pathlib import Path

import pytest
import torch

SETTINGS = [
    ("inference=nut", "Did you mean 'nuts'?"),
    ("sed=1", "Did you mean 'seed'?"),
    ("draws=5", "Did you mean 'inference.draws'?"),
    ("data.rooms=5", "data=classrooms"),
    ("inference.draw=5", "Did you mean 'draws'?"),
    ("inference.draws=many", "whole number"),
    ("inference.resume=true", "inference.resume"),
    ("+model.poling=none", "Did you mean 'pooling'?"),
    ("seed=1,2", "--multirun"),
    ("seed=[1", "Cannot read"),
    ("seed=${nothing}", "cannot be filled in"),
    ("talk.csv", "key=value"),
    ("--sweep", "unrecognized"),
    ("--config-dir nowhere", "no folder nowhere"),
    ("--config-name nothing", "no config 'nothing'"),
    ("data.events=absent.csv", "absent.csv"),
    ("data.events=null", "data.events="),
    ("model.formula=recncy(send)", "Did you mean 'recency'?"),
    ("model.statistics=[{_target_:no.Such}]", "no.Such"),
    ("imports=[absent.py]", "no such file"),
    ("inference=mle", "pooling"),
    ("holdout=1.5", "between 0 and 1"),
    ("holdout=40", "The longest has 40"),
    ("overwrite=no", "true or false"),
    ("out=talk.csv", "It is a file"),
    ("out=talk.csv/run", "Cannot write"),
    ("-m seed=1,2 model.formula=nothing()", "Job 1 failed"),
    ("-m inference=map,nut", "Did you mean 'nuts'?"),
    ("-m out=a,b", "hydra.sweep.subdir"),
    pytest.param(
        "device=cuda",
        "CUDA",
        marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device"),
    ),
]


@pytest.mark.parametrize(("setting", "hint"), SETTINGS)
def test_of_a_fit(command, quick, setting, hint):
    done = command(f"{quick} out=runs/a {setting}", status=2)
    assert hint in done.err
    assert len(done.err.splitlines()) <= 6
    assert sorted(path.name for path in Path().iterdir()) == ["people.csv", "talk.csv"]


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("fti", "Did you mean 'fit'?"),
        ("fit data.events=talk.csv", "add data=files"),
        ("fit data.actors=people.csv", "data=files"),
        ("fit resume=true", "out="),
        ("predict", "fit="),
        ("predict fit=nowhere", "nowhere"),
        ("predict fit=. out=a", "no model.fit"),
        ("predict fit=talk.csv", "talk.csv"),
        ("compare", "Name the runs"),
        ("compare a b", "no run or saved fit at a"),
        ("simulate data=files data.events=talk.csv", "observed"),
        ("simulate events=5", "data.events=5"),
        ("simulate data.rooms=0", "rooms"),
    ],
)
def test_of_any_command(command, talk, line, hint):
    assert hint in command(line, status=2).err
    assert sorted(path.name for path in Path().iterdir()) == ["people.csv", "talk.csv"]


def test_in_the_users_own_files(command, quick):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/torn.yaml").write_text("formula: [pshifts()\n")
    assert "torn.yaml" in command(f"{quick} --config-dir mine model=torn", status=2).err
    Path("torn_terms.py").write_text("x = 1\nundefined\n")
    assert "line 2" in command(f"{quick} imports=torn_terms.py", status=2).err


def test_an_error_of_ours_keeps_its_traceback(command, quick, monkeypatch):
    monkeypatch.setattr("torchrem.model.Model.fit", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        command(f"{quick} out=run")
    assert not Path("run").exists()
