"""The figures and the page: their numbers, their reasons, and labels that stay text."""

import base64
import html
import io
import json
import math
import os
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import rc_context, rcParams
from matplotlib.text import Text

import torchrem
from tests.evaluation import dense
from torchrem import plots
from torchrem.errors import ModelError, TorchremError
from torchrem.reporting import report, tables
from torchrem.reporting.figures import gallery
from torchrem.reporting.figures.network import SHADES
from torchrem.reporting.sentences import multiplier
from torchrem.simulation.scenarios import core_periphery

HOSTILE = ["<script>", "$x^$", "_low", "王\x01&'\"", "</svg><img src=x onerror=alert(1)>"]
LABELS = ("<script>alert(1)</script>", "$y_$", "{{ 7 * 7 }}")
BRIEF = {"chains": 2, "warmup": 10, "draws": 20}

OCCASIONAL = ("correlations", "curves", "evidence", "kinds", "ranking")
USUAL = tuple(name for name in gallery.NAMES if name not in OCCASIONAL)


@pytest.fixture(scope="module")
def whole():
    data = dense.awkward(labels=("a", "b", "c"))
    renamed = (
        replace(one, label=label, actors=(*HOSTILE, "all"))
        for one, label in zip(data, LABELS, strict=True)
    )
    return replace(data, sequences=tuple(renamed), notes=("Dropped <b>2</b> rows.",))


@pytest.fixture(scope="module")
def fit(whole):
    return torchrem.Model("sender(actor) + pshift(AB-XY)").fit(whole.head(16), **BRIEF)


@pytest.fixture(scope="module")
def drawn(fit, whole):
    with rc_context({"text.usetex": True}), torch.device("meta"):
        return gallery.all_figures(fit, whole, 16)


