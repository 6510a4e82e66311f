"""Sum weights over ranges of events, in ways that neither overflow nor cancel."""

import math

import torch
from torch import Tensor

from torchrem.tensors import offsets


class ExactSums:
    """Take the sums of ranges as differences of running sums that are never rounded.

    Each weight is cut into slices of so few bits that their running sums are exact. A range's sum
    thus owes nothing to the weights before it, however many or large they are.
    """

    def __init__(self, weight: Tensor) -> None:
        self._running: list[Tensor] = []
        bits = 52 - len(weight).bit_length()
        while bool(weight.any()):
            _, exponent = math.frexp(float(weight.abs().max()))
            unit = math.ldexp(1.0, max(exponent - bits, -1074))
            piece = (weight / unit).trunc() * unit
            self._running.insert(0, offsets(piece))
            weight = weight - piece

    def __call__(self, low: Tensor, high: Tensor) -> Tensor:
        """Return the sum of each `weight[low:high]`."""
        total = torch.zeros(len(low), dtype=torch.float64)
        for running in self._running:
            total += running.index_select(0, high) - running.index_select(0, low)
        return total


class DecayedSums:
    """Sum weight · 0.5^(age / half_life) over ranges of entries, in order of time within a key.

    Level k holds the sum of the 2^k entries that end at each entry, aged to that entry's time. A
    range is tiled by one piece from each level, so no exponent is positive and nothing is
    subtracted. If all ranges start at their key's first entry, the top level alone is kept.
    """

    def __init__(
        self, key: Tensor, time: Tensor, weight: Tensor, half_life: float, prefixes: bool
    ) -> None:
        self.time, self.half_life, self.prefixes = time, half_life, prefixes
        self._levels = [weight]
        reach = 1
        while bool((together := key[reach:] == key[:-reach]).any()):
            level = self._levels.pop() if prefixes else self._levels[-1]
            earlier = level[:-reach] * self._decay(time[reach:] - time[:-reach])
            level = torch.cat([level[:reach], level[reach:] + earlier.where(together, 0.0)])
            self._levels.append(level)
            reach *= 2

    def __call__(self, low: Tensor, high: Tensor, now: Tensor) -> Tensor:
        """Return the sum over each range [low, high), aged to `now`."""
        total = torch.zeros(len(low), dtype=torch.float64)
        rows = (high > low).nonzero()[:, 0]
        size, last, now = (high - low)[rows], high[rows] - 1, now[rows]
        if self.prefixes:
            total[rows] = self._levels[0][last] * self._decay(now - self.time[last])
            return total
        for power, level in enumerate(self._levels):
            at = (size >> power & 1).nonzero()[:, 0]
            end = last[at]
            total[rows[at]] += level[end] * self._decay(now[at] - self.time[end])
            last[at] -= 1 << power
        return total

    def _decay(self, age: Tensor) -> Tensor:
        return torch.exp2(-age / self.half_life)
