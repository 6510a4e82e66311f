"""Fit hierarchical relational event models in PyTorch and Pyro.

Names load on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrem import datasets, plots, scenarios, statistics, studies, testing
    from torchrem.comparison import compare
    from torchrem.data.events import EventData
    from torchrem.data.read import read_events
    from torchrem.errors import TorchremError, TorchremWarning
    from torchrem.fit import Fit
    from torchrem.history.history import History
    from torchrem.model import Model, load
    from torchrem.planning import power
    from torchrem.priors.prior import Prior
    from torchrem.reporting.publication import table
    from torchrem.statistics.base import Statistic
    from torchrem.statistics.learned.memory import Memory
    from torchrem.statistics.network import IntensityNetwork
    from torchrem.statistics.registry import register

__version__ = "0.3.0"
__all__ = [
    "EventData",
    "Fit",
    "History",
    "IntensityNetwork",
    "Memory",
    "Model",
    "Prior",
    "Statistic",
    "TorchremError",
    "TorchremWarning",
    "compare",
    "datasets",
    "load",
    "plots",
    "power",
    "read_events",
    "register",
    "scenarios",
    "statistics",
    "studies",
    "table",
    "testing",
]

_HOMES = {
    "EventData": "data.events",
    "Fit": "fit",
    "History": "history.history",
    "IntensityNetwork": "statistics.network",
    "Memory": "statistics.learned.memory",
    "Model": "model",
    "Prior": "priors.prior",
    "Statistic": "statistics.base",
    "TorchremError": "errors",
    "TorchremWarning": "errors",
    "compare": "comparison",
    "load": "model",
    "power": "planning",
    "read_events": "data.read",
    "register": "statistics.registry",
    "table": "reporting.publication",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchrem' has no attribute {name!r}")
    if name in _HOMES:
        return getattr(import_module(f"torchrem.{_HOMES[name]}"), name)
    return import_module(f"torchrem.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
