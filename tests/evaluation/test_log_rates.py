"""Rates of any pairs at any times, against the dense calculation and against the future."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from tests.evaluation import dense
from torchrem.design.plan import DesignOptions, Plan
from torchrem.errors import DataError
from torchrem.evaluation.prediction.ranks import count_rivals
from torchrem.fit import results_of

EVERYTHING = (
    "inertia(half_life=3) + reciprocity(window=4) + log1p(otp()) + recency(send) + pshift(AB-BA) "
    "+ elapsed(dyad) + fading(reverse,2) + since(receiver_sent) + partners(1)"
)


def messages(seed=0, count=80):
    random = np.random.default_rng(seed)
    sender = random.integers(6, size=count)
    receiver = (sender + random.integers(1, 6, count)) % 6
    time = np.sort(random.integers(1, count, count)).astype(float)
    table = pd.DataFrame({"time": time, "sender": sender, "receiver": receiver})
    return table.drop_duplicates().reset_index(drop=True)


def every_pair(times):
    rows = [(t, i, j) for t in times for i in range(6) for j in range(6) if i != j]
    return pd.DataFrame(rows, columns=["time", "sender", "receiver"])


@pytest.mark.parametrize("typed", [False, True])
@pytest.mark.parametrize("likelihood", ["temporal", "ordinal", "choice", "actor"])
def test_rates_within_and_at_the_end_of_each_step(likelihood, typed):
    data = dense.awkward(labels=("b", "a"), typed=typed)
    fit = dense.model(likelihood, " + type()" * typed).fit(data, "map")
    networks, rows = fit._bound.networks, []
    for one, beta in zip(data, dense.mean_effects(fit), strict=True):
        histories = [network.history(data.select(one.label)) for network in networks]
        steps, betas = histories[0].steps, beta.split([len(n.terms) for n in networks])
        for step in range(1, len(steps)):
            rates = dense.log_rates(networks[0], histories[0], step, betas[0])
            if likelihood == "actor":
                shares = dense.chances(networks[1:], histories[1:], [step], betas[1:])
                rates = {key: x + rates[key[0], key[0], 0] for key, x in shares.items()}
            begin, finish = float(steps.begin[step]), float(steps.finish[step])
            for time in [(begin + finish) / 2] + [finish] * (finish in one.time and finish != 6):
                rows += [
                    (one.label, time, one.actors[i], one.actors[j], data.types[kind], x)
                    for (i, j, kind), x in rates.items()
                    if begin < finish and time not in (4.1, 11, 21)
                ]
    table = pd.DataFrame(rows, columns=["sequence", "time", "sender", "receiver", "type", "eta"])
    table = table.sample(frac=1, random_state=0)
    np.testing.assert_allclose(fit.log_rate(table.drop(columns="eta")), table["eta"], atol=1e-9)


@pytest.mark.parametrize("likelihood", ["temporal", "choice"])
def test_an_event_changes_no_score_at_or_before_its_time(likelihood):
    events = messages()
    fit = torchrem.Model(EVERYTHING, likelihood).fit(torchrem.read_events(events), "map")
    pairs = every_pair(np.arange(0, 90, 0.5))
    before = fit.log_rate(pairs)
    for row in (0, 30, 31, len(events) - 1):
        changed = events.copy()
        changed.loc[row, ["sender", "receiver"]] = events.loc[row, ["receiver", "sender"]].values
        early = pairs["time"] <= events["time"][row]
        for other in (changed, events.drop(index=row)):
            after = fit.log_rate(pairs, torchrem.read_events(other, start=0))
            np.testing.assert_allclose(after[early], before[early], atol=1e-10)
            assert abs(after - before)[~early].max() > 1e-3


def test_a_window_runs_out_after_the_data_end():
    events = messages()
    fit = torchrem.Model("inertia(window=4)").fit(torchrem.read_events(events), "map")
    last = events.iloc[[-1, -1]].assign(time=events["time"].max() + np.array([3.9, 4.1]))
    intercept, effect = fit.summary()["estimate"]
    np.testing.assert_allclose(fit.log_rate(last), [intercept + effect, intercept])


def test_an_actor_never_seen_is_scored_as_one_who_kept_silent():
    events = messages()
    fit = torchrem.Model(EVERYTHING).fit(torchrem.read_events(events), "map")
    pairs = pd.DataFrame({"time": 50.0, "sender": [9, 1, 9, 1], "receiver": [2, 9, 8, 2]})
    listed = torchrem.read_events(events, actors=pd.DataFrame({"actor": range(10)}))
    found = fit.log_rate(pairs)
    np.testing.assert_allclose(found, fit.log_rate(pairs, listed))
    assert len(set(found)) > 1
    assert fit.log_rate(pairs[:0]).shape == (0,)


def test_dates_are_put_on_the_scale_of_the_events():
    def dated(table):
        return table.assign(time=pd.Timestamp("2020-03-01") + pd.to_timedelta(table["time"], "h"))

    events, pairs = messages(), every_pair([20, 33.5, 100])
    plain = torchrem.read_events(events.assign(time=events["time"] - events["time"][0]), history=1)
    data = torchrem.read_events(dated(events), time_unit="hours", history=1)
    one, other = (torchrem.Model(EVERYTHING).fit(x, "map") for x in (data, plain))
    shifted = pairs.assign(time=pairs["time"] - events["time"][0])
    np.testing.assert_allclose(one.log_rate(dated(pairs)), other.log_rate(shifted), atol=1e-6)
    with pytest.raises(DataError, match="same way"):
        other.log_rate(dated(pairs))


def test_pairs_that_cannot_be_scored():
    fit = dense.model("ordinal").fit(dense.awkward(), "map")
    pairs = pd.DataFrame({"sequence": ["a"], "time": 3.0, "sender": "p", "receiver": "q"})
    for table, message in (
        (pairs.drop(columns="sequence"), "needs a 'sequence' column"),
        (pairs.drop(columns="time"), "needs a 'time' column"),
        (pairs.assign(sequence="z"), "no sequence 'z'"),
        (pairs.assign(time=np.nan), "time is missing"),
        (pairs.assign(sender="new"), "no attributes"),
    ):
        with pytest.raises(DataError, match=message):
            fit.log_rate(table)


@pytest.mark.parametrize("ties", ["simultaneous", "ordered"])
@pytest.mark.parametrize("likelihood", dense.FORMULAS)
def test_ranks_of_later_events_alone_after_controls(likelihood, ties):
    data = dense.awkward(labels=("b", "a"), ties=ties)
    controls = {} if likelihood in ("rate", "sender") else {"controls": 3}
    fit = dense.model(likelihood, **controls).fit(data.head(15), "map")
    table = dense.scores(fit, data, dense.mean_effects(fit))[0]
    for after in (1, 9, 10):
        late = table[table["position"] >= after]
        assert fit.recall(data, 2, after)[2] == pytest.approx(dense.recall(late, 2))
        shared = zip(late["higher"], late["tied"], strict=True)
        each = [np.mean(1 / (higher + np.arange(1, tied + 1))) for higher, tied in shared]
        assert fit.reciprocal_rank(data, after) == pytest.approx(np.mean(each))
        assert fit.log_score(data, after) == pytest.approx(late["log_likelihood"].mean())


@pytest.mark.parametrize("scale", [1.0, 1e9])
def test_rivals_by_table_are_those_counted_one_by_one(scale):
    data = dense.awkward(labels=("b", "a"), typed=True)
    fit = dense.model("temporal").fit(data, "map")
    for block in Plan(results_of(fit).bound.networks[0], data, DesignOptions(), cells=400):
        eta, stratum = scale * torch.randint(4, (block.rows,)).double(), block.event_stratum
        own, rate = eta[block.event_row], eta[block.run_row]
        there = (block.run_first <= stratum[:, None]) & (stratum[:, None] < block.run_stop)
        expected = torch.stack([there & (rate > own[:, None]), there & (rate == own[:, None])], 1)
        found = count_rivals(own, stratum, rate, block.run_first, block.run_stop, None)
        torch.testing.assert_close(found, expected.sum(2).double())


@pytest.mark.parametrize("likelihood", ["temporal", "choice", "actor"])
def test_next_events_a_few_senders_at_a_time(likelihood, monkeypatch):
    fit = dense.model(likelihood).fit(dense.awkward(typed=True), "map")
    whole = fit.predict(top=4)
    monkeypatch.setattr("torchrem.evaluation.prediction.log_rates.NUMBERS_AT_ONCE", 1)
    monkeypatch.setattr("torchrem.evaluation.prediction.forecast.MOST_KEPT", 0)
    np.testing.assert_allclose(fit.predict(top=4)["probability"], whole["probability"])
