"""The report's sentences say at which levels their numbers hold."""

import pytest

import torchrem
from torchrem.reporting.tables import effect_rows


def sentences(data, formula, **arguments):
    fit = torchrem.Model(formula, **arguments).fit(data, "mle")
    return {row["term"]: row["sentence"] for row in effect_rows(fit)}


def test_a_term_in_an_interaction_names_its_level(case):
    data, _ = case("rare-sanctions", typed=True)
    found = sentences(data, "type()*sender(teacher)")
    words = found["sender(teacher)"]
    assert "multiplied by 53.3 when the sender has teacher = 1" in words
    assert "only when the type is sanction. It is 0.02 when the type is social." in words
    assert "only when the sender has teacher = 0" in found["type()[social]"]
    assert "only when" not in sentences(data, "type() + sender(teacher)")["sender(teacher)"]


@pytest.mark.parametrize(
    ("formula", "term", "words"),
    [
        ("sender(team)*inertia()", "inertia()", "only when the sender's team is x. It is"),
        ("sender(team)*inertia()", "sender(team)[y]", "only when inertia() is 0."),
        ("sender(team,level=y)*inertia()", "inertia()", "only when the sender's team is x or z"),
        (
            "sender(team)*inertia()*same(team)",
            "inertia():same(team)",
            "only when the sender's team is x.",
        ),
        ("sender(team)", "intercept", "when the sender's team is x, a pair has"),
        ("0 + sender(team)", "sender(team)[x]", "team is x, a pair has 0.0283 events"),
        ("any(inertia())", "any(inertia())", "when inertia() is above 0"),
        ("log1p(inertia(),unit=2)", "log1p(inertia(),unit=2)", "time that 2 + inertia() doubles"),
    ],
)
def test_other_levels_and_transforms(case, formula, term, words):
    fit = torchrem.Model(formula).fit(case("teams")[0], "map" if "same" in formula else "mle")
    assert words in {row["term"]: row["sentence"] for row in effect_rows(fit)}[term]


def test_a_rates_interaction_is_named_too(case):
    found = sentences(case("teams")[0], "inertia()", rate="sender(team)*outdegree(sender)")
    assert "only when the sender's team is x" in found["rate.outdegree(sender)"]
