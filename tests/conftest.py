"""Fixtures for the real data, which are read in place and never committed."""

import json
import os
import signal
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import torchrem

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# A background job inherits an ignored SIGINT, and the tests of Ctrl-C need the usual one.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def upstream():
    folder = os.environ.get("TORCHREM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHREM_DATA does not name a folder of the public data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def football_files(upstream):
    if not (upstream / torchrem.datasets.download.WYSCOUT).is_dir():
        pytest.skip("TORCHREM_DATA has no football: scripts/fetch_data.py --football gets it")


@pytest.fixture(scope="session")
def chat_files(upstream):
    if not (upstream / torchrem.datasets.download.UBUNTU).is_dir():
        pytest.skip("TORCHREM_DATA has no chat logs: scripts/fetch_data.py gets them")


@pytest.fixture(scope="session")
def world_cup(upstream):
    """The World Cup's passes, from Wyscout's files or else from tables beside TORCHREM_DATA."""
    if (upstream / torchrem.datasets.download.WYSCOUT).is_dir():
        return torchrem.datasets.football()
    if not (folder := upstream.parent / "football").is_dir():
        pytest.skip("TORCHREM_DATA has no football: scripts/fetch_data.py --football gets it")
    tables = {
        x: pd.read_parquet(folder / f"{x}.parquet") for x in ("events", "actors", "sequences")
    }
    wanted = tables["sequences"].query("competition == 'World Cup'")["sequence"]
    tables["events"] = tables["events"][["sequence", "time", "sender", "receiver"]]
    return torchrem.read_events(**{x: y[y["sequence"].isin(wanted)] for x, y in tables.items()})


@pytest.fixture(scope="session")
def reference(upstream):
    """Reads other software's results on the public data."""
    return lambda name: json.loads((Path(__file__).with_name("reference") / name).read_text())


@pytest.fixture(scope="session")
def films(upstream):
    return torchrem.datasets.films()


@pytest.fixture(scope="session")
def case():
    """Reads a folder of cases/: its events, and values worked out without torchrem."""

    def read(name, **options):
        folder = Path(__file__).with_name("cases") / name
        if (folder / "actors.csv").is_file():
            options["actors"] = folder / "actors.csv"
        data = torchrem.read_events(folder / "events.csv", **options)
        return data, json.loads((folder / "right.json").read_text())

    return read
