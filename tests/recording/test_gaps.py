"""Gaps in observation: the warning, the list of likely ones, and what lies in them."""

import io
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchrem
from torchrem import Model, read_events
from torchrem.data.check import check_events
from torchrem.data.description import describe, describe_gaps

NIGHTS = Path(__file__).parents[1] / "cases" / "nights"
EVENTS = pd.DataFrame({"time": [1, 2, 5, 8, 9], "sender": list("abbab"), "receiver": list("baaba")})


def test_the_nights(case):
    data, right = case("nights", gaps=NIGHTS / "gaps.csv")
    fit = Model("1").fit(data, "mle")
    assert fit.summary()["estimate"][0] == pytest.approx(right["intercept"], abs=1e-6)
    assert fit.warnings == [] and "Gaps       4, which fill 62%" in describe(data)
    for likelihood in ("temporal", "rate"):
        (warning,) = Model("1", likelihood).fit(case("nights")[0], "map").warnings
        assert "62% of the window" in warning and "gaps=" in warning


def test_each_way_out_of_the_warning_works(case):
    data = case("nights")[0]
    assert Model("1").fit(case("nights", gaps=[])[0], "mle").warnings == []
    assert Model("inertia()", "ordinal").fit(data, "mle").warnings == []
    by_day = Model("varying(1, period=24, pieces=3)").fit(data, "map")
    assert not any("gaps=" in warning for warning in by_day.warnings)


def test_bursts_that_the_model_explains_are_no_gaps():
    """After each event, for a short while, the rates are 200 times as high."""
    random, times = np.random.default_rng(0), [0.0]
    while len(times) < 600:
        wait = random.exponential(1 / 20)
        times.append(times[-1] + (wait if wait < 0.2 else 0.2 + random.exponential(10)))
    data = read_events(pd.DataFrame({"time": times[1:], "sender": "a", "receiver": "b"}))
    assert Model("any(degree(dyad, window=0.2))").fit(data, "mle").warnings == []
    assert "gaps=" in Model("1").fit(data, "mle").warnings[0]


def test_simulated_classrooms_have_none():
    truth = torchrem.scenarios.classrooms(rooms=20, events=60)
    assert not any("gaps=" in text for text in Model(truth.formula).fit(truth.data, "map").warnings)


@pytest.mark.parametrize(
    ("write", "options"),
    [
        (lambda t: t, {}),
        (lambda t: pd.Timestamp("2024-03-01") + pd.to_timedelta(t, "h"), {"time_unit": "days"}),
        (lambda t: pd.Timestamp("2024-03-01", tz="Asia/Tokyo") + pd.to_timedelta(t, "h"), {}),
        (lambda t: pd.to_timedelta(t, "h"), {}),
        (
            lambda t: (pd.Timestamp("2024-03-01") + pd.to_timedelta(t, "h")).dt.strftime(
                "%d%m%Y %X"
            ),
            {"time_format": "%d%m%Y %X"},
        ),
    ],
)
def test_the_likely_gaps_can_be_passed_back(write, options):
    events = pd.read_csv(NIGHTS / "events.csv").assign(time=lambda table: write(table["time"]))
    events = pd.concat([events.assign(sequence=label) for label in ("=a", "b,c")])
    checked = check_events(events, **options)
    text = describe_gaps(checked.data, checked.write_time).partition("\n\n")[2]
    gaps = pd.read_csv(io.StringIO(text.replace("'=", "=")), dtype=str)
    data = read_events(events, gaps=gaps, **options)
    assert data.n_scored == checked.data.n_scored
    assert all(len(one.gaps) == 4 and np.isin(one.gaps, one.time).all() for one in data)


def test_an_event_in_a_gap_is_history_and_one_on_its_edge_is_not():
    data = read_events(EVENTS, gaps=[(2, 6), (4, 8)], end=10)
    assert "In a gap, and so history only: 1 event." in data.notes
    fit = Model("1").fit(data, "mle")
    assert fit.summary()["estimate"][0] == pytest.approx(math.log(4 / (2 * 4)))
    assert fit.residuals()["event"].tolist() == [1, 2, 4, 5]
    assert fit.criteria()["bic"] - fit.criteria()["aic"] == pytest.approx(math.log(4) - 2)
    table = Model("inertia() + elapsed(dyad)").statistics(data).query("event == 5 and observed")
    assert table[["inertia()", "elapsed(dyad)"]].to_numpy().tolist() == [[2, 1 / (1 + 8 - 5)]]
    made = fit.simulate().sequences[0]
    assert made.time[(made.time > 2) & (made.time < 8)].tolist() == [5]


def test_online_scores_carry_the_wait_over_events_that_are_not_scored():
    data = read_events(EVENTS, gaps=[(3, 6)], end=10)
    fit = Model("1", prior={"mu_sd": 1e-6}).fit(data, "map")
    assert fit.log_score(using="online") == pytest.approx(fit.log_score(), abs=1e-6)


@pytest.mark.parametrize(
    ("gaps", "words"),
    [
        ([(6, 2)], "before its start"),
        ([2, 6], "list of starts and ends"),
        (pd.DataFrame({"sequence": [1], "start": None, "end": None}), "neither"),
    ],
)
def test_bad_gaps(gaps, words):
    with pytest.raises(torchrem.TorchremError, match=words):
        read_events(EVENTS, gaps=gaps)


def test_an_empty_edge_is_noted():
    data = read_events(EVENTS, gaps=pd.DataFrame({"start": [2.5], "end": np.nan}))
    assert any("window's edge: 1 gap" in note for note in data.notes)


def test_gaps_beside_the_window_are_doubted():
    with pytest.warns(torchrem.TorchremWarning, match="change nothing"):
        read_events(EVENTS, gaps=[(1.7e9, 1.8e9)])
