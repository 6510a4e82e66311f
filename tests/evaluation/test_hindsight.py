"""Later events change no earlier fit or score, or else the user is told."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.evaluation.test_other_data import events
from tests.strategies import examples, some_terms, tables, worlds
from torchrem import Model, TorchremWarning, load, read_events
from torchrem.statistics.registry import STATISTICS

CUT = 40
TOLD = ("held out", "not in this fit", "shape earlier", "flatters")


def said(call):
    """The result, and whether a warning spoke of later events."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), any(word in str(one.message) for one in caught for word in TOLD)


def marked(rows):
    rng = np.random.default_rng(1)
    return rows.assign(
        type=rng.choice(["ask", "tell"], len(rows)),
        weight=rng.choice([1.0, 2.0], len(rows)),
        tone=rng.choice(["calm", "warm"], len(rows)),
        size=rng.normal(size=len(rows)),
        topic=list(rng.normal(size=(len(rows), 3))),
    )


ROWS = marked(events(sequences=2))
LATE = ROWS.groupby("sequence").cumcount() >= CUT + 10
FUTURES = {
    "values": {
        "time": 3 * ROWS["time"],
        "sender": ROWS["receiver"],
        "receiver": ROWS["sender"],
        "weight": 50.0,
        "size": 100.0,
        "type": "ask",
    },
    "actors": {"sender": "new"},
    "levels": {"type": "abuse", "tone": "angry"},
}
# With those of `tests.strategies`, these have every built-in term. A test below checks that.
FORMULAS = [
    "log1p(inertia()) + sqrt(reciprocity()) + any(four_cycle()) + offset(recency(send))",
    "indegree(receiver, scale=share) + otp(scale=standard) + member(actor)",
    "smooth(inertia(), knots=3) + varying(pshift(AB-BA), pieces=3)",
    "varying(reciprocity(), pieces=2, period=40) + inertia(half_life=20, type=ask)",
    "fading(dyad) + since(reverse) + partners() + circles()",
    "previous(tone):inertia() + previous(size):pshift(AB-BA) + similarity(topic)",
    "distance(previous(size), receiver(actor, level=e))",
    "event(size):receiver(actor, level=e) + receiver(actor, random=true)",
    "inertia() + heterogeneity()",
    "decay(inertia()) + rank_curve(send)",
    "mlp(inertia() + reciprocity()) + latent() + ago(dyad)",
    "network()",
    "sender_network() + receiver_network() + neighbours()",
    "recurrent(dyad)",
    "memory(marks=[tone, size])",
]


def reading(future, **options):
    rows = ROWS.copy()
    for name, values in FUTURES.get(future, {}).items():
        rows[name] = rows[name].mask(LATE, values)
    return read_events(rows, marks=["tone", "size", "topic"], **options)


def train(formula, data, likelihood="ordinal"):
    learned = any(name in formula for name in ("decay", "mlp", "memory", "network", "recurrent"))
    return Model(formula, likelihood).fit(data.head(CUT), "map", **{"epochs": 1} if learned else {})


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_fit_of_the_first_events_ignores_the_rest_or_says_so(formula):
    first, told = said(lambda: train(formula, reading(None)))
    assert not told
    for future in FUTURES:
        fit, told = said(lambda future=future: train(formula, reading(future)))
        same = fit.terms == first.terms and torch.equal(fit.draws["beta"], first.draws["beta"])
        assert same != told, future


def early_scores(fit, data, using):
    scores = fit._results.scores(data, CUT, using)
    early = scores.position < CUT + 10
    return torch.stack([scores.log_likelihood[early], scores.ranks()[early]])


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_score_ignores_later_events_or_says_so(formula):
    actors = pd.DataFrame({"actor": list("abcde")})
    fit = train(formula, reading(None, actors=actors))
    for using in ["partial", "population", "online"][: 3 - ("heterogeneity" in formula)]:
        first, told = said(lambda using=using: early_scores(fit, reading(None), using))
        assert not told
        torch.testing.assert_close(early_scores(fit, reading("values"), using), first)
        if "member(actor)" not in formula:  # which refuses an actor that it has no column for
            assert said(lambda using=using: early_scores(fit, reading("actors"), using))[1]


def test_the_formulas_have_the_terms_that_the_worlds_lack():
    from tests.strategies import TERMS

    used = {term.name for term in TERMS} | {"intercept", "mix", "embedding"}  # which read no event
    built_in = {name for name, x in STATISTICS.items() if x.__module__.startswith("torchrem.")}
    assert [x for x in sorted(built_in - used) if f"{x}(" not in " ".join(FORMULAS)] == []


