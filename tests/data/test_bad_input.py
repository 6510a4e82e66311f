"""Each mistake gets a message with its place, its value and the way out."""

import gzip
import subprocess
import sys
import zipfile

import pandas as pd
import pytest

from torchrem.data.check import check_events
from torchrem.data.description import describe
from torchrem.data.read import read_events
from torchrem.errors import DataError

TALK = "time,sender,receiver / 1,Ann,Bob / 2,Bob,Cy / 4,Cy,Ann"
PEOPLE = "actor / Ann / Bob / Cy"
STAMPS = "time,sender,receiver / 1700000001,a,b / 1700000005,b,a"
TABLES = ("actors", "dyads", "sequences", "contexts", "risk_set")

CASES = {
    "unknown actor": (
        TALK + " / 5,Anne,Bob",
        {"actors": PEOPLE},
        ["events.csv, row 5", "'Anne'", "Did you mean 'Ann'?"],
    ),
    "self-event": (TALK + " / 5,Cy,Cy", {}, ["row 5", "'Cy'", "self_events=True"]),
    "empty receiver": (TALK + " /  / 5,Cy,", {}, ["row 6", "receiver is empty"]),
    "word among numbers": (
        TALK,
        {"actors": "actor,age / Ann,12 / Bob,l3 / Cy,14"},
        ["row 3", "'l3'", "levels="],
    ),
    "percentages": (TALK, {"actors": "actor,x / Ann,1% / Bob,2% / Cy,3%"}, ["row 2", "'1%'"]),
    "levels in two cases": (
        TALK,
        {"actors": "actor,x / Ann,Boy / Bob,boy / Cy,girl"},
        ["'Boy', 'boy'"],
    ),
    "actor twice": (
        TALK,
        {"actors": "actor,x / Ann,1 / Bob,1 / Cy,1 / Ann,2"},
        ["row 5", "listed again"],
    ),
    "after the end": (TALK, {"end": 3}, ["row 4", "at 4", "end at 3"]),
    "before the start": (TALK, {"start": 1.5}, ["row 2", "start at 1.5", "history="]),
    "history in the window": (TALK, {"start": 1, "history": 2}, ["row 3", "history only"]),
    "too much history": (TALK, {"history": 4}, ["more than the 3 events"]),
    "two ends": (TALK + " / 9,NA,NA", {"end": 8}, ["row 5", "at 9", "as 8"]),
    "clock stamps": (STAMPS, {}, ["row 2", "1700000001", "start="]),
    "window without times": ("sender,receiver / a,b", {"end": 3}, ["no 'time' column"]),
    "misspelt column": ("sender,reciever / a,b", {}, ["Did you mean 'reciever'?", "columns="]),
    "misspelt time": ("tiem,sender,receiver / 1,a,b", {}, ['columns={"time": "tiem"}']),
    "time by another name": ("Time (min),sender,receiver / 1,a,b", {}, ["'Time (min)'"]),
    "misspelt mapping": (TALK, {"columns": {"time": "tme"}}, ["'tme'", "Did you mean 'time'?"]),
    "mapping reversed": (TALK, {"columns": {"who": "sender"}}, ["'who' is not a role"]),
    "misspelt ignore": (TALK, {"ignore": ["tmie"]}, ["'tmie'", "ignore="]),
    "misspelt levels": (TALK, {"levels": {"race": "sorted"}}, ["no column 'race'"]),
    "misspelt option": (TALK, {"ties": "orderd"}, ["Did you mean 'ordered'?"]),
    "misspelt risk set": (TALK, {"risk_set": "two-mode"}, ["Did you mean 'two_mode'?"]),
    "word for a flag": (TALK, {"directed": "no"}, ["true or false"]),
    "two senders": ("from,source,to / a,b,c", {}, ["'from', 'source'"]),
    "column twice": ("sender,receiver,x,x / a,b,1,2", {}, ["two columns called 'x'"]),
    "header again": ("from,to / a,b / from,to / b,a", {}, ["row 3", "repeats the header"]),
    "long row": (TALK + " / 5,Ann,Bob,Cy", {}, ["row 5", "'Cy'", "no header"]),
    "late long row": (TALK + " / 5,Ann,Bob" * 70 + ",Cy", {}, ["row 74", "4 cells"]),
    "short row": ("time sender receiver x / 1 a b c / 2 b c / 3 a b c", {}, ["row 3", "3 cells"]),
    "open quote": (TALK + ' / 5,"Ann,Bob', {}, ["row 5", "quote"]),
    "no rows": ("sender,receiver", {}, ["no events"]),
    "labels in two cases": (TALK + " / 5,ann,Bob", {}, ["row 5", "'Ann', 'ann'", "actors table"]),
    "label encoded twice": ("sender,receiver / José,a / a,JosÃ©", {}, ["'José'", "'JosÃ©'"]),
    "broadcast sends": (TALK + " / 5,all,Cy", {"broadcast": "all"}, ["row 5", "only receives"]),
    "absent actor": (
        TALK,
        {"actors": "actor,exit / Ann,3 / Bob, / Cy,"},
        ["row 4", "'Ann'", "to 3"],
    ),
    "pair not allowed": (
        TALK,
        {"risk_set": "from,to / Ann,Bob / Bob,Cy"},
        ["row 4", "'Cy' to 'Ann'"],
    ),
    "may not send": (TALK, {"actors": "actor,sends / Ann,1 / Bob,0 / Cy,1"}, ["row 3", "'sends'"]),
    "one mode": (TALK, {"risk_set": "two_mode"}, ["'Ann'", "both send and receive"]),
    "no types": (TALK, {"typed": True}, ["'type' column"]),
    "stranger in dyads": (
        TALK,
        {"dyads": "from,to,x / Ann,Bobb,1"},
        ["dyads.csv, row 2", "Did you mean 'Bob'?"],
    ),
    "directed covariate": (
        TALK,
        {"dyads": "from,to,x / Ann,Bob,1 / Bob,Ann,0", "directed": False},
        ["row 3", "symmetric="],
    ),
    "no symmetric value": (
        TALK,
        {"dyads": "from,to,x / Ann,Bob,1 / Bob,Ann,2", "symmetric": True},
        ["row 3", "both orders"],
    ),
    "unknown sequence": (
        "sequence,from,to / room1,a,b / rom1,a,b",
        {"sequences": "sequence / room1"},
        ["row 3", "Did you mean 'room1'?"],
    ),
    "sequences only at the side": (
        TALK,
        {"actors": "sequence,actor / x,Ann"},
        ["no 'sequence' column"],
    ),
    "late context": (
        TALK,
        {"contexts": "time,context / 1,a"},
        ["no context is in force", "start, 0"],
    ),
    "contexts in a tie": ("time,from,to,context / 1,a,b,u / 1,b,a,v", {}, ["row 3", "context"]),
    "thousands or decimals": ('time,from,to / "1,234",a,b', {}, ["row 2", "'1,234'", "decimal="]),
    "day or month": ("time,from,to / 01/02/2024,a,b", {}, ["row 2", "'01/02/2024'", "day_first"]),
    "day and month": ("time,from,to / 13/02/2024,a,b / 02/14/2024,b,a", {}, ["both orders"]),
    "no such date": (
        "time,from,to / 2024-02-01,a,b / 2024-02-30,b,a",
        {},
        ["row 3", "'2024-02-30'"],
    ),
    "some zones": (
        "time,from,to / 2024-02-01T09:00Z,a,b / 2024-02-01 10:00,b,a",
        {},
        ["row 3", "no time zone"],
    ),
    "minutes or hours": ("time,from,to / 9:15,a,b / 9:16:30,b,a", {}, ["row 2", '"hh:mm"']),
    "number for a date": ("time,from,to / 2024-02-01,a,b", {"end": 5}, ["end=", "dates"]),
    "too many actors": (TALK, {"limits": {"actors": 2}}, ["more than 2 actors", "limits="]),
    "too many bytes": (TALK, {"limits": {"bytes": 20}}, ["events.csv", "more than 20 bytes"]),
    "too many columns": (TALK, {"limits": {"columns": 2}}, ["more than 2 columns"]),
}


