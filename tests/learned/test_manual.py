"""The code in the pages on extending torchrem runs."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest

from torchrem.commands.main import main

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def run(code):
    Path("example.py").write_text("\n".join(code), "utf-8")
    return runpy.run_path("example.py")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, registry):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in ("my_terms", "my_priors"):
        sys.modules.pop(name, None)


def test_the_python_in_extending():
    code = blocks("extending.md", "python")
    assert len(code[0].splitlines()) <= 12 and len(code[1].splitlines()) <= 20
    names = run(code)
    assert "unanswered()" in names["fit"].terms
    trained, again = (names[n].statistics["saturation(start=2)"] for n in ("trained", "again"))
    assert trained.log_half == again.log_half
    assert names["trained"].diagnostics["epochs"] > 0


@pytest.mark.slow
def test_the_commands_in_extending():
    Path("my_terms.py").write_text("\n".join(blocks("extending.md", "python")[:2]), "utf-8")
    (script,) = blocks("extending.md", "sh")
    for line in script.replace("\\\n", "").splitlines():
        assert main(shlex.split(line)[1:]) == 0
    for name, term in (("named", "unanswered()"), ("target", "saturation(start=2)")):
        assert term in set(pd.read_csv(f"runs/{name}/summary.csv")["term"])


def test_the_python_in_learned():
    names = run(blocks("learned.md", "python"))
    assert names["exact"].settings["method"] == "mcmc"
    assert names["half_life"] > 0 and Path("decay.png").is_file()


@pytest.mark.slow
def test_the_page_on_priors():
    function, use = blocks("priors.md", "python")
    Path("my_priors.py").write_text(function, "utf-8")
    sys.path.append(".")
    assert run([use])["fit"].draws["variance"].shape == (4, 200, 3)
    (command,) = blocks("priors.md", "sh")
    assert main(shlex.split(command.replace("\\\n", " "))[1:]) == 0
    assert "variance" in set(pd.read_csv("runs/own/summary.csv")["parameter"])


def test_the_page_on_loops(capsys):
    names = run(blocks("loops.md", "python"))
    assert names["columns"].shape == (1, 3) and (names["beta"] != 1).all()
    assert "sampling 400" in capsys.readouterr().out
