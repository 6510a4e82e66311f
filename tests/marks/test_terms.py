"""The terms of marks, against a plain loop over the table; leaks; other data; simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from tests.marks.marked import MARKS, read, rows_of, table
from torchrem.errors import TorchremError
from torchrem.simulation import past
from torchrem.simulation.simulator import simulate
from torchrem.testing import check_statistic


def last_mean(events, name, width=()):
    latest = events[events["time"] == events["time"].max()]
    return np.mean(list(latest[name]), 0) if len(latest) else np.zeros(width)


def cosine(a, b):
    return a @ b / np.linalg.norm(a) / np.linalg.norm(b) if np.any(b) else 0.0


def sent(before, actor):
    return before[before["sender"] == actor]


def faded(events, name="vector"):
    return sum(0.5 ** (-t / 2) * v for t, v in zip(events["time"], events[name], strict=True))


PLAIN = {
    "event(size):inertia()": lambda r, e, b: (
        e["size"] * (sent(b, r["sender"])["receiver"] == r["receiver"]).sum()
    ),
    "previous(size):any(indegree(receiver))": lambda r, e, b: (
        last_mean(b, "size") * (b["receiver"] == r["receiver"]).any()
    ),
    "previous(kind,of=receiver,level=joke)": lambda r, e, b: last_mean(
        sent(b, r["receiver"]).assign(kind=lambda x: x["kind"] == "joke"), "kind"
    ),
    "previous(size,of=receiver,half_life=2)": lambda r, e, b: (
        faded(sent(b, r["receiver"]), "size")
        / (faded(sent(b, r["receiver"]).assign(size=1), "size") or 1)
    ),
    "similarity(vector)": lambda r, e, b: cosine(
        e["vector"], last_mean(sent(b, r["receiver"]), "vector", 3)
    ),
    "similarity(vector,half_life=2)": lambda r, e, b: cosine(
        e["vector"], faded(sent(b, r["receiver"]))
    ),
    "similarity(vector,received=true)": lambda r, e, b: cosine(
        e["vector"], last_mean(b[b["receiver"] == r["receiver"]], "vector", 3)
    ),
    "distance(event(vector),previous(vector,of=receiver))": lambda r, e, b: np.linalg.norm(
        e["vector"] - last_mean(sent(b, r["receiver"]), "vector", 3)
    ),
}
FORMULA = " + ".join(PLAIN)


@pytest.mark.parametrize("likelihood", ["choice", "ordinal"])
def test_terms_and_likelihood_equal_a_plain_loop(likelihood):
    frame = table()
    data, model = read(frame), torchrem.Model(FORMULA, likelihood)
    long = model.statistics(data)
    plain = np.array([[f(*row) for f in PLAIN.values()] for row in rows_of(long, frame)], float)
    np.testing.assert_allclose(long[list(PLAIN)], plain, atol=1e-10)
    beta = np.linspace(-0.5, 0.7, len(PLAIN))
    rate = pd.Series(np.exp(plain @ beta))
    share = rate / rate.groupby([long["sequence"], long["event"]]).transform("sum")
    found = model.log_likelihood(data, torch.tensor(beta).expand(2, -1)).sum()
    assert float(found) == pytest.approx(np.log(share[long["observed"] == 1]).sum())


def test_past_marks_under_a_clock_equal_the_core():
    data = read()
    formula = "previous(kind) + previous(size,of=sender) + previous(vector,of=receiver)"
    model = torchrem.Model(formula)
    (network,) = model._specification.bind(data).networks
    beta = torch.linspace(-0.5, 0.5, 2 * len(network.terms)).double().view(1, 2, -1)
    wanted = network.factor.log_likelihood(network, data, beta)
    torch.testing.assert_close(model.log_likelihood(data, beta), wanted)
    for term in formula.split("+"):
        check_statistic(term, data, "temporal")


def test_distance_takes_several_attributes():
    actors = pd.DataFrame({"actor": list("abc"), "x": [0, 3, 1], "y": [0, 4, 1]})
    events = pd.DataFrame({"sender": ["a"], "receiver": "b", "from_x": 0, "from_y": 1})
    data = torchrem.read_events(events, actors=actors, marks=["from_x", "from_y"])
    long = torchrem.Model("distance(event(from_x, from_y), receiver(x, y))", "choice").statistics(
        data
    )
    np.testing.assert_allclose(long.iloc[:, -1], [18**0.5, 1])


@pytest.mark.parametrize(
    ("formula", "likelihood", "message"),
    [
        ("event(size):inertia()", "temporal", r"leak.*previous\(size\)"),
        ("event(kind):outdegree(sender)", "rate", "leak"),
        ("similarity(vector)", "temporal", "leak"),
        ("mlp(similarity(vector))", "temporal", "leak"),
        ("event(size)", "choice", "same for all"),
        ("similarity(kind)", "choice", "embed="),
        ("previous(colour)", "temporal", "no mark 'colour'"),
        ("distance(event(vector), previous(size, of=receiver))", "choice", "3 and of 1"),
    ],
)
def test_mistakes_are_explained(formula, likelihood, message):
    with pytest.raises(TorchremError, match=message):
        torchrem.Model(formula, likelihood).terms(read())


class Own(torchrem.Statistic):
    def features(self, history, step, sender, receiver):
        before = history.mark("size", history.last(step, sender=receiver))
        return history.current("size", step) * before


class Peeks(torchrem.Statistic):
    def __init__(self, ahead):
        super().__init__()
        self.ahead = ahead

    def features(self, history, step, sender, receiver):
        event = (history.last(step) + self.ahead).clamp(max=len(history.events) - 1)
        return history.mark("size", event) * (history.last(step) >= 0) * receiver.sign()


def test_check_statistic_tells_a_given_mark_from_a_leak():
    data = read(table(ties=False, sequences=1))
    for likelihood in (None, "choice", "ordinal", "sender"):
        check_statistic(Own(), data, likelihood)
    check_statistic(FORMULA, read())
    with pytest.raises(TorchremError, match="leak"):
        check_statistic(Own(), data, "temporal")
    for ahead in (1, 2):
        with pytest.raises(TorchremError, match="uses the future"):
            check_statistic(Peeks(ahead), data)
    hinted = Own()
    hinted.changes = "*A"
    with pytest.raises(TorchremError, match="changes` at None"):
        torchrem.Model([hinted], "ordinal").terms(data)


@pytest.mark.parametrize("seed", range(4))
def test_check_statistic_allows_for_events_that_are_history_only(seed):
    frame = table(seed, ties=seed % 2)
    frame["type"] = np.random.default_rng(seed).choice(["reply", "aside"], len(frame))
    data = read(frame, scored="reply")
    check_statistic(Own(), data)
    with pytest.raises(TorchremError, match="uses the future"):
        check_statistic(Peeks(1), data)


def test_other_data_have_their_own_marks():
    frame = table(sequences=3)
    formula = ["event(kind):inertia() + similarity(vector)", Own()]
    fit = torchrem.Model(formula, "choice").fit(read(frame[:60]), "map")
    alone = read(frame[60:], levels={"kind": ["tell", "joke", "ask"]})
    assert fit.log_score(alone) == pytest.approx(fit.log_score(read(frame).select("s2")))
    assert fit.log_score(alone) != fit.log_score(read(frame[60:].assign(size=1.0)))
    with pytest.raises(TorchremError, match=r"vectors of 2 numbers.*held vectors of 3"):
        fit.log_score(read(frame.assign(vector=[[1, 2]] * 90)))
    with pytest.raises(TorchremError, match="no mark"):
        fit.log_score(torchrem.read_events(frame.drop(columns=MARKS)))
    for forecast in (fit.predict, lambda: fit.log_rate(frame[:2])):
        with pytest.raises(TorchremError, match="does not have yet"):
            forecast()


@pytest.mark.parametrize("likelihood", ["choice", "ordinal", "temporal", "actor"])
def test_simulated_events_follow_their_marks(likelihood, monkeypatch):
    template = read(table(events=400, sequences=3))
    formula = "previous(size, of=receiver) + " + {
        "temporal": "previous(kind, of=sender, level=ask)"
    }.get(likelihood, "similarity(vector, half_life=2)")
    model = torchrem.Model(formula, likelihood, "complete")
    bound = model._specification.bind(template)
    truth = torch.tensor([-2.0, 0.5, 1.0]).double()[-len(bound.layout.terms) :]
    data = simulate(bound.networks, template, truth.expand(3, -1), [400] * 3, 0)
    for old, new in zip(template, data, strict=True):
        kept = np.array_equal(old.marks["vector"], new.marks["vector"])
        assert kept == (likelihood in ("choice", "ordinal"))
        row = old.marks["size"].argsort()[
            np.sort(old.marks["size"]).searchsorted(new.marks["size"])
        ]
        np.testing.assert_array_equal(old.marks["vector"][row], new.marks["vector"])
    summary = model.fit(data, "mle").summary()
    assert (abs(summary["estimate"] - truth.numpy()) < 4 * summary["sd"]).all()
    assert summary["sd"].max() < 0.15

    short = replace(template, sequences=tuple(one.head(40) for one in template))
    quick = simulate(bound.networks, short, truth.expand(3, -1), [40] * 3, 0)
    monkeypatch.setattr(past, "MOST_KEYS", 0)
    plain = simulate(bound.networks, short, truth.expand(3, -1), [40] * 3, 0)
    for one, other in zip(quick, plain, strict=True):
        np.testing.assert_array_equal(one.receiver, other.receiver)


def test_a_fit_with_marks_is_saved_checked_and_reported(tmp_path):
    fit = torchrem.Model(FORMULA, "choice").fit(read(), draws=50, warmup=50)
    fit.save(tmp_path / "marks.fit")
    loaded = torchrem.load(tmp_path / "marks.fit")
    assert loaded.log_score() == fit.log_score() != loaded.log_score(using="online")
    assert len(loaded.predictive_checks(3)) and len(loaded.order_test(2)) == len(PLAIN)
    assert loaded.update(loaded.data.head(20), draws=10).data.marks == fit.data.marks
    assert "similarity(vector)" in torchrem.plots.report(fit, tmp_path / "r.html").read_text()
