"""The chat loader, on a made-up log of the published form and on the real files."""

import pandas as pd
import pytest

from torchrem import Model, datasets
from torchrem.datasets import ubuntu

LOG = [
    "[03:19] <Ann> is anyone there?",
    "=== bob [~bob@example.org]  has joined #ubuntu",
    "[03:20] <bob> ann: see http://example.org/faq",
    "[03:20] <bob> and ask the bot",
    "[03:21] <the> thanks Bob, and ANN",
    "[03:22] <Ann> the, you are welcome",
]
LINKS = "0 2 -\n2 3 -\n4 0 -\n3 4 -\n4 5 -\n"


def test_a_log_gives_replies_with_masked_text(tmp_path, monkeypatch):
    (tmp_path / "2005-01-02.train-a.ascii.txt").write_text("\n".join(LOG))
    (tmp_path / "2005-01-02.train-a.annotation.txt").write_text(LINKS)
    monkeypatch.setattr(ubuntu, "FIRST_LABELLED", 1)
    monkeypatch.setattr(ubuntu, "_ordinary_words", lambda _: {"the"})
    monkeypatch.setattr(ubuntu, "fetch", lambda _, name: tmp_path / name)
    names = [f"{ubuntu.UBUNTU}/{path.name}" for path in tmp_path.iterdir()]
    monkeypatch.setattr(ubuntu, "checksums", lambda: names)
    data = datasets.chat()
    assert data.tables()["events"][["sequence", "sender", "receiver", "text"]].values.tolist() == [
        ["2005-01-02", "u1", "u0", "@someone see <link>"],
        ["2005-01-02", "u1", "all", "and ask the bot"],
        ["2005-01-02", "u2", "u1", "thanks @someone, and @someone"],
        ["2005-01-02", "u0", "u2", "@someone you are welcome"],
    ]
    assert data.n_scored == 3
    assert "all" not in set(Model("similarity(words)", "choice").statistics(data)["receiver"])


def test_the_real_logs_have_the_replies_of_the_prepared_table(upstream, chat_files):
    data = datasets.chat()
    assert data.select(sorted(data.labels)[100:]).n_scored == 9369
    if not (path := upstream.parent / "chat" / "events.parquet").is_file():
        pytest.skip("there is no prepared table beside TORCHREM_DATA")
    ours, theirs = data.tables()["events"], pd.read_parquet(path)
    for column in ("sequence", "sender", "receiver"):
        assert ours[column].tolist() == theirs[column].tolist()
