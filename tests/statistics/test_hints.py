"""A hint changes the speed alone, on sequences long enough to show one that is too narrow."""

import random

import pytest
import torch

import torchrem
from tests.plain import Term
from tests.strategies import DEGREES, TERMS, TRIADS, make_world, read, suits
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.statistics.network import IntensityNetwork

MEMORIES = [{}, {"window": 2}, {"window": 2, "clock": "event"}]


def variants(term):
    options = {"pshift": [{}, {"lag": 2}], "recency": [{}, {"type": "ask"}]}.get(term.name, [])
    if term.name in ("inertia", "reciprocity", *DEGREES, *TRIADS):
        options = MEMORIES
    if term.name in ("inertia", "reciprocity"):
        options = [*options, *({**one, "scale": "share", "half_life": 1} for one in MEMORIES)]
    return [Term(term.name, *term.args, **one) for one in options]


@pytest.mark.parametrize(
    ("likelihood", "features"),
    [
        ("temporal", ["broadcast", "self_events", "signed"]),
        ("temporal", ["undirected", "self_events"]),
        ("rate", ["ordered"]),
    ],
    ids=str,
)
def test_hints_miss_no_change(likelihood, features):
    world = make_world(random.Random(5), features, sizes=[60])
    data = read(world)
    terms = [one for term in TERMS for one in variants(term) if suits(one, world, likelihood)]
    terms = [term for term in terms if world.directed or "scale" not in term.options]
    assert len(terms) >= 9

    def totals(network):
        design = Design.build([network], data, DesignOptions())
        return design.value_and_gradient(torch.full((1, 1, 1), 0.05, dtype=torch.float64))

    for term in terms:
        (hinted,) = torchrem.Model(f"0 + {term}", likelihood)._specification.bind(data).networks
        assert hinted.families[0].hint, term
        hinted.statistics[0]._hint = lambda: None
        unhinted = IntensityNetwork(list(hinted.statistics), likelihood, data)
        torch.testing.assert_close(totals(hinted), totals(unhinted), msg=repr(term))
