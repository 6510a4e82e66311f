"""What the tables mean."""

import inspect
import re
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from torchrem.data.options import ReadOptions
from torchrem.data.packing import fingerprint
from torchrem.data.read import read_events
from torchrem.errors import DataError, TorchremWarning

TALK = "time,sender,receiver / 1,a,b / 2,b,c / 4,c,a"
ROOMS = "sequence,time,sender,receiver / x,1,a,b / y,1,b,c / x,2,b,a"


def steps(covariate):
    return sorted(zip(covariate.unit, covariate.time, covariate.value, strict=True))


def test_every_keyword_is_an_option_with_the_same_default():
    keywords = list(inspect.signature(read_events).parameters.values())[1:]
    assert {k.name: k.default for k in keywords} == {
        item.name: item.default for item in fields(ReadOptions) if item.init
    }


def test_rows_are_sorted_stably_by_time(table, rows):
    data = read_events(table("time,sender,receiver / 2,c,a / 1,b,a / 2,a,b"), ties="ordered")
    assert rows(data) == [(1, "b", "a"), (2, "c", "a"), (2, "a", "b")]
    (s,) = data
    assert (s.label, s.actors, s.start, s.end, s.history) == ("1", ("a", "b", "c"), 0, 2, 0)
    assert data.timed and data.ties == "ordered"


def test_without_times_each_sequence_counts_its_events(table):
    data = read_events(table("sequence,sender,receiver / 10,a,b / 2,b,a / 10,b,a"))
    assert not data.timed and data.labels == ("2", "10")
    assert [(list(s.time), s.start, s.end) for s in data] == [([1], 0, 1), ([1, 2], 0, 2)]


def test_actors_follow_their_table_and_the_broadcast_actor_is_last(table):
    events = table("sequence,sender,receiver / x,a,all / y,b,a")
    data = read_events(events, actors=table("actor,age / b,3 / all, / a,4"), broadcast="all")
    for s in data:
        assert s.actors == ("b", "a", "all") and s.broadcast
        assert list(s.sends) == [True, True, False] and s.receives.all()
        assert steps(s.attributes["age"]) == [(0, -np.inf, 3), (1, -np.inf, 4)]


def test_the_callers_frames_are_left_as_they_were(table):
    events, actors = table(TALK), table("actor,x / a,1 / b, / c,3")
    before = events.copy(), actors.copy()
    data = read_events(events, actors=actors, missing="mean")
    assert events.equals(before[0]) and actors.equals(before[1])
    events.loc[0, "time"] = 9
    assert data.sequences[0].time[0] == 1


def test_a_sequence_may_have_no_events(table):
    data = read_events(
        table(ROOMS),
        actors=table("actor / a / b / c"),
        sequences=table("sequence,start,end,school / z,1,5,n / y,0,3,s / x,0.5,,n"),
        dyads=table("sequence,sender,receiver,near / x,a,b,2"),
    )
    assert [(s.label, len(s), s.start, s.end) for s in data] == [
        ("z", 0, 1, 5),
        ("y", 1, 0, 3),
        ("x", 2, 0.5, 2),
    ]
    assert [s.covariates["school"] for s in data] == ["n", "s", "n"]
    assert [steps(s.dyads["near"]) for s in data] == [[], [], [(1, -np.inf, 2)]]


def test_column_types(table):
    actors = table("actor,n,yes,word,code / a,1.5,Yes,v,3 / b,2,no,u,4 / c,3,TRUE,v,3")
    actors["rank"] = pd.Categorical(["low", "high", "low"], ["low", "high"])
    data = read_events(table(TALK), actors=actors, levels={"code": [4, 3]})
    assert data.attribute_levels == {
        "word": ("u", "v"),
        "code": ("4", "3"),
        "rank": ("low", "high"),
    }
    assert {name: list(c.value) for name, c in data.sequences[0].attributes.items()} == {
        "n": [1.5, 2, 3],
        "yes": [1, 0, 1],
        "word": [1, 0, 1],
        "code": [1, 0, 1],
        "rank": [0, 1, 0],
    }


def test_covariates_change_with_time(table):
    (s,) = read_events(
        table(TALK),
        actors=table("actor,time,x / a,0,1 / b,,2 / c,0,3 / a,2,5"),
        dyads=table("sender,receiver,time,near / b,a,3,1 / b,a,3.5,0"),
    )
    assert steps(s.attributes["x"]) == [(0, 0, 1), (0, 2, 5), (1, -np.inf, 2), (2, 0, 3)]
    assert steps(s.dyads["near"]) == [(3, 3, 1), (3, 3.5, 0)]


