"""`smooth` and `varying`: their columns, their prior, and what they recover."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import torchrem
from tests.effects import planted
from tests.evaluation import dense
from tests.inference.cases import target_of
from torchrem.priors.families import pyro_model

REPLY = "varying(pshift(AB-BA))"
DAILY = 'varying(1, period="1 day", pieces=4)'


def curve_rows(fit, name):
    rows = fit.summary()
    return rows[rows["term"].str.match(rf"{name}.*\[\d") & rows["sequence"].isna()]


def test_pieces_without_times_have_equal_numbers_of_events():
    table = torchrem.Model("varying(sender(x), pieces=4)").statistics(
        planted.replies(planted.step, 10, 0)
    )
    terms = [f"varying(sender(x),pieces=4)[{piece}]" for piece in (1, 2, 3, 4)]
    assert list(table)[6:] == terms
    assert list(table.groupby("event")[terms].max().to_numpy().argmax(1)) == [
        0,
        0,
        0,
        1,
        1,
        2,
        2,
        2,
        3,
        3,
    ]


def shifts(start="2024-03-05 15:00", days=6):
    """Two people, who in each quarter of the day have 1, 2, 6 and 3 events, some on the hour."""
    hours = [0, 6, 9.5, 12, 13, 14, 15.2, 16, 17.9, 18, 20, 23.99]
    time = pd.Timestamp("2024-03-05") + pd.to_timedelta(
        np.add.outer(24 * np.arange(days + 1), hours).ravel(), "h"
    )
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    events = pd.DataFrame(
        {"time": time[(time > start) & (time < end)], "sender": "a", "receiver": "b"}
    )
    return torchrem.read_events(events, start=start, end=str(end), time_unit="days")


def test_a_period_counts_from_midnight_and_its_edges_are_change_points(tmp_path):
    fit = torchrem.Model(DAILY).fit(shifts(), "mle")
    assert "intercept" not in fit.terms
    assert list(np.exp(fit.summary()["estimate"])) == pytest.approx([2, 4, 12, 6])  # a pair, a day
    # Other data have another time 0, and so has a copy in numbers unless it says which.
    shifts("2024-03-05 05:00").write(tmp_path)
    deviance = fit.residuals(torchrem.read_events(tmp_path), tails=True)["deviance"].sum()
    assert deviance == pytest.approx(-2 * fit.criteria()["log_likelihood"])
    fit.save(tmp_path / "a.fit")
    simulated = torchrem.load(tmp_path / "a.fit").simulate(events=600).sequences[0]
    assert simulated.end > 40  # far beyond the fitted window
    quarter = ((simulated.time + 15.2 / 24) % 1 * 4).astype(int)
    assert np.bincount(quarter) / 600 == pytest.approx(np.array([1, 2, 6, 3]) / 12, abs=0.07)


def test_pieces_of_a_window_are_those_that_were_fitted():
    data = planted.replies(planted.step, 400, 0, timed=True)
    fit = torchrem.Model("varying(1, pieces=3)").fit(data.head(300), "mle")
    one = fit.data.sequences[0]
    counts = np.histogram(one.time, np.linspace(0, one.end, 4))[0]
    assert list(np.exp(fit.summary()["estimate"])) == pytest.approx(counts / (30 * one.end / 3))
    pd.testing.assert_frame_equal(fit.residuals(data)[:300], fit.residuals())


def test_smooth_is_linear_between_its_knots_and_zero_at_the_least_value():
    data = planted.habits(lambda count: 0.5 * np.log1p(count), 300, 0)
    table = torchrem.Model("smooth(inertia(), knots=5) + offset(inertia())").statistics(data)
    knots = [0.0] + [float(term.split("..")[1][:-1]) for term in list(table)[7:]]
    assert len(knots) == 5 and knots == sorted(set(knots))
    slopes, inside = np.array([1.0, -2, 0.5, 3]), table[table["offset"] <= knots[-1]]
    expected = np.interp(inside["offset"], knots, np.append(0, np.cumsum(slopes * np.diff(knots))))
    assert inside.iloc[:, 7:].to_numpy() @ slopes == pytest.approx(expected)


@pytest.mark.parametrize(
    "term", ["varying(1,pieces=5)", "varying(1,pieces=5,period=7)", "smooth(inertia(),knots=5)"]
)
def test_the_prior_is_a_random_walk(term):
    model, data = torchrem.Model(f"0 + {term}", pooling="complete"), dense.awkward(events=200)
    h = target_of(model, data).hierarchy
    with torch.random.fork_rng([]), pyro.plate("draws", 20_000):
        torch.manual_seed(0)
        trace = pyro.poutine.trace(pyro_model).get_trace(h)
    mu = h.to_terms({"mu": trace.nodes["mu"]["value"]})["mu"]
    steps = (mu.roll(-1, 1) - mu) / trace.nodes["omega"]["value"]
    if "smooth" in term:
        width = np.diff(model.bind(data).network.statistics[0].knots)
        steps[:, :-1] *= torch.from_numpy(width[1:] * width[:-1]).sqrt()
    steps = steps if "period" in term else steps[:, :-1]
    # Around a circle the steps sum to zero.
    expected = torch.eye(steps.shape[1]).double() - ("period" in term) / 5
    torch.testing.assert_close(steps.T.cov(), expected, atol=0.04, rtol=0)


@pytest.mark.parametrize(("sequences", "count"), [(1, 1200), (12, 150)])
@pytest.mark.slow
def test_varying_recovers_a_step_and_is_flat_without_one(sequences, count):
    for effect in (planted.step, planted.constant):
        data = planted.replies(effect, count, 1, sequences, 0.2 * (sequences > 1))
        fit = torchrem.Model(f"{REPLY} + sender(x)").fit(data, draws=250)
        rows, truth = curve_rows(fit, "varying"), [effect(x) for x in np.arange(10) / 10]
        assert list(rows["term"]) == [f"{REPLY}[{piece}]" for piece in range(1, 11)]
        assert (abs(rows["estimate"] - truth) / rows["sd"]).max() < 3.5
        early, late = rows["estimate"].to_numpy().reshape(2, 5).mean(1)
        assert late - early == pytest.approx(np.ptp(truth), abs=0.6)
        roughness = fit.summary().set_index("parameter").loc["roughness"]
        assert (roughness["lower"] > 0.2) == (effect is planted.step)
        assert fit.warnings == []


@pytest.mark.parametrize("method", ["mcmc", "map"])
@pytest.mark.parametrize("height", [2.0, 0.0])
def test_smooth_recovers_a_saturation_and_is_flat_without_one(height, method):
    def truth(count):
        return height * (1 - np.exp(-count / 3))

    fit = torchrem.Model("smooth(inertia())").fit(
        planted.habits(truth, 500, 1, 4), method, draws=250
    )
    (axes,) = torchrem.plots.curves(fit).axes
    x, y = axes.lines[4].get_data()  # after the sequences' own
    assert abs(y - truth(x))[x <= 8].max() < 0.35
    band = axes.collections[0].get_paths()[0].vertices
    last = band[band[:, 0] == x[-1], 1]
    assert last.min() < y[-1] < last.max() and last.max() < 4


@pytest.mark.slow
def test_the_methods_agree_and_a_users_prior_gets_the_pieces():
    data = planted.replies(planted.step, 150, 0, 6, 0.2)
    formula = "varying(pshift(AB-BA), pieces=4) + sender(x)"
    model = torchrem.Model(formula)
    exact = curve_rows(model.fit(data, draws=250), "varying")
    correlated = torchrem.Model(formula, prior="correlated")
    for fit in (
        model.fit(data, "map"),
        model.fit(data, "svi", draws=250),
        correlated.fit(data, "map"),
    ):
        rows = curve_rows(fit, "varying")
        assert (abs(rows["estimate"].to_numpy() - exact["estimate"]) / exact["sd"]).max() < 0.5
        assert list(rows["sd"]) == pytest.approx(list(exact["sd"]), rel=0.3)
        assert fit.criteria()["log_likelihood"] == pytest.approx(fit.log_score() * 900)
        population = model.log_likelihood(data, fit.draws["mu"].mean((0, 1)).expand(6, -1)).sum()
        assert fit.log_score(using="population") * 900 == pytest.approx(float(population))

    def wide(terms, sequences):
        return pyro.distributions.Normal(0.0, 100.0).expand([len(terms)]).to_event(1)

    own, free = (
        torchrem.Model(formula, None, "complete", prior).fit(data, method)
        for prior, method in ((wide, "map"), (None, "mle"))
    )
    assert list(own.summary()["estimate"]) == pytest.approx(
        list(free.summary()["estimate"]), abs=1e-3
    )


def test_a_curve_trains_beside_a_learned_term():
    data = planted.replies(planted.step, 200, 0, 3)
    model = torchrem.Model("varying(pshift(AB-BA), pieces=2) + rank_curve(send)")
    fit = model.fit(data, "map", epochs=5, validation=0)
    for one in (fit, fit.freeze().fit(data, "map")):
        assert list(curve_rows(one, "varying")["estimate"]) == pytest.approx([1, 3], abs=0.7)


def test_the_report_has_the_curves_and_the_config_takes_them(tmp_path, monkeypatch):
    from torchrem.commands.main import main

    monkeypatch.chdir(tmp_path)
    planted.casts(0, 3, 8, 5, 40, timed=True)[0].write("talk")
    formula = "varying(1,pieces=3) + smooth(inertia(),knots=3) + member(actor,random=true) + mix(x)"
    words = [
        "data=files",
        "data.events=talk",
        f"model.formula='{formula}'",
        "inference=map",
        "out=run",
    ]
    assert main(["fit", *words]) == 0
    page = (tmp_path / "run" / "report.html").read_text()
    assert all(f'<section id="{name}">' in page for name in ("curves", "ranking", "changes"))
    assert "roughness" in set(pd.read_csv("run/summary.csv")["parameter"])
    assert main(["simulate", "fit=run", "out=new"]) == 0


@pytest.mark.parametrize(
    ("formula", "likelihood", "words"),
    [
        ("varying(1)", "ordinal", "same for all pairs, so the ordinal likelihood cannot"),
        ("varying(sender(x))", "choice", "same for all of a sender's receivers"),
        ("inertia() + varying(inertia())", None, "cannot be told apart. Remove inertia"),
        ("intercept + varying(1)", None, "Remove intercept"),
        ("smooth(sender(x))", None, "fewer than three values"),
        ("smooth(decay(inertia()))", None, "a term that stays as it is"),
        ("varying(1):sender(x)", None, "cannot be part of another"),
        ("varying(pshifts())", None, "takes one term"),
        ("varying(sender(actor))", None, "one column"),
        ("varying(2)", None, "takes one term"),
        ("varying(1,pieces=1)", None, "at least 2"),
        ("varying(1,period=month)", None, "a length of time"),
        (DAILY, None, "time_unit="),
        ("varying(1,period=1e-9)", None, "Check the period's unit"),
    ],
)
def test_what_cannot_be_identified_says_why(formula, likelihood, words):
    with pytest.raises(torchrem.TorchremError, match=words):
        torchrem.Model(formula, likelihood).fit(dense.awkward(), "map")
