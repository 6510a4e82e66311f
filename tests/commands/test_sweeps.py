"""`-m`, in this process and through the launchers."""

from pathlib import Path

import pytest
from omegaconf import OmegaConf

import torchrem


def seeds(folder):
    return [torchrem.load(p).settings["seed"] for p in sorted(Path(folder).glob("*/model.fit"))]


def test_jobs_get_their_own_folders(command, quick, contents):
    command(f"{quick} -m seed=1,2,3 out=sweep")
    assert seeds("sweep") == [1, 2, 3]
    assert "sweep/1 seed=2 " in command("compare sweep").out
    before = contents("sweep")
    assert "holds a sweep" in command(f"{quick} -m seed=4,5 out=sweep", status=2).err
    command(f"{quick} -m seed=4,5 out=sweep resume=true", status=2)
    assert contents("sweep") == before
    command(f"{quick} -m seed=4,5 out=sweep overwrite=true")
    assert seeds("sweep") == [4, 5]


def test_a_jobs_mistake_stops_no_other_and_blocks_no_correction(command, quick):
    done = command(f"{quick} -m model.formula=pshift(AB-B),broadcast() out=sweep", status=2)
    assert "1 of 2 jobs finished" in done.out
    assert not Path("sweep/0").exists()
    done = command(f"{quick} -m model.formula=pshift(AB-BA),broadcast() out=sweep resume=true")
    assert "sweep/1 has finished already" in done.out
    assert torchrem.load("sweep/0/model.fit").formula == "pshift(AB-BA)"


def test_a_sweep_without_out_goes_under_outputs(command):
    command("simulate -m data=core_periphery data.sequences=1 data.events=5 seed=1,2")
    first, second = (path.read_text() for path in Path("outputs").glob("*/*/[01]/events.csv"))
    assert first != second


@pytest.mark.parametrize(
    ("plugin", "launcher", "jobs"),
    [
        ("joblib", "hydra/launcher=parallel hydra.launcher.n_jobs=2", 2),
        ("submitit", "hydra/launcher=submitit_local", 1),
    ],
)
@pytest.mark.slow
def test_a_launcher_fits_in_other_processes(
    command, talk, no_figures, start, plugin, launcher, jobs
):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    line = f"{talk} inference=mle model.pooling=complete"
    formulas = ["broadcast()", "pshift(AB-BA)"][-jobs:]
    sweep = f"{line} {launcher} model.formula={','.join(formulas)} out=sweep"
    process = start("scripts/fit.py", "-m", *sweep.split())
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, out + err
    assert len(list(Path("sweep").glob("*/report.html"))) == jobs
    command(f"fit {line} model.formula=pshift(AB-BA) out=here")
    assert Path(f"sweep/{jobs - 1}/summary.csv").read_text() == Path("here/summary.csv").read_text()


@pytest.mark.parametrize("launcher", ["slurm", "slurm_gpu"])
def test_the_slurm_configs_compose(command, launcher):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    shown = OmegaConf.create(command(f"fit hydra/launcher={launcher} --cfg hydra").out)
    assert shown.hydra.launcher._target_.endswith("SlurmLauncher")
    assert shown.hydra.launcher.gpus_per_node == (1 if launcher == "slurm_gpu" else None)
