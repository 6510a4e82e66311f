"""A column that says who is at risk, or when, is read or warned of. Others are left in peace."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tests.advice import in_python
from tests.data.conftest import CASES
from tests.evaluation.test_other_data import events
from torchrem import Model, TorchremWarning, read_events

ROWS = events(100, 2)
WITHOUT_A = ROWS[((ROWS["sender"] != "a") & (ROWS["receiver"] != "a"))]
A_LEAVES = pd.concat([ROWS[ROWS["time"] < 100], WITHOUT_A[WITHOUT_A["time"] >= 100]])
E_JOINS = ROWS[(ROWS["time"] > 200) | ((ROWS["sender"] != "e") & (ROWS["receiver"] != "e"))]
PEOPLE = pd.DataFrame({"actor": list("abcde")})


def said(**options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = read_events(**options)
    return data, " ".join(str(one.message) for one in caught)


def followed(**options):
    """The data under the warning's first advice. Both that and the second must end the warning."""
    take, leave = in_python(said(**options)[1])
    assert said(**options | leave)[1] == ""
    data, words = said(**options | take)
    assert words == ""
    return data


@pytest.mark.parametrize("file", ["actors.csv", "onset.csv"])
def test_stays_under_other_headers(file):
    folder = CASES / "stays-other-headers"
    assert followed(events=folder / "events.csv", actors=folder / file).sequences[0].exit[3] == 20


@pytest.mark.parametrize("header", ["end", "left_at", 'Last "seen"', "End (s)"])
def test_an_exit_is_known_by_its_header(header):
    actors = PEOPLE.assign(**{header: [100, None, None, None, None]})
    assert followed(events=A_LEAVES, actors=actors).sequences[1].exit[0] == 100


@pytest.mark.parametrize("dated", [False, True])
def test_an_entry_is_known_by_what_it_holds(dated):
    def clock(times):
        return pd.Timestamp("2024-01-01") + pd.to_timedelta(times, "h") if dated else times

    rows = E_JOINS.assign(time=clock(E_JOINS["time"]))
    data = followed(events=rows, actors=PEOPLE.assign(x7=clock(pd.Series([0, 0, 0, 0, 200]))))
    assert np.isfinite(data.sequences[0].enter).all()
    assert data.sequences[0].enter.argmax() == 4


def test_actors_who_cannot_take_part():
    one = followed(events=WITHOUT_A, actors=PEOPLE.assign(Active=[0, 1, 1, 1, 1])).sequences[0]
    assert one.sends.tolist() == one.receives.tolist() == [False, True, True, True, True]
    many = pd.DataFrame({"actor": list("abcdeuvwxyz"), "q": ["yes"] * 5 + ["no"] * 6})
    many = pd.concat([many, many[:5].assign(actor=list("ABCDE"))])
    rows = pd.concat([ROWS, ROWS.assign(sender=ROWS["sender"].str.upper())])
    assert followed(events=rows, actors=many).sequences[0].sends.sum() == 10


def test_presence_that_changes_under_another_header():
    actors = pd.DataFrame({"actor": list("abcdea"), "time": [0] * 5 + [100]})
    data = followed(events=A_LEAVES, actors=actors.assign(replace=[True] * 5 + [False]))
    assert data.sequences[0].exit[0] == 100


def test_a_column_that_names_the_sequences():
    folder, columns = CASES / "gaps-of-one-session", {"events": {"sequence": "session"}}
    data = followed(events=folder / "events.csv", gaps=folder / "gaps.csv", columns=columns)
    assert [one.gaps.tolist() for one in data] == [[[25, 65]], []]
    rows = ROWS.assign(**{x: ROWS[x] + ROWS["sequence"] for x in ("sender", "receiver")})
    actors = rows[["sender", "sequence"]].drop_duplicates().set_axis(["actor", "room"], axis=1)
    assert [len(one.actors) for one in followed(events=rows, actors=actors)] == [5, 5]


def test_the_window_under_other_headers():
    for header in ("stop_time", "Length"):
        sequences = pd.DataFrame({"sequence": ["s0", "s1"], header: [600, 700]})
        assert [one.end for one in followed(events=ROWS, sequences=sequences)] == [600, 700]


