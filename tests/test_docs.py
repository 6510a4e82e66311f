"""The README's and the tutorial's examples run, and the manual's links and names hold."""

import json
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
    """Run the Python blocks and the torchrem commands, in order. Returns the blocks' names."""
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            Path("example.py").write_text(code)
            names = runpy.run_path("example.py", names)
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


@pytest.mark.slow
def test_the_football_guide_reads_its_results_rightly(world_cup, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torchrem.datasets, "football", lambda _: world_cup)
    names = run_examples(ROOT / "docs" / "football.md")
    assert names["tested"]["shuffled"][1:].tolist() == pytest.approx([0.91, 0.88, 0.41], abs=0.02)
    assert names["mu"]["estimate"][1:].tolist() == pytest.approx([0.05, 0.18, 0.19], abs=0.02)
    assert "stable differences" in names["naive"].warnings[0] and Path("football.png").is_file()


@pytest.mark.slow
def test_the_transcripts_guide_reads_its_results_rightly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / "examples" / "transcripts.py", run_name="__main__")
    names = run_examples(ROOT / "docs" / "transcripts.md")
    fit = names["fit"]
    back = fit.marginal_effects().set_index("term").loc["pshift(AB-BA)"]
    assert [back["with_effect"], back["without"]] == pytest.approx([0.48, 0.25], abs=0.02)
    assert 20 < fit.evidence().set_index("term").loc["receiver(female)", "bf_zero"] < 45
    assert names["rating"]["lower"][1] < 1.5 < names["rating"]["upper"][1]
    assert "Further answers" in Path("report.html").read_text()


@pytest.mark.slow
def test_the_planning_guide_reads_its_results_rightly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = run_examples(ROOT / "docs" / "planning.md")["table"]
    assert table["power"].tolist() == pytest.approx([0.21, 0.85], abs=0.1)
    assert Path("runs/power/power.png").is_file()


def test_the_architecture_page_computes_the_likelihood(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples(ROOT / "docs" / "architecture.md")
    expected = torchrem.Model("pshift(AB-BA)").log_likelihood(names["data"], names["beta"])
    assert float(names["log_likelihood"]) == pytest.approx(float(expected))


def test_the_prediction_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples(ROOT / "docs" / "prediction.md", commands=False)
    assert np.isfinite(names["fit"].log_rate(names["pairs"], names["data"])).all()
    assert Path("inputs.png").is_file()


@pytest.mark.parametrize("page", ["actors", "curves", "updating", "publishing", "reading", "marks"])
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


@pytest.mark.parametrize("page", ["likelihoods", "counts", "comparing"])
def test_a_guide_runs_on_the_public_data(page, upstream, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_examples(ROOT / "docs" / f"{page}.md")
    assert re.search(r"elpd_loo_diff|choice \{", capsys.readouterr().out)


def test_the_notebooks_hold_figures_and_no_errors():
    paths = sorted(ROOT.glob("docs/notebooks/*.ipynb"))
    assert len(paths) == 2
    for path in paths:
        outputs = [
            x for cell in json.loads(path.read_text())["cells"] for x in cell.get("outputs", [])
        ]
        assert any("image/png" in output.get("data", {}) for output in outputs)
        assert not any(x["output_type"] == "error" or x.get("name") == "stderr" for x in outputs)


def test_a_notebook_shows_users_text_as_text():
    events = pd.DataFrame({"sender": ["<b>", "c"] * 3, "receiver": ["c", "<b>"] * 3})
    actors = pd.DataFrame({"actor": ["<b>", "c", "d"], "team": ["!", "<i>", "<i>"]})
    data = torchrem.read_events(events, actors=actors)
    for shown in (data, torchrem.Model("sender(team) + same(team):sender(actor)").fit(data, "map")):
        page = shown._repr_html_()
        assert "&lt;i&gt;" in page and "<i>" not in page
