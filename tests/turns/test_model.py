"""Only the holder of the floor is at risk, in every likelihood, score and simulation."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from torchrem import Model, TorchremError, read_events
from torchrem.evaluation.shuffle import shuffled

FORMULA = "pshift(AB-BA) + inertia() + event(words):receiver(age) + previous(words, of=receiver)"
AGE = dict(zip("abcd", [0.5, -1.0, 0.2, 1.0], strict=True))


def rows(seed, turns=40, people="abcd"):
    random = np.random.default_rng(seed)
    speaker = np.cumsum(random.integers(1, len(people), turns)) % len(people)
    time = 1 + np.cumsum(random.integers(0, 4, turns))
    table = {"speaker": np.array([*people])[speaker], "time": time, "words": random.random(turns)}
    return pd.DataFrame(table).assign(sequence=f"s{seed}")


TABLES = [rows(0), rows(1)]
ACTORS = pd.DataFrame({"actor": [*AGE], "age": AGE.values()})
DATA = read_events(pd.concat(TABLES), actors=ACTORS, marks="words", turns=True, end=100)


def loop(table, beta, timed):
    """The log-likelihood of FORMULA, turn by turn. With a clock, the last turn is censored."""
    who, total, past, said = table["speaker"].tolist(), 0.0, Counter(), {}
    times = [*table["time"], 100]
    for k, holder in enumerate(who):
        rates = {}
        for j in AGE.keys() - {holder}:
            x = [k > 0 and j == who[k - 1], past[holder, j], table["words"][k] * AGE[j]]
            rates[j] = np.exp(np.dot(beta, [1] * timed + [*x, said.get(j, 0)]))
        total -= (times[k + 1] - times[k]) * sum(rates.values()) * timed
        if k + 1 < len(who):
            total += np.log(rates[who[k + 1]] / (1 if timed else sum(rates.values())))
            past[holder, who[k + 1]] += 1
            said[holder] = table["words"][k]
    return total


@pytest.mark.parametrize("likelihood", [None, "choice", "ordinal", "temporal"])
def test_the_likelihood_is_that_of_a_plain_loop(likelihood):
    timed = likelihood == "temporal"
    beta = np.random.default_rng(0).normal(0, 0.3, (2, 4 + timed))
    found = Model(FORMULA, likelihood).log_likelihood(DATA, torch.tensor(beta))
    assert found.tolist() == pytest.approx(
        [loop(*x, timed) for x in zip(TABLES, beta, strict=True)]
    )


def test_a_rate_is_that_at_which_the_holder_yields():
    fit = Model("1", "rate", "complete").fit(DATA, "mle")
    time = sum(100 - table["time"][0] for table in TABLES)
    assert fit.summary()["estimate"][0] == pytest.approx(np.log(78 / time))


@pytest.mark.parametrize(
    "model",
    [
        Model(FORMULA),
        Model(FORMULA, "temporal"),
        Model(FORMULA, "ordinal", controls=2),
        Model("turn_taking()", rate="sender(age) + event(words)"),
        Model("inertia(scale=standard) + heterogeneity()", "temporal"),
        Model("pshift(AB-BA) + rank_curve(send) + event(words):receiver(age)"),
    ],
    ids=repr,
)
def test_a_fit_scores_forecasts_simulates_and_is_saved(model, tmp_path):
    fit = model.fit(DATA, "map", **({"epochs": 2} if "rank_curve" in repr(model) else {}))
    assert fit.recall(at=3) == fit.recall(at=3, using="frequency") == {3: 1.0}
    likeliest = fit.predict()
    assert likeliest["sender"].tolist() == [x["speaker"].iloc[-1] for x in TABLES for _ in "abc"]
    assert likeliest.groupby("sequence")["probability"].sum().tolist() == pytest.approx([1, 1])
    for one, real in zip(fit.simulate(events=60), DATA, strict=True):
        assert one.sender.tolist() == [real.sender[0], *one.receiver[:-1]]
        assert (one.sender != one.receiver).all() and len(one) == 60
        assert one.marks["words"][:39].tolist() == real.marks["words"].tolist()
    fit.save(tmp_path / "fit")
    assert torchrem.load(tmp_path / "fit").predict().equals(likeliest)
    assert torchrem.plots.report(fit, tmp_path / "report.html").is_file()


def test_a_forecast_reads_the_last_turns_marks():
    fit = Model("event(words):receiver(age)", pooling="complete").fit(DATA, "mle")
    likeliest = fit.predict(DATA.select("s0"))
    weight = fit.summary()["estimate"][0] * TABLES[0]["words"].iloc[-1]
    odds = np.exp(weight * likeliest["receiver"].map(AGE))
    assert likeliest["probability"].tolist() == pytest.approx((odds / odds.sum()).tolist())


def test_someone_who_leaves_passes_the_floor_on_and_never_gets_it_back():
    table = pd.DataFrame({"speaker": [*"abcabab"], "time": range(7)})
    actors = pd.DataFrame({"actor": [*"abc"], "exit": [None, None, 2.5]})
    data = read_events(table, actors=actors, turns=True)
    found = Model("pshift(AB-BA)").statistics(data).groupby("event")["receiver"].sum()
    assert found.tolist() == ["bc", "ac", "ab", "b", "a", "b"]


@pytest.mark.parametrize("likelihood", ["choice", "temporal"])
def test_simulated_turns_give_their_effect_back(likelihood):
    model = Model("pshift(AB-BA)", likelihood, "complete")
    data = model.simulate({"pshift(AB-BA)": 1.0}, sequences=30, actors=5, events=100, turns=True)
    back = np.mean([one.receiver[1:] == one.sender[:-1] for one in data])
    assert back == pytest.approx(np.e / (np.e + 3), abs=0.035)
    assert model.fit(data, "mle").summary()["estimate"].iloc[-1] == pytest.approx(1, abs=0.15)


def test_shuffles_keep_the_chain_and_are_uniform():
    data, random = (
        read_events(pd.DataFrame({"speaker": [*"abacbcab"]}), turns=True),
        np.random.default_rng(0),
    )
    pairs = Counter(zip(data.sequences[0].sender, data.sequences[0].receiver, strict=True))

    def paths(path, left):
        if not left:
            yield tuple(path[1:])
        for i, j in (pair for pair in left if pair[0] == path[-1]):
            yield from paths([*path, j], left - Counter([(i, j)]))

    every = set(paths([0], pairs))
    seen = Counter(tuple(shuffled(data, random).sequences[0].receiver) for _ in range(3000))
    assert set(seen) == every and len(every) > 5
    assert np.array([*seen.values()]) == pytest.approx(3000 / len(every), rel=0.3)


def test_the_default_model_finds_nothing_where_people_only_differ_in_talking():
    random, tables = np.random.default_rng(0), []
    for k in range(30):
        talk = np.exp(random.normal(0, 1, random.integers(4, 10)))
        speaker = random.choice(len(talk), 200, p=talk / talk.sum())
        tables.append(pd.DataFrame({"sequence": k, "speaker": speaker}))
    data = read_events(pd.concat(tables), turns=True)
    mu = Model("turn_taking()").fit(data, draws=200).summary().query("parameter == 'mu'")
    assert len(mu) == 2 and (mu["estimate"].abs() < 3.5 * mu["sd"]).all()
    naive = Model("pshift(AB-BA)").fit(data, "map")
    assert naive.summary()["estimate"][0] > 0.3 and "stable differences" in str(naive.warnings)


def test_the_checks_of_turn_taking_count_rightly_and_see_a_missing_term():
    data = read_events(pd.DataFrame({"speaker": [*"ababcabd"]}), turns=True)
    checks = Model("inertia()").fit(data, "map").predictive_checks(2)
    assert set(checks["check"]) == {"turns"}
    assert checks["observed"].tolist() == pytest.approx([100 / 3, 40, 37.5, 64 / 20, 4, 2])
    truth = Model("pshift(AB-BA)")
    data = truth.simulate({"pshift(AB-BA)": 1}, sequences=10, actors=5, events=100, turns=True)
    for model, fits in ((truth, True), (Model("receiver(actor, random=true)"), False)):
        checks = model.fit(data, draws=100).predictive_checks(50).set_index("statistic")
        assert (checks["p_value"]["% ABA"] > 0) == fits


def test_what_turns_cannot_have_is_refused_with_a_remedy():
    with pytest.raises(TorchremError, match="Use 'choice'"):
        Model("sender(age)", "sender").fit(DATA)
    with pytest.raises(TorchremError, match="cannot estimate"):
        Model("sender(age)", "ordinal").fit(DATA)
    with pytest.raises(TorchremError, match="turns=True"):
        Model("inertia()").fit(DATA, "map").recall(read_events(DATA.tables()["events"]))


def test_two_speakers_have_no_choice_and_the_fit_says_so():
    data = read_events(pd.concat([rows(k, people="ab") for k in range(3)]), turns=True)
    assert "only two speakers" in str(Model("turn_taking()").fit(data, "map").warnings)
    assert "only two speakers" not in str(Model("turn_taking()").fit(DATA, "map").warnings)
