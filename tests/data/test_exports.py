"""The files of other tools. All are made up, in the forms that their makers document."""

import io
import warnings

import numpy as np
import pandas as pd
import pyarrow
import pytest

from tests.advice import in_python
from tests.data.conftest import CASES
from torchrem import Model, TorchremError, TorchremWarning, read_events

pytestmark = pytest.mark.filterwarnings("error::torchrem.errors.TorchremWarning")
TIJ = {"time": 0, "sender": 1, "receiver": 2}


def advice(source, **options):
    with warnings.catch_warnings(action="error"), pytest.raises((TorchremError, Warning)) as told:
        read_events(source, **options)
    return in_python(str(told.value))


@pytest.mark.parametrize("file", ["events.txt", "ratings.csv"])
def test_the_advice_for_a_file_without_a_header_keeps_every_row(file):
    (columns,) = advice(CASES / "no-header" / file)
    assert (columns["columns"] == TIJ) == (file == "events.txt")
    assert read_events(CASES / "no-header" / file, **columns).n_events == 10


def test_the_cells_of_the_first_row_name_columns_and_stay_an_event():
    columns = {"time": "140", "sender": "1103", "receiver": "1101"}
    assert read_events(CASES / "no-header" / "events.txt", columns=columns).n_events == 10


@pytest.mark.parametrize(
    ("text", "columns", "events"),
    [
        ("ann,bo\nbo,cy\ncy,ann\n", {"sender": 0, "receiver": 1}, 3),
        ("who,whom\nann,bo\nbo,ann\n", {"sender": 0, "receiver": 1}, 2),
        ("when,who,whom\n1,ann,bo\n2,bo,ann\n", TIJ, 2),
        ("2024-01-01 10:00,ann,bo,x\n2024-01-01 11:00,cy,di,y\n", TIJ, 2),
        ("# SNAP\n# From To\n1\t2\n2\t3\n", {"sender": 0, "receiver": 1}, 2),
        ("x1,2,3,4\n2,3,4,5\n", {"sender": 1, "receiver": 2, "time": 3}, 2),
        ("0,1,2,3\n1,ann,bo,x\n2,bo,ann,y\n", TIJ, 2),
    ],
)
def test_places_name_columns_with_a_header_or_without(save, text, columns, events):
    assert read_events(save(text), columns=columns).n_events == events


def test_a_first_event_that_is_named_as_the_header_is_warned_of(save):
    with pytest.warns(TorchremWarning, match="read as the header, not as an event"):
        read_events(save("ann,bo\nbo,cy\ncy,ann\n"), columns={"sender": "ann", "receiver": "bo"})


def test_sociopatterns_readings_become_contacts(save, rows):
    path = save("20 1 2\n40 2 1\n40 1 3\n60 1 2\n100 1 2\n120 1 2\n", "tij.dat")
    people = save("1\tMED\n2\tPAT\n3\tPAT\n4\tNUR\n", "metadata.txt")
    options = {"actors": people, "columns": TIJ | {"actors": {"actor": 0}}}
    durations, directed = advice(path, **options)
    data = read_events(path, **options | durations | directed)
    assert rows(data) == [(0, 60, "1", "2"), (20, 40, "1", "3"), (80, 120, "1", "2")]
    assert data.attribute_levels == {"V2": ("MED", "NUR", "PAT")}


def test_konect_says_what_kind_of_network_it_is(save):
    body = "% 3 2 2\n1 2 4\t1300000000\n2\t1 -1 1300000060\n1 2 1  1300000090\n"
    data = read_events(save("% asym multisigned\n" + body, "out.x"))
    assert data.sequences[0].time.tolist() == [0, 60, 90]
    assert data.sequences[0].weight.tolist() == [1, 1, 1]
    assert read_events(save("% asym positive\n" + body)).sequences[0].weight[0] == 4
    assert not read_events(save("% sym unweighted\n" + body)).directed
    one = read_events(save("% bip multiweighted\n" + body), marks="rating").sequences[0]
    assert np.array(one.actors)[one.sends & ~one.receives].tolist() == ["left 1", "left 2"]
    kinds, scored, _ = advice(path := save("% asym dynamic\n" + body))
    assert read_events(path, **kinds | scored, start=1299999999).n_scored == 2
    with pytest.warns(TorchremWarning, match="has no times"):
        read_events(save("% asym positive\n1 2 4\n2 3 1\n"))


