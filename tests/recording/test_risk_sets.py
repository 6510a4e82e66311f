"""Who is there, which pairs are allowed, survey waves, and the types that are scored."""

from pathlib import Path

import pandas as pd
import pytest

from torchrem import Model, TorchremError, TorchremWarning, read_events
from torchrem.data.packing import fingerprint

CASES = Path(__file__).parents[1] / "cases"
EVENTS = pd.DataFrame({"time": [1, 2, 7, 9], "sender": list("acab"), "receiver": list("babc")})
pytestmark = pytest.mark.filterwarnings("error::torchrem.errors.TorchremWarning")


def frame(names, *rows):
    return pd.DataFrame(
        [dict(zip(names.split(), row, strict=False)) for row in rows], columns=names.split()
    )


@pytest.mark.parametrize(
    ("name", "formula", "likelihood", "options"),
    [
        ("leave-and-return", "1", None, {"actors": "spells.csv"}),
        ("leave-and-return", "1", None, {"actors": "present.csv"}),
        ("late-arrival", "same(party)", None, {}),
        ("survey-waves", "dyad(friend)", None, {"dyads": "friend.csv", "waves": ["friend"]}),
        ("changing-rooms", "inertia()", "choice", {"risk_set": "allowed.csv"}),
        ("start-and-end", "pshift(AB-BA)", "ordinal", {}),
    ],
)
def test_the_cases(case, name, formula, likelihood, options, tmp_path):
    files = {k: CASES / name / v for k, v in options.items() if isinstance(v, str)}
    data, right = case(name, **options | files)
    summary = Model(formula, likelihood).fit(data, "mle").summary().set_index("term")
    found = {"its sd": summary["sd"].iloc[0], **summary["estimate"]}
    assert {term: found[term] for term in right} == pytest.approx(right, abs=1e-6)
    data.write(tmp_path)
    assert fingerprint(read_events(tmp_path)) == fingerprint(data)


def exposure(data, likelihood="temporal"):
    return Model("1", likelihood).statistics(data)["exposure"].sum()


def test_spells_and_changes_say_the_same():
    spells = frame("actor enter exit", "a", "b", ("c", None, 3), ("c", 8, None), ("d", None, -1))
    changes = frame("actor time present", "a", "b", ("c", 3, "no"), ("c", 8, "yes"), ("d", 0, "no"))
    for actors in (spells, changes):
        assert exposure(read_events(EVENTS, actors=actors, end=10)) == pytest.approx(6 * 5 + 2 * 5)


def test_each_spell_has_its_own_attributes():
    rows = ("a", 0, 10, 1), ("b", 0, 10, 1), ("c", 0, 3, 2), ("c", 8, 10, 5)
    data = read_events(EVENTS, actors=frame("actor enter exit x", *rows))
    table = Model("sender(x)").statistics(data).query("sender == 'c'")
    assert table.groupby("event")["sender(x)"].max().tolist() == [2, 2, 2, 5]


@pytest.mark.parametrize(
    ("names", "rows", "words"),
    [
        (
            "enter exit",
            [(0, 1.5), (8, 10)],
            "present from 0 to 1.5 and from 8 to 10, but the event",
        ),
        ("enter exit", [(0, 9), (8, 10)], "enters while still there"),
        ("time present", [(3, 0), (3, 1)], "says the opposite"),
    ],
)
def test_bad_presence(names, rows, words):
    others = pd.DataFrame({"actor": ["a", "b"]})
    actors = pd.concat([others, frame(names, *rows).assign(actor="c")])
    with pytest.raises(TorchremError, match=words):
        read_events(EVENTS, actors=actors)


def test_present_without_a_time_is_an_attribute():
    actors = frame("actor present", ("a", 1), ("b", 1), ("c", 0))
    with pytest.warns(TorchremWarning, match="keeps nobody out"):
        assert exposure(read_events(EVENTS, actors=actors)) == 6 * 9
    data = read_events(EVENTS, actors=actors, columns={"present": None})
    assert Model("sender(present)").terms(data) == ["intercept", "sender(present)"]