@examples(25)
@given(worlds(off=["history"]), st.integers(0, 2**32))
def test_no_option_lets_later_events_into_a_fit_or_a_score(world, seed):
    rng, given_ = random.Random(seed), tables(world)
    likelihood = rng.choice(["ordinal", *["choice"] * world.directed, *["temporal"] * world.timed])
    formula = " + ".join(map(repr, some_terms(rng, world, likelihood, 5)))
    data, rows = read_events(**given_), given_["events"]
    one = max(data, key=len)
    cut = int(one.time.searchsorted(one.time[3], "right"))
    later = (rows["sequence"] == one.label) & (rows.groupby("sequence").cumcount() >= cut)
    other = read_events(**given_ | {"events": rows[~later]})
    model = Model(formula, likelihood, "partial")
    fits = [model.fit(x.head({one.label: cut - 1}), "map") for x in (data, other)]
    torch.testing.assert_close(fits[0].draws["beta"], fits[1].draws["beta"])
    for using in ("partial", "online"):
        whole, part = (
            fits[0]._results.scores(x.select(one.label), 0, using) for x in (data, other)
        )
        torch.testing.assert_close(whole.log_likelihood[:cut], part.log_likelihood)


def test_the_warning_of_actors_stays_with_the_fit_and_its_advice_works(tmp_path):
    fit = train("inertia()", reading("actors"))
    fit.save(tmp_path / "fit")
    assert any("'new' are known only" in text for text in load(tmp_path / "fit").warnings)
    actors = pd.DataFrame({"actor": [*"abcde", "new"], "enter": [*[None] * 5, 200]})
    mended, told = said(lambda: train("inertia()", reading("actors", actors=actors)))
    assert not told
    expected = train("inertia()", reading(None)).draws["beta"]
    torch.testing.assert_close(mended.draws["beta"], expected)


def test_a_later_type_is_warned_of_unless_it_was_declared():
    assert said(lambda: train("type()", reading("levels", typed=True)))[1]
    levels = {"type": ["abuse", "ask", "tell"]}
    assert not said(lambda: train("type()", reading("levels", typed=True, levels=levels)))[1]


def test_pairs_that_only_later_events_put_at_risk_are_warned_of():
    data = reading(None, risk_set="observed")
    fit, told = said(lambda: Model("sender(actor)").fit(data.head(20), "map"))
    assert told
    assert said(lambda: fit.log_score(data, after=20))[1]
    assert not said(lambda: Model("sender(actor)").fit(data, "map").log_score())[1]


def test_the_pieces_of_a_new_sequence_need_its_end():
    fit = train("varying(inertia(), pieces=3)", reading(None).select("s0"))
    with pytest.warns(TorchremWarning, match="by its last event"):
        fit.log_score(reading(None).select("s1"))
    assert not said(lambda: fit.log_score(reading(None, end=400).select("s1")))[1]


def test_fitted_actors_who_drop_out_of_the_risk_set_are_warned_of():
    fit = train("inertia()", reading(None))
    rows = ROWS[(ROWS["sender"] != "a") & (ROWS["receiver"] != "a")]
    with pytest.warns(TorchremWarning, match="fitted actors 'a' are in none"):
        fit.log_score(read_events(rows))


RECORDINGS = {
    "durations": {"durations": True},
    "sets": {"several_receivers": "set"},
    "turns": {"turns": True},
    "gaps": {"gaps": [[30, 50], [300, 320]]},
    "contexts": {"columns": {"context": "tone"}},
    "dates": {"time_format": "unix"},
    "history only": {"scored": "ask"},
}


@pytest.mark.parametrize("name", RECORDINGS)
def test_no_way_of_recording_lets_later_events_in(name):
    formula = "log1p(inertia(half_life=20)) + since(reverse) + smooth(indegree(receiver), knots=3)"
    found = []
    for changed in (False, True):
        rows = ROWS.assign(end=ROWS["time"] + 0.5).drop(columns=["topic", "size"])
        later = (rows.groupby("sequence").cumcount() >= CUT) & changed
        if name == "turns":  # whose events are fewer than the rows
            later &= LATE
        future = {**FUTURES["values"], "end": 3 * ROWS["time"] + 2, "tone": "warm"}
        for column in rows.columns.intersection(list(future)):
            rows[column] = rows[column].mask(later, future[column])
        first = read_events(rows, **RECORDINGS[name]).head(25 if name == "turns" else CUT)
        fit = Model(formula + " + context()" * (name == "contexts")).fit(first, "map")
        found.append(
            (fit.summary(), fit.residuals(), fit.predict(), fit.simulate(5).tables()["events"])
        )
    for one, other in zip(*found, strict=True):
        pd.testing.assert_frame_equal(one, other)