def test_jodie_has_users_and_items_and_a_vector(case):
    name = "comma_separated_list_of_features"
    columns = {"sender": "user_id", "receiver": "item_id"}
    for options in ({}, {"marks": name, "columns": columns, "risk_set": "two_mode"}):
        data, words = case("users-and-items", **options)
        one = data.sequences[0]
        assert (words, data.n_events) == ("", 12)
        assert [x.startswith("user") for x in one.actors] == one.sends.tolist()
        assert {"user 0", "item 0"} <= set(one.actors)
    assert one.marks[name][0].tolist() == [1.12, -2.37, 0.41]


def test_boris_aggregated_events(case, rows):
    columns = {"sender": "Subject", "receiver": "Modifiers", "time": "Start (s)"}
    data, words = case("tabs-and-spaces", columns=columns)
    assert (rows(data)[0], data.labels, words) == ((1, "old red hen", "grey hen"), ("1",), "")
    data, words = case("tabs-and-spaces", durations=True)
    assert (rows(data)[0], data.labels, words) == (
        (1, 3, "old red hen", "grey hen"),
        ("obs 1",),
        "",
    )


def test_boris_tabular_events(save, rows):
    text = "Observation id,Subject,Behavior,Modifier #1,Behavior type,Time\n" + "".join(
        f"o,{row}\n"
        for row in (
            "a,groom,b,START,1",
            "a,look,b,START,2",
            "b,bite,a,POINT,3",
            "a,look,b,STOP,4",
            "a,groom,b,STOP,6",
            "b,look,a,START,7",
        )
    )
    data = read_events(save(text), durations=True, typed=True)
    assert data.sequences[0].finish.tolist() == [6, 4, 3, np.inf]
    assert [row[0] for row in rows(read_events(save(text)))] == [1, 2, 3, 7]


def test_rows_that_start_and_stop(case, table):
    assert case("start-and-stop-rows")[0].n_events == 3
    assert case("start-and-stop-rows", durations=True)[0].sequences[0].finish.tolist() == [3, 7, 9]
    lone = table("time,sender,receiver,s / 1,a,b,stop / 2,a,b,start")
    assert read_events(lone, **advice(lone)[0]).n_events == 2
    slip = pd.read_csv(CASES / "start-and-stop-rows" / "events.csv")
    slip.loc[0, "Status"] = "STRAT"
    assert advice(slip) == [{"ignore": ["Status"]}]


def test_a_grid_of_presence(case, table):
    grid = pd.read_csv(CASES / "presence-by-day" / "actors.csv")
    turned = grid.set_index("Date").T.rename_axis("actor").reset_index()
    for actors in (grid, turned, grid.iloc[:, ::-1], grid.set_index("Date")):
        one = case("presence-by-day", actors=actors)[0].sequences[0]
        assert [one.actors[k] for k in one.away.unit] == ["d", "d"]
        assert (one.away.time / 3600).tolist() == [38, 62]
    fights = table("Date,winner,loser / 2023-03-07,d,a / 2023-03-08,a,b / 2023-03-09,d,c")
    at_risk = Model("inertia()", "ordinal").statistics(read_events(fights, actors=grid))
    assert at_risk.groupby("event").size().to_dict() == {2: 6, 3: 12}


def test_networkdynamic_spells(case, table):
    columns = {"time": "onset", "end": "terminus", "sender": "tail", "receiver": "head"}
    for options in ({}, {"columns": columns}):
        one = case("censored-flags", durations=True, **options)[0].sequences[0]
        assert (one.finish.tolist(), one.end) == ([3, 6, np.inf, np.inf], 10)
    assert "censored before its window" in case("censored-flags", durations=True, end=12)[1]
    header = "onset,terminus,tail,head,onset.censored,terminus.censored,duration,edge.id"
    edges = table(f"{header} / 2,4,1,2,TRUE,FALSE,2,1 / 3,9,2,3,FALSE,TRUE,6,2")
    vertices = table("onset,terminus,vertex.id,duration / 2,5,1,3 / 2,9,2,7 / 2,9,3,7")
    one = read_events(edges, actors=vertices, dyads={"tie": edges}, durations=True).sequences[0]
    assert (one.history, one.start, one.exit.tolist(), one.attributes) == (1, 2, [5, 9, 9], {})
    assert one.dyads["tie"].value.tolist() == [1, 0, 1, 0]


