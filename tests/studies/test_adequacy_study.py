"""The adequacy study on the paper's example of one sequence."""

import pytest

from torchrem.simulation.scenarios import core_periphery
from torchrem.studies import adequacy


def test_each_added_term_explains_the_events_that_it_is_about(experiment):
    one = core_periphery(sequences=1, events=400, sigma=0)
    findings = adequacy(*experiment(data=one), threshold=50, method="map")
    overall = findings.tables["adequacy"]
    assert list(overall["model"]) == ["first term", "without history", "full model"]
    assert overall["deviance"].is_monotonic_decreasing

    deviance = findings.tables["shifts"].set_index(["model", "shift"])["deviance"]
    change = deviance["full model"] - deviance["without history"]
    assert change["AB-BA"] < -1 and change["AB-BY"] < -0.5 and change["AB-XY"] > 0

    pairs = findings.tables["surprise"]
    kind = pairs["sender"].str[0] + pairs["receiver"].str[0]
    surprise = pairs.groupby(["model", kind])["surprise"].mean()
    # The 20 pairs of the core come first, and the other 70 tie for 30 places.
    assert surprise["first term", "cc"] == 0
    assert surprise["first term", "cp"] == pytest.approx(40 / 70)
    assert surprise["without history", "cp"] == 0
    assert surprise["without history", "pp"] == pytest.approx(40 / 45)
    assert {"residuals", "probabilities", "surprise_1", "surprise_3"} <= set(findings.figures)


def test_a_model_with_nothing_simpler_says_so(experiment, untimed):
    findings = adequacy(*experiment("pshift(AB-BA)", untimed), method="map")
    assert "study.against" in findings.warnings[0]
    assert len(findings.tables["residuals"]) == untimed.n_events
