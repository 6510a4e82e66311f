"""Random tables, written in many forms and read back."""

import csv
import json
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchrem.data.cells.labels import clean
from torchrem.data.check import check_events
from torchrem.data.description import describe
from torchrem.data.packing import fingerprint, pack, unpack
from torchrem.data.read import read_events
from torchrem.data.write import reading_options, to_tables, write_tables

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
AWKWARD = ["NA", "007", "7", "José", "=1+1", "'=x", "-3", "a,b", 'x"y', "a;b", "Ann Lee", "李"]
LETTERS = st.characters(categories=["L", "N", "P", "S"], max_codepoint=0x2FFF) | st.just(" ")
LABELS = (st.sampled_from(AWKWARD) | st.text(LETTERS, max_size=6).map(clean)).filter(
    lambda label: label not in ("", "all") and not re.fullmatch(r"-?\d+[.,]0+", label)
)


@st.composite
def studies(draw):
    """The arguments of `read_events`, with every table and most options."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    names = np.array(draw(st.lists(LABELS, min_size=3, max_size=5, unique=True)), dtype=object)
    rooms = draw(st.lists(LABELS, min_size=1, max_size=3, unique=True))
    n, m = len(names), draw(st.integers(1, 12))
    sender = rng.integers(n, size=m)
    receiver = names[(sender + rng.integers(1, n, size=m)) % n]
    keywords = {"directed": draw(st.booleans()), "typed": draw(st.booleans())}
    if draw(st.booleans()):
        keywords["broadcast"], receiver[rng.random(m) < 0.3] = "all", "all"
    events = pd.DataFrame(
        {
            "sequence": [rooms[k] for k in rng.integers(len(rooms), size=m)],
            "time": rng.choice(10 * rng.random(8), m),
            "sender": names[sender],
            "receiver": receiver,
            "type": rng.choice(["ask", "tell"], m),
            "weight": rng.normal(size=m),
        }
    )
    actors = pd.DataFrame(
        {
            "actor": [*names, names[0]],
            "time": [0.0] * n + [4.5],
            "exit": [np.nan, 10.5, *[np.nan] * (n - 1)],
            "score": rng.normal(size=n + 1) * 1000,
            "type": rng.choice(["u", "v w"], n + 1),
        }
    )
    tables = {
        "events": events,
        "actors": actors,
        "dyads": pd.DataFrame(
            {"sender": names[:2], "receiver": names[1:3], "time": [0, 2.5], "near": rng.random(2)}
        ),
        "sequences": pd.DataFrame({"sequence": rooms, "start": 0, "end": 11.5, "school": "North"}),
        "contexts": pd.DataFrame({"time": [0, 3.5], "context": ["work", "play"]}),
    }
    keywords["risk_set"] = draw(st.sampled_from(["full", "observed"]))
    return tables, keywords


def write(frame, path, form, encoding, ending):
    if form == "parquet":
        frame.to_parquet(path)
    elif form == "jsonl":
        records = frame.astype(object).where(frame.notna(), None).to_dict("records")
        path.write_text("\n".join(map(json.dumps, records)))
    else:
        # Written as a spreadsheet would keep them, labels such as '=x carry one more apostrophe.
        frame = frame.map(
            lambda c: f"'{c}" if isinstance(c, str) and c.lstrip("' ")[:1] in list("=+-@") else c
        )
        style = {
            "csv": {"index": False},
            "tsv": {"index": False, "sep": "\t"},
            "semicolons": {"index": False, "sep": ";", "decimal": ","},
            "write.csv": {"quoting": csv.QUOTE_NONNUMERIC},
            "write.table": {"quoting": csv.QUOTE_NONNUMERIC, "sep": " ", "index_label": False},
        }[form]
        path.write_bytes(frame.to_csv(lineterminator=ending, **style).encode(encoding))
    return path


@seeded
@given(
    studies(),
    st.sampled_from(["csv", "tsv", "semicolons", "write.csv", "write.table", "parquet", "jsonl"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_files_give_what_frames_give(study, form, encoding, ending):
    tables, keywords = study
    with tempfile.TemporaryDirectory() as folder:
        paths = {k: write(t, Path(folder, k), form, encoding, ending) for k, t in tables.items()}
        from_files = read_events(**paths, **keywords)
    assert fingerprint(from_files) == fingerprint(read_events(**tables, **keywords))


@seeded
@given(studies())
def test_written_and_packed_data_come_back(study):
    tables, keywords = study
    data = read_events(**tables, **keywords)
    with tempfile.TemporaryDirectory() as folder:
        write_tables(data, folder)
        again = read_events(folder)
    meta, arrays = pack(data)
    unpacked = unpack(json.loads(json.dumps(meta, allow_nan=False, sort_keys=True)), arrays)
    from_frames = read_events(**to_tables(data), **reading_options(data))
    assert {fingerprint(d) for d in (again, unpacked, from_frames)} == {fingerprint(data)}
    assert unpacked.notes == data.notes


@settings(seeded, max_examples=30)
@given(studies())
def test_every_row_becomes_one_event_whatever_the_order(study):
    tables, keywords = study
    events = tables["events"]
    data = read_events(**tables | {"events": events[::-1]}, **keywords)
    order = tuple if data.directed else sorted
    got = [
        (s.label, t, *order([s.actors[i], s.actors[j]]), data.types[k], w)
        for s in data
        for t, i, j, k, w in zip(s.time, s.sender, s.receiver, s.type, s.weight, strict=True)
    ]
    assert sorted(got) == sorted((r, t, *order([i, j]), k, w) for r, t, i, j, k, w in events.values)


CELLS = st.sampled_from(
    ["a", "b", "c", "1", "2", "1,5", "NA", "", " ", '"', "all", "1:30", "2024-01-02", "inf", "a;b"]
)
HEADERS = {
    "events": ["time", "sequence", "context", "type", "weight", "x"],
    "actors": ["sequence", "time", "enter", "exit", "sends", "x"],
    "dyads": ["sequence", "time", "x"],
    "sequences": ["start", "end", "x"],
    "contexts": ["sequence"],
    "risk_set": ["sequence"],
}
NEEDED = {"actors": ["actor"], "sequences": ["sequence"], "contexts": ["time", "context"]}
SOUND = {"sender": "ab", "receiver": "bc", "actor": "abc", "x": "12", "end": "9", "start": "0"}
ODD_OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "broadcast": st.sampled_from(["all", "c"]),
        "several_receivers": st.sampled_from(["split", "broadcast"]),
        "missing": st.sampled_from(["drop", "mean"]),
        "directed": st.booleans(),
        "self_events": st.booleans(),
        "symmetric": st.booleans(),
        "history": st.integers(0, 2),
    },
)


@st.composite
def messy_tables(draw):
    texts = {}
    for kind in ["events", *draw(st.sets(st.sampled_from(list(HEADERS)[1:]), max_size=2))]:
        optional = draw(st.lists(st.sampled_from(HEADERS[kind]), unique=True, max_size=3))
        headers = [*NEEDED.get(kind, ["sender", "receiver"]), *optional]
        grid = [[SOUND.get(h, "1")[k % len(SOUND.get(h, "1"))] for h in headers] for k in range(3)]
        for _ in range(draw(st.integers(0, 3))):
            grid[draw(st.integers(0, 2))][draw(st.integers(0, len(headers) - 1))] = draw(CELLS)
        texts[kind] = "\n".join(map(",".join, [headers, *grid[: draw(st.integers(0, 6))]]))
    return texts


@settings(seeded, max_examples=200)
@given(messy_tables(), ODD_OPTIONS)
def test_messy_tables_give_sound_data_or_problems(texts, keywords):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        for kind, text in texts.items():
            Path(folder, kind).write_text(text)
        checked = check_events(**{kind: Path(folder, kind) for kind in texts}, **keywords)
    assert (checked.data is None) == bool(checked.problems)
    assert not any("may be damaged" in problem for problem in checked.problems)
    for s in checked.data or ():
        assert (np.diff([s.start, *s.time[s.history :], s.end]) >= 0).all()
        assert np.isfinite([s.start, s.end, *s.weight]).all()
        assert all(np.isfinite(c.value).all() for c in (*s.attributes.values(), *s.dyads.values()))
        assert describe(checked.data).startswith("Sequences")


@pytest.mark.parametrize("start", [b"", b"PK\x03\x04", b"\x1f\x8b", b"PAR1", b"RDX3\nX\n", b'{"'])
@settings(seeded, max_examples=15)
@given(content=st.binary(max_size=60))
def test_arbitrary_bytes_give_a_problem(start, content):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "talk").write_bytes(start + content)
        assert "talk" in check_events(Path(folder, "talk")).problems[0]
