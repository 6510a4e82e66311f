import pytest

from torchrem.simulation.scenarios import core_periphery
from torchrem.statistics.registry import STATISTICS


@pytest.fixture(scope="session")
def groups():
    return core_periphery(sequences=3, events=40, sigma=0.3).data


@pytest.fixture(autouse=True)
def registry():
    """Forgets what a test registers. Calling it does so at once, as a new process would."""
    before = dict(STATISTICS)

    def forget():
        STATISTICS.clear()
        STATISTICS.update(before)

    yield forget
    forget()


@pytest.fixture
def disk_limit():
    """Sets the size past which this process's writes fail, as on a full disk. None lifts it."""
    resource = pytest.importorskip("resource", reason="needs a limit on the size of files")
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)

    def limit(size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft if size is None else size, hard))

    yield limit
    limit(None)
