import pytest

from torchrem.inference import compiled
from torchrem.inference.density import Plain


@pytest.fixture(params=["plain", "compiled"])
def either_density(request, monkeypatch):
    """Runs a test in torch and with the kernel. It is the class that samplers should then take."""
    if request.param == "plain":
        monkeypatch.setattr(compiled, "library", lambda: None)
        return Plain
    if compiled.library() is None:
        pytest.skip("the kernel was not built")
    return compiled.Compiled
