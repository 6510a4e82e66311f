"""The recall study against `Fit.recall`, and the pattern that it is there to show."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchrem
from torchrem.scenarios import core_periphery
from torchrem.studies import recall
from torchrem.studies.intervals import mean_interval

KEYS = ["design", "events", "cutoff", "method"]


def test_pooling_helps_most_with_few_events_and_approaches_the_truth(experiment):
    """After five events, one data set's gains have an sd of 0.05, so this takes the mean of six."""
    tables = []
    for seed in range(6):
        arguments = experiment(data=core_periphery(sequences=10, events=200, seed=seed))
        found = recall(*arguments, [5, 150], 20, held_out=0, chains=2, warmup=40, draws=60)
        tables.append(found.tables["recall"])
    gain = pd.concat(tables).groupby(["method", "events"])["gain"].mean()
    assert gain["separate", 5] > 0.01 > abs(gain["separate", 150])
    assert gain["truth", 5] < -0.015 < gain["truth", 150]
    assert gain["population", 150] > max(gain["population", 5], 0.02)


def test_each_design_scores_the_events_that_it_held_out(experiment, groups):
    data = groups.data
    tables = recall(*experiment(), 30, 5, held_out=1, method="map").tables
    table, each = tables["recall"].set_index(KEYS), tables["recall_by_sequence"]
    (label,) = each.loc[each["design"] == "one", "sequence"].unique()
    alone, rest = data.select(label), data.select(x for x in data.labels if x != label)

    def fit(training, pooling="partial"):
        return torchrem.Model(groups.formula, pooling=pooling).fit(training, "map")

    early, cut, apart = fit(data.head(30)), fit(data.head({label: 30})), fit(data.head(30), "none")
    expected = {
        ("all", 30, 5, "hierarchical"): early.recall(data, 5, 30),
        ("all", 30, 5, "population"): early.recall(data, 5, 30, "population"),
        ("all", 30, 5, "frequency"): early.recall(data, 5, 30, "frequency"),
        ("all", 30, 5, "separate"): apart.recall(data, 5, 30),
        ("one", 30, 5, "hierarchical"): cut.recall(alone, 5, 30),
        ("one", 30, 5, "separate"): apart.recall(alone, 5, 30),
        ("unseen", 0, 5, "hierarchical"): fit(rest).recall(alone, 5),
    }
    for key, value in expected.items():
        assert table.loc[key, "recall"] == pytest.approx(value[5]), key
    scored = table.groupby("design")["scored"].agg(set).to_dict()
    assert scored == {"all": {1700}, "one": {170}, "unseen": {200}}
    assert (table["lower"] < table["recall"]).all() and (table["recall"] < table["upper"]).all()


def test_one_untimed_sequence_gets_what_can_be_had(experiment, untimed):
    one = experiment("pshift(AB-BA)", untimed.select(untimed.labels[0]))
    findings = recall(*one, [20, 60], 5, method="map")
    table = findings.tables["recall"]
    assert list(table["method"]) == ["separate", "frequency"]
    assert set(table["scored"]) == {40}
    assert "more than 60 events" in findings.warnings[0]
    assert "nothing to pool" in findings.warnings[1]


def test_intervals_are_students_and_weigh_units_by_size():
    values = np.array([0.1, 0.5, 0.2, 0.9])
    expected = stats.t.interval(0.95, 3, values.mean(), stats.sem(values))
    assert mean_interval(values)[1:] == pytest.approx(expected)
    assert mean_interval([0, 1], [1, 3])[0] == 0.75
    assert np.isnan(mean_interval([0.3])[1:]).all()
