"""The same numbers as relevent, remstimate and NumPyro, on the public data."""

import warnings

import numpy as np
import pytest
import rdata

import torchrem
from tests.priors import functions

CASES = {"mcfarland.json": 7, "mcfarland-catalogue.json": 36}


@pytest.mark.parametrize(("file", "number"), [(f, n) for f in CASES for n in range(CASES[f])])
def test_maximum_likelihood_matches_r(reference, file, number):
    cases = reference(file)
    assert len(cases) == CASES[file]
    case = cases[number]
    data = torchrem.datasets.mcfarland(
        lesson=case["day"], broadcasts="drop", end=case["end"], directed=case.get("directed", True)
    )
    fit = torchrem.Model(case["formula"], case["likelihood"]).fit(data, method="mle")
    summary = fit.summary().set_index("term")
    assert fit.criteria()["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=1e-4)
    for term, expected in case["terms"].items():
        assert summary.loc[term, "estimate"] == pytest.approx(expected["estimate"], abs=1e-3), term
        assert summary.loc[term, "sd"] == pytest.approx(expected["sd"], abs=1e-3), term


def test_a_shift_that_never_happens_is_named(upstream):
    data = torchrem.datasets.mcfarland(lesson=1, broadcasts="drop")
    with pytest.warns(torchrem.TorchremWarning, match=r"No finite estimate for pshift\(AB-AB\):"):
        fit = torchrem.Model("pshift(AB-BA) + pshift(AB-AB)").fit(data, method="mle")
    assert fit.summary()["estimate"].isna().tolist() == [False, False, True]


def errors(fit, expected, parameter):
    """The largest errors of a parameter's means and sds, in posterior sds."""
    rows = fit.summary().query("parameter == @parameter").set_index("term")
    pairs = [(rows.loc[term], mean, sd) for term, (mean, sd) in expected[parameter].items()]
    return (
        max(abs(row["estimate"] - mean) / sd for row, mean, sd in pairs),
        max(abs(row["sd"] - sd) / sd for row, _, sd in pairs),
    )


def film_model(expected, prior="paper", **options):
    return torchrem.Model(expected["formula"], "ordinal", prior=prior, **options)


@pytest.mark.parametrize(
    ("method", "warmup", "draws", "prior"),
    [
        ("mcmc", 100, 300, "paper"),
        pytest.param("nuts", 30, 130, "paper", marks=pytest.mark.slow),
        ("mcmc", 100, 300, functions.paper),
    ],
)
def test_the_films_posterior_matches_numpyro(reference, films, method, warmup, draws, prior):
    expected = reference("films.json")
    fit = film_model(expected, prior).fit(films, method, warmup=warmup, draws=draws)
    assert max(*errors(fit, expected, "mu"), *errors(fit, expected, "sigma")) < 0.25
    assert fit.criteria()["dic"] == pytest.approx(expected["dic"], abs=10)
    beta = fit.summary().query("parameter == 'beta'").set_index(["sequence", "term"])
    for film, terms in expected["beta"].items():
        for term, (mean, sd) in terms.items():
            assert beta.loc[(film, term), "estimate"] == pytest.approx(mean, abs=0.25 * sd)


def test_svi_finds_the_films_population(reference, films):
    expected = reference("films.json")
    fit = film_model(expected).fit(films, "svi", draws=100)
    assert errors(fit, expected, "mu")[0] < 0.5


@pytest.mark.slow
def test_recall_after_50_events_matches_numpyro(reference, films):
    expected = reference("films.json")
    options = {"warmup": 100, "draws": 400}
    pooled = film_model(expected).fit(films.head(50), **options)
    separate = film_model(expected, pooling="none").fit(films.head(50), **options)
    for using in ("partial", "none", "population", "frequency"):
        fit = separate if using == "none" else pooled
        for at, recall in fit.recall(films, at=[1, 5, 10, 20], after=50, using=using).items():
            wanted = expected["recall_after_50"][str(at)][using]
            assert recall == pytest.approx(wanted, abs=0.006), (using, at)


@pytest.fixture(scope="module")
def calls(upstream):
    """Social Evolution's 439 calls among 84 students."""
    with warnings.catch_warnings(action="ignore"):
        tables = rdata.read_rda(upstream / "goldfish" / "Social_Evolution.RData")
    actors = tables["actors"][["label"]].rename(columns={"label": "actor"})
    events = tables["calls"][["time", "sender", "receiver"]]
    friends = tables["friendship"].rename(columns={"replace": "friendship"})
    return torchrem.read_events(events, actors=actors, dyads=friends, start=1220733469)


@pytest.mark.parametrize("number", range(5))
def test_the_calls_match_goldfish(reference, calls, number):
    case = reference("goldfish.json")["cases"][number]
    fit = torchrem.Model(" + ".join(case["terms"]), case["likelihood"]).fit(calls, "mle")
    assert fit.criteria()["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=0.01)
    found = fit.summary()[["estimate", "sd"]].to_numpy()
    np.testing.assert_allclose(found, list(case["terms"].values()), atol=1e-3)


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal", "choice"])
@pytest.mark.parametrize("others", ["", " + reciprocity() + dyad(friendship)"])
def test_controls_on_the_calls_are_right_or_say_that_they_are_not(calls, likelihood, others):
    exact, sampled = (
        torchrem.Model(f"inertia(){others}", likelihood, controls=count).fit(calls, "mle")
        for count in (None, 20)
    )
    gap = abs(sampled.summary()["estimate"] - exact.summary()["estimate"]) / sampled.summary()["sd"]
    assert bool(others) == (gap.max() > 1) == any("controls" in text for text in sampled.warnings)
