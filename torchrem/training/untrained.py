"""Warn about each weight that gets no gradient, and so stays as it was drawn."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import nn

from torchrem.data.events import EventData
from torchrem.errors import listing
from torchrem.statistics.base import Statistic, is_learned, read_features
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import on_host

EVENTS = 20  # on which `features` is tried


def untrained_warnings(
    networks: Sequence[IntensityNetwork], data: EventData, idle: Sequence[nn.Parameter] = ()
) -> list[str]:
    """Warn about weights that training cannot reach. `idle` are those that it was seen to miss."""
    found = []
    for network, statistic in ((one, own) for one in networks for own in one.statistics):
        misplaced = _used_in_features(network, statistic, data) if is_learned(statistic) else []
        missed = [name for name, own in statistic.named_parameters() if any(own is x for x in idle)]
        hidden = list(_unregistered(statistic))
        unreached = [name for name in missed if name not in misplaced]
        causes = {
            "are used in features(), which no gradient passes through, so that use is not trained. "
            "Use them only in forward()": misplaced,
            "got no gradient, and have stayed as they started. Use them in forward(), without "
            "detach(), item() or rounding": unreached,
            "are kept in a plain list or dict, where torch does not find them, so they are not "
            "trained. Keep them in an nn.ModuleList or nn.ParameterList": hidden,
        }
        found += [
            f"The weights {listing(names, 12)} of {statistic.label} {cause}. If they are meant to "
            "stay fixed, call requires_grad_(False) on them."
            for cause, names in causes.items()
            if names
        ]
    return found


def _used_in_features(
    network: IntensityNetwork, statistic: Statistic, data: EventData
) -> list[str]:
    longest = max(data, key=len)
    with on_host(), torch.enable_grad():
        head = longest.head(longest.history + EVENTS)
        history = network.history(replace(data, sequences=(head,)))
        seen = network.factor.risk_set.happened(history, network.factor.strata(history))[2]
        features = read_features(statistic, history, *seen[:3])
        free = {name: own for name, own in statistic.named_parameters() if own.requires_grad}
        if not features.requires_grad:
            return []
        weights = list(free.values())
        slopes = torch.autograd.grad(features.sum(), weights, allow_unused=True, retain_graph=True)
    return [name for name, slope in zip(free, slopes, strict=True) if slope is not None]


def _unregistered(statistic: Statistic) -> Iterator[str]:
    """Yield the attributes that hold trainable weights which are not among its parameters."""
    known = set(map(id, statistic.parameters()))

    def is_hidden(item: object) -> bool:
        if isinstance(item, nn.Module):
            return any(map(is_hidden, item.parameters()))
        return isinstance(item, nn.Parameter) and item.requires_grad and id(item) not in known

    for path, module in statistic.named_modules():
        for name, held in vars(module).items():
            items = list(held.values()) if isinstance(held, dict) else held
            listed = isinstance(items, list | tuple) and not name.startswith("_arguments")
            if listed and any(map(is_hidden, items)):
                yield f"{path}.{name}".lstrip(".")
