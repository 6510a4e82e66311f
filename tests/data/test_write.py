"""Writing tables, atomic files, packed arrays and fingerprints."""

import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from torchrem.data.events import Covariate, EventData, EventSequence
from torchrem.data.files.atomic import atomic_write
from torchrem.data.packing import fingerprint, pack, unpack
from torchrem.data.read import read_events
from torchrem.data.write import write_csv, write_tables
from torchrem.errors import FitFileError

TALK = "time,sender,receiver / 1,a,b / 2,b,c / 4,c,a"


def test_formulas_stay_text_and_come_back(tmp_path):
    labels = ["=1+1", "+x", "@x", "-x", "'=y", "'plain", "-1"]
    write_csv(pd.DataFrame({"actor": labels, "=score": -1.5}), tmp_path / "actors.csv")
    with open(tmp_path / "actors.csv", encoding="utf-8") as file:
        header, *body = csv.reader(file)
    assert header == ["actor", "'=score"]
    assert all(label[0] == "'" and score == "-1.5" for label, score in body)
    events = pd.DataFrame({"sender": ["=1+1"], "receiver": ["'=y"]})
    (s,) = read_events(events, actors=tmp_path / "actors.csv")
    assert list(s.actors) == labels and list(s.attributes) == ["=score"]


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    path = tmp_path / "run" / "summary.csv"
    with atomic_write(path) as temporary:
        temporary.write_text("first")
        assert not path.exists()
    with pytest.raises(OSError, match="full"), atomic_write(path) as temporary:
        temporary.write_text("sec")
        raise OSError("the disk is full")
    assert path.read_text() == "first" and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("events", "keywords"),
    [
        ("sender,receiver,context / a,b,u / b,a,v / a,b,v", {"history": 1}),
        ("time,from,to / 2024-01-02,a,b / 2024-01-05,b,a", {"time_unit": "days"}),
        ("sender,receiver / b,x / a,y", {"risk_set": "two_mode", "directed": False}),
        ("time,from,to / 1,a,a / 1,a,b", {"self_events": True, "ties": "ordered"}),
        (
            TALK,
            {
                "dyads": "from,to,tie / a,b,foe",
                "actors": "actor,x / a,3 / b,4 / c,3",
                "levels": {"x": [4, 3, 9]},
            },
        ),
        (
            TALK,
            {
                "actors": "actor,exit,sequences / a,1,2 / b,1,2 / c,0,2",
                "columns": {"exit": None, "sequence": None},
            },
        ),
    ],
)
def test_a_written_folder_reads_as_the_same_data(events, keywords, table, tmp_path):
    tables = {name: table(keywords[name]) for name in ("actors", "dyads") if name in keywords}
    data = read_events(table(events), **keywords | tables)
    write_tables(data, tmp_path)
    assert fingerprint(read_events(tmp_path)) == fingerprint(data)


def test_data_built_in_code_can_be_written(tmp_path):
    s = replace(
        EventSequence.empty("../room", ["a", "b", "all"], broadcast=True),
        end=3.0,
        attributes={"x": Covariate.constant([1, 0, 0])},
        dyads={"near": Covariate.constant([[0, 2, 0], [0, 0, 0], [0, 0, 0]])},
        covariates={"code": "007"},
    )
    write_tables(EventData((s,)), tmp_path / "out")
    assert fingerprint(read_events(tmp_path / "out")) == fingerprint(EventData((s,)))
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.filterwarnings("ignore:Not read in")
def test_an_earlier_table_in_the_folder_is_not_taken_up(table, tmp_path):
    write_tables(read_events(table(TALK), dyads=table("from,to,x / a,b,1")), tmp_path)
    write_tables(read_events(table(TALK)), tmp_path)
    assert not read_events(tmp_path).sequences[0].dyads


def test_the_arrays_do_not_multiply_with_the_sequences(table):
    one = read_events(table(TALK), actors=table("actor,x / a,1 / b,2 / c,3"))
    many = replace(one, sequences=tuple(replace(one.sequences[0], label=str(k)) for k in range(9)))
    assert pack(one)[1].keys() == pack(many)[1].keys()
    meta, arrays = pack(many)
    for damage in ({"time": arrays["time"][1:]}, {"sender": arrays["sender"] + 3}):
        with pytest.raises(FitFileError, match="damaged"):
            unpack(meta, arrays | damage)


def test_the_fingerprint_follows_the_content_and_not_the_notes(table):
    data = read_events(table(TALK), actors=table("actor,x / a,1 / b,2 / c,3"))
    (s,) = data
    others = [
        replace(s, end=5.0),
        replace(s, label="2"),
        replace(s, history=1),
        replace(s, time=np.nextafter(s.time, 0)),
        replace(s, sender=s.receiver, receiver=s.sender),
        replace(s, pairs=np.zeros(0, dtype=np.int64)),
        replace(s, attributes={"x": Covariate.constant([1, 2, 4])}),
        replace(s, attributes={"y": s.attributes["x"]}),
    ]
    versions = [
        data,
        replace(data, ties="ordered"),
        *(replace(data, sequences=(o,)) for o in others),
    ]
    assert len(set(map(fingerprint, versions))) == len(versions)
    assert fingerprint(replace(data, notes=("other",))) == fingerprint(data)
