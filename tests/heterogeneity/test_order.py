"""The order test tells effects of the past from stable differences, and says no more than that."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchrem
from tests.heterogeneity.people import events, read
from torchrem.data.packing import fingerprint
from torchrem.evaluation.shuffle import first_events, shuffled

COUNTS = "log1p(inertia()) + log1p(reciprocity()) + log1p(otp())"


def ghosts(fit):
    return [warning for warning in fit.warnings if "stable differences" in warning]


@pytest.fixture(scope="module")
def naive():
    data = torchrem.read_events(Path(__file__).parents[1] / "cases" / "busy_pairs.csv")
    return torchrem.Model(COUNTS, "ordinal", "complete").fit(data, draws=200)


def test_busy_pairs_get_a_warning_that_names_the_remedies(naive, tmp_path):
    (warning,) = ghosts(naive)
    assert all(x in warning for x in ("'log1p(inertia())'", "otp", "heterogeneity()", "half_life"))
    page = torchrem.plots.report(naive, tmp_path / "report.html").read_text()
    assert page.count("Shuffled events give nearly the same") >= 2


def test_effects_without_a_past_survive_shuffling(naive):
    table = naive.order_test()
    assert table.columns.tolist() == ["term", "estimate", "shuffled", "shuffled_sd", "p_value"]
    assert table["estimate"].tolist() == pytest.approx([1.00, 0.15, 0.43], abs=0.015)
    assert ((table["estimate"] - table["shuffled"]).abs() < 3.5 * table["shuffled_sd"]).all()
    assert table.equals(naive.order_test()) and not table.equals(naive.order_test(seed=1))


def test_p_values_are_uniform_where_the_order_says_nothing():
    model = torchrem.Model("log1p(inertia())", "ordinal", "complete")
    fits = (model.fit(read(events(2, count=40, seed=seed)), "mle") for seed in range(60))
    found = np.array([fit.order_test(4, k)["p_value"].item() for k, fit in enumerate(fits)])
    assert found.min() == 0.2 and found.mean() == pytest.approx(0.6, abs=0.13)


@pytest.mark.parametrize("seed", range(3))
def test_the_classrooms_draw_no_warning(seed):
    scenario = torchrem.scenarios.classrooms(rooms=12, seed=seed)
    assert ghosts(torchrem.Model(scenario.formula).fit(scenario.data, "map")) == []


def test_only_terms_of_the_history_are_tested():
    class Odd(torchrem.Statistic):
        def features(self, history, step, sender, receiver):
            return sender % 2

    class Answered(torchrem.Statistic):
        def features(self, history, step, sender, receiver):
            return history.count(step, receiver, sender) > 0

    data = torchrem.scenarios.core_periphery(sequences=3, events=200).data
    table = (
        torchrem.Model(["sender(core) + pshift(AB-BA)", Odd(), Answered()])
        .fit(data, "map")
        .order_test(9)
    )
    assert table["term"].tolist() == ["pshift(AB-BA)", "Answered()"]
    assert table["p_value"][0] == 0.1 and table["shuffled"][0] < table["estimate"][0] / 2
    assert torchrem.Model("sender(core)").fit(data, "map").order_test().empty


def test_a_shuffle_keeps_each_event_whole_and_at_risk():
    table = events(sequences=1, count=80).assign(
        time=np.arange(1.0, 81), weight=np.arange(80.0) + 1
    )
    table = table[(table["time"] <= 40) | ((table["sender"] != "p0") & (table["receiver"] != "p0"))]
    table["receiver"] += np.where(table["weight"] % 3 == 0, ";p4", "")
    actors = pd.DataFrame({"actor": [f"p{k}" for k in range(5)], "exit": [40, *[99] * 4]})
    options = {"several_receivers": "set", "history": 9}
    data = torchrem.read_events(table, actors=actors, **options)
    other = shuffled(data, np.random.default_rng(0))
    before, after = (x.tables()["events"] for x in (data, other))
    assert (
        before["time"].equals(after["time"]) and (before["weight"] != after["weight"]).mean() > 0.6
    )
    assert before[:9].equals(after[:9]) and ((after["weight"] <= 40) == (after["time"] <= 40)).all()
    whole = ["weight", "sender", "receiver"]
    assert sorted(before[whole].values.tolist()) == sorted(after[whole].values.tolist())


def test_a_sample_of_the_events_has_about_the_size_asked_for():
    for sequences, count in ((1, 3000), (3, 1000), (60, 50)):
        data = read(events(sequences, count=count))
        assert 450 <= first_events(data, 500).n_scored <= 650
        assert fingerprint(first_events(data, 3000)) == fingerprint(data)


def test_events_that_last_cannot_be_shuffled():
    data = read(events().assign(end=lambda x: x["time"] + 1e-6), durations=True)
    with pytest.raises(torchrem.TorchremError, match="durations=False"):
        torchrem.Model("inertia()").fit(data, "map").order_test()


@pytest.mark.slow
def test_the_world_cups_counts_survive_shuffling(world_cup):
    fit = torchrem.Model(COUNTS, "choice", "complete").fit(world_cup, draws=100)
    assert all(term in ghosts(fit)[0] for term in fit.terms[:2])
    table = fit.order_test(3)
    assert table["estimate"].tolist() == pytest.approx(fit.summary()["estimate"][:3], abs=0.01)
    counts = table[:2]
    assert (counts["estimate"] > 0.3).all() and (
        counts["shuffled"] > 0.9 * counts["estimate"]
    ).all()
