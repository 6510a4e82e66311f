"""Terms on cases worked out by hand, and what they refuse."""

import random
import re

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from tests.strategies import make_world, read
from torchrem.errors import ModelError
from torchrem.statistics.fixed import triads
from torchrem.statistics.fixed.counting import standard


def talk(rows, actors=None, **options):
    columns = ["time", "sender", "receiver", "weight"][: len(rows[0])]
    actors = pd.DataFrame({"actor": list("abc"), **(actors or {})})
    return torchrem.read_events(pd.DataFrame(rows, columns=columns), actors=actors, **options)


def last_values(formula, data):
    """The term's value for ab, ac, ba, bc, ca, cb in the window's last interval."""
    (network,) = torchrem.Model(f"0 + {formula}")._specification.bind(data).networks
    history = network.history(data)
    sender, receiver = history.roster.pairs()
    step = torch.full_like(sender, len(history.steps) - 1)
    return network(history, step, sender, receiver)[:, 0].tolist()


ROWS = [(1, "a", "b", 2.0), (2, "a", "b", 1.0), (3, "b", "c", 0.5), (5, "a", "c", 1.0)]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("inertia()", [3, 1, 0, 0.5, 0, 0]),
        ("inertia(weighted=false)", [2, 1, 0, 1, 0, 0]),
        ("inertia(scale=share)", [0.75, 0.25, 0, 1, 0.5, 0.5]),
        ("inertia(half_life=1)", [0.25, 1, 0, 0.125, 0, 0]),
        ("inertia(window=4)", [1, 1, 0, 0.5, 0, 0]),
        ("reciprocity()", [0, 0, 3, 0, 1, 0.5]),
        ("degree(receiver,scale=share)", np.array([3.5, 1.5, 4, 1.5, 4, 3.5]) / 9),
        ("otp()", [0, 0.5, 0, 0, 0, 0]),
        ("itp(unique=true)", [0, 0, 0, 0, 1, 0]),
        ("osp()", [0.5, 0, 0.5, 0, 0, 0]),
        ("isp()", [0, 0, 0, 1, 0, 1]),
        ("elapsed(dyad)", [1 / 4, 1, 0, 1 / 3, 0, 0]),
        ("elapsed(dyad,clock=event)", [1 / 5, 1 / 2, 0, 1 / 4, 0, 0]),
    ],
)
def test_values_worked_out_by_hand(formula, expected):
    assert last_values(formula, talk(ROWS, end=6)) == pytest.approx(list(expected))


@pytest.mark.parametrize("scale", ["share", "standard"])
def test_a_long_silence_does_not_decay_a_ratio_away(scale):
    formula = f"inertia(half_life=0.5,scale={scale},clock=event)"
    soon, late = (last_values(formula, talk(ROWS, end=end)) for end in (6, 1e6))
    assert late == pytest.approx(soon) and len(set(late)) > 2


def test_rounding_is_not_standardised_into_a_difference():
    rows = [(1, "a", "b", 0.1), (2, "a", "b", 0.2), (3, "b", "c", 0.3), (4, "c", "a", 0.3)]
    assert last_values("outdegree(sender,scale=standard)", talk(rows)) == [0] * 6


def test_small_batches_change_nothing(monkeypatch):
    data = read(make_world(random.Random(0), ["weights", "stays"], sizes=[25, 20]))
    formula = "otp(half_life=2,scale=standard) + osp(window=2) + isp(unique=true)"
    beta = torch.full((2, 4), 0.2)
    expected = torchrem.Model(formula).log_likelihood(data, beta)
    monkeypatch.setattr(triads, "BATCH", 200)
    monkeypatch.setattr(standard, "BATCH", 40)
    torch.testing.assert_close(torchrem.Model(formula).log_likelihood(data, beta), expected)