def test_ties_and_risk_sets_that_start_and_end():
    folder = CASES / "risk-set-columns"
    data = followed(events=folder / "events.csv", risk_set=folder / "risk_set.csv")
    table = Model("1").statistics(data).query("event == 4").groupby(["sender", "receiver"])
    assert table["exposure"].sum().round(9).to_dict() == {
        ("a", "b"): 5,
        ("a", "c"): 1,
        ("b", "a"): 5,
    }
    spells = pd.DataFrame({"sender": "a", "receiver": "b", "from_day": [5, 20, 50]})
    spells = spells.assign(until=[20, 30, None], tie=["kin", "kin", "work"])
    with pytest.raises(ValueError, match="listed again") as told:
        read_events(ROWS, dyads=spells)
    data = read_events(ROWS, dyads=spells, **in_python(str(told.value))[0])
    steps = data.select("s0").tables()["dyads"]
    assert steps["time"].round(9).tolist() == [5, 30, 50]
    assert steps["tie"].tolist() == ["kin", "none", "work"]


@pytest.mark.parametrize("kind", ["gaps", "risk_set"])
def test_no_column_of_gaps_or_a_risk_set_is_dropped_in_silence(kind):
    table = {
        "gaps": pd.DataFrame({"start": [3], "end": [4]}),
        "risk_set": ROWS[["sender", "receiver"]],
    }
    options = {"events": ROWS, kind: table[kind].assign(who="a")}
    (advice,) = in_python(said(**options)[1])
    assert said(**options | advice)[1] == ""


@pytest.mark.parametrize("seed", range(20))
def test_ordinary_covariates_get_no_warning(seed):
    rng = np.random.default_rng(seed)
    rows = events(int(rng.choice([8, 40, 300])), 3, "abcdefgh").astype({"time": int})
    rows["sequence"] = rows["sequence"].str[1].astype(int) + 1
    actors = pd.DataFrame({"actor": list("abcdefghi")}).assign(
        age=rng.integers(5, 60, 9),
        grade=rng.integers(1, 4, 9),
        income=rng.lognormal(7, 1, 9),
        female=rng.integers(0, 2, 9),
        active=[1, 1, 1, 1, 1, 1, 1, 0, 1],
        start_year=rng.integers(2000, 2020, 9),
        leave=rng.integers(0, 2, 9),
        last_name=list("rstuvwxyz"),
        born="1990-03-04",
        attendance=rng.random(9),
        parent_age=rng.integers(30, 60, 9),
        **{"in": rng.integers(2, 20, 9)},
        center=rng.integers(2, 30, 9),
        friend=rng.integers(2, 30, 9),
    )
    pairs = rows[["sender", "receiver"]].drop_duplicates()
    dyads = pairs.assign(friend=2, distance=rng.random(len(pairs)) * 50, times_met=7, hours=30)
    sequences = pd.DataFrame({"sequence": [1, 2, 3], "size": [9, 20, 800], "date": "2024-05-06"})
    sequences = sequences.assign(weekend=[0, 1, 0], trend=[900, 2000, 3000])
    assert said(events=rows, actors=actors, dyads=dyads, sequences=sequences)[1] == ""


def test_written_tables_mean_just_what_their_roles_say(tmp_path):
    actors = PEOPLE.assign(end=[100, 900, 900, 900, 900])
    dyads = pd.DataFrame({"sender": "a", "receiver": "b", "time": [1, 5], "increment": 1})
    data = said(events=A_LEAVES, actors=actors, dyads=dyads)[0]
    data.write(tmp_path)
    with warnings.catch_warnings(action="error", category=TorchremWarning):
        again = read_events(tmp_path)
    for other in (data, again, said(**data.tables())[0]):
        assert other.sequences[0].dyads["increment"].value.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("stays-name-case", {}, "stays for 'D', 'd'"),
        ("waves-numbered", {"waves": True}, "waves of .* have no times"),
        ("waves-numbered", {}, "waves of .* have no times"),
        ("waves-blank-times", {"waves": True}, "as above"),
        ("waves-blank-times", {}, "as above"),
        ("gaps-are-sessions", {}, "16 of the 18 .* times that were watched"),
        ("two-mode", {}, 'No sender .* ever receives.*risk_set="two_mode"'),
        ("clock-without-colon", {"start": 930}, 'time_format="%H%M"'),
    ],
)
def test_a_doubtful_reading_is_warned_of(case, name, options, words):
    assert pd.Series([case(name, **options)[1]]).str.contains(words).all()


