"""The commands as real processes: their start, a kill, and torchrun."""

import socket
import time
from pathlib import Path

import pandas as pd
import pytest

import torchrem


def test_help_loads_no_torch(start):
    code = (
        "import sys; from torchrem.commands.main import main; "
        "main(['--help']); assert 'hydra' not in sys.modules; "
        "main(['fit', '--help']); assert 'torch' not in sys.modules"
    )
    process = start("-c", code)
    out, err = process.communicate(timeout=60)
    assert process.returncode == 0, err
    assert "compare" in out
    assert "data: baboons, chat, classrooms, core_periphery, files" in out


def test_a_mistake_is_the_exit_status(start):
    process = start("-m", "torchrem", "fit", "data=flims")
    assert process.communicate(timeout=60) == (
        "",
        "Error: There is no config data=flims. Did you mean 'films'?\n",
    )
    assert process.returncode == 2


def test_a_killed_run_resumes_to_the_same_summary(command, quick, start, logs):
    line = f"{quick} inference.draws=120 checkpoint_seconds=0"
    process = start("scripts/fit.py", *line.split()[1:], "out=run")
    while not list(Path("run/checkpoint").glob("*-[2-9][0-9]-*.checkpoint")):
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)
    process.kill()
    process.communicate()
    assert not Path("run/model.fit").exists()
    assert "unfinished" in command("predict fit=run", status=2).err

    assert "Resuming" in command(f"{line} out=run resume=true checkpoint_seconds=60").out
    command(f"{line} out=whole checkpoint_seconds=60")
    assert Path("run/summary.csv").read_text() == Path("whole/summary.csv").read_text()
    assert logs("run").Scalars("deviance")[-1].value == logs("whole").Scalars("deviance")[-1].value


@pytest.mark.slow
def test_under_torchrun_the_first_process_writes_and_speaks(command, quick, start, logs):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    line = f"{quick} inference.warmup=50 inference.draws=100"
    launch = (
        f"-m torch.distributed.run --nproc-per-node=2 --master-addr=127.0.0.1 --master-port={port}"
    )
    process = start(*launch.split(), "scripts/fit.py", *line.split()[1:], "checkpoint_seconds=0.2")
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, out + err
    assert out.count("Population effects") == out.count("Model:") == 1
    (run,) = Path("outputs").glob("*/*")
    assert torchrem.load(run / "model.fit").diagnostics["processes"] == 2
    assert not (run / "checkpoint").exists()
    assert len(logs(run).Scalars("recall/at_5")) >= 2
    command(f"{line} out=alone")
    shared, alone = (pd.read_csv(Path(folder, "summary.csv")) for folder in (run, "alone"))
    assert shared.estimate.to_numpy() == pytest.approx(alone.estimate.to_numpy(), abs=0.15)
