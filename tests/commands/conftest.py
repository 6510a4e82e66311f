"""The commands, called in this process from an empty folder."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchrem.commands.main import main
from torchrem.reporting import report
from torchrem.reporting.figures import gallery

CHECKOUT = Path(__file__).resolve().parents[2]


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `torchrem <line> <more>`; `line` is split at spaces. The status must be `status`."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        capsys.readouterr()
        outcome = Outcome(main([*line.split(), *more]), *capsys.readouterr())
        assert outcome.status == status, outcome
        assert "Traceback" not in outcome.err
        return outcome

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a small run's time, and few tests are about it."""
    reasons = dict.fromkeys(gallery.NAMES, "Not drawn in this test.")
    for module in (gallery, report):
        monkeypatch.setattr(module, "figures_or_reasons", lambda *_: reasons)


@pytest.fixture
def talk(tmp_path):
    """Writes talk.csv and people.csv: three meetings of 40 turns, which are often answered."""
    random, people = np.random.default_rng(0), ["ann", "bob", "cy", "di"]
    rows = ["sequence,sender,receiver"]
    for meeting in ("mon", "tue", "wed"):
        sender, receiver = "ann", "bob"
        for _ in range(40):
            if receiver != "all" and random.random() < 0.5:
                sender, receiver = receiver, sender
            else:
                sender = random.choice(people)
                receiver = random.choice([p for p in [*people, "all"] if p != sender])
            rows.append(f"{meeting},{sender},{receiver}")
    (tmp_path / "talk.csv").write_text("\n".join(rows) + "\n")
    (tmp_path / "people.csv").write_text("actor,female\nann,1\nbob,0\ncy,0\ndi,1\n")
    return "data=files data.events=talk.csv data.actors=people.csv data.broadcast=all"


@pytest.fixture
def quick(talk, no_figures):
    """A line that fits `talk` in a moment."""
    return f"fit {talk} model.formula=pshift(AB-BA) inference.warmup=10 inference.draws=30"


@pytest.fixture
def start(tmp_path):
    """Starts Python in another process. Whatever still runs at the test's end is killed."""
    started = []

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(CHECKOUT), "OMP_NUM_THREADS": "1"}
        process = subprocess.Popen(
            [sys.executable, *(a.replace("scripts/", f"{CHECKOUT}/scripts/") for a in arguments)],
            cwd=tmp_path,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield run
    for process in started:
        if process.poll() is None:
            process.terminate()
            process.communicate()


@pytest.fixture
def contents():
    """Every file under a folder, with its bytes."""
    return lambda folder: {p: p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


@pytest.fixture
def logs():
    """A run's logs, as TensorBoard reads them."""
    everything = {"scalars": 0, "histograms": 0, "images": 0}
    return lambda run: EventAccumulator(f"{run}/tensorboard", everything).Reload()
