"""Marks follow their events through reading, selecting, writing and saving."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from tests.marks.marked import MARKS, read, table
from torchrem.data import embedding
from torchrem.data.packing import fingerprint, pack, unpack
from torchrem.data.write import reading_options
from torchrem.errors import DataError

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
CHAT = pd.DataFrame(
    {
        "sender": list("abcab"),
        "receiver": list("baaca"),
        "text": [
            "my wifi is broken",
            "?",
            "I baked an apple pie",
            "the wireless network fails",
            "",
        ],
    }
)


def test_marks_follow_rows_that_are_sorted_dropped_and_split():
    frame = table(ties=False).sample(frac=1, random_state=0)
    frame.iloc[3, frame.columns.get_loc("receiver")] = frame["sender"].iloc[3]
    frame.iloc[5, frame.columns.get_loc("receiver")] = "x;y"
    stamp = np.stack([frame["time"], -frame["time"]], 1)
    data = torchrem.read_events(
        frame.assign(copy=frame["time"]),
        marks=["copy", {"stamp": stamp, "flat": torch.tensor(stamp[:, 0])}],
        drop="self",
        several_receivers="split",
    )
    assert data.n_events == 60
    for one in (*data, *data.select("s1").head(7)):
        for found in (one.marks["copy"], one.marks["flat"], -one.marks["stamp"][:, 1]):
            np.testing.assert_array_equal(found, one.time)


@pytest.mark.parametrize("ending", ["csv", "parquet", "jsonl"])
def test_lists_are_read_from_files(ending, tmp_path):
    frame, path = table(), tmp_path / f"talk.{ending}"
    frame["vector"] = [x.round(6).tolist() for x in frame["vector"]]
    {"csv": frame.to_csv, "parquet": frame.to_parquet}.get(
        ending, lambda path, index: frame.to_json(path, orient="records", lines=True)
    )(path, index=False)
    data = read(path)
    assert [str(mark) for mark in data.marks.values()] == [
        "numbers",
        "text with 3 levels",
        "vectors of 3 numbers",
    ]
    np.testing.assert_allclose(data.sequences[1].marks["vector"], list(frame["vector"][30:]))


@pytest.mark.parametrize("cell", ["[0.5, -2]", "[0.5,-2e0]", "[ 0.5 -2. ]", "[0,5; -2,0]"])
def test_a_list_is_read_however_it_is_separated(cell):
    data = torchrem.read_events(table().assign(v=cell), marks="v")
    assert data.sequences[0].marks["v"][0].tolist() == [0.5, -2]


def test_written_and_packed_data_are_the_same(tmp_path):
    frame = table().assign(weight=2.0, text=["", "-", "=1+1", "Hi", "hi", "a long story " * 5] * 10)
    vectors = np.float32(np.random.default_rng(0).random((60, 5)))
    data = torchrem.read_events(frame, marks=[*MARKS, "weight", "text", {"own": vectors}])
    assert data.sequences[0].weight[0] == data.sequences[0].marks["weight"][0] == 2
    data.write(tmp_path)
    tables = torchrem.read_events(**data.tables(), **reading_options(data))
    for other in (torchrem.read_events(tmp_path), tables, unpack(*pack(data))):
        assert fingerprint(other) == fingerprint(data)
    assert fingerprint(torchrem.read_events(tmp_path, marks=["own"])) == fingerprint(data)
    assert fingerprint(read(frame.assign(size=1.0))) != fingerprint(read(frame))


def test_a_mark_is_not_taken_for_a_role_or_warned_of(recwarn):
    frame = table(ties=False).assign(source="web", group=np.arange(60) // 7).drop(columns=MARKS)
    data = torchrem.read_events(frame, marks=["source", "group"])
    assert list(data.marks) == ["source", "group"]
    assert not recwarn.list and not data.notes


@pytest.mark.parametrize(
    ("change", "marks", "message"),
    [
        ({}, ["sise"], "no column 'sise'.*Did you mean 'size'"),
        ({}, {"v": np.ones((59, 2))}, r"shape \(59, 2\).*60 rows"),
        ({}, {"v": np.ones((60, 2, 2))}, "a value or a vector for each row"),
        ({}, {"v": np.r_[np.ones((59, 2)), [[1, np.nan]]]}, "row 60: the mark 'v' is missing"),
        ({}, {"v": "nowhere.npy"}, "cannot be taken as an array"),
        ({}, np.ones(60), "arrays by name"),
        ({"size": [np.nan] + [1] * 59}, ["size"], "row 1: the mark 'size' is missing"),
        ({"kind": ["a"] * 59 + [None]}, ["kind"], "row 60: the mark 'kind' is missing"),
        ({"v": [[1, 2]] * 59 + [[1]]}, ["v"], "row 60.*a list of 2 numbers"),
        ({"v": [[1, 2]] * 59 + [None]}, ["v"], "row 60: the mark 'v' is missing"),
        ({"v": "[0,5 2,5]"}, ["v"], "row 1.*a list of"),
        ({"v": [["a", "b"]] * 60}, ["v"], "row 1.*a list of"),
    ],
)
def test_bad_marks_are_explained(change, marks, message):
    with pytest.raises(DataError, match=message):
        torchrem.read_events(table().assign(**change), marks=marks)


def test_rows_that_differ_in_a_mark_are_no_repeats_and_no_one_event():
    frame = pd.DataFrame({"time": 1, "sender": "a", "receiver": list("bbbc"), "v": [1, 1, 2, None]})
    data = torchrem.read_events(frame, marks=["v"], drop=["duplicate", "incomplete"])
    assert data.sequences[0].marks["v"].tolist() == [1, 2]
    with pytest.raises(DataError, match="marks or ends differ"):
        torchrem.read_events(frame.fillna(3), marks=["v"], several_receivers="set")


def test_minilm_embeds_once_and_a_saved_fit_needs_no_model(tmp_path, monkeypatch):
    library = pytest.importorskip("sentence_transformers")
    try:
        model = library.SentenceTransformer(MINILM)
    except OSError:
        pytest.skip("the Hugging Face hub cannot be reached")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    data = torchrem.read_events(CHAT, marks=["text"], embed={"text": MINILM})
    vectors = data.sequences[0].marks["text"]
    np.testing.assert_allclose(vectors, model.encode(list(CHAT["text"])), atol=1e-5)
    assert vectors[0] @ vectors[3] > 0.5 > 0.2 > vectors[0] @ vectors[2]
    model.save(str(tmp_path / "model"))
    from_folder = torchrem.read_events(CHAT, embed={"text": tmp_path / "model"})
    np.testing.assert_allclose(from_folder.sequences[0].marks["text"], vectors, atol=1e-5)
    with pytest.raises(DataError, match="cannot be loaded"):
        torchrem.read_events(CHAT, embed={"text": tmp_path / "cache"})

    monkeypatch.setattr(embedding, "_encoder", None)
    again = torchrem.read_events(CHAT[::-1], embed={"text": MINILM})
    np.testing.assert_array_equal(again.sequences[0].marks["text"], vectors[::-1])
    fit = torchrem.Model("similarity(text)", "choice").fit(data, "map")
    fit.save(tmp_path / "chat.fit")
    loaded = torchrem.load(tmp_path / "chat.fit")
    assert (loaded.data.marks["text"].model, loaded.log_score()) == (MINILM, fit.log_score())
    data.write(tmp_path / "written")
    assert torchrem.read_events(tmp_path / "written").marks == data.marks
    with pytest.raises(DataError, match="held vectors of 384 numbers from sentence"):
        fit.log_score(from_folder)


def test_embedding_without_the_extra_names_it(tmp_path, monkeypatch):
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path)
    monkeypatch.setitem(__import__("sys").modules, "sentence_transformers", None)
    with pytest.raises(DataError, match='extra "text"'):
        torchrem.read_events(CHAT, embed={"text": MINILM})


def test_the_broadcast_actor_can_be_history_only_and_no_candidate(tmp_path):
    events = pd.DataFrame(
        {"sender": list("aab"), "receiver": ["all", "b", "c"], "type": list("xyy")}
    )
    actors = pd.DataFrame(
        {"actor": [*"abc", "all"], "receives": [1, 1, 1, 0], "age": [3, 4, 5, None]}
    )
    data = torchrem.read_events(events, actors=actors, broadcast="all", scored="y")
    assert set(torchrem.Model("inertia()").statistics(data)["receiver"]) == set("abc")
    data.write(tmp_path)
    assert fingerprint(torchrem.read_events(tmp_path)) == fingerprint(data)
    scored = torchrem.read_events(events, actors=actors, broadcast="all")
    assert scored.sequences[0].receives.all() and "that row is not used" in scored.notes[0]
