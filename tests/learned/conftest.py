import pytest

from torchrem.simulation.scenarios import classrooms, core_periphery
from torchrem.statistics.registry import STATISTICS


@pytest.fixture(scope="session")
def groups():
    return core_periphery(sequences=3, events=50, sigma=0.2).data


@pytest.fixture(scope="session")
def rooms():
    return classrooms(rooms=2, events=24).data


@pytest.fixture
def registry():
    """Forgets the names that a test registers."""
    before = dict(STATISTICS)
    yield STATISTICS
    STATISTICS.clear()
    STATISTICS.update(before)
