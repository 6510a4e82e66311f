"""Files as people save them give the data of the clean file."""

import gzip
import unicodedata
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata

from torchrem.data.read import read_events
from torchrem.errors import DataError, TorchremWarning

CLEAN = "time,sender,receiver\n0.5,José,Ann Lee\n1.25,007,8\n3,Ann Lee,José\n"
ROWS = [(0.5, "José", "Ann Lee"), (1.25, "007", "8"), (3, "Ann Lee", "José")]
FRAME = pd.DataFrame(ROWS, columns=["time", "sender", "receiver"])
FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "decomposed": CLEAN.replace("é", unicodedata.normalize("NFD", "é"), 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "lone cr": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Talk in class, spring\n\n" + CLEAN,
    "lines above": "time,9:00\nroom,4\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " , "),
    "headers": CLEAN.replace("time,sender,receiver", " TIME ,Source,target "),
    "write.csv": FRAME.set_axis([1, 2, 3]).to_csv(quoting=2),
    "write.table": FRAME.set_axis(["1", "2", "3"]).to_csv(sep=" ", quoting=2, index_label=False),
    "gzip": gzip.compress(CLEAN.encode()),
    "json lines": FRAME.to_json(orient="records", lines=True),
    "json": FRAME.to_json(orient="records", indent=1),
    "parquet": FRAME.to_parquet(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(form, save, rows):
    assert rows(read_events(save(FORMS[form]))) == ROWS


def test_a_code_page_is_never_guessed_silently(save, rows):
    with pytest.warns(TorchremWarning, match="row 2 is not UTF-8.*'José'"):
        assert rows(read_events(save(CLEAN.encode("cp1252")))) == ROWS
    path = save("sender,receiver\nИван,Ольга\n".encode("cp1251"))
    with pytest.raises(DataError, match=r"row 2: .*encoding="):
        read_events(path)
    assert rows(read_events(path, encoding="cp1251")) == [("Иван", "Ольга")]


def test_labels_are_text(save):
    events = save("sender,receiver\nNA,007\n7.0,NA\n1.10,1.1\nann,Ann\n")
    (s,) = read_events(events, actors=save("actor\nNA\n007\n7\n1.1\n1.10\nann\nAnn", "actors.csv"))
    assert s.actors == ("NA", "007", "7", "1.1", "1.10", "ann", "Ann")
    assert (list(s.sender), list(s.receiver)) == ([0, 2, 4, 5], [1, 0, 3, 6])


def test_a_whole_number_loses_its_decimals_unless_both_are_listed(save):
    events = save("sender,receiver\n7,8.0\n7.0,8.0\n")
    assert read_events(events).sequences[0].actors == ("7", "8")
    (s,) = read_events(events, actors=save("actor\n7.0\n7\n8", "actors.csv"))
    assert s.actors == ("7.0", "7", "8") and list(s.sender) == [1, 0]


def test_one_column_of_names_with_spaces(save, table):
    actors = save("actor\nAnn Lee\nBob Ray\n", "actors.csv")
    (s,) = read_events(table("sender,receiver / Ann Lee,Bob Ray"), actors=actors)
    assert s.actors == ("Ann Lee", "Bob Ray")


def test_row_names_may_be_the_actors(save, table, rows):
    actors = save('"age"\n"a" 3\n"b" 4\n', "actors.txt")
    assert rows(read_events(table("from,to / a,b"), actors=actors), "actors") == [
        ("a", 3),
        ("b", 4),
    ]


def test_the_decimal_mark_settles_thousands(save):
    path = save("time;from;to\n1.234;a;b\n")
    with pytest.raises(DataError, match="decimal="):
        read_events(path)
    assert [read_events(path, decimal=mark).sequences[0].end for mark in ".,"] == [1.234, 1234]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, content in sheets.items():
        sheet = book.create_sheet(title)
        for row in content:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_gives_each_table_its_sheet(tmp_path, rows):
    path = workbook(
        tmp_path / "study.xlsx",
        Talk=[["Spring"], [], list(FRAME), *ROWS],
        Actors=[["actor", "x"], ["José", 1.234], ["Ann Lee", "2,5"], ["007", 3], [8.0, 4]],
    )
    data = read_events(path, actors=path, decimal=",")
    assert rows(data) == ROWS
    assert list(data.sequences[0].attributes["x"].value) == [1.234, 2.5, 3, 4]


def test_a_sheet_is_not_guessed(tmp_path, rows):
    path = workbook(tmp_path / "days.xlsx", Mon=[list(FRAME), ROWS[0]], Tue=[list(FRAME), ROWS[1]])
    with pytest.raises(DataError, match=r"'Mon', 'Tue'.*days\.xlsx#Mon"):
        read_events(path)
    assert rows(read_events(f"{path}#Tue")) == [ROWS[1]]


@pytest.mark.parametrize(
    "cells",
    [
        (time(0, 0), time(1, 30)),
        (timedelta(0), timedelta(minutes=90)),
        (datetime(2024, 1, 2), datetime(2024, 1, 2, 1, 30)),
    ],
)
def test_a_workbooks_own_times(cells, tmp_path):
    path = workbook(tmp_path / "t.xlsx", a=[list(FRAME), *([cell, "a", "b"] for cell in cells)])
    assert list(read_events(path, time_unit="minutes").sequences[0].time) == [0, 90]


def test_r_files(tmp_path, rows):
    frame = FRAME.astype({"sender": object, "receiver": object})
    frame.columns = frame.columns.astype(object)
    people = pd.DataFrame({"actor": ["José", "Ann Lee", "007", "8"]}, dtype=object)
    people["rank"] = pd.Categorical.from_codes(
        [0, 1, 0, 1], pd.Index(["low", "high"], dtype=object)
    )
    people.columns = people.columns.astype(object)
    rdata.write_rds(tmp_path / "talk.rds", frame)
    rdata.write_rda(tmp_path / "study.rda", {"talk": frame, "actors": people}, compression="xz")
    assert rows(read_events(tmp_path / "talk.rds")) == ROWS
    data = read_events(f"{tmp_path}/study.rda#talk", actors=tmp_path / "study.rda")
    assert rows(data) == ROWS and data.attribute_levels == {"rank": ("low", "high")}
    with pytest.raises(DataError, match="'talk', 'actors'"):
        read_events(tmp_path / "study.rda")


def test_a_folder_or_glob_has_a_file_for_each_sequence(save, table, tmp_path):
    save("sender,receiver\na,b\n", "rooms/room10.csv")
    save(gzip.compress(b"To;From\na;b\nb;a\n"), "rooms/room2.csv.gz")
    save("sender,receiver\n", "rooms/room3.csv")
    save("", "rooms/.DS_Store")
    for source in (tmp_path / "rooms", f"{tmp_path}/rooms/room*"):
        data = read_events(source, actors=table("actor / a / b"))
        assert [(s.label, list(s.sender)) for s in data] == [
            ("room2", [1, 0]),
            ("room3", []),
            ("room10", [0]),
        ]
    save("sender,receiver\nb,a\nb,b\n", "rooms/room4.csv")
    with pytest.raises(DataError, match=r"room4\.csv, row 3"):
        read_events(tmp_path / "rooms", actors=table("actor / a / b"))


def test_a_folder_of_named_tables(save, tmp_path, rows):
    save("sender,receiver\na,b\n")
    save("actor\tage\nb\t3\na\t4\n", "actors.tsv")
    assert rows(read_events(tmp_path), "actors") == [("b", 3), ("a", 4)]


@pytest.mark.parametrize(
    ("cells", "keywords", "seconds"),
    [
        (["0:05", "12:30.5"], {}, [5, 750.5]),
        (["59:59", "1:00:01"], {"start": "59:00"}, [3599, 3601]),
        (["9:15", "13:00"], {"time_format": "hh:mm", "start": "9:00"}, [33300, 46800]),
        (["12:15 AM", "1:00:30 pm"], {}, [900, 46830]),
        (["2024-03-01", "2024/3/2 0:01"], {}, [0, 86460]),
        (["12/01/2024", "13/01/2024"], {}, [0, 86400]),
        (["1/12/24 11:00 PM", "1/13/24 12:00 AM"], {}, [0, 3600]),
        (["01.02.2024", "02.02.2024"], {"time_format": "day_first"}, [0, 86400]),
        (["01.02.2024", "02.02.2024"], {"time_format": "month_first"}, [0, 31 * 86400]),
        (["1 Feb 2024", "February 2nd, 2024"], {}, [0, 86400]),
        (["2024-03-31T01:30+01:00", "2024-03-31 03:30:00 +0200"], {}, [0, 3600]),
        (["20240131", "20240201"], {"time_format": "%Y%m%d"}, [0, 86400]),
    ],
)
def test_times(cells, keywords, seconds, save):
    text = "time\tfrom\tto\n" + "".join(f"{cell}\ta\tb\n" for cell in reversed(cells))
    data = read_events(save(text), **keywords)
    assert list(data.sequences[0].time) == seconds and data.time_unit == "seconds"


def test_a_date_column_completes_the_times_of_day(save):
    path = save("date,time,from,to\n2024-01-02,08:00,a,b\n2024-01-01,09:00,b,a\n")
    assert list(read_events(path, time_unit="hours").sequences[0].time) == [0, 23]


def test_dates_share_one_scale_and_the_first_stamp_is_history(table):
    events = table("time,from,to / 2024-01-02,a,b / 2024-01-02,b,a / 2024-01-05,a,b")
    actors = table("actor,exit / a, / b,2024-01-06 12:00")
    (s,) = read_events(events, actors=actors, time_unit="days", end=datetime(2024, 1, 9))
    assert (s.history, s.start, s.end, list(s.exit)) == (2, 0, 7, [np.inf, 4.5])
    stamped = events.assign(time=pd.to_datetime(events["time"]))
    (s,) = read_events(stamped, time_unit="day", start="2024-01-01")
    assert (s.history, s.start, list(s.time)) == (0, -1, [0, 0, 3])
