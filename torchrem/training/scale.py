"""Find the weights that do nothing but scale a statistic's columns.

Such weights and the columns' effects could trade size freely. Training therefore holds the
effects' mean at 1, which puts the columns themselves on the scale of the log rate.
"""

from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrem.statistics.base import Statistic, read_columns


@dataclass(frozen=True)
class Gain:
    """Name weights that the columns are proportional to.

    Attributes:
        axis: along it the weights belong to one column each. With None they scale all together.
    """

    weights: tuple[str, ...]
    axis: int | None

    def multiply(self, statistic: Statistic, factors: Tensor) -> None:
        """Scale the columns by `factors`, (columns,), or all by the first if there is no axis."""
        for name in self.weights:
            weight = statistic.get_parameter(name).data
            if self.axis is None:
                weight.mul_(factors[0])
            else:
                weight.movedim(self.axis, -1).mul_(factors)

    def largest(self, statistic: Statistic) -> tuple[Tensor, Tensor]:
        """Return its first parameter, and a mask of the largest entry for each column it scales."""
        weight = statistic.get_parameter(self.weights[0])
        size = (
            weight.detach().abs()[None]
            if self.axis is None
            else weight.detach().abs().movedim(self.axis, 0)
        )
        flat = size.reshape(len(size), -1)
        mask = (
            torch.arange(flat.shape[1], device=flat.device) == flat.argmax(1, keepdim=True)
        ).view(size.shape)
        return weight, mask[0] if self.axis is None else mask.movedim(0, self.axis)


def find_gain(statistic: Statistic, features: Tensor) -> Gain | None:
    """Try each layer and each weight on a copy. The factors are negative, as an effect may be."""
    trial = deepcopy(statistic).eval()
    free = {name: p for name, p in trial.named_parameters() if p.requires_grad}
    layers: dict[str, tuple[str, ...]] = {}
    with torch.no_grad():
        for name, weight in free.items():
            weight.add_(0.1 * torch.randn_like(weight))  # zeros would pass any test
            layer = name.rpartition(".")[0]
            layers[layer] = (*layers.get(layer, ()), name)
        before = read_columns(trial, features).clone()
        columns = before.shape[1]
        if not bool(before.any()):
            return None
        groups = list(dict.fromkeys([*layers.values(), *((name,) for name in free)]))[::-1]
        for axis in (0, -1, None) if columns > 1 else (None,):
            factors = -(2.0 + torch.arange(1 if axis is None else columns)).double()
            for names in groups:
                shapes = [free[name].shape for name in names]
                if axis is not None and not all(s and s[axis] == columns for s in shapes):
                    continue
                gain = Gain(names, axis)
                gain.multiply(trial, factors)
                after = read_columns(trial, features).clone()
                gain.multiply(trial, 1 / factors)
                if torch.allclose(after, before * factors, rtol=1e-7, atol=1e-10):
                    return gain
    return None
