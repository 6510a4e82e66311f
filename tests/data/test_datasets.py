"""The public data sets, and their download from a server on this machine."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pooch
import pytest

from torchrem import datasets
from torchrem.data.packing import fingerprint
from torchrem.data.read import read_events
from torchrem.datasets import download
from torchrem.errors import DataError

CONTENT = b"sender,receiver\na,b\n"


def test_films(public_files):
    data = datasets.films()
    sizes = [len(s.actors) - 1 for s in data]
    assert (len(data), data.n_events, min(sizes), max(sizes)) == (30, 20605, 7, 34)
    assert not data.timed and sum(s.covariates["marvel"] for s in data) == 18
    assert "Pete Jones" in data.notes[0]


def test_films_equal_the_tables_behind_the_reference_fit(public_files):
    folder = public_files.parent / "films"
    if not folder.is_dir():
        pytest.skip("needs the films' tables in a folder 'films' beside TORCHREM_DATA")
    assert fingerprint(datasets.films()) == fingerprint(read_events(folder, broadcast="all"))


def test_mcfarland_without_broadcasts(public_files):
    data = datasets.mcfarland(broadcasts="drop")
    assert [(s.label, len(s), len(s.actors), s.end) for s in data] == [
        ("1", 228, 18, 43),
        ("2", 284, 18, 33),
    ]
    assert "153 rows to the whole class and 17 from it" in data.notes[1]
    (s,) = datasets.mcfarland(lesson=2, broadcasts="drop", end=33.1)
    assert (s.label, s.end, data.attribute_levels) == ("2", 33.1, {"race": ("3", "4")})
    assert [s.attributes[name].value.sum() for name in ("male", "teacher")] == [6, 1]
    seated = {divmod(unit, 18) for unit in s.dyads["seating"].unit}
    assert seated == {(j, i) for i, j in seated} and len(s.dyads["friends"].unit) == 62


def test_mcfarland_with_broadcasts(public_files):
    data = datasets.mcfarland()
    assert [(len(s), (s.receiver == 18).sum()) for s in data] == [(228 + 3, 3), (284 + 6 + 17, 6)]
    assert all((s.sender < s.receiver).all() for s in datasets.mcfarland(directed=False))


def test_the_classroom_files_read_as_they_are(public_files):
    folder = public_files / "Integrated_Network_Science"
    (s,) = read_events(
        folder / "class_interactions_date1.txt",
        actors=folder / "class_attributes.txt",
        dyads={"seating": folder / "class_seating_date1.txt"},
        columns={"time": "time_estimate_col", "sender": "send_col", "receiver": "receive_col"},
        several_receivers="broadcast",
        symmetric=True,
    )
    (expected,) = datasets.mcfarland(lesson=1)
    for name in ("time", "sender", "receiver"):
        assert list(getattr(s, name)) == list(getattr(expected, name))
    assert list(s.dyads["seating"].unit) == list(expected.dyads["seating"].unit)


def test_manufacturing(public_files):
    data = datasets.manufacturing()
    (s,) = data
    assert (len(s.actors), len(s), len(set(s.time)), s.history) == (167, 82876, 57791, 16)
    assert data.time_unit == "days" and s.end == pytest.approx(271.144, abs=1e-3)
    direct = read_events(f"{public_files}/remdata/manufacturing.rda#edgelist", time_unit="days")
    assert list(direct.sequences[0].time) == list(s.time)


@pytest.mark.filterwarnings("error::torchrem.errors.TorchremWarning")
def test_the_sets_with_gaps_durations_waves_and_addressees(public_files):
    school, baboons, calls = (
        datasets.primary_school(),
        datasets.baboons(),
        datasets.social_evolution(),
    )
    sizes = [
        (len(data.sequences[0].actors), data.n_events, data.n_scored)
        for data in (school, baboons, calls)
    ]
    assert sizes == [(242, 77521, 77521), (20, 3190, 3190), (84, 439, 438)]
    assert school.durations and school.sequences[0].gaps.tolist() == [[62320, 117220]]
    assert len(baboons.sequences[0].gaps) == 34 and "CC BY-NC-SA 3.0" in baboons.notes[0]
    friendship = calls.sequences[0].dyads["friendship"]
    assert friendship.value.sum() == 376 + 390 and (friendship.value == 0).any()
    lines = [
        labels for film in datasets.films(several_receivers="set") for labels in film.receivers()
    ]
    assert (len(lines), sum(len(labels) > 1 for labels in lines)) == (20605, 1780)


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Stands in for the host. It serves `reply["body"]`, and records the paths asked for."""
    reply = {"status": 200, "body": CONTENT, "asked": []}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            reply["asked"].append(self.path)
            self.send_response(reply["status"])
            self.end_headers()
            self.wfile.write(reply["body"])

        def log_message(self, *_):
            pass

    digest = hashlib.sha256(CONTENT).hexdigest()
    with HTTPServer(("127.0.0.1", 0), Handler) as host:
        threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.delenv("TORCHREM_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(download, "HOST", f"http://127.0.0.1:{host.server_port}")
        monkeypatch.setattr(download, "checksums", lambda: {"remdata/talk.csv": digest})
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        yield reply
        host.shutdown()


def test_a_file_is_downloaded_once_from_its_pinned_address(server):
    assert [download.fetch("remdata", "talk.csv").read_bytes() for _ in range(2)] == [CONTENT] * 2
    commit = "c541c3a4112b57b629fdcbdf779eea8e0d536c97"
    assert server["asked"] == [f"/TilburgNetworkGroup/remdata/{commit}/data/talk.csv"]


@pytest.mark.parametrize(
    ("fault", "cause"), [({"body": b"other"}, "checksum"), ({"status": 404}, "HTTPError")]
)
def test_a_bad_download_is_refused_and_not_kept(fault, cause, server, tmp_path):
    server.update(fault)
    with pytest.raises(DataError, match=f"{cause}.*TORCHREM_DATA"):
        download.fetch("remdata", "talk.csv")
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


def test_a_local_folder_is_checked_and_nothing_is_downloaded(server, monkeypatch, save, tmp_path):
    monkeypatch.setenv("TORCHREM_DATA", str(tmp_path))
    with pytest.raises(DataError, match="there is no"):
        download.fetch("remdata", "talk.csv")
    save(b"altered", "remdata/talk.csv")
    with pytest.raises(DataError, match="checksum"):
        download.fetch("remdata", "talk.csv")
    path = save(CONTENT, "remdata/talk.csv")
    assert download.fetch("remdata", "talk.csv") == path and server["asked"] == []
