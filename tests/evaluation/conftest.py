import pytest

from tests.evaluation import dense


@pytest.fixture(scope="session")
def data():
    return dense.awkward()


@pytest.fixture(scope="session")
def sampled(data):
    """A partially pooled temporal fit with 200 draws."""
    return dense.model("temporal").fit(data, chains=2, warmup=60, draws=100)
