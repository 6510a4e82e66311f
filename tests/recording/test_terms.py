"""Lengths of time in words, lists of types, and the running sums of triads."""

import numpy as np
import pandas as pd
import pytest

from torchrem import Model, TorchremError, read_events
from torchrem.statistics import OutgoingTwoPaths
from torchrem.statistics.fixed.counting import paths
from torchrem.testing import check_statistic


def events(count=150, actors=7):
    random = np.random.default_rng(0)
    time = np.sort(random.integers(1, 400, count))
    sender, receiver = random.integers(actors, size=(2, count))
    kind, weight = random.choice(["a call", "mail"], count), random.integers(0, 3, count)
    table = pd.DataFrame({"time": time, "sender": sender, "receiver": receiver})
    return table.assign(type=kind, weight=weight, end=time + 1)


def columns(formula, data):
    return Model(formula).statistics(data).iloc[:, 7:].to_numpy()


def test_a_length_in_words_is_the_same_in_any_unit():
    words = 'inertia(window="30 min") + otp(half_life="1.5 hours") + degree(dyad, window=2h)'
    right = columns(
        "inertia(window=30) + otp(half_life=90) + degree(dyad, window=120)",
        read_events(events(40), self_events=True),
    )
    for unit, factor in (("minutes", 1), ("seconds", 60)):
        table = events(40).assign(time=lambda e, factor=factor: e["time"] * factor)
        data = read_events(table, self_events=True, time_unit=unit)
        np.testing.assert_allclose(columns(words, data), right, atol=1e-9)
    with pytest.raises(TorchremError, match="time_unit="):
        Model(words).terms(read_events(events(), self_events=True))
    with pytest.raises(TorchremError, match="a length of time such as"):
        Model('inertia(window="1 month")')


def test_a_list_of_types():
    data = read_events(events(40), self_events=True)
    assert Model('otp(type=["a call", mail])').terms(data)[1] == 'otp(type=["a call",mail])'
    assert (
        columns('otp(type=[ "a call" , mail ])', data)
        == columns([OutgoingTwoPaths(type=["a call", "mail"])], data)
    ).all()
    for formula, words in [
        ("otp(type=[mail, male])", "Did you mean 'mail'"),
        ("otp(type=[a, b, c])", "one for each leg"),
        ("otp(type=[a,,b])", "is not a list"),
        ("inertia(type=[a, b])", "Only a triad"),
    ]:
        with pytest.raises(TorchremError, match=words):
            Model(formula).terms(data)


@pytest.mark.parametrize(
    ("formula", "directed"),
    [
        ('otp() + itp(unique=true) + osp(type=["a call", mail]) + isp(weighted=false)', True),
        ('sp() + sp(unique=true) + sp(type=[mail, "a call"]) + sp(ongoing=true)', False),
    ],
)
def test_running_sums_equal_the_walks_to_the_bit(formula, directed, monkeypatch):
    table = events().drop_duplicates("time")
    lasting = table.groupby(
        [table[["sender", "receiver"]].min(axis=1), table["sender"] + table["receiver"]]
    )
    table["end"] = np.fmin(lasting["time"].shift(-1), table["time"] + 60)
    data = read_events(table, self_events=True, directed=directed, durations=not directed)
    walked, built, summed = columns(formula, data), [], paths._summed
    monkeypatch.setattr(paths, "LEAST_WORK", 0)
    monkeypatch.setattr(paths, "_summed", lambda *given: built.append(1) or summed(*given))
    np.testing.assert_array_equal(columns(formula, data), walked)
    assert len(built) >= 4 and (np.nanmax(walked, 0) > 0).all()


def test_four_cycles_of_two_modes():
    rows = [("ann", "x"), ("bob", "x"), ("bob", "y"), ("bob", "y"), ("ann", "x"), ("ann", "y")]
    data = read_events(pd.DataFrame(rows, columns=["sender", "receiver"]), risk_set="two_mode")
    table = Model("four_cycle()").statistics(data).query("sender == 'ann' and receiver == 'y'")
    assert table["four_cycle()"].tolist() == [0, 0, 0, 1, 1, 1]


def test_the_checks_of_a_statistic_take_events_that_last():
    data = read_events(events().drop_duplicates("time"), self_events=True, durations=True)
    check_statistic("degree(dyad, ongoing=true) + four_cycle() + elapsed(dyad)", data)
