"""Import and use Pyro so that its settings, and torch's, stay as the user had them.

Importing Pyro switches on torch's validation of distributions, and so does the end of
`pyro.validation_enabled`. The packages that use Pyro therefore import this module first.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torch.distributions import Distribution


@contextmanager
def _keeping_torchs() -> Iterator[None]:
    before = Distribution._validate_args  # torch has no other way to read it
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


with _keeping_torchs(), warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # for notebook bars that we do not use
    import pyro


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Switch Pyro's and torch's checks on, or off, within this block alone."""
    with _keeping_torchs(), pyro.validation_enabled(enabled):
        yield
