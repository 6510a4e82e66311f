"""The README's and the tutorial's examples run, and the manual's links and names hold."""

import inspect
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchrem
from torchrem.commands.main import main
from torchrem.inference.run import Run

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def short_chains(monkeypatch):
    """The examples' full chains would take minutes."""
    monkeypatch.setattr(
        "torchrem.model.Run",
        lambda chains, warmup, draws, *rest, **more: Run(
            chains, min(warmup, 80), min(draws, 150), *rest, **more
        ),
    )


def run_examples(page, commands=True):
    """Run the Python blocks and the torchrem commands, in order. Returns the last block's names."""
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            Path("example.py").write_text(code)
            names = runpy.run_path("example.py")
            continue
        for line in code.replace("\\\n", " ").splitlines():
            words = shlex.split(line, comments=True)
            # The other lines install, or run these tests.
            words = ["torchrem", "fit"] if words == ["make", "demo"] else words
            if commands and words[:1] == ["torchrem"]:
                assert main(words[1:]) == 0, line
    return names


@pytest.mark.slow
def test_the_readme_runs(upstream, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert "torchrem fit\n" in (ROOT / "Makefile").read_text()
    names = run_examples(ROOT / "README.md")
    assert "true" in capsys.readouterr().out
    assert names["fit"].recall(at=5)[5] > 0.7
    assert Path("report.html").is_file()


@pytest.mark.slow
def test_the_tutorial_runs_and_reads_its_results_rightly(upstream, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples(ROOT / "docs" / "tutorial.md")
    mu = pd.read_csv("runs/films/summary.csv").query("parameter == 'mu'").set_index("term")
    assert mu["estimate"].idxmax() == "pshift(AB-BA)"
    assert mu["estimate"].idxmin() == "pshift(AB-XY)"
    assert mu.loc["same(female)", "upper"] < 0
    assert len(names["marvel"].summary().query("parameter == 'slope[marvel]'")) == 12


@pytest.mark.slow
def test_the_school_example_reads_its_results_rightly(upstream, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = run_examples(ROOT / "docs" / "recording.md")["fit"]
    text, summary = (ROOT / "docs" / "recording.md").read_text(), fit.summary().set_index("term")
    rows = re.findall(r"^\| `(\S+)` \| ×([\d.]+) \| ×([\d.]+) \|", text, re.MULTILINE)
    assert len(rows) == 4
    for term, *printed in rows:
        found = np.exp(summary.loc[[term, f"end.{term}"], "estimate"])
        assert found.tolist() == pytest.approx([*map(float, printed)], rel=0.02)


def test_the_prediction_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples(ROOT / "docs" / "prediction.md", commands=False)
    assert np.isfinite(names["fit"].log_rate(names["pairs"], names["data"])).all()
    assert Path("inputs.png").is_file()


@pytest.mark.parametrize("page", ["actors", "curves", "updating", "publishing"])
def test_a_topic_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(ROOT / "docs" / f"{page}.md")["fit"].summary()["r_hat"].max() < 1.1


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    links = re.findall(
        r"\]\((?!https?:|#)([^)#\s]+)[^)\s]*\)", re.sub("`[^`]*`", "", page.read_text())
    )
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [p.name for p in ROOT.glob("docs/*.md") if f"(docs/{p.name})" not in readme] == []


def test_every_public_name_has_a_docstring():
    def public(owner, names):
        for name in names:
            item = getattr(owner, name)
            yield f"{owner.__name__}.{name}", item
            if inspect.ismodule(item):
                yield from public(item, item.__all__)
            elif inspect.isclass(item) and owner is not torchrem.statistics:  # no members promised
                own = vars(item).items()
                members = [
                    n for n, x in own if callable(x) or isinstance(x, property | classmethod)
                ]
                yield from public(item, [n for n in members if not n.startswith("_")])

    found = dict(public(torchrem, torchrem.__all__))
    assert "Fit.summary" in found
    assert [name for name, item in found.items() if not item.__doc__] == []
