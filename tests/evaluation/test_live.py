"""A live stream against the plain way, which reads all the events again."""

import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrem
from tests import strategies
from torchrem.errors import DataError, ModelError
from torchrem.history import history, running

pytestmark = pytest.mark.filterwarnings("ignore::torchrem.TorchremWarning")
NEXT_EVENT = {"rate": "sender_network(hidden=4)", "likelihood": "next_event", "controls": 4}


def assert_same_forecast(one, other):
    keys = [x for x in ("sender", "receiver", "type") if x in one]
    one, other = (x.drop(columns="rank").sort_values(keys, ignore_index=True) for x in (one, other))
    pd.testing.assert_frame_equal(one, other, rtol=1e-6, atol=1e-12, check_dtype=False)


def feed(live, data, events):
    (one,) = data.sequences
    for k in events:
        receivers = one.receivers()[k]
        marks = {
            name: one.marks[name][k]
            if mark.levels is None
            else mark.levels[int(one.marks[name][k])]
            for name, mark in data.marks.items()
        }
        live.add(
            one.actors[one.sender[k]],
            receivers if data.sets else receivers[0],
            one.time[k] if data.timed else None,
            type=data.types[one.type[k]] if data.types else None,
            weight=one.weight[k],
            marks=marks,
        )
        yield k + 1


def messages(count=150, actors=8, seed=0, **columns):
    generator = np.random.default_rng(seed)
    sender = generator.integers(actors, size=count)
    receiver = (sender + generator.integers(1, actors, count)) % actors
    time = np.sort(generator.integers(1, 2 * count, count)).astype(float)
    table = pd.DataFrame({"time": time, "sender": sender, "receiver": receiver} | columns)
    return table.drop_duplicates(["time", "sender", "receiver"], ignore_index=True)


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal", "choice", "rate"])
@strategies.examples(15)
@given(world=strategies.worlds(off=["history", "signed"]), seed=st.integers(0, 2**16))
def test_any_model_predicts_as_from_all_the_events(likelihood, world, seed):
    if (likelihood in ("temporal", "rate") and not world.timed) or not world.directed:
        likelihood = "ordinal"
    terms = strategies.some_terms(random.Random(seed), world, likelihood, 3)
    formula = " + ".join(repr(term) for term in terms if "clock=event" not in repr(term))
    past = "sender_sent" if likelihood == "rate" else "dyad"
    formula += f"{' + ' * bool(formula)}fading({past}, 2, clock=continuous) + since({past})"
    formula += " + neighbours(3) + circles(2)" * (likelihood != "rate")
    whole = strategies.read(world)
    fit = torchrem.Model(formula, likelihood).fit(whole, "map")
    data = whole.select(max(whole, key=len).label)
    live, (one,) = fit.follow(data.head(2)), data.sequences
    options = {"horizon": 1.3} if likelihood in ("temporal", "rate") else {}
    for count in feed(live, data, range(2, len(one))):
        if count % 3 == 0:
            known = data.head(count)
            later = replace(
                known.sequences[0], end=one.time[count - 1] + (0.1 if data.timed else 1)
            )
            now = {"time": later.end} if data.timed else {}
            expected = fit.predict(replace(known, sequences=(later,)), 999, **options)
            assert_same_forecast(live.predict(999, **options, **now), expected)
            if data.timed:
                assert_same_forecast(live.predict(999), fit.predict(live.data, 999))
    assert live.data.tables()["events"].equals(data.tables()["events"])


@pytest.fixture(scope="module")
def fit():
    model = torchrem.Model("receiver_network(hidden=4)", **NEXT_EVENT)
    return model.fit(torchrem.read_events(messages()), "map", epochs=1, validation=0)


@pytest.mark.parametrize("most_keys", [running.MOST_KEYS, 10])
def test_new_actors_join_and_the_room_grows(fit, monkeypatch, most_keys):
    monkeypatch.setattr(running, "MOST_KEYS", most_keys)
    table = messages(260, actors=100, seed=1)
    live = fit.follow(torchrem.read_events(table[:5]))
    for k, row in enumerate(table[5:].itertuples(), 6):
        live.add(row.sender, row.receiver, row.time)
        if k % 50 == 0:
            asked = {"sender": row.receiver, "horizon": 20}
            assert_same_forecast(live.predict(999, **asked), fit.predict(live.data, 999, **asked))
    labels = table[["sender", "receiver"]].astype(str)
    assert live.data.tables()["events"][list(labels)].astype(str).equals(labels)
    assert set(live.data.sequences[0].actors) == set(np.unique(labels))
    assert len(live.predict(999, sender=row.sender)) == len(np.unique(labels)) - 1


