"""Small experiments, and the command with its folder."""

from dataclasses import replace

import pytest

import torchrem
from torchrem.commands.main import main
from torchrem.simulation.scenarios import core_periphery


@pytest.fixture(scope="session")
def groups():
    return core_periphery(sequences=10, events=200, seed=1)


@pytest.fixture
def experiment(groups):
    """The data and the model of a study, by default on the groups."""

    def make(formula=groups.formula, data=groups, model=None):
        return data, torchrem.Model(formula, **(model or {}))

    return make


@pytest.fixture(scope="session")
def untimed(groups):
    """Three of the groups as a user might have them: in order, and with no truth."""
    data = groups.data.select(groups.data.labels[:3]).head(60)
    ordered = (replace(s, time=1.0 + s.time.argsort(), end=60.0) for s in data)
    return replace(data, sequences=tuple(ordered), timed=False)


@pytest.fixture
def study(tmp_path, capsys):
    """Runs `torchrem study`, and returns its status, its folder and all that it printed."""

    def run(*overrides):
        out = tmp_path / "out"
        status = main(["study", *overrides, f"out={out}"])
        return status, out, "".join(capsys.readouterr())

    return run