def test_an_attribute_is_needed_only_from_when_its_actor_enters(table):
    actors = table("actor,time,enter,x / a,0,,1 / b,0,,2 / c,2,2,3")
    (s,) = read_events(table(TALK), actors=actors)
    assert list(s.enter) == [-np.inf, -np.inf, 2]
    data = read_events(table(TALK), actors=actors.drop(columns="enter"))
    assert "'x' is missing for 'c' from the window's start" in data.incomplete["actors.x"]


def test_missing_attributes_drop_or_fill_on_request(table):
    actors = table("sequence,actor,x / x,a,1 / x,b, / x,c,4 / y,b,7 / y,c,8")
    dropped = read_events(table(ROOMS), actors=actors, missing="drop")
    assert dropped.labels == ("y",) and "Dropped 1 sequence" in dropped.notes[0]
    filled = read_events(table(ROOMS), actors=actors, missing="mean")
    assert list(filled.sequences[0].attributes["x"].value) == [1, 2.5, 4]
    assert not read_events(table(ROOMS), actors=actors, ignore="actors.x").sequences[0].attributes


def test_an_absent_pair_does_not_take_a_real_level(table):
    dyads = table("sender,receiver,tie / a,b,foe / b,c,friend")
    data = read_events(table(TALK), dyads=dyads)
    assert data.dyad_levels == {"tie": ("none", "foe", "friend")}
    assert list(data.sequences[0].dyads["tie"].value) == [1, 2]


@pytest.mark.parametrize(
    "matrix",
    [
        ",a,b,c\na,,1,0\nb,0,,2\nc,0,0,",
        '"a" "b" "c"\n"a" 0 1 0\n"b" 0 0 2\n"c" 0 0 0',
        "id;c;a;b\na;0;0;1\nb;2;0;0\nc;0;0;0",
    ],
)
def test_a_matrix_is_a_covariate_named_after_its_file(matrix, save, table, rows):
    data = read_events(table(TALK), dyads=save(matrix, "near.csv"))
    assert list(data.sequences[0].dyads) == ["near"]
    assert rows(data, "dyads") == [("a", "b", 1), ("b", "c", 2)]


def test_named_and_symmetric_pair_covariates(table, rows):
    matrix = pd.DataFrame([[0, 3], [0, 0]], index=[1, 2], columns=[1, 2])
    data = read_events(
        table("sender,receiver / 1,2 / 2,3"),
        dyads={"near": matrix, "likes": table("from,to / 3,1")},
        symmetric=["near"],
    )
    assert rows(data, "dyads") == [("1", "2", 3, 0), ("2", "1", 3, 0), ("3", "1", 0, 1)]


def test_undirected_events_and_covariates(table, rows):
    data = read_events(table(TALK), dyads=table("sender,receiver,x / c,b,2"), directed=False)
    assert rows(data) == [(1, "a", "b"), (2, "b", "c"), (4, "a", "c")]
    assert rows(data, "dyads") == [("b", "c", 2), ("c", "b", 2)]


def test_a_context_column_holds_over_the_wait_before_its_event(table):
    data = read_events(table(TALK).assign(context=["work", "work", "play"]))
    assert data.contexts == ("play", "work")
    assert steps(data.sequences[0].context) == [(0, -np.inf, 1), (0, np.nextafter(2, 3), 0)]


def test_a_contexts_table_holds_from_its_times(table):
    data = read_events(table(ROOMS), contexts=table("time,context / 1.5,b / 0,a"))
    assert [steps(s.context) for s in data] == [[(0, 0, 0), (0, 1.5, 1)]] * 2


def test_types_weights_and_self_events(table):
    events = table("sender,receiver,type,weight / a,a,+,2 / a,b,-,0.5")
    data = read_events(events, typed=True, self_events=True)
    assert data.typed and data.types == ("+", "-")
    assert (list(data.sequences[0].type), list(data.sequences[0].weight)) == ([0, 1], [2, 0.5])


def test_history_opens_the_window_and_takes_whole_ties(table):
    events = table("time,sender,receiver / 1,a,b / 2,b,a / 2,a,c / 3,c,a")
    for ties, history in (("simultaneous", 3), ("ordered", 2)):
        (s,) = read_events(events, history=2, ties=ties)
        assert (s.history, s.start) == (history, 2)
    assert [s.history for s in read_events(table(ROOMS), history={"x": 1})] == [1, 0]


