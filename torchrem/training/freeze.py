"""Freeze a trained model's statistics, so that any method can fit the effects."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.specification import BoundModel, Specification, Terms
from torchrem.statistics.base import Statistic, has_weights
from torchrem.statistics.composite import Derived
from torchrem.statistics.fixed.curves import Curve
from torchrem.statistics.network import IntensityNetwork


def frozen(bound: BoundModel) -> Specification:
    """Return the specification, with copies of the trained statistics in place of the untrained."""
    if not has_weights(*bound.networks):
        raise ModelError("There is nothing to freeze: the model has no learned statistic.")
    written = {name: getattr(bound.specification, name) for name in bound.parts}
    trained: dict[str, Any] = {
        name: terms and _terms(terms, bound.parts[name]) for name, terms in written.items()
    }
    return replace(bound.specification, **trained)


def _terms(terms: Terms, network: IntensityNetwork) -> Terms:
    added = len(network.statistics) - len(terms.statistics)  # the intercept
    statistics = deepcopy(tuple(network.statistics)[added:])
    for statistic in statistics:
        _freeze(statistic)
    return replace(terms, statistics=statistics)


def _freeze(statistic: Statistic) -> None:
    if isinstance(statistic, Derived | Curve):  # its fixed factors still follow the data
        for part in statistic.parts:
            _freeze(part)
    elif has_weights(statistic):
        statistic.requires_grad_(False).eval()
        statistic.setup = _already_set_up  # type: ignore[method-assign]


def _already_set_up(data: EventData) -> None:
    """Do nothing: a frozen statistic keeps the levels and sizes of the data that it trained on."""
