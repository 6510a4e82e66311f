"""A fit meets data that were read apart from its own."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.plain import ALL
from tests.strategies import examples, some_terms, tables, worlds
from torchrem import Model, TorchremError, TorchremWarning, load, read_events

seeds = st.integers(0, 2**32)


def events(n=60, sequences=3, actors="abcde"):
    """Made-up events at whole times, in which later actors are busier."""
    rng, rows = np.random.default_rng(0), []
    share = np.arange(2.0, len(actors) + 2)
    for k in range(sequences):
        for time in np.cumsum(rng.integers(1, 9, n)):
            pair = rng.choice(list(actors), 2, replace=False, p=share / share.sum())
            rows.append((f"s{k}", float(time), *map(str, pair)))
    return pd.DataFrame(rows, columns=["sequence", "time", "sender", "receiver"])


def fitted(formula, data, likelihood=None):
    return Model(formula, likelihood, "complete").fit(data, "map")


def assert_quietly_alike(fit, alone, selected):
    with warnings.catch_warnings(action="error", category=TorchremWarning):
        got, expected = fit.residuals(alone), fit.residuals(selected)
        pd.testing.assert_frame_equal(got, expected, rtol=1e-9)
        assert fit.recall(alone, at=3) == pytest.approx(fit.recall(selected, at=3))


def bare(given_, label):
    """One sequence's rows, with no option that its own rows do not force."""
    own = {
        name: table[table["sequence"] == label] if isinstance(table, pd.DataFrame) else table
        for name, table in given_.items()
    }
    own["events"] = rows = own["events"].astype({"type": str})
    own["contexts"] = own["contexts"].astype({"context": str})
    own["history"] = {label: own["history"][label]}
    own["self_events"] = bool((rows["sender"] == rows["receiver"]).any())
    own["broadcast"] = ALL if (rows["receiver"] == ALL).any() else None
    own["levels"] = {"bond": own["levels"]["bond"]}
    own["ties"] = own["ties"] if own["history"][label] else "simultaneous"
    if isinstance(own["risk_set"], pd.DataFrame):  # It may list pairs that need the options.
        own |= {name: given_[name] for name in ("broadcast", "self_events")}
    return own


@examples(40)
@given(worlds(), seeds)
def test_a_sequence_read_alone_scores_as_it_does_when_selected(world, seed):
    rng, given_ = random.Random(seed), tables(world)
    likelihood = rng.choice(["ordinal", "temporal"] if world.timed else ["ordinal"])
    data = read_events(**given_)
    fit = fitted(" + ".join(map(repr, some_terms(rng, world, likelihood, 6))), data, likelihood)
    for one in (one for one in data if len(data.scored(one))):
        assert_quietly_alike(fit, read_events(**bare(given_, one.label)), data.select(one.label))


@examples(25)
@given(worlds(), seeds)
def test_a_rows_log_rate_does_not_depend_on_the_other_rows(world, seed):
    rng, given_ = random.Random(seed), tables(world)
    terms = some_terms(rng, world, "ordinal", 30)
    covariates = ("x", "race", "flag", "actor")
    terms = [term for term in map(repr, terms) if not any(x in term for x in covariates)]
    given_["actors"] = given_["actors"].drop(columns=["x", "race", "flag"])
    given_["levels"].pop("race")
    fit = fitted(" + ".join(terms[:8]), read_events(**given_), "ordinal")
    rows = fit.data.tables()["events"].assign(time=lambda table: 0.4 * (1 + table.index))
    others = rows.assign(sender="stranger", time=rows["time"] + 50)
    together = fit.log_rate(pd.concat([others, rows]))[len(rows) :]
    alone = [fit.log_rate(rows.iloc[[k]])[0] for k in range(4)]
    np.testing.assert_allclose(together[:4], alone, rtol=1e-10, atol=1e-12)


def test_a_stranger_leaves_the_even_share_before_any_event():
    rows = events()
    fit = Model("indegree(receiver, scale=share)").fit(read_events(rows), "map")
    pairs = pd.concat([rows.head(1), rows.head(1).assign(sender="stranger")])
    assert fit.log_rate(pairs)[0] == fit.log_rate(pairs.head(1))[0]


def with_column(rows, name, usual, rare):
    return rows.assign(
        **{name: np.where((rows["sequence"] == "s2") | (rows.index % 5), usual, rare)}
    )


LACKING = {
    "type": ("type()", with_column(events(), "type", "mail", "call"), {"typed": True}),
    "counted type": ("inertia(type=call)", with_column(events(), "type", "mail", "call"), {}),
    "history only": (
        "inertia(type=call)",
        with_column(events(), "type", "mail", "call"),
        {"scored": "mail"},
    ),
    "numbers": ("previous(m):inertia()", with_column(events(), "m", "2", "x"), {"marks": "m"}),
    "no": ("previous(m):inertia()", with_column(events(), "m", "Y", "N"), {"marks": "m"}),
    "maybe": ("previous(m):inertia()", with_column(events(), "m", "yes", "so"), {"marks": "m"}),
}


@pytest.mark.parametrize("case", LACKING)
def test_what_a_sequence_lacks_comes_from_the_fit(case, tmp_path):
    formula, rows, options = LACKING[case]
    data = read_events(rows, **options, levels={"m": "sorted"} if case == "numbers" else None)
    fitted(formula, data).save(tmp_path / "fit")
    alone = read_events(rows[rows["sequence"] == "s2"], **options)
    assert_quietly_alike(load(tmp_path / "fit"), alone, data.select("s2"))


