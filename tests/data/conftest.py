import io
import os
import warnings
from pathlib import Path

import pandas as pd
import pytest

from torchrem import read_events
from torchrem.data.write import to_tables

CASES = Path(__file__).parents[1] / "cases" / "files"
KINDS = ("events", "actors", "dyads", "gaps", "risk_set")


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes to a file, and gives its path."""

    def write(content, name="events.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(scope="session")
def table():
    """A DataFrame from CSV rows parted by " / "."""
    return lambda text: pd.read_csv(io.StringIO(text.replace(" / ", "\n")))


@pytest.fixture(scope="session")
def rows():
    """The rows of one of the data's tables, without their sequence."""

    def listed(data, name="events"):
        frame = to_tables(data)[name].drop(columns="sequence")
        return [tuple(row) for row in frame.astype(object).to_numpy()]

    return listed


@pytest.fixture(scope="session")
def public_files():
    if not os.environ.get("TORCHREM_DATA"):
        pytest.skip("needs the public data sets: set TORCHREM_DATA to their folder")
    return Path(os.environ["TORCHREM_DATA"])


@pytest.fixture(scope="session")
def case():
    """Reads a folder of tests/cases/files, each table under its name. Gives the warnings too."""

    def read(name, **options):
        tables = {path.stem: path for path in (CASES / name).iterdir() if path.stem in KINDS}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data = read_events(**tables | options)
        return data, " ".join(str(one.message) for one in caught)

    return read
