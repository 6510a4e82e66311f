"""Fits of every format that was ever written still load, and give the numbers that they gave."""

import json
import runpy
from pathlib import Path

import pytest

import torchrem
from torchrem.storage.archive import FORMAT

FOLDER = Path(__file__).with_name("formats")
SINCE = {"linear": 1, "levels": 1, "learned": 1, "function": 2, "correlated": 2}
SINCE |= {"actors": 1, "updated": 2, "durations": 2, "sets": 2}
SINCE |= {"oriented": 2, "typed": 2, "senders": 2, "controls": 2, "pairs": 3, "crossed": 3}
SINCE |= {"marks": 3, "weights": 3}
numbers = runpy.run_path(str(FOLDER / "make.py"))["numbers"]


@pytest.mark.filterwarnings("error:The statistics no longer give")
@pytest.mark.parametrize(
    ("version", "kind"),
    [(v, kind) for kind, first in SINCE.items() for v in range(first, FORMAT + 1)],
)
def test_a_fit_of_each_format_loads(version, kind):
    fit = torchrem.load(FOLDER / f"{version}-{kind}.fit")
    found = numbers(fit)
    for name, value in json.loads((FOLDER / f"{version}-{kind}.json").read_text()).items():
        assert found[name] == pytest.approx(value, abs=1e-8), name
    assert fit.data.labels == ("room1", "room2", "room3")
    assert fit.simulate(events=5).n_scored == 15


def test_a_fit_of_format_1_keeps_its_prior_and_its_levels(tmp_path):
    torchrem.load(FOLDER / "1-levels.fit").save(tmp_path / "again.fit")
    for path in (FOLDER / "1-levels.fit", tmp_path / "again.fit"):
        fit = torchrem.load(path)
        assert "sender(race)[asian]" not in fit.terms
        assert set(fit.priors()["prior"]) == {
            "Normal(mean 0, sd 2)",
            "InverseGamma(shape 5, rate 1) on sigma²",
        }
    assert "sender(race)[asian]" in torchrem.load(FOLDER / "2-levels.fit").terms
    centred = torchrem.load(FOLDER / "1-linear.fit").priors()["prior"][0]
    assert centred == "Normal(mean 0 + the data's log rate, sd 2)"


def test_a_fit_of_format_1_keeps_every_actor_in_every_sequence(tmp_path, monkeypatch):
    monkeypatch.setattr("torchrem.statistics.fixed.actor_columns.FEW", 0)
    old = torchrem.load(FOLDER / "1-actors.fit")
    old.save(tmp_path / "again.fit")
    assert torchrem.load(tmp_path / "again.fit").summary().equals(old.summary())
    assert (old.summary()["parameter"] == "beta").sum() == 3 * len(old.terms)
    assert len(old.ranking()) == sum(len(sequence.people) for sequence in old.data)
    assert old.update(old.data.select("room2"), draws=5).data.labels == ("room2",)