def test_goldfish_increments_add_up_and_replacements_do_not(case, table):
    assert case("ties-that-end")[0].sequences[0].dyads["increment"].value.tolist() == [1, 2, 1, 0]
    changes = table("time,sender,receiver,increment / 5,b,a,1 / 1,a,b,1 / 1,a,b,1")
    ties = case("ties-that-end", dyads={"x": changes}, directed=False)[0].sequences[0].dyads["x"]
    assert ties.value.tolist() == [2, 3, 2, 3]
    same = changes.rename(columns={"increment": "replace"})
    assert set(case("ties-that-end", dyads={"x": same})[0].sequences[0].dyads["x"].value) == {1}
    nodes = table("time,node,increment / 0,a,1 / 0,b,1 / 0,c,1 / 0,d,1 / 9,a,2")
    assert case("ties-that-end", actors=nodes)[0].sequences[0].attributes["increment"].value[1] == 3


def test_a_reply_goes_to_the_author_of_the_message(case, rows, table):
    data, words = case("replies-by-id", columns={"sender": "speaker", "receiver": "reply_to"})
    assert [row[2] for row in rows(data)] == ["ann", "bo", "ann", "cy", "bo"]
    for options, events in zip(in_python(words), (6, 5), strict=True):
        data, words = case("replies-by-id", **options)
        assert (data.n_events, words) == (events, "")
    posts = table("post,author,parent_id / 1,7, / 2,2,1 / 3,1,2 / 4,7,3 / 5,2,4")
    assert [row[1] for row in rows(read_events(posts, drop="incomplete"))] == ["7", "2", "1", "7"]
    items = table("id,sender,receiver / 1,a,2 / 2,b,1 / 3,a,1")
    assert read_events(items, risk_set="two_mode").sequences[0].actors == ("1", "2", "a", "b")


def test_the_rows_of_one_message_are_one_event(case):
    rows = pd.read_csv(CASES / "sets-by-message" / "events.csv")
    for table in (rows, rows.drop(columns="time"), rows.rename(columns={"message_id": "id"})):
        one = read_events(table, several_receivers="set").sequences[0]
        assert one.receivers() == [["b", "c"], ["d"], ["a"], ["a", "d"]]
    assert case("sets-by-message", several_receivers="broadcast")[0].n_events == 4
    late = rows.assign(time=[1, 1.5, 1, 2, 3, 3])
    assert advice(late, several_receivers="set") == [{"ignore": ["message_id"]}]
    numbered = rows.drop(columns="message_id").assign(id=range(6))
    assert read_events(numbered, several_receivers="set").n_events == 3


def test_lists_as_r_and_python_write_them(case):
    with pytest.raises(TorchremError, match="row 6: the receiver is empty"):
        case("set-notations", several_receivers="set")
    one = case("set-notations", several_receivers="set", drop="incomplete")[0].sequences[0]
    assert one.receivers() == [["b", "c"], ["a", "c"], ["a", "b"], ["b"], ["a"]]


def test_a_comma_may_be_part_of_a_name(case):
    for options in ({"risk_set": "two_mode"}, advice(CASES / "comma-in-names" / "events.csv")[-1]):
        assert "Paris, Texas" in case("comma-in-names", **options)[0].sequences[0].actors


def test_a_headers_unit_counts(case, table):
    one = case("duration-in-minutes", durations=True)[0].sequences[0]
    assert (one.finish - one.time).tolist() == [300, 720, 180, 480]
    rows = table("time,sender,receiver,duration_ms / 1,a,b,500 / 2,b,a,250")
    (unit,) = advice(rows, durations=True)
    assert read_events(rows, durations=True, **unit).sequences[0].finish.tolist() == [1.5, 2.25]
    gaps, columns = (
        table("start (min),end (min) / 1,2"),
        {"start": "start (min)", "end": "end (min)"},
    )
    data = read_events(rows, gaps=gaps, columns={"gaps": columns}, time_unit="s", end=200)
    assert data.sequences[0].gaps.tolist() == [[60, 120]]