@pytest.mark.parametrize(
    ("formula", "likelihood", "features", "message"),
    [
        ("inertia()", "rate", [], "depends on the receiver"),
        ("degree(dyad)", "rate", [], "depends on the receiver"),
        ("outdegree(sender,type=same)", "rate", ["typed"], "depends on the receiver"),
        ("indegree(sender)", "choice", [], "same for all of a sender's receivers"),
        ("elapsed(sender_sent):context()", "choice", [], "same for all of a sender's receivers"),
        ("context()", "ordinal", [], "same for all pairs"),
        ("reciprocity()", None, ["undirected"], "undirected"),
        ("inertia(scale=share)", None, ["undirected"], "undirected"),
        ("degree(sender)", None, ["undirected"], "undirected"),
        ("same(race):otp()", None, ["undirected"], "undirected"),
        ("sp()", None, [], "Use otp()"),
        ("inertia(type=tel)", None, [], "Did you mean 'tell'"),
        ("inertia(type=same)", None, [], "typed=True"),
        ("type()", None, [], "typed=True"),
        ("pshift(A0-A0)", None, [], "needs a broadcast actor"),
        ("average(race)", None, [], "holds text"),
        ("difference(flg)", None, [], "Did you mean 'flag'"),
        ("sender(race,level=blu)", None, [], "Did you mean 'blue'"),
        ("sender(x,random=true)", None, [], "random effects need"),
    ],
)
def test_terms_that_do_not_suit_are_refused(formula, likelihood, features, message):
    data = read(make_world(random.Random(0), features, sizes=[4]))
    with pytest.raises(ModelError, match=re.escape(message)):
        torchrem.Model(formula, likelihood).terms(data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("otp(on=nearr)", "Did you mean 'near'"),
        ("otp(on=bond)", "needs numbers"),
        ("inertia(on=near, window=2)", "takes no half_life, window"),
        ("indegree(sender, unique=true, half_life=2)", "nothing decays"),
        ("indegree(sender, unique=true, scale=share)", "takes no unique or on"),
        ("decay(otp(on=near))", "Nothing decays"),
    ],
)
def test_unique_and_on_refuse_what_has_no_meaning(formula, message):
    with pytest.raises(ModelError, match=message):
        torchrem.Model(formula).terms(read(make_world(random.Random(0), [], sizes=[4])))


def test_standardising_a_vast_risk_set_is_refused():
    actors = pd.DataFrame({"actor": range(3000)})
    data = torchrem.read_events(pd.DataFrame({"sender": [0], "receiver": [1]}), actors=actors)
    with pytest.raises(ModelError, match="9,000,000 pairs"):
        torchrem.Model("inertia(scale=standard)", controls=5).terms(data)


def test_a_column_is_found_whatever_its_case_and_spaces():
    data = talk(ROWS, {"Years of Service": [1, 2, 4], "Age": [1, 2, 3], "AGE": [5, 5, 7]})
    assert last_values("sender(years_of_service)", data) == [1, 1, 2, 2, 4, 4]
    assert last_values("sender('years of service')", data) == [1, 1, 2, 2, 4, 4]
    assert last_values("sender(AGE)", data) == [5, 5, 5, 5, 7, 7]
    with pytest.raises(ModelError, match="could mean 'Age', 'AGE'"):
        last_values("sender(age)", data)


def test_actor_effects_are_the_log_ratios_of_the_counts():
    senders = "aaaabbcccccc"
    data = talk([(t + 1, i, "b" if i == "a" else "a") for t, i in enumerate(senders)])
    fixed = torchrem.Model("sender(actor)", "ordinal").fit(data, "mle").summary()
    assert list(fixed["term"]) == ["sender(actor)[b]", "sender(actor)[c]"]
    assert list(fixed["estimate"]) == pytest.approx(np.log([2 / 4, 6 / 4]), abs=1e-6)
    random_ = torchrem.Model("sender(actor,random=true)", "ordinal").fit(data, "map").summary()
    a, b, c = random_.query("parameter == 'beta'")["estimate"]
    assert a + b + c == pytest.approx(0, abs=1e-5) and b < a < c and c - b < np.log(6 / 2)


def test_broadcasts_can_have_effects_of_their_own():
    data = read(make_world(random.Random(4), ["broadcast"], sizes=[300]))
    terms = "(sender(x) + recency(send))"
    both = torchrem.Model(f"broadcast()*{terms}").fit(data, "mle").summary().set_index("term")
    assert list(both.index) == [
        "intercept",
        "broadcast()",
        "sender(x)",
        "recency(send)",
        "broadcast():sender(x)",
        "broadcast():recency(send)",
    ]
    # With every effect split, the broadcasts' sum of the two is what they give alone.
    both = torchrem.Model("broadcast()*sender(x)").fit(data, "mle").summary()["estimate"].tolist()
    own = torchrem.Model("broadcast():(intercept + sender(x))").fit(data, "mle").summary()
    expected = [both[0] + both[1], both[2] + both[3]]
    first, extra, slope = own["estimate"]
    assert [first + extra, slope] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (
            "inertia() + average(x) + sender(x) + receiver(x)",
            "collinear: average(x), sender(x), receiver(x).",
        ),
        (
            "degree(sender) + indegree(sender) + same(race) + outdegree(sender)",
            "collinear: degree(sender), indegree(sender), outdegree(sender).",
        ),
        ("inertia() + pshift(AB-BA):pshift(AB-XY)", "at risk: pshift(AB-BA):pshift(AB-XY)."),
    ],
)
def test_collinear_and_constant_terms_are_named(formula, message):
    data = read(make_world(random.Random(4), [], sizes=[60]))
    with pytest.raises(ModelError, match=re.escape(message)):
        torchrem.Model(formula).fit(data, "mle")
    with pytest.warns(torchrem.TorchremWarning, match=re.escape(message)):
        torchrem.Model(formula).fit(data, "map")