@pytest.mark.parametrize("case", CASES)
def test_the_message_names_the_cause(case, save):
    events, keywords, fragments = CASES[case]
    keywords = {
        name: save(value.replace(" / ", "\n"), f"{name}.csv")
        if name in TABLES and " / " in value
        else value
        for name, value in keywords.items()
    }
    with pytest.raises(DataError) as caught:
        read_events(save(events.replace(" / ", "\n")), **keywords)
    assert [fragment for fragment in fragments if fragment not in str(caught.value)] == []


def test_a_missing_file_suggests_the_nearest(save):
    path = save("sender,receiver\na,b")
    with pytest.raises(DataError, match=r"Did you mean 'events\.csv'"):
        read_events(path.with_name("event.csv"))


@pytest.mark.parametrize("ending", ["csv.gz", "xlsx", "parquet"])
def test_a_file_cut_short_is_refused(ending, table, tmp_path):
    path, frame = tmp_path / f"events.{ending}", table(TALK)
    {"csv.gz": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[ending](path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match="damaged or cut short"):
        read_events(path)


def test_the_size_limit_holds_for_what_a_file_unpacks_to(save, tmp_path):
    text = b"sender,receiver\n" + b"a,b\n" * 500_000
    with zipfile.ZipFile(tmp_path / "events.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", text)
    frame = pd.DataFrame({"sender": ["a" * 1000] * 1000, "receiver": "b"})
    frame.to_parquet(tmp_path / "events.parquet")
    for path in (save(gzip.compress(text), "events.csv.gz"), *tmp_path.glob("events.[xp]*")):
        assert path.stat().st_size < 100_000
        with pytest.raises(DataError, match="unpacked, has more than 100,000 bytes"):
            read_events(path, limits={"bytes": 100_000})


def test_check_lists_every_problem_at_once(table):
    checked = check_events(
        table(TALK + " / 5,Dee,Bob / 6,Cy,Cy / 9,Ann,Bob"),
        actors=table("actor,age / Ann,1 / Bob, / Cy,2"),
        dyads=table("sender,receiver,x / Ann,Eve,1"),
        end=8,
    )
    assert checked.data is None
    causes = ["'Dee'", "self_events", "after the window", "'Eve'"]
    assert len(checked.problems) == len(causes)
    assert all(cause in problem for cause, problem in zip(causes, checked.problems, strict=True))
    assert "Did you mean 'broadcast'?" in check_events(table(TALK), brodcast="all").problems[0]


def test_describe_says_what_was_understood(table):
    checked = check_events(
        table(TALK + " / 4,Ann,all").assign(scene=1),
        actors=table("actor,age,boy,role / Ann,1,no,u / Bob,5,yes,v / Cy,2,yes,u / Dee,2,no,u"),
        broadcast="all",
        time_unit="minutes",
    )
    assert checked.problems == []
    text = " ".join(describe(checked.data).split())
    for fact in (
        "Sequences 1 Actors 4 Silent 'Dee'",
        "Events 4, directed, 1 to the broadcast actor 'all'",
        "Time in minutes Window from 0; until 4 Ties 2 events share a time",
        "age: numbers, 1 to 5 boy: yes/no (1/0) role: text, 2 levels: 'u', 'v'",
        "Not used in the events table: 'scene'",
    ):
        assert fact in text


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_a_file_that_unpacks_to_ten_gigabytes_is_refused_within_time_and_memory(save):
    path = save(gzip.compress(b"a,b\n" * 2_500_000) * 1000, "events.csv.gz")
    script = """
import resource, sys
from torchrem.data.reader import assemble
from torchrem.data import check
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
print(check.check_events(sys.argv[1]).problems)
"""
    run = subprocess.run(
        [sys.executable, "-c", script, path], capture_output=True, text=True, timeout=60
    )
    assert "unpacked, has more than 500,000,000 bytes" in run.stdout, run.stderr