def test_risk_sets(table):
    events = table("sender,receiver / b,x / a,y / b,x")
    (observed,) = read_events(events, risk_set="observed")
    assert list(observed.pairs) == [0 * 4 + 3, 1 * 4 + 2]
    (modes,) = read_events(events, risk_set="two_mode")
    assert list(modes.sends) == list(~modes.receives) == [True, True, False, False]
    allowed = table("sender,receiver / x,b / y,a / a,b")
    (listed,) = read_events(events, risk_set=allowed, directed=False)
    assert list(listed.pairs) == [1, 3, 6]
    matrix = pd.DataFrame([[0, 1], [1, 1]], index=["a", "b"], columns=["x", "y"])
    assert list(read_events(events, risk_set=matrix).sequences[0].pairs) == [3, 6, 7]


def test_two_modes_from_the_actors_table(table):
    actors = table("actor,sends / a,yes / b,yes / x,no")
    (s,) = read_events(table("sender,receiver / a,x"), actors=actors, risk_set="two_mode")
    assert list(s.receives) == [False, False, True] and not s.attributes


@pytest.mark.parametrize("cell", ["b;c", "b, c", "c|b", "['b', 'c']", ["b", "c"]])
def test_a_list_of_receivers_is_read_as_the_user_chooses(cell, rows):
    events = pd.DataFrame({"time": [1, 2], "sender": ["a", "b"], "receiver": [cell, "c"]})
    split = read_events(events, several_receivers="split")
    assert sorted(rows(split)) == [(1, "a", "b"), (1, "a", "c"), (2, "b", "c")]
    merged = read_events(events, several_receivers="broadcast")
    assert rows(merged) == [(1, "a", "all"), (2, "b", "c")]
    with pytest.raises(DataError, match=r"row 1: .* looks like a list.*several_receivers"):
        read_events(events)


def test_a_name_with_a_comma_is_no_list():
    events = pd.DataFrame({"sender": ["Lee, Ann"], "receiver": ["Ray, Bob"]})
    assert read_events(events).sequences[0].actors == ("Lee, Ann", "Ray, Bob")


def test_repeated_rows_become_a_broadcast_on_request(table, rows):
    events = table("time,sender,receiver / 1,a,b / 1,b,a / 1,a,c / 2,a,b / 2,a,b")
    data = read_events(events, several_receivers="broadcast", broadcast="class")
    assert rows(data) == [(1, "a", "class"), (1, "b", "a"), (2, "a", "b"), (2, "a", "b")]
    assert read_events(events).n_events == 5


@pytest.mark.parametrize(
    "text",
    [
        "time,actor1,actor2\n1,1,2\n2,2,3\n5,NA,NA",
        '"","V1","V2","V3"\n"1",1,1,2\n"2",2,2,3\n"3",5,NA,NA',
        "1 1 2\n2 2 3\n5 NA NA",
        "Time,From,To\n1,1.0,2\n2,2.0,3\n5,,",
    ],
)
def test_edge_lists_of_remify_and_relevent(text, save, table):
    plain = read_events(table("time,sender,receiver / 1,1,2 / 2,2,3"), end=5)
    assert fingerprint(read_events(save(text))) == fingerprint(plain)
    matrix = np.array([[1, 1, 2], [2, 2, 3], [5, np.nan, np.nan]])
    assert fingerprint(read_events(matrix)) == fingerprint(plain)


def test_columns_map_roles_in_all_tables_or_in_one(table, rows):
    data = read_events(
        table("room,at,who,whom,type / x,1,a,b,"),
        dyads=table("room,i,j,near / x,b,a,1"),
        columns={
            **{"sequence": "room", "time": "at", "sender": "who", "receiver": "whom", "type": None},
            "dyads": {"sender": "i", "receiver": "j"},
        },
    )
    assert data.labels == ("x",) and not data.types
    assert (rows(data), rows(data, "dyads")) == ([(1, "a", "b")], [("b", "a", 1)])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("sender,receiver\na,all", 'give broadcast="all"'),
        ("sender,receiver\na,NA", "'NA' in"),
        (",sender,receiver\n0.5,a,b", "row names of"),
        ("time,sender,receiver\n20240131,a,b\n20240201,b,a", 'time_format="%Y%m%d"'),
        ("session,sender,receiver\n1,a,b\n2,a,b", 'columns={"sequence": "session"}'),
        ('sender,receiver,said\na,b,"hi\nb,a,no\na,b,yes"\nb,a,so', "row 2: a quoted cell runs"),
    ],
)
def test_a_doubtful_reading_warns_and_is_noted(text, warning, save):
    with pytest.warns(TorchremWarning, match=re.escape(warning)):
        data = read_events(save(text), history=1)
    assert any(warning in note for note in data.notes)