@pytest.mark.parametrize("label", ["s0", "s2"])
def test_the_broadcast_actor_comes_from_the_fit(label):
    rows = events()
    rows["receiver"] = with_column(rows, "to", rows["receiver"], "all")["to"]
    data = read_events(rows, broadcast="all")
    fit = fitted("broadcast() + inertia(scale=share) + pshift(A0-XA)", data)
    assert_quietly_alike(fit, read_events(rows[rows["sequence"] == label]), data.select(label))


def test_a_broadcast_actor_that_nobody_addresses_is_taken_out():
    data = read_events(events())
    assert_quietly_alike(fitted("inertia()", data), read_events(events(), broadcast="all"), data)


def test_two_modes_and_the_order_of_ties_come_from_the_fit():
    rows = events().assign(time=lambda x: x["time"] // 10 + 1, receiver=lambda x: x["receiver"] * 2)
    data = read_events(rows, ties="ordered", risk_set="two_mode")
    assert_quietly_alike(fitted("pshift(AB-AY) + inertia()", data), read_events(rows), data)


def test_a_level_that_only_other_sequences_use_is_no_alarm():
    rows = with_column(events(), "m", "x", "y")
    rows.loc[3, "m"] = "z"
    data, known = read_events(rows, marks="m"), read_events(rows[60:], marks="m")
    fit = fitted("previous(m):inertia()", known)
    assert_quietly_alike(fit, data.select("s2"), known.select("s2"))
    with pytest.raises(TorchremError, match="had no level 'z'"):
        fit.log_score(data)


COARSE = events().assign(time=lambda rows: rows["time"] // 10 + 1)
KINDS = with_column(events(), "type", "mail", "call")


@pytest.mark.parametrize(
    ("formula", "ours", "theirs", "message"),
    [
        ("inertia(half_life=50)", {}, {"columns": {"time": None}}, "Give them a 'time' column"),
        ("inertia(window=3)", {}, {"columns": {"time": None}}, "Give them a 'time' column"),
        ("since(dyad)", {"columns": {"time": None}}, {}, 'columns={"time": None}'),
        ("inertia() + pshifts() + recency(send)", {}, {"columns": {"time": None}}, None),
        ("inertia()", {"events": COARSE}, {"events": COARSE, "ties": "ordered"}, "simultaneous"),
        ("inertia()", {}, {"events": COARSE, "ties": "ordered"}, None),
        ("inertia()", {}, {"events": events().assign(receiver="a"), "self_events": True}, "=False"),
        ("inertia()", {}, {"events": events().assign(receiver="0"), "broadcast": 0}, "=None"),
        (
            "inertia()",
            {"events": KINDS[KINDS["type"] == "mail"], "typed": True},
            {"events": KINDS, "typed": True},
            r'no type .call.*scored=\["mail"\]',
        ),
        (
            "inertia()",
            {
                "events": events().assign(receiver=lambda x: x["receiver"] * 2),
                "risk_set": "two_mode",
            },
            {},
            'risk_set="two_mode"',
        ),
    ],
)
def test_only_a_real_conflict_is_refused(formula, ours, theirs, message):
    fit = fitted(formula, read_events(**{"events": events()} | ours), "ordinal")
    other = read_events(**{"events": events()} | theirs)
    if message is None:
        with warnings.catch_warnings(action="error", category=TorchremWarning):
            assert np.isfinite(fit.log_score(other))
        return
    module = Model(formula, "ordinal").module(fit.data)
    for call in (fit.log_score, fit.recall, fit.residuals, fit.predict, module.dataset):
        with pytest.raises(TorchremError, match=message):
            call(other)


def test_weights_on_one_side_only_are_warned_of_if_a_term_reads_them():
    plain, heavy = read_events(events()), read_events(events().assign(weight=30.0))
    for ours, theirs, message in ((heavy, plain, "no weights"), (plain, heavy, "have weights")):
        with pytest.warns(TorchremWarning, match=message):
            fitted("log1p(inertia())", ours).log_score(theirs)
        assert_quietly_alike(fitted("inertia(weighted=false) + pshifts()", ours), theirs, ours)
    ones = read_events(events().assign(weight=1.0))
    assert_quietly_alike(fitted("log1p(inertia())", heavy), ones, ones)


@pytest.mark.parametrize("after", [1, 2, 3, 4, 5])
def test_skipping_events_leaves_the_others_their_whole_wait(after):
    rows = pd.DataFrame(
        {"time": [1, 9, 10, 10, 11, 13], "sender": list("abcabc"), "receiver": list("bcabca")}
    )
    rows["type"] = ["call", "mail", "call", "call", "mail", "call"]
    fit, data = (
        Model("1").fit(read_events(rows, scored="call"), "mle"),
        read_events(rows, scored="call"),
    )
    deviance = fit.residuals().query("event > @after")["deviance"]
    assert fit.log_score(data, after=after) == pytest.approx(-deviance.mean() / 2)


@pytest.mark.parametrize("values", [["1", "x", "2"], ["N", "Y", "Y"], ["so", "no", "yes"]])
def test_a_lone_sequences_covariates_keep_their_kind(values):
    rows, table = events(), pd.DataFrame({"sequence": ["s0", "s1", "s2"], "x": values})
    levels = {"x": "sorted"} if "x" in values else None
    data = read_events(rows, sequences=table, levels=levels)
    fit = Model("inertia()", prior={"covariates": ["x"]}).fit(data, "map")
    alone = read_events(rows[120:], sequences=table[2:])
    assert fit.log_score(alone, using="population") == pytest.approx(
        fit.log_score(data.select("s2"), using="population")
    )
