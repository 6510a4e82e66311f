"""A risk set that the events chose is reported, where it biases a term."""

import pandas as pd
import pytest

import torchrem

OWN = ["inertia()", "any(reciprocity())", "recency(send)", "elapsed(dyad)", "pshift(AB-AB)"]


def warnings(data, formula="inertia()"):
    found = torchrem.Model(formula).fit(data, "map").warnings
    return [text for text in found if "conditions on the future" in text]


@pytest.mark.parametrize("term", OWN)
def test_observed_pairs_bias_a_pairs_own_history(case, term):
    data = case("no-inertia", risk_set="observed")[0]
    (warning,) = warnings(data, f"{term} + pshift(AB-XA)")
    assert 'risk_set="observed"' in warning and term in warning and "AB-XA" not in warning


def test_the_advice_finds_that_there_is_nothing(case):
    data, right = case("no-inertia", risk_set="full")
    fit = torchrem.Model("inertia()").fit(data, "mle")
    assert fit.warnings == []
    assert fit.summary().loc[0, ["estimate", "sd"]].tolist() == pytest.approx(
        [right["inertia()"], right["its sd"]], abs=1e-5
    )


def test_the_same_pairs_from_a_table_are_recognised(case, tmp_path):
    case("no-inertia", risk_set="observed")[0].write(tmp_path / "tables")
    assert warnings(torchrem.read_events(tmp_path / "tables"))


def test_sound_risk_sets_are_quiet(case):
    observed = case("no-inertia", risk_set="observed")[0]
    assert not warnings(observed, "pshift(AB-XA)")
    assert not warnings(case("teams", risk_set="observed")[0])  # every pair has an event
    pairs = observed.tables()["risk_set"][["sender", "receiver"]]
    both = [pairs, pairs.rename(columns={"sender": "receiver", "receiver": "sender"})]
    assert not warnings(case("no-inertia", risk_set=pd.concat(both).drop_duplicates())[0])


def test_a_simulation_on_those_pairs_is_sound(case):
    fit = torchrem.Model("pshift(AB-XA)").fit(case("no-inertia", risk_set="observed")[0], "map")
    assert not warnings(fit.simulate())
