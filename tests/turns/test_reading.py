"""Tables of speakers, subtitles and chats become the events by which the floor passes."""

import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchrem import TorchremError, TorchremWarning, read_events
from torchrem.data.packing import fingerprint

FILES = Path(__file__).parents[1] / "cases" / "files"
CASES = {
    "speakers-only/events.csv": (["Ann", "Bo", "Ann", "Cy", "Ann"], [6, 9, 15, 19]),
    "subtitles/meeting.vtt": (
        ["Ann Example", "Bo Sample", "Ann Example", "Cy"],
        [6.25, 11.25, 16.25],
    ),
    "phone-chat/chat.txt": (["Ann", "Bo", "Cy"], [120, 80040]),
}


def quietly(source, **options):
    with warnings.catch_warnings(action="error", category=TorchremWarning):
        return read_events(source, turns=True, **options)


def spoken(data, k=0):
    """Each turn's speaker and text."""
    one, levels = data.sequences[k], data.marks["text"].levels
    assert (one.sender == np.append(one.floor.opener, one.receiver)[:-1]).all()
    texts = np.append(one.marks["text"], one.floor.marks["text"]).astype(int)
    speakers = [one.actors[i] for i in (one.floor.opener, *one.receiver)]
    assert set(speakers) == set(one.actors)
    return [(x, levels[t]) for x, t in zip(speakers, texts, strict=True)]


