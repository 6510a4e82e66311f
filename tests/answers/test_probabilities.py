"""Marginal effects against sums over the table of all candidates."""

import numpy as np
import pandas as pd
import pytest

import torchrem
from torchrem import Model, TorchremError
from torchrem.answers import probabilities
from torchrem.fit import results_of

TABLES = torchrem.scenarios.core_periphery(sequences=3, events=60).data.tables()
TABLES["events"]["time"] = TABLES["events"]["time"].round(2)  # Some events are then tied.
TABLES["sequences"] = pd.DataFrame({"sequence": TABLES["sequences"]["sequence"], "arm": [*"xyx"]})
DATA = torchrem.read_events(**TABLES)
BACK, COUNT, CORE = "pshift(AB-BA)", "log1p(inertia())", "receiver(core)"


def by_hand(model, fit, term, beta):
    """Each event's two probabilities, under effects (sequences, terms)."""
    table = model.statistics(DATA)
    table = table[table[term].notna()].reset_index(drop=True)
    terms = [x for x in fit.terms if table[x].notna().all()]
    effects = pd.DataFrame(beta, DATA.labels, fit.terms).loc[table["sequence"], terms].to_numpy()
    events, seen = [table["sequence"], table["event"]], table["observed"] == 1

    def chances(values):
        columns = {x: values if x == term else table[x] for x in terms if ":" not in x}
        columns |= {x: np.prod([columns[y] for y in x.split(":")], 0) for x in terms if ":" in x}
        columns[term] = values
        rate = pd.Series(np.exp((pd.DataFrame(columns)[terms].to_numpy() * effects).sum(1)))
        return rate / rate.groupby(events).transform("sum")

    x = table[term]
    if not x.isin([0, 1]).all():
        lower = x - x[seen].std(ddof=0) * seen
        return pd.DataFrame({0: chances(x), 1: chances(lower)})[seen].set_index(
            table["sequence"][seen]
        )
    sums = pd.DataFrame({0: chances(x) * x, 1: chances(0 * x) * x, "x": x, "seen": seen})
    return sums.groupby(events).sum().query("x > 0 and seen > 0")[[0, 1]].droplevel(1)


@pytest.mark.parametrize(
    "model",
    [
        Model(f"{BACK} + {COUNT} + {CORE}"),
        Model(f"{BACK} * {CORE} + {COUNT} + {COUNT}:{CORE}", "ordinal"),
        Model(f"{BACK} + {COUNT}", rate="sender(core) + log1p(outdegree(sender))"),
    ],
    ids=repr,
)
def test_every_term_has_the_probabilities_of_the_table(model, monkeypatch):
    fit = model.fit(DATA, chains=1, draws=3, warmup=10)
    monkeypatch.setattr(probabilities, "NUMBERS_AT_ONCE", 1)
    found, split = fit.marginal_effects().set_index("term"), fit.marginal_effects("arm")
    assert found.index.tolist() == [x for x in fit.terms if "intercept" not in x]
    for term in found.index:
        each = [by_hand(model, fit, term, beta.numpy()) for beta in fit.draws["beta"][0]]
        means = np.array([x.mean() for x in each])
        change = means[:, 0] - means[:, 1]
        expected = [*means.mean(0), change.mean(), *np.quantile(change, [0.025, 0.975])]
        assert found.loc[term].tolist() == pytest.approx(expected)
        own = split[(split["term"] == term) & (split["arm"] == "y")]
        expected = np.mean([x.loc["group2"].mean() for x in each], 0)
        assert own[["with_effect", "without"]].to_numpy()[0] == pytest.approx(expected)


@pytest.mark.parametrize("pooling", ["partial", "complete", "none"])
def test_a_point_estimate_has_about_the_interval_of_the_posterior(pooling):
    model = Model(BACK, "ordinal", pooling)
    data = model.simulate({BACK: 1.0}, 0.4, sequences=20, actors=4, events=150)
    point, draws = (
        model.fit(data, x, draws=300).marginal_effects().iloc[0] for x in ("map", "mcmc")
    )
    assert point["difference"] == pytest.approx(draws["difference"], abs=0.01)
    assert point["upper"] - point["lower"] == pytest.approx(
        draws["upper"] - draws["lower"], rel=0.3
    )


def test_random_effects_count_but_have_no_row():
    fit = Model(f"{CORE} + heterogeneity()", "choice").fit(DATA, draws=50, warmup=40)
    (row,) = fit.marginal_effects().itertuples()
    share = DATA.tables()["events"]["receiver"].str.startswith("c").mean()
    assert row.with_effect == pytest.approx(share, abs=0.03) and results_of(fit).has_own_lookups


def test_the_report_leads_with_a_sentence(tmp_path):
    fit = Model(f"{BACK} + {COUNT}").fit(DATA, "map")
    page = torchrem.plots.report(fit, tmp_path / "report.html").read_text()
    chance = 100 * fit.marginal_effects()["with_effect"][0]
    said = page.split("the last receiver answers the last sender in ")[1].split("% of events")[0]
    assert float(said) == pytest.approx(chance, abs=0.5)
    assert page.index("<h2>Findings") < page.index("<h2>Model") and "one sd lower" in page


def test_it_is_refused_where_it_does_not_apply():
    with pytest.raises(TorchremError, match="no fixed effect"):
        Model("1").fit(DATA, "map").marginal_effects()
    with pytest.raises(TorchremError, match="Did you mean 'arm'"):
        Model(BACK).fit(DATA, "map").marginal_effects("arms")


@pytest.mark.slow
def test_a_return_pass_at_the_world_cup(world_cup):
    others = "receiver(role) + same(role) + log1p(inertia()) + log1p(reciprocity())"
    row = Model(f"{BACK} + {others}", "choice").fit(world_cup, "map").marginal_effects().iloc[0]
    assert [row["with_effect"], row["without"]] == pytest.approx([0.18, 0.15], abs=0.005)