@pytest.fixture(scope="module")
def page(fit, whole, drawn, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "new" / "report.html"
    return report.write_report(fit, path, whole, 16, drawn)


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def section(text, name):
    return html.unescape(re.search(f'<section id="{name}">(.*?)</section>', text, re.S)[1])


@pytest.mark.filterwarnings("ignore:Glyph")
def test_labels_stay_text_in_figures(fit, drawn):
    assert set(drawn) == {*USUAL, "ranking"} and "<script>" in texts(drawn["ranking"])
    assert {"<script>", "$x^$", "_low"} <= set(texts(drawn["surprise"]))
    assert "sender(actor)[<script>]" in texts(drawn["effects"])
    named = plots.sequences(fit, "pshift( AB-XY )")
    assert {"$y_$", "{{ 7 * 7 }}"} <= set(texts(named))
    for figure in (named, drawn["surprise"]):  # a formula that is parsed fails here
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_figures_leave_no_global_state(fit):
    with rc_context({"font.size": 31, "text.parse_math": True}):
        figure = plots.effects(fit)
        assert (rcParams["font.size"], rcParams["text.parse_math"]) == (31, True)
    assert figure.canvas.manager is None  # pyplot gives each of its figures one


def test_figures_show_the_fits_numbers(fit, whole, drawn):
    summary = fit.summary()
    mu = summary[summary["parameter"] == "mu"].iloc[1:]
    axes = drawn["effects"].axes[0]
    np.testing.assert_allclose(axes.collections[2].get_offsets()[:, 0], mu["estimate"])
    bars = np.array(axes.collections[1].get_segments())[:, :, 0]
    np.testing.assert_allclose(bars, mu[["lower", "upper"]])
    ticks = [float(t.get_text()[1:].replace(",", "")) for t in axes.get_xticklabels()]
    np.testing.assert_allclose(np.exp(axes.get_xticks()), ticks)

    last = summary[(summary["parameter"] == "beta") & (summary["term"] == "pshift(AB-XY)")]
    np.testing.assert_allclose(
        drawn["sequences"].axes[-1].lines[0].get_ydata(), sorted(last["estimate"])
    )
    alone = torchrem.Model(fit.formula, pooling="none").fit(fit.data, "map")
    lines = np.array(drawn["shrinkage"].axes[-1].collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(lines[:, 0], dense.mean_effects(alone)[:, -1])
    np.testing.assert_allclose(lines[:, 1], last["estimate"])

    curves = drawn["recall"].axes[0].lines
    for line, using in zip(curves, ["partial", "population", "frequency"], strict=True):
        expected = fit.recall(whole, line.get_xdata(), 16, using)
        np.testing.assert_allclose(line.get_ydata(), list(expected.values()))

    medians = fit.residuals().groupby("shift")["deviance"].median()
    axes = drawn["residuals"].axes[0]
    shifts = [label.get_text().split()[0] for label in axes.get_yticklabels()]
    np.testing.assert_allclose(axes.lines[0].get_xdata(), medians[shifts])

    checks = fit.predictive_checks(4, seed=1).query("check == 'shift'")
    axes = plots.predictive_checks(fit, 4, seed=1).axes[0]
    np.testing.assert_allclose(
        [x.get_xdata() for x in axes.lines], checks[["simulated", "observed"]].T
    )


def test_the_network_draws_each_pair_from_sender_to_receiver(fit):
    axes = plots.surprise(fit, 4, LABELS[1]).axes[0]
    spots = np.array([text.get_position() for text in axes.texts]) / 1.06
    actors = fit.data.sequences[1].actors
    assert len(spots) == len(actors)

    def actor(point):
        return actors[np.linalg.norm(spots - point, axis=1).argmin()]

    edges = axes.collections[0]
    found = {
        (actor(path[0]), actor(path[-1])): tuple(colour[:3])
        for path, colour in zip(edges.get_segments(), edges.get_colors(), strict=True)
    }
    table = fit.surprise(4).query("sequence == '$y_$'")
    assert found == {(r.sender, r.receiver): SHADES(r.surprise)[:3] for r in table.itertuples()}


def test_recall_says_whether_events_were_held_out(fit, whole, drawn):
    assert drawn["recall"].get_suptitle() == "Recall, held out"
    assert plots.recall(fit).get_suptitle() == "Recall, in sample"
    assert plots.recall(fit, after=5).get_suptitle() == "Recall, in sample"
    assert plots.recall(fit, whole, 10).get_suptitle() == "Recall, partly in sample"


def test_the_page_is_escaped_and_self_contained(page, fit):
    text = page.read_text(encoding="utf-8")
    assert os.listdir(page.parent) == ["report.html"]
    assert "<script" not in text
    assert "<b>" not in text
    assert "{{ 7 * 7 }}" in section(text, "sequences")
    assert re.search('<section id="(.*?)"', text)[1] == "warnings"
    assert fit.warnings
    assert all(line in section(text, "warnings") for line in [*fit.warnings, *fit.data.notes])
    links = re.findall(r'(?:src|href)="(.*?)"', text)
    assert all(link.startswith(("#", "data:")) for link in links)
    images = [
        ElementTree.fromstring(base64.b64decode(x.split(",")[1])) for x in links if x[0] != "#"
    ]
    assert len(images) == 11
    assert not any(node.tag.endswith("script") for image in images for node in image.iter())
    assert {"<script>", "$x^$"} <= {node.text for node in images[9].iter()}


PROBE = """<iframe src="report.html" style="width: WIDTHpx; height: 800px"></iframe><pre></pre>
<script>onload = () => {
  const page = frames[0].document;
  document.querySelector("pre").textContent = JSON.stringify({
    images: [...page.images].map(image => image.naturalWidth),
    scripts: page.scripts.length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    text: page.body.textContent,
  });
}</script>"""


def test_the_page_in_a_browser(page, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    shutil.copy(page, tmp_path)
    (tmp_path / "probe.html").write_text(PROBE.replace("WIDTH", "400"))
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files", "--dump-dom"),
        f"--user-data-dir={tmp_path / 'profile'}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    address = (tmp_path / "probe.html").as_uri()
    run = subprocess.run([browser, *flags, address], capture_output=True, timeout=300, check=True)
    seen = json.loads(html.unescape(re.search("<pre>(.+?)</pre>", run.stdout.decode(), re.S)[1]))
    assert len(seen["images"]) == 11
    assert min(seen["images"]) > 0
    assert seen["scripts"] == 0
    assert seen["overflow"] <= 0  # on a phone, only tables and figures scroll sideways
    assert LABELS[0] in seen["text"]
    assert "sender(actor)[<script>]" in seen["text"]


ALONE = {"sequences": "pooled completely", "shrinkage": "pooled completely"}
RICH = {"pooled": ["context()"], "covariates": ["size"], "groups": "school", "family": "student_t"}
CASES = {
    "separate mle": (
        ("pshift(AB-BA) + sender(x)", "ordinal", "none"),
        {},
        {"method": "mle"},
        {
            "shrinkage": "fitted separately",
            "traces": "point estimate",
            "probabilities": "no finite",
        },
    ),
    "actor-oriented svi": (
        ("recency(send)", "actor", "complete"),
        {"rate": "sender(x)"},
        {"method": "svi", "steps": 3, "draws": 5},
        {**ALONE, "traces": "independent draws"},
    ),
    "rich prior": (
        ("context()", "rate"),
        {"prior": RICH},
        {"method": "map"},
        {"traces": "point", "probabilities": "no fixed"},
    ),
    "one draw with controls": (
        ("receiver(actor, random=true)", "choice", "complete"),
        {"controls": 2},
        {"chains": 1, "warmup": 0, "draws": 1},
        {
            "effects": "only random effects",
            "sequences": "random",
            "shrinkage": "random",
            "changes": "no fixed",
            "probabilities": "no fixed",
        },
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_every_section_has_a_figure_or_a_reason(case, tmp_path):
    arguments, options, settings, reasons = CASES[case]
    fit = torchrem.Model(*arguments, **options).fit(dense.awkward(), **settings)
    text = plots.report(fit, tmp_path / "report.html").read_text(encoding="utf-8")
    for name in USUAL:
        if name == "waits" and fit.likelihood in ("ordinal", "choice"):
            assert 'id="waits"' not in text
        else:
            shown = section(text, "findings" if name == "probabilities" else name)
            assert reasons.get(name, "<img") in shown, name
    assert "A Bayes factor needs" in section(text, "evidence")
    assert not re.search(r"\b(nan|None|inf)\b", re.sub('src=".*?"', "", text))
    assert ("no finite estimate." in section(text, "effects")) == (case == "separate mle")


def test_a_learned_statistic_gets_its_section_and_can_be_frozen(tmp_path):
    data = core_periphery(1, 60).data
    fit = torchrem.Model("rank_curve(send) + pshift(AB-BA)").fit(data, "map")
    assert "<img" in section(plots.report(fit, tmp_path / "a.html").read_text("utf-8"), "learned")
    assert plots.learned(fit).get_suptitle() == "rank_curve(send)"
    again = fit.freeze().fit(data, "map")
    assert again.log_score() == pytest.approx(fit.log_score())


def test_hundreds_of_terms_in_one_sequence():
    pairs = np.random.default_rng(0).permuted(np.tile(np.arange(110), (40, 1)), axis=1)[:, :10]
    data = torchrem.read_events(
        pd.DataFrame(pairs.reshape(-1, 2), columns=["sender", "receiver"]), risk_set="observed"
    )
    fit = torchrem.Model("sender(actor) + receiver(actor)").fit(data, "map")
    drawn = gallery.figures_or_reasons(fit, None, 0)
    assert len(tables.effect_rows(fit)) == len(fit.terms) > 150
    assert drawn["effects"].get_suptitle() == f"Effects: the 40 clearest of {len(fit.terms)} terms"
    assert len(drawn["surprise"].axes[0].texts) == 40
    assert "one sequence" in drawn["sequences"]


def test_ranking_is_skipped_where_controls_stood_in_for_a_huge_risk_set(monkeypatch):
    monkeypatch.setattr("torchrem.fitting.results.MOST_RANKED", 10)
    fit = dense.model("ordinal", pooling="complete", controls=2).fit(dense.awkward(), "map")
    drawn = gallery.figures_or_reasons(fit, None, 0)
    assert all("too many evaluations" in drawn[x] for x in ("recall", "residuals", "surprise"))


def test_sentences():
    data = dense.awkward(time_unit="minutes")
    formula = "sender(x) + context() + recency(receive) + inertia() + pshift(AB-AY):receiver(x)"
    fit = torchrem.Model(formula + " + inertia(half_life=3):sender(x)", pooling="complete").fit(
        data, "map"
    )
    summary, rows = fit.summary(), tables.effect_rows(fit)
    endings = [
        "events per unit of time (minutes).",
        "when the sender has x = 1.",
        "when the context is v rather than u.",
        "for the actor who last addressed the sender, against one who never has.",
        "for each earlier event from the sender to the receiver.",
        "when the last sender goes on to another receiver and the receiver has x = 1, on top of",
        "for each unit of inertia(half_life=3) when the sender has x = 1, on top of",
    ]
    for row, found, ending in zip(rows, summary.itertuples(), endings, strict=True):
        assert float(row["multiplier"]) == pytest.approx(math.exp(found.estimate), rel=0.005)
        assert f"{row['multiplier']} {ending}" in row["sentence"]
        assert ("uncertain" in row["sentence"]) == (found.lower < 0 < found.upper)
    numeric = replace(data, sequences=tuple(replace(s, weight=s.weight * 2) for s in data))
    fit = torchrem.Model("inertia()", "actor", "complete", rate="sender(x)").fit(numeric, "map")
    assert list(fit.statistics) == fit.terms == ["rate.intercept", "rate.sender(x)", "inertia()"]
    _, rate, choice = (row["sentence"] for row in tables.effect_rows(fit))
    assert re.match(r"A sender's rate is multiplied by \S+ when the sender has x = 1\.", rate)
    assert re.match(r"A receiver's odds .* for each unit of inertia\(\)\.", choice)


def test_multipliers_keep_their_distance_from_one():
    effects = [math.log(2), 0.00012, -0.00012, math.log(12345), 800, -800, math.nan, 0]
    expected = ["2", "1.00012", "0.99988", "12,300", "∞", "0", "–", "1"]
    assert [multiplier(effect) for effect in effects] == expected


def test_a_failed_write_keeps_the_old_report(fit, drawn, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "report.html"
    path.write_text("old")
    monkeypatch.setattr(report, "_image", lambda figure: {"source": "", "title": ""})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ModelError, match="No space left"):
        report.write_report(fit, path, figures=drawn)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_bad_arguments(fit, tmp_path):
    for call, message in [
        (lambda: plots.effects(core_periphery(1, 2)), "Expected a fit"),
        (lambda: plots.effects(fit, ["pshift(AB-XX)"]), r"Did you mean 'pshift\(AB-XY\)'"),
        (lambda: plots.sequences(fit, []), "at least one term"),
        (lambda: plots.surprise(fit, sequence="nowhere"), "no sequence 'nowhere'"),
        (lambda: plots.surprise(fit, 0.5), "threshold"),
        (lambda: plots.predictive_checks(fit, 1), "replicates"),
        (lambda: plots.report(fit, tmp_path), "a file's path"),
        (lambda: plots.report(fit, io.StringIO()), "a file's path"),
        (lambda: plots.report(fit, tmp_path / "a.html", after=-1), "after"),
    ]:
        with pytest.raises(TorchremError, match=message):
            call()