def written(tmp_path, name, text, newline="\n", encoding="utf-8"):
    (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
    return tmp_path / name


@pytest.mark.parametrize("name", CASES)
def test_a_case_is_read_with_the_option_and_names_it_without(name, tmp_path):
    data, (speakers, times) = quietly(FILES / name), CASES[name]
    assert [x for x, _ in spoken(data)] == speakers
    assert data.tables()["events"]["time"].tolist() == times and data.n_scored == len(times)
    data.write(tmp_path)
    assert fingerprint(read_events(tmp_path)) == fingerprint(data)
    for source in (FILES / name, (FILES / name).parent):
        with pytest.raises(TorchremError, match="turns=True"):
            read_events(source)


ROWS = pd.DataFrame(
    {
        "speaker": [*"aabccca"],
        "time": [1, 2, 4, 4, 6, 7, 9],
        "Utterance": ["One.", "Two.", "yes", "Yes", None, "?", "=1+1"],
        "loud": [1, 0, 0, 3, 3, 6, 1],
        "act": ["ask", "tell", "ask", "ask", "ask", "ask", "tell"],
    }
)


def test_a_run_is_one_turn_and_an_event_has_the_marks_of_the_turn_that_ends(tmp_path):
    vectors = np.arange(14.0).reshape(7, 2)
    data = quietly(ROWS, marks=["loud", "act", {"v": vectors}])
    assert spoken(data) == [("a", "One. Two."), ("b", "yes"), ("c", "Yes ?"), ("a", "=1+1")]
    events, one = data.tables()["events"], data.sequences[0]
    assert events["time"].tolist() == [4, 4, 9] and (one.start, data.ties) == (1, "ordered")
    assert events["loud"].tolist() == [0.5, 0, 4] and events["act"].tolist() == [
        "tell",
        "ask",
        "ask",
    ]
    assert one.marks["v"].tolist() == [[1, 2], [4, 5], [8, 9]]
    assert any("'loud'" in note and "mean" in note for note in data.notes)
    assert (
        spoken(data.head(3)) == spoken(data) and data.head(1).sequences[0].floor.marks["loud"] == 0
    )
    for some in (data, data.head(2), quietly(ROWS.drop(columns="time")), quietly(ROWS, history=1)):
        some.write(tmp_path / "again")
        assert fingerprint(read_events(tmp_path / "again")) == fingerprint(some)


def test_self_events_keep_the_rows_apart():
    assert [x for x, _ in spoken(quietly(ROWS, self_events=True))] == [*"aabccca"]


def test_sequences_are_apart_and_rows_are_sorted():
    rows = pd.concat([ROWS.assign(sequence="x"), ROWS.assign(sequence="y", time=[*range(7)])[::-1]])
    data = quietly(rows)
    assert data.n_events == 6 and spoken(data, 0) == spoken(data, 1)


TEAMS = """WEBVTT

NOTE Made by: a program
over two lines

5b1c/12-0
00:00:03.000 --> 00:00:05.000
<v Lee, Ann>Budget: it is late,
as you know.</v>

5b1c/14-0
0:0:9.5 --> 0:0:11.0 align:start
<v.loud Di &amp; Co>Fine</v>

5b1c/13-0
00:06.000 --> 00:08.000
<v Bo>Why &lt;so&gt;?</v>

00:00:12.000 --> 00:00:13.000
Deadline: Friday
"""
ZOOM = """WEBVTT

1
00:00:00.500 --> 00:00:01.000
Can you hear me?

2
00:00:03.000 --> 00:00:05.000
Ann van Dam (she/her): The ratio is 3:1

3
00:00:05.000 --> 00:00:06.000
And so the plan is: wait

4
00:00:06.000 --> 00:00:08.000
Bo's iPad: Note: I agree

5
00:00:08.000 --> 00:00:09.000
Note: bring it at 10:30

6
01:00:09.500 --> 01:00:11.000
李明: 好
"""
SRT = """1
00:00:03,000 --> 00:00:05,000
<i>Ann: Hello</i>

2
00:00:06,000 --> 00:00:08,000
- Bo: Hi
- Cy: Hey
Agenda: none
"""
IOS = """[13.03.23, 09:58:01] Trip: \u200eMessages and calls are end-to-end encrypted.
[13.03.23, 09:58:02] Dan: \u200eDan hat die Gruppe erstellt.
[13.03.23, 10:01:00] Ann: Who drives?

Me: no
\u200e[13.03.23, 10:03:00] ~\u202fBo: \u200eBild weggelassen
[13.03.23, 10:04:00] \u202a+49\xa0170\xa01234\u202c: \u200eThis message was deleted.
"""
ANDROID = """3/13/23, 9:58\u202fAM - Messages and calls are end-to-end encrypted. Tap to learn more.
3/13/23, 9:59\u202fAM - Dan created group "Trip: 2023"
3/13/23, 9:59\u202fAM - Dan hat den Betreff zu „Reise: neu“ geändert
3/13/23, 11:01\u202fAM - Ann: Bo left early: sorry
3/13/23, 11:01\u202fAM - Bo "B" Lee:
3/13/23, 1:04\u202fPM - Ann: [1]
"""
EXPORTS = {
    "teams.vtt": (
        TEAMS,
        [
            ("Lee, Ann", "Budget: it is late, as you know."),
            ("Bo", "Why <so>?"),
            ("Di & Co", "Fine Deadline: Friday"),
        ],
        [6, 9.5],
    ),
    "zoom.vtt": (
        ZOOM,
        [
            ("Ann van Dam (she/her)", "The ratio is 3:1 And so the plan is: wait"),
            ("Bo's iPad", "Note: I agree Note: bring it at 10:30"),
            ("李明", "好"),
        ],
        [6, 3609.5],
    ),
    "talk.srt": (SRT, [("Ann", "Hello"), ("Bo", "Hi"), ("Cy", "Hey Agenda: none")], [6, 6]),
    "_chat.txt": (
        IOS,
        [
            ("Ann", "Who drives? Me: no"),
            ("Bo", "Bild weggelassen"),
            ("+49 170 1234", "This message was deleted."),
        ],
        [120, 180],
    ),
    "chat.txt": (
        ANDROID,
        [("Ann", "Bo left early: sorry"), ('Bo "B" Lee', ""), ("Ann", "[1]")],
        [0, 7380],
    ),
}


@pytest.mark.parametrize("saved", [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16")])
@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_makes_no_false_actor(name, saved, tmp_path):
    text, turns, times = EXPORTS[name]
    data = quietly(written(tmp_path, name, text, *saved))
    assert spoken(data) == turns and data.sequences[0].time.tolist() == times


def test_a_folder_has_a_sequence_for_each_file_or_archive(tmp_path):
    (tmp_path / "calls").mkdir(), (tmp_path / "chats").mkdir()
    for name in ("teams.vtt", "zoom.vtt", "talk.srt"):
        written(tmp_path / "calls", name, EXPORTS[name][0])
    assert quietly(tmp_path / "calls").labels == ("talk", "teams", "zoom")
    written(tmp_path / "chats", "work.txt", ANDROID)
    with zipfile.ZipFile(tmp_path / "chats" / "trip.zip", "w") as archive:
        archive.writestr("_chat.txt", IOS), archive.writestr("photo.jpg", b"\xff")
    data = quietly(tmp_path / "chats")
    assert data.labels == ("trip", "work") and spoken(data) == EXPORTS["_chat.txt"][1]


@pytest.mark.parametrize(
    ("cue", "message", "speakers"),
    [("Budget: late", "read as a speaker", 4), ("jdoe: late", "read as speech", 3)],
)
def test_a_doubtful_name_gets_a_warning(cue, message, speakers, tmp_path):
    more = "\n01:00:11.000 --> 01:00:12.000\n李明: 好\n" * 20
    path = written(tmp_path, "zoom.vtt", f"{ZOOM}{more}\n7\n01:00:12.000 --> 01:00:13.000\n{cue}\n")
    with pytest.warns(TorchremWarning, match=f"'{cue.split(':')[0]}'.*{message}"):
        assert len(read_events(path, turns=True).sequences[0].actors) == speakers


def test_a_way_round_the_missing_receivers_gets_a_warning():
    rows = ROWS[["speaker", "time"]].assign(receiver="all")
    for options in ({}, {"broadcast": "all"}):
        with pytest.warns(TorchremWarning, match="turns=True"):
            read_events(rows, **options)
    with pytest.warns(TorchremWarning, match="'receiver'.* is not used"):
        assert read_events(rows, turns=True).n_events == 3
    assert quietly(rows, ignore=["receiver"]).n_events == 3


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (ROWS, {"durations": True}, "cannot be combined with durations"),
        (ROWS, {"drop": "self"}, "cannot be combined"),
        (ROWS.assign(speaker=[*"aab", "", *"cca"]), {}, "row 4: the sender is empty[^\n]*$"),
        (ROWS.assign(speaker="a"), {}, "needs a pair of actors"),
        (
            ROWS,
            {"sequences": pd.DataFrame({"sequence": [1, 2]}), "columns": {"sequence": "loud"}},
            "no sequence",
        ),
        ("WEBVTT\n\n00:01.000 --> 00:02.000\nHello there\n", {}, "names no speaker"),
    ],
)
def test_bad_input_gets_its_cause(source, options, message, tmp_path):
    source = written(tmp_path, "a.vtt", source) if isinstance(source, str) else source
    with pytest.raises(TorchremError, match=message):
        read_events(source, turns=True, **options)
