"""Events that last: closed forms, remstimate's numbers, and the reader."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import rdata

from torchrem import Model, TorchremError, read_events
from torchrem.data.packing import fingerprint
from torchrem.training.validation import split

EVENTS = pd.DataFrame(
    {"time": [1, 2, 4, 8], "end": [4, 3, 5, 12], "sender": list("abac"), "receiver": list("babb")}
)
# remstats 4.1.0 and remstimate 3.1.0, with psi_start = psi_end = 0, first = 1, origin = 0 and
# dur_directed_end = TRUE: each term's estimate and standard error, and the log-likelihood.
REMSTIMATE = [
    (
        {
            "intercept": (-7.306597, 0.049196),
            "outdegree(sender,ongoing=true)": (-0.088339, 0.148455),
            "inertia()": (0.009124, 0.002803),
            "reciprocity()": (0.002963, 0.002830),
            "end.intercept": (-3.307778, 0.063582),
            "end.inertia()": (0.000434, 0.001241),
            "end.outdegree(sender)": (0.002980, 0.000758),
        },
        -11778.05712,
    ),
    (
        {
            "intercept": (-6.492865, 0.064986),
            "reciprocity(ongoing=true)": (1.180027, 0.196132),
            "degree(dyad,ongoing=true)": (-0.163094, 0.069016),
            "otp(ongoing=true)": (0.343339, 0.991398),
            "otp()": (-0.017875, 0.001753),
            "indegree(receiver)": (0.001887, 0.000630),
            "end.intercept": (-3.185912, 0.130725),
            "end.degree(dyad,ongoing=true)": (0.007571, 0.050137),
            "end.reciprocity()": (0.004186, 0.000916),
        },
        -11772.27247,
    ),
]


@pytest.mark.parametrize(("right", "log_likelihood"), REMSTIMATE)
def test_random_reh2_matches_remstimate(upstream, right, log_likelihood):
    """Without the two events that start just as their pair's last one ends; see docs/from-r.md."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        events = rdata.read_rda(upstream / "remdata" / "randomREH2.rda")["randomREH2"]
    starts, ends = (
        pd.MultiIndex.from_frame(events[["actor1", "actor2", x]]) for x in ("time", "end")
    )
    data = read_events(events[~starts.isin(ends)], durations=True)
    formula = "+".join(term for term in right if not term.startswith("end."))
    ending = "+".join(term[4:] for term in right if term.startswith("end."))
    fit = Model(formula, ending=ending).fit(data, "mle")
    assert (data.n_events, fit.terms) == (997, list(right))
    found, expected = fit.summary()[["estimate", "sd"]].to_numpy().T, np.array([*right.values()]).T
    np.testing.assert_allclose(found[0], expected[0], atol=1e-6)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-4)
    assert fit.criteria()["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "starts", "idle", "endings", "busy"),
    [
        ({}, 4, 6 * 12 - 9, 4, 9),
        ({"end": 10}, 4, 6 * 10 - 7, 3, 7),
        ({"history": 2}, 2, 6 * 10 - 8, 4, 8),
        ({"gaps": [(2.5, 3.5)]}, 4, 6 * 11 - 7.5, 3, 7.5),
        ({"ties": "ordered"}, 4, 6 * 12 - 9, 4, 9),
    ],
)
def test_constant_rates_are_counts_over_times_at_risk(options, starts, idle, endings, busy):
    data = read_events(EVENTS, durations=True, **options)
    fit = Model("1").fit(data, "mle")
    right = [math.log(starts / idle), math.log(endings / busy)]
    assert fit.summary()["estimate"].tolist() == pytest.approx(right)
    assert fit.summary()["sd"].tolist() == pytest.approx([starts**-0.5, endings**-0.5])
    assert fit.residuals(tails=True)["deviance"].sum() == pytest.approx(
        -2 * fit.criteria()["log_likelihood"]
    )
    table = Model("1").statistics(data)
    totals = table.groupby(table["intercept"].isna())[["observed", "exposure"]].sum()
    assert totals.to_numpy().ravel().tolist() == pytest.approx([starts, idle, endings, busy])
    assert Model("1").fit(data, "map").priors()["location"].tolist() == pytest.approx(right)


def test_an_event_in_progress_is_not_predicted_and_a_head_and_its_tail_add_up():
    data = read_events(EVENTS, durations=True, end=10)
    model = Model("inertia()", ending="degree(dyad, ongoing=true)")
    found = model.fit(data, "map").predict(top=10)
    assert len(found) == 5 and "cb" not in (found["sender"] + found["receiver"]).tolist()
    beta = np.array([[-1, 0.3, -0.5, 0.2]])
    for share in (0.25, 0.5):
        parts = sum(model.bind(part)(beta) for part in split(data, share))
        assert float(parts) == pytest.approx(float(model.bind(data)(beta)))


def test_ends_may_be_written_in_many_ways():
    def read(events, **options):
        return fingerprint(read_events(events, durations=True, time_unit="minutes", **options))

    def clock(minutes):
        return [f"0:{minute:02}:00" for minute in minutes]

    pairs, length = EVENTS[["sender", "receiver"]], EVENTS["end"] - EVENTS["time"]
    found = {
        read(EVENTS),
        read(EVENTS.rename(columns={"time": "Start time", "end": "Stop"})),
        read(EVENTS.rename(columns={"end": "until"}), columns={"end": "until"}),
        read(EVENTS.assign(duration=length)),
        read(pairs.assign(start=EVENTS["time"], duration=pd.to_timedelta(length, "min"))),
        read(pairs.assign(time=clock(EVENTS["time"]), duration=clock(length))),
    }
    assert len(found) == 1
    dated = pairs.assign(date="2024-05-06", start=clock(EVENTS["time"]), end=clock(EVENTS["end"]))
    assert read_events(dated, durations=True).sequences[0].finish.tolist() == [180, 120, 240, 660]
    rounded = pairs[::2].assign(time=[0.1, 0.3], duration=0.2)  # 0.1 + 0.2 > 0.3
    assert read_events(rounded, durations=True).sequences[0].finish[0] == 0.3
    assert any("durations=True" in note for note in read_events(EVENTS).notes)


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (EVENTS.drop(columns="end"), "needs an 'end' or 'duration' column"),
        (EVENTS.assign(end=[4, 1, 5, 12]), "row 2: the event ends at 1, before it starts"),
        (EVENTS.assign(end=[6, 3, 5, 12]), "row 3: .* while that of row 1 goes on until 6"),
        (EVENTS.assign(end=[None, 3, 5, 12]), "row 1 has no end"),
        (EVENTS.assign(duration=1), "row 1: the end is 4, but the duration leads to 2"),
    ],
)
def test_bad_ends(events, words):
    with pytest.raises(TorchremError, match=words):
        read_events(events, durations=True)


def test_what_cannot_combine_is_refused_at_once():
    lasting, instant = read_events(EVENTS, durations=True), read_events(EVENTS)
    for mistake, words in [
        (lambda: Model("inertia()", "ordinal").fit(lasting), "no factor for the endings"),
        (lambda: Model("inertia()", "choice", ending="1"), "ending= belongs"),
        (lambda: Model("1", ending="1").fit(instant), "durations=True"),
        (lambda: Model("inertia(ongoing=true)").fit(instant), "durations=True"),
        (lambda: Model("inertia(ongoing=true, window=2)"), "no half_life, window or on"),
        (lambda: Model("1").fit(lasting, "mle").recall(instant), "durations=True"),
        (lambda: read_events(EVENTS, durations=True, several_receivers="set"), "combined"),
    ]:
        with pytest.raises(TorchremError, match=words):
            mistake()