def test_a_folder_of_an_earlier_release_keeps_present_as_an_attribute(tmp_path):
    EVENTS.to_csv(tmp_path / "events.csv", index=False)
    frame("actor time present", ("a", 0, 1), ("b", 0, 1), ("c", 0, 0)).to_csv(
        tmp_path / "actors.csv", index=False
    )
    (tmp_path / "options.json").write_text('{"tables": ["events", "actors"], "columns": {}}')
    assert exposure(read_events(tmp_path)) == 6 * 9


def test_risk_sets_differ_by_sequence_and_a_sender_needs_an_allowed_pair():
    always = [(k, 0, *pair, 1) for k in "xy" for pair in ("ab", "ca", "bc")]
    names = "sequence time sender receiver allowed"
    allowed = frame(names, *always, ("x", 3, "c", "a", 0), ("y", 6, "b", "a", 1))
    events = pd.concat([EVENTS.assign(sequence=k) for k in "xy"])
    data = read_events(events, risk_set=allowed, end=10)
    assert [exposure(data.select(k)) for k in "xy"] == [20 + 3, 30 + 4]
    assert [exposure(data.select(k), "rate") for k in "xy"] == [20 + 3, 30]
    with pytest.raises(TorchremError, match="'c' to 'a' is not allowed at 2"):
        read_events(events, risk_set=allowed.replace({"time": {3: 2}}))
    with pytest.raises(TorchremError, match="yes or no"):
        read_events(events, risk_set=allowed.assign(allowed="maybe"))
    with pytest.warns(TorchremWarning, match="column 'allowed'"):
        read_events(events, risk_set=allowed.drop(columns="allowed"))
    read_events(events, risk_set=allowed.drop(columns="allowed"), ignore="risk_set.time")


def test_waves_are_doubted_and_changes_are_not(case):
    friend = pd.read_csv(CASES / "survey-waves" / "friend.csv").assign(friend=1)
    with pytest.warns(TorchremWarning, match=r'waves=\["friend"\]'):
        case("survey-waves", dyads=friend)
    case("survey-waves", dyads=friend, waves=False)
    ended = friend[:6].assign(time=150.5, friend=0)
    case("survey-waves", dyads=pd.concat([friend, ended]))
    case("survey-waves", dyads=friend.assign(time=range(12)))
    with pytest.raises(TorchremError, match="Did you mean 'friend'"):
        case("survey-waves", dyads=friend, waves="freind")
    with pytest.raises(TorchremError, match="needs a 'time' column"):
        case("survey-waves", dyads=friend.drop(columns="time"), waves="friend")


def test_a_wave_ends_a_text_tie_and_one_in_a_sequence_that_it_leaves_out():
    events = pd.concat(
        [EVENTS.assign(sequence="x"), frame("time sender receiver sequence", (1, "d", "e", "y"))]
    )
    bonds = frame("time sender receiver bond", (0, "a", "b", "kin"), (5, "d", "e", "work"))
    data = read_events(events, dyads=bonds, waves=True, end=10)
    table = Model("dyad(bond)").statistics(data)
    assert (table["exposure"] * table["dyad(bond)[kin]"]).sum() == 5
    assert (table["exposure"] * table["dyad(bond)[work]"]).sum() == 5


def test_other_types_are_history_and_need_not_be_at_risk():
    events = EVENTS.assign(type=["mail", "call", "call", "mail"])
    allowed = frame("sender receiver", "ca", "ab")
    data = read_events(events, scored="call", risk_set=allowed, typed=True, end=10)
    fit = Model("1").fit(data, "mle")
    assert fit.residuals()["event"].tolist() == [2, 3] and exposure(data) == 2 * 10
    made = fit.simulate(seed=3).sequences[0]
    assert made.time[made.type == data.types.index("mail")].tolist() == [1, 9]
    with pytest.raises(TorchremError, match=r"scored=\['call'\]"):
        fit.recall(read_events(events, typed=True))
    with pytest.raises(TorchremError, match="Did you mean 'call'"):
        read_events(events, scored=["cal"])
    with pytest.raises(TorchremError, match="needs a 'type' column"):
        read_events(EVENTS, scored="call")