def test_the_history_is_not_indexed_again(fit, monkeypatch):
    live = fit.follow()
    monkeypatch.setattr(history.EventIndex, "__init__", lambda *_: pytest.fail("indexed"))
    monkeypatch.setattr(live, "_index", lambda *_: pytest.fail("started anew"))
    before = live.predict(sender=1)
    live.add("new", 1, 400)
    after = live.predict(sender=1)
    assert "new" in set(after["receiver"]) - set(before["receiver"])


def test_a_new_actor_of_two_mode_data_takes_one_role():
    table = messages().assign(receiver=lambda x: "page " + x["receiver"].astype(str))
    roles = [(x, role == "sender") for role in ("sender", "receiver") for x in set(table[role])]
    actors = pd.DataFrame(roles, columns=["actor", "sends"]).assign(receives=lambda x: ~x["sends"])
    model = torchrem.Model("receiver_network(hidden=4)", **NEXT_EVENT)
    live = model.fit(torchrem.read_events(table, actors=actors), "map", epochs=1).follow()
    live.add("newcomer", "page 99", 400)
    every = live.predict(999)
    assert len(every) == 9 * 9 and every["receiver"].str.startswith("page").all()
    assert every["probability"].sum() == pytest.approx(1)
    with pytest.raises(DataError, match="outside the risk set"):
        live.add("page 99", "another", 401)


@pytest.mark.parametrize(
    "formula",
    ["previous(kind):pshift(AB-BA) + previous(size, of=receiver)", "memory(size=3, marks=[size])"],
)
def test_marks_and_memories_follow(formula):
    generator = np.random.default_rng(0)
    table = messages(kind=generator.choice(["a", "b"], 150), size=generator.normal(size=150))
    data = torchrem.read_events(table, marks=["kind", "size"])
    training = {"epochs": 1, "validation": 0} if "memory" in formula else {}
    fit = torchrem.Model(formula, "choice").fit(data, "map", **training)
    live = fit.follow(data.head(20))
    for count in feed(live, data, range(20, 100)):
        if (found := live.predict(99)) is not None and count % 8 == 0:
            assert_same_forecast(found, fit.predict(data.head(count), 99))
    with pytest.raises(DataError, match="holds finite numbers"):
        live.add(0, 1, 999, marks={"kind": "a", "size": "large"})
    with pytest.raises(DataError, match="just the marks"):
        live.add(0, 1, 999)


def test_sets_of_receivers_and_dates():
    table = messages(60).drop_duplicates("time")
    table["receiver"] = [[j, "x"] if j % 2 else [j] for j in table["receiver"]]
    table["time"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(table["time"], "h")
    data = torchrem.read_events(table, several_receivers="set")
    fit = torchrem.Model("inertia(half_life='9 hours') + neighbours(2)").fit(data, "map")
    live = fit.follow(data.head(30))
    for row in table[30:].itertuples():
        live.add(row.sender, row.receiver, row.time)
    assert_same_forecast(live.predict(99), fit.predict(data, 99))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"time": 3}, "before"),
        ({"time": None}, "Give this one its time"),
        ({"time": "soon"}, "time"),
        ({"time": float("nan")}, "missing"),
        ({"receiver": 1}, "outside the risk set"),
        ({"sender": "new", "receiver": "new"}, "outside the risk set"),
        ({"receiver": [2, 3]}, "one receiver"),
        ({"receiver": None}, "needs a sender and a receiver"),
        ({"type": "ask"}, "no types"),
        ({"weight": torch.inf}, "finite"),
        ({"marks": {"size": 1}}, "no marks"),
    ],
)
def test_a_refused_event_changes_nothing(fit, event, message):
    live = fit.follow()
    before = live.predict(99)
    with pytest.raises(DataError, match=message):
        live.add(**{"sender": 1, "receiver": 2, "time": 999} | event)
    pd.testing.assert_frame_equal(live.predict(99), before)


def test_what_cannot_be_followed_is_refused(fit):
    with pytest.raises(ModelError, match="no actor 'nobody'"):
        fit.follow().predict(sender="nobody")
    two = torchrem.read_events(messages(sequence=["a", "b"] * 75))
    with pytest.raises(ModelError, match=r"follow\(data.select\('a'\)\)"):
        fit.follow(two)
