"""Files of the kinds that people keep: each is read rightly, or says how to read it so."""

import datetime
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pytest

import torchrem
from torchrem import Model, read_events
from torchrem.errors import DataError

FILES = Path(__file__).parents[1] / "cases" / "files"
HOUR, DAY = 3600, 86400
CALLS = [12 * HOUR, 11 * HOUR, 2 * HOUR]
BORIS = {"sender": "Subject", "receiver": "Modifiers", "time": "Start (s)"}


def read(source, **options):
    """The data, or None if refused; and all that was said aloud."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            data = read_events(FILES / source if isinstance(source, str) else source, **options)
        except DataError as error:
            return None, str(error)
    return data, " ".join(str(one.message) for one in caught)


def waits(data):
    return np.concatenate([np.diff(s.time) for s in data]).tolist()


def senders(data):
    return [s.actors[k] for s in data for k in s.sender]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("created_at.csv", [HOUR, HOUR]),
        ("day_and_time.csv", CALLS),
        ("call_date.csv", CALLS),
        ("zone_names.csv", [300, 7 * DAY - HOUR]),
        ("email_date.csv", [600]),
        ("snap.txt", [114878, 258552, 25228]),
        ("mixed_locale", [1.125, 0.75]),
        ("comment.jsonl", [0.75, 1.5, 1.25, 1246.5, 49.75]),
    ],
)
def test_read_without_an_option(name, expected):
    data, said = read(name)
    assert (waits(data), said) == (expected, "")


@pytest.mark.parametrize(
    ("name", "key", "value", "expected"),
    [
        ("midnight.csv", "rollover", "midnight", [300, 270, 150, 480]),
        ("twelve_hour.csv", "rollover", "12h", [1920, 1750, 350, 900, 1500]),
        ("dst.csv", "time_zone", "Europe/Berlin", [900, 600, 900, 3000]),
        ("yymmdd.csv", "time_format", "year_first", [DAY, 23 * DAY, 5 * DAY]),
        ("hhmm.csv", "time_format", "hh:mm", [2100, 2100, 11700, 11700, 8700]),
        ("epoch_ms.csv", "time_format", "unix_ms", [60] * 5),
        ("serial_dates.csv", "time_format", "excel", [105, 14600, 30, 14500]),
        ("mixed_date_order", "time_format", "day_first", [30 * DAY, DAY]),
    ],
)
def test_the_option_that_is_named_reads_it(name, key, value, expected):
    assert f'{key}="{value}"' in read(name)[1]
    data, said = read(name, **{key: value})
    assert (waits(data), said) == (expected, "")


def test_a_spreadsheets_changes_are_undone():
    assert 'time_format="mm:ss"' in read("mmss_typed.xlsx")[1]
    data, said = read("mmss_typed.xlsx", time_format="mm:ss")
    assert (data.sequences[0].time[0], said) == (45, "") and 750 in data.sequences[0].time
    assert 'time_format="day_first"' in read("half_converted_dates.xlsx")[1]
    data, said = read("half_converted_dates.xlsx", time_format="day_first")
    assert "2024-03-04" in " ".join(data.notes) and sum(waits(data)) < 28 * DAY and not said


def test_named_columns_and_odd_spaces():
    data, _ = read("call_date.csv", columns={"date": "Call Date", "time": "Call Time"})
    assert waits(data) == CALLS
    assert '"date": "Call Date"' in read("call_date.csv", columns={"time": "Call Date"})[1]
    assert waits(read("ampm_narrow_space.csv")[0]) == [60, 120, 3840]
    assert senders(read("snap.txt")[0]) == ["1", "3", "5", "6"]
    assert senders(read("created_at.csv")[0]) == ["Cat", "Bob", "Ann"]
    data, said = read("slack.json", columns={"sender": "user", "receiver": "parent_user_id"})
    assert data.timed and senders(data)[0] == "U1" and not said


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("joined_receivers.csv", {}, ["'Ann and Cat'", "'Bob+Cat'", "several_receivers"]),
        ("two_senders.csv", {}, ["row 3", "'Bob;Cat'", "one sender"]),
        ("email_names.csv", {}, ["'Ann Lee <a@example.org>', 'a@example.org'", "'cc'"]),
        ("boris.csv", {"columns": BORIS}, ['"sequence": "Observation id"', "'None'", "drop="]),
    ],
)
def test_labels_that_are_no_actors_are_reported(name, options, words):
    data, said = read(name, **options)
    assert data is not None and [word for word in words if word not in said] == []


@pytest.mark.parametrize(
    ("name", "drop", "options", "left", "note"),
    [
        ("email_self.csv", "self", {"several_receivers": "split"}, 3, "Dropped 2 rows"),
        ("missing_receiver.csv", "incomplete", {}, 2, "Dropped 2 rows"),
        ("duplicates.csv", "duplicate", {}, 3, "Dropped 2 rows"),
        ("duplicates.csv", None, {}, 5, "2 duplicate rows"),
        ("joined_receivers.csv", None, {"several_receivers": "split"}, 9, ""),
        (
            "boris.csv",
            "incomplete",
            {"columns": BORIS | {"sequence": "Observation id"}},
            4,
            "1 row",
        ),
    ],
)
def test_dropped_rows_are_counted(name, drop, options, left, note):
    data, said = read(name, drop=drop, **options)
    assert (data.n_events, said) == (left, "") and note in " ".join(data.notes)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ({"Zeitpunkt": ["4.3.2024 9:00", "14.3.2024 9:30"] * 3}, '"time": "Zeitpunkt"'),
        ({"时间": [f"09:0{k}:00" for k in (0, 3, 1, 7, 5, 9)]}, '"time": "时间"'),
        ({"x": [1, 2, 3, 1, 2, 3], "time": [1, 2, 3, 1, 2, 3], "run": [*"aaabbb"]}, "'run'"),
        ({"sequence": range(1, 7)}, "number the rows"),
        ({"sender": [2.0**60 + 1000 * k for k in range(6)]}, "too long"),
        ({"sender": ["José", "Jose", "c"] * 2}, "spellings"),
        ({"sender": ["007", "7", "c"] * 2}, "spellings"),
    ],
)
def test_columns_and_labels_of_the_same_kinds(extra, words):
    plain = {"time": range(1, 7), "sender": [*"abcabc"], "receiver": [*"bcabca"]}
    assert read(pd.DataFrame(plain | {"note": [*"uvvuvu"], "id": range(6)}))[1] == ""
    assert words in read(pd.DataFrame(plain | extra))[1]


def test_a_line_under_the_actors_is_doubted(table):
    said = read("duplicates.csv", actors=table("actor,x / Ann,1 / Bob,2 / Cat,3 / ```,"))[1]
    assert "row 4: '```' is read as one more actor" in said


def test_files_that_r_wrote():
    plain, _ = read("ev_plain.rds")
    for name in ("ev_withfun.rda", "ev_matrix_chr.rds"):
        assert waits(read(name)[0]) == waits(plain)
    for name in ("ev_posixlt.rds", "ev_date_and_time.rds"):
        data, said = read(name)
        assert data.time_zero and senders(data) == senders(plain) and not said
    assert read("ev_int64_elapsed.rds", start=0)[0].sequences[0].time[0] == 1e9
    assert read("ev_int64_ids.rds")[0].sequences[0].actors[0] == "3000000001"

    def actors(name):
        return read("ev_plain.rds", actors=FILES / name)[0]

    assert actors("ac_int64.rds").tables()["actors"]["age"].tolist() == [10, 11, 15]
    assert "actors.age" in actors("ac_spss_na.rds").incomplete
    scaled = actors("ac_scale.rds").tables()["actors"].iloc[:, -1]
    assert (scaled.mean(), scaled.std()) == pytest.approx((0, 1))
    assert len(actors("ac_addna.rds").tables()["actors"]) == 3


@pytest.mark.parametrize(
    ("tables", "formula", "words"),
    [
        ({"actors": "actor,x / a,1 / b,NA / c,"}, "sender(x)", "'b', 'c'.*missing=\"drop\""),
        ({"actors": "actor,x / a,u / b, / c,v", "missing": "mean"}, "same(x)", "no mean"),
        ({"actors": "actor,time,x / a,0,1 / b,0,1 / c,0,1 / c,2,"}, "sender(x)", "missing for 'c'"),
        ({"dyads": "from,to,x / a,b,"}, "dyad(x)", "row 1.*'x' is missing"),
    ],
)
def test_a_missing_value_stops_only_a_term_that_needs_it(tables, formula, words, table, tmp_path):
    options = {key: table(value) if " / " in value else value for key, value in tables.items()}
    data = read_events(table("sender,receiver / a,b / b,c / c,a / a,b"), **options)
    Model("inertia()").fit(data, "map").save(tmp_path / "a.fit")
    for again in (data, torchrem.load(tmp_path / "a.fit").data):
        with pytest.raises(DataError, match=words):
            Model(formula).fit(again, "map")


@pytest.mark.parametrize("kind", ["arrow", "polars", "pandas"])
def test_tables_of_other_libraries(kind):
    days = [datetime.date(2024, 3, day) for day in (4, 4, 6)]
    hours = [datetime.time(9), datetime.time(10, 30), datetime.time(9)]
    ids = [2**60, 2**60 + 1, 2**60]
    names = pyarrow.array(["a", "b", "b"]).dictionary_encode()
    frame = pyarrow.table({"date": days, "time": hours, "sender": ids, "receiver": names})
    if kind == "polars":
        frame = pytest.importorskip("polars").from_arrow(frame)
    elif kind == "pandas":
        frame = frame.to_pandas(types_mapper=pd.ArrowDtype)
    data, said = read(frame)
    assert (waits(data), senders(data), said) == ([5400, 46.5 * HOUR], [*map(str, ids)], "")


def test_side_tables_take_the_same_forms(table):
    events = table("time,sender,receiver / 1709542800,a,b / 1709542900,b,a / 1709550000,a,b")
    gaps = table("Start,End / 1709543000,1709549000")
    data, _ = read(events, gaps=pyarrow.table(gaps), time_format="unix")
    assert data.sequences[0].gaps.tolist() == [[200, 6200]]
    events = table("date,time,sender,receiver / 2024-03-04,09:00,a,b / 2024-03-05,10:00,b,a")
    data, _ = read(events, gaps=table("date,start,end / 2024-03-04,10:00,11:30"))
    assert data.sequences[0].gaps.tolist() == [[HOUR, 2.5 * HOUR]]


def test_running_out_of_memory_is_no_damage(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("torchrem.data.files.sources.read_delimited", exhausted)
    said = read("duplicates.csv")[1]
    assert "memory ran out" in said and "damaged" not in said


@pytest.mark.filterwarnings("error::torchrem.errors.TorchremWarning")
@pytest.mark.parametrize(
    "name", ["films", "mcfarland", "manufacturing", "primary_school", "baboons", "social_evolution"]
)
def test_the_public_sets_get_no_warning(name, upstream):
    assert getattr(torchrem.datasets, name)().n_events > 400


def test_infinities_in_an_unused_column_raise_no_warning():
    events = pd.DataFrame({"sender": [*"aba"], "receiver": [*"bcb"], "x": [np.inf, np.inf, 1]})
    data, said = read(events)
    assert data.n_events == 3 and not said
