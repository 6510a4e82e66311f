"""Long work shows a bar in a terminal, and keeps out of logs."""

import io
import subprocess
import sys

import pytest

import torchrem
from torchrem import progress

MODEL = torchrem.Model("pshift(AB-BA)")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(scope="module")
def fit():
    data = torchrem.scenarios.core_periphery(2, 20).data
    return MODEL.fit(data, warmup=5, draws=25)


WORK = {
    "simulating": [lambda fit: fit.simulate(), lambda fit: fit.predictive_checks(2)],
    "log-likelihoods": [lambda fit: fit.loo()],
    "scoring": [lambda fit: fit.recall(fit.data.head(9)), lambda fit: fit.recall(using="online")],
    "design": [lambda fit: MODEL.fit(fit.data, "map")],
}


@pytest.mark.parametrize("label", WORK)
def test_a_bar_shows_in_a_terminal_once_the_work_is_long(fit, label, monkeypatch):
    for work in WORK[label]:
        for patience, stream, variable, shown in [
            (0, Terminal(), "", True),
            (600, Terminal(), "", False),
            (0, Terminal(), "0", False),
            (0, io.StringIO(), "", False),
            (0, io.StringIO(), "1", True),
        ]:
            monkeypatch.setattr(progress, "PATIENCE", patience)
            monkeypatch.setattr(sys, "stderr", stream)
            monkeypatch.setenv("TORCHREM_PROGRESS", variable)
            work(fit)
            assert (label in stream.getvalue()) == shown


def test_a_closed_terminal_costs_no_fit(fit, monkeypatch):
    class Gone(Terminal):
        def write(self, text):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(sys, "stderr", Gone())
    assert MODEL.fit(fit.data, warmup=2, draws=3, progress=True).draws["mu"].shape[1] == 3


def test_checking_tables_loads_no_heavy_package(tmp_path):
    (tmp_path / "events.csv").write_text("sender,receiver\na,b\nb,a\n")
    program = (
        "import sys; from torchrem.commands.main import main; "
        "status = main(['check', 'data.events=events.csv']); "
        "print(status, {'torch', 'pyro', 'arviz', 'scipy', 'matplotlib'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.stdout.split()[-2:] == [b"0", b"set()"]