def test_a_date_is_the_time_of_waves():
    rows = pd.read_csv(CASES / "presence-by-day" / "events.csv")
    waves = pd.DataFrame(
        {"sender": "a", "receiver": ["b", "c"], "date": ["2023-03-01", "2023-03-08"]}
    )
    data, words = said(events=rows, dyads={"friend": waves}, waves=True)
    assert words == ""
    assert data.sequences[0].dyads["friend"].value.tolist() == [1, 0, 1]


def test_a_gap_of_bare_dates_has_its_last_day(case):
    data, words = case("gaps-whole-days")
    assert (data.sequences[0].gaps / 3600).tolist() == [[38, 62]]
    assert words == ""
    assert "no event falls" in case("gaps-whole-days", gaps=[["2023-03-07", "2023-03-08"]])[1]
    assert case("gaps-whole-days", gaps=[["2023-03-08", "2023-03-09"]])[1] == ""
    assert case("gaps-whole-days", gaps=[["2023-03-07 18:00", "2023-03-08 00:00"]])[1] == ""


def test_times_of_day_without_a_colon():
    rows = pd.DataFrame({"time": [5, 105, 1005], "sender": "a", "receiver": "b"})
    assert read_events(rows, time_format="%H%M").sequences[0].time.tolist() == [0, 3600, 36000]
    seconds = np.sort(np.random.default_rng(0).integers(9 * 3600, 11 * 3600, 30))
    clock = seconds // 3600 * 10000 + seconds // 60 % 60 * 100 + seconds % 60
    assert "%H%M%S" in said(events=ROWS[:30].assign(time=clock), history=1)[1]
    for step in (1, 7, 20, 50, 100):
        assert said(events=ROWS[:30].assign(time=600 + step * np.arange(30)), start=600)[1] == ""


def test_many_short_sequences_are_no_clock_stamps():
    for seed in range(5):
        times = np.random.default_rng(seed).exponential(1, (2000, 10)).cumsum(1)
        rows = pd.DataFrame({"sequence": np.repeat(range(2000), 10), "time": times.ravel()})
        assert said(events=rows.assign(sender="a", receiver="b"))[1] == ""
    rows.loc[:9, "time"] += 1000
    with pytest.raises(ValueError, match="look like clock stamps"):
        read_events(rows.assign(sender="a", receiver="b"))


@pytest.mark.parametrize("cells", [["10:00"] * 4 + ["10:20"], [0, 0, 0, 0, 30]])
def test_a_join_time_is_warned_of_even_if_it_does_not_fit_the_events(cells):
    assert "'Join Time' seems" in said(events=ROWS, actors=PEOPLE.assign(**{"Join Time": cells}))[1]


def test_ties_that_are_dated_after_the_events():
    rows = pd.read_csv(CASES / "presence-by-day" / "events.csv")
    ties = pd.DataFrame({"sender": "a", "receiver": ["b", "c"], "x": 1})
    data = followed(events=rows, dyads=ties.assign(asked=["2023-01-01", "2023-06-01"]))
    assert data.sequences[0].dyads["x"].time[1] > data.sequences[0].end


def test_the_ends_of_contexts_matter_only_where_they_leave_a_hole():
    contexts = pd.DataFrame({"time": [0, 50], "context": ["x", "y"]})
    assert said(events=ROWS, contexts=contexts.assign(end=[50, 900]))[1] == ""
    assert "'end' of the contexts" in said(events=ROWS, contexts=contexts.assign(end=[40, 900]))[1]


def test_a_list_of_who_is_there_at_each_event():
    party = ROWS["sender"] + " " + ROWS["receiver"]
    assert "list who is there" in said(events=ROWS.assign(Party=party))[1]
    assert said(events=ROWS.assign(Party=np.where(ROWS.index % 2, "RED", "TORY")))[1] == ""


def test_two_modes_are_seen_among_actors_who_seldom_come_again():
    rows = pd.DataFrame({"sender": [f"u{k}" for k in range(60)]})
    assert "No sender" in said(events=rows.assign(receiver=[f"p{k % 35}" for k in range(60)]))[1]
    assert said(events=rows.assign(receiver=[f"p{k}" for k in range(60)]))[1] == ""
