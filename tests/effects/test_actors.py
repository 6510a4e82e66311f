"""Effects of actors: by seat, shared between sequences, for undirected events, and ranked."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from tests.effects import planted
from tests.evaluation import dense
from torchrem.inference import compiled
from torchrem.statistics.fixed import actor_columns, actors

SENDER = "sender(actor,random=true)"
SHARED = "sender(actor,random=true,shared=true)"
same_frame = partial(pd.testing.assert_frame_equal, atol=1e-5)


@pytest.fixture(scope="module")
def league():
    data, truth = planted.casts(0, 30, 100, 7, 100)
    return torchrem.Model(f"{SENDER} + pshift(AB-BA)").fit(data, draws=250), truth


def test_the_columns_are_seats_and_the_summary_has_each_cast(league):
    fit, truth = league
    assert fit.terms[:2] == [f"{SENDER}[#1]", f"{SENDER}[#2]"] and len(fit.terms) == 8
    rows = fit.summary().query("parameter == 'beta' and term != 'pshift(AB-BA)'")
    listed = set(zip(rows["sequence"], rows["term"], strict=True))
    assert listed == {(sequence, f"{SENDER}[{actor}]") for sequence, actor in truth}
    labels = fit.to_arviz(log_likelihood=False).constant_data["beta_label"]
    assert {x for x in labels.sel(sequence="s1").values if "actor" in x} == {
        term for sequence, term in listed if sequence == "s1"
    }
    sigma = fit.summary().query("parameter == 'sigma'").set_index("term")["estimate"]
    assert sigma[SENDER] == pytest.approx(0.8, abs=0.15)


def coverage(table, truth):
    table["truth"] = [truth[key] for key in zip(table["sequence"], table["actor"], strict=True)]
    rank = table.groupby(table["sequence"].fillna(""))["truth"].rank(ascending=False)
    return rank.between(table["rank_lower"], table["rank_upper"]).mean()


@pytest.mark.parametrize("method", ["mcmc", "map"])
def test_rank_intervals_cover_the_planted_order(league, method):
    fit, truth = league
    if method == "map":
        fit = torchrem.Model(fit.formula).fit(fit.data, "map")
    table = fit.ranking("sender(actor, random=true)")
    assert list(table) == ["sequence", "actor", "estimate", "rank", "rank_lower", "rank_upper"]
    assert len(table) == len(truth) and coverage(table, truth) > 0.94
    assert (table["rank_upper"] - table["rank_lower"]).mean() < 2.5
    first = table[table["sequence"] == "s0"]
    assert list(first["rank"]) == [*range(1, 8)] and first["estimate"].is_monotonic_decreasing
    (axes,) = torchrem.plots.ranking(fit, sequence="s0").axes
    assert [label.get_text() for label in axes.get_yticklabels()] == list(first["actor"])


@pytest.mark.parametrize("prior", ["default", "inverse_gamma"])
def test_seats_give_the_fit_that_a_column_for_each_label_gives(prior, monkeypatch):
    data = planted.casts(1, 4, 40, 5, 40)[0]
    formula = (
        f"{SENDER} + receiver(actor,random=true):pshift(AB-BA) + any(member(actor,random=true))"
    )
    fit = partial(torchrem.Model(formula, prior=prior).fit, data, "map")
    by_label = fit()
    monkeypatch.setattr(actor_columns, "FEW", 0)
    by_seat = fit()
    assert len(by_seat.terms) == 15 < len(by_label.terms) and "#" not in "".join(by_label.terms)
    same_frame(by_seat.summary(), by_label.summary())
    assert by_seat.log_score() == pytest.approx(by_label.log_score())


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal"])
def test_numbered_features_give_the_same_likelihood(likelihood, monkeypatch):
    data = planted.casts(1, 3, 8, 6, 30, timed=True)[0]
    formula = f"{SENDER} + receiver(actor) + member(actor,random=true,shared=true) + inertia()"
    plain = torchrem.Model(formula, likelihood).bind(data)
    for module in (actors, torchrem.statistics.network):
        monkeypatch.setattr(module, "MANY", 2)
    numbered = torchrem.Model(formula, likelihood).bind(data)
    assert len(numbered.network.families) > len(plain.network.families)
    beta = 0.3 * torch.arange(3.0 * len(plain.terms)).sin().view(3, -1)
    torch.testing.assert_close(numbered(beta), plain(beta))


def test_a_large_cast_is_sampled_without_factorising(monkeypatch):
    data = planted.casts(2, 2, 40, 20, 200)[0]
    fit = partial(torchrem.Model(f"{SENDER} + pshift(AB-BA)").fit, data, draws=400, warmup=100)
    usual = fit().summary()
    monkeypatch.setattr(compiled, "MOST_VARYING", 10)
    monkeypatch.setattr(compiled, "Plain", None)
    found = fit().summary()
    error = (found["estimate"] - usual["estimate"]) / usual["sd"]
    assert (error / (1 / found["ess_bulk"] + 1 / usual["ess_bulk"]) ** 0.5).abs().max() < 4.5
    assert found["ess_bulk"].median() > 500


def test_a_shared_effect_is_one_for_all_sequences(tmp_path):
    data, truth = planted.casts(0, 20, 25, 7, 60, shared=True, timed=True)
    fit = torchrem.Model(f"{SHARED} + pshift(AB-BA)").fit(data.select(data.labels[1:]), draws=250)
    rows = fit.summary().query("term.str.startswith('sender')")
    assert rows["sequence"].isna().all() and list(rows["parameter"][:2]) == ["sigma", "beta"]
    table = fit.ranking()
    assert (
        coverage(table, truth) > 0.85
        and np.corrcoef(table["estimate"], table["truth"])[0, 1] > 0.88
    )
    # A new sequence has its actors' effects at once.
    without = torchrem.Model("pshift(AB-BA)").fit(fit.data, "map")
    assert fit.log_score(data.select("s0")) > without.log_score(data.select("s0")) + 0.03
    fit.save(tmp_path / "a.fit")
    same_frame(torchrem.load(tmp_path / "a.fit").ranking(), fit.ranking())
    assert fit.simulate(events=5).n_events == 5 * 19


def pairs(directed):
    people = pd.DataFrame({"actor": list("abcd"), "age": [1, 2, 4, 8], "kind": list("uvvw")})
    events = pd.DataFrame({"sender": ["a"], "receiver": ["b"]})
    return torchrem.read_events(events, actors=people, directed=directed), people.set_index("actor")


@pytest.mark.parametrize("directed", [True, False])
def test_member_and_mix_have_their_definitions(directed):
    data, people = pairs(directed)
    formula = "member(age) + member(kind) + member(actor,random=true) + mix(kind)"
    table = torchrem.Model(formula).statistics(data)
    assert len(table) == (12 if directed else 6)
    for row in table.to_dict("records"):
        both = people.loc[[row["sender"], row["receiver"]]]
        kinds = list(both["kind"])
        pair = "->".join(kinds) if directed else "--".join(sorted(kinds))
        expected = {"member(age)": both["age"].sum(), f"mix(kind)[{pair}]": 1}
        expected |= {f"member(kind)[{x}]": kinds.count(x) for x in "vw"}
        expected |= {f"member(actor,random=true)[{x}]": 1 for x in both.index}
        assert all(row[term] == expected.get(term, 0) for term in list(table)[6:])
    # Nobody else is a u or a w, and the first pair that can occur is the reference.
    mixed = [term[10:-1] for term in table if term.startswith("mix")]
    assert mixed == (
        ["u->w", "v->u", "v->v", "v->w", "w->u", "w->v"] if directed else ["u--w", "v--v", "v--w"]
    )


def test_mix_of_two_values_is_the_product_of_sender_and_receiver():
    data = dense.awkward()
    mix, product = (
        torchrem.Model(formula, "ordinal", "complete").fit(data, "mle").criteria()
        for formula in ("mix(x)", "sender(x) + receiver(x) + same(x)")
    )
    assert mix == pytest.approx(product)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("sender(actor,shared=true)", {}, "goes with random=true"),
        ("member(x,random=true)", {}, "need `actor` or a text column"),
        (SHARED, {"method": "slice"}, "no step for the sd"),
        ("sender(x)", {}, "no effects of actors"),
        (f"{SENDER} + receiver(actor)", {}, "Name the term"),
    ],
)
def test_what_cannot_be_done_says_why(formula, options, words):
    with pytest.raises(torchrem.TorchremError, match=words):
        model = torchrem.Model(formula, prior=options.get("prior"))
        model.fit(dense.awkward(), options.get("method", "map")).ranking()


def test_a_large_cast_resumes_to_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "MOST_VARYING", 3)
    model = torchrem.Model(f"{SENDER} + varying(pshift(AB-BA),pieces=3)")
    fit = partial(model.fit, planted.casts(0, 2, 12, 6, 40)[0], warmup=40, draws=5)

    def interrupt(progress):
        if progress.done == 30:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path, callbacks=[interrupt])
    torch.testing.assert_close(
        fit(checkpoint=tmp_path, resume=True).draws, fit().draws, rtol=0, atol=0
    )