def test_a_coordinate_is_not_advised_as_the_end(table):
    rows = table("time,sender,receiver,End X,secs,team / 1,a,b,-3,2,x / 2,b,a,40,1,y")
    with pytest.raises(TorchremError, match=r"It could be 'secs'\.$"):
        read_events(rows, durations=True, ignore="team")


def test_clocks_of_other_programs(case, table):
    assert case("r-local-zone")[0].sequences[0].time.tolist() == [0, 52200, 82800, 86400]
    zoned = case("r-local-zone", time_zone="Europe/Berlin")[0]
    assert zoned.sequences[0].time.tolist() == [0, 52200, 82800, 86400]
    assert zoned.time_zero == case("r-local-zone")[0].time_zero
    zero = case("excel-1904", time_format="excel")[0].time_zero
    assert pd.Timestamp(zero, unit="us") == pd.Timestamp("2024-01-01 09:00")
    days = ["2010-12-01", "2013-12-01", "2014-10-25", "2014-10-27"]
    rows = pd.DataFrame(
        {"time": [f"{day} 12:00 MSK" for day in days], "sender": "a", "receiver": "b"}
    )
    stamps = pd.to_datetime(days).shift(12, "h").tz_localize("Europe/Moscow")
    assert read_events(rows).sequences[0].time.tolist() == list(
        (stamps - stamps[0]).total_seconds()
    )


def test_a_file_may_be_packed_by_zstd(save):
    content = io.BytesIO((CASES / "r-local-zone" / "events.rds").read_bytes())
    with pyarrow.input_stream(content, "gzip" if content.getvalue()[0] == 31 else None) as file:
        packed = pyarrow.compress(file.read(), "zstd", asbytes=True)
    assert read_events(save(packed, "events.rds")).n_events == 4


def test_the_numbers_of_actors_are_not_taken_for_those_of_messages(table, rows):
    replies = table("id,sender,reply_to / 1,1,2 / 2,2,1 / 3,1,2 / 4,2,3 / 5,1,3")
    data = read_events(replies, columns={"receiver": "reply_to"})
    assert [row[1] for row in rows(data)] == ["2", "1", "2", "3", "3"]
    reddit = table("id,author,parent_id / k1,ann,t3_z / k2,bo,t1_k1 / k3,ann,t1_k2")
    assert rows(read_events(reddit, drop="incomplete")) == [("bo", "ann"), ("ann", "bo")]


def test_starts_and_stops_as_the_type_are_warned_of(table):
    rows = table("time,sender,receiver,Event_Type / 1,a,b,State start / 2,a,b,State stop")
    assert [read_events(rows, **way).n_events for way in advice(rows)] == [1, 2]


@pytest.mark.parametrize("header", ["duration_min", "DurationMinutes", "minutes", "Dur [MIN]"])
def test_a_unit_may_be_written_in_many_ways(table, header):
    rows = table(f"Time (s),sender,receiver,{header} / 1,a,b,2")
    data = read_events(rows, durations=True, columns={"time": "Time (s)", "duration": header})
    assert data.sequences[0].finish.tolist() == [121]


def test_unsorted_times_come_last_in_the_advice(save):
    path = save("582 364 90000\n168 472 2797\n168 912 33040\n")
    assert advice(path) == [{"columns": {"sender": 0, "receiver": 1, "time": 2}}]


def test_a_tuple_needs_no_quotes(table):
    rows = table('sender,receiver / 1,"(2, 3)" / 2,(none) / 3,1')
    assert read_events(rows, several_receivers="set").sequences[0].receivers()[:2] == [
        ["2", "3"],
        ["(none)"],
    ]


def test_tables_that_were_read_rightly_before_keep_their_times_and_labels(table):
    stamps = pd.DataFrame([[1300000000, 1, 2], [1300000060, 2, 1]])
    assert read_events(stamps, history=1).sequences[0].time[0] == 1300000000
    rows = table("user,item,timestamp / 1,2,1 / 2,1,2")
    options = {"columns": {"sender": "user", "receiver": "item"}, "actors": table("actor / 1 / 2")}
    assert read_events(rows, **options).sequences[0].actors == ("1", "2")
