"""Measure each column's spread, the unit in which the default prior takes its effect."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

ROUNDING = 1e-9  # values this close, as a share of their size or range, count as one
# Below this share of the sd over the risk set, the events' sd is that of a few stray values.
NEGLIGIBLE = 0.1


class ColumnSummary(NamedTuple):
    """Hold all that the spreads depend on, in a form that several processes can merge.

    Attributes:
        low, high: (columns,) the least and the greatest value.
        between: (columns,) 1 if there is a third value, and 0 if not.
        weight, mean, squares: (2, columns) over the events and over the risk set: the total
            weight, the mean, and the sum of squared deviations from it.
    """

    low: Tensor
    high: Tensor
    between: Tensor
    weight: Tensor
    mean: Tensor
    squares: Tensor

    @classmethod
    def of(cls, values: Tensor, weights: Tensor) -> ColumnSummary:
        """Summarise values (rows, columns), given the rows' events and time at risk (2, rows)."""
        edge = values.new_full(values.shape[1:], torch.inf)
        low, high = (values.amin(0), values.amax(0)) if len(values) else (edge, -edge)
        above = values - low
        inside = torch.minimum(above, high - values) > ROUNDING * (high - low)
        weight = weights.sum(1, keepdim=True).expand(-1, values.shape[1])
        mean = (weights @ above / weight).nan_to_num(0.0)
        squares = (weights @ above.square_() - weight * mean**2).clamp(min=0)
        return cls(low, high, inside.any(0).double(), weight, mean + low.nan_to_num(0, 0), squares)

    @classmethod
    def beside(cls, parts: Sequence[ColumnSummary]) -> ColumnSummary:
        """Put the columns of several summaries one after another."""
        return cls(*(torch.cat(field, -1) for field in zip(*parts, strict=True)))

    @classmethod
    def merged(cls, parts: Sequence[ColumnSummary]) -> ColumnSummary:
        """Summarise the same columns over the rows of all the parts."""
        lows, highs, between, weights, means, squares = map(torch.stack, zip(*parts, strict=True))
        low, high, ends = lows.amin(0), highs.amax(0), torch.cat([lows, highs])
        inside = torch.minimum(ends - low, high - ends) > ROUNDING * (high - low)
        weight = weights.sum(0)
        mean = ((weights * means).sum(0) / weight).nan_to_num(0.0)
        squares = (squares + weights * (means - mean) ** 2).sum(0)
        return cls(low, high, between.amax(0).maximum(inside.any(0)), weight, mean, squares)

    def spread(self) -> Tensor:
        """Return each column's spread: the distance of two values, or the events' sd of any more.

        The sd over the risk set stands in where that of the events is all but 0. A constant has
        its size, and a column of zeros has 1.
        """
        events, risk_set = (self.squares / self.weight).nan_to_num(0.0).sqrt()
        size, distance = self.low.abs().maximum(self.high.abs()), self.high - self.low
        sd = events.where(events > NEGLIGIBLE * risk_set, risk_set)
        spread = sd.where((self.between > 0) & (sd > 0), distance)
        spread = spread.where(distance > ROUNDING * size, size)
        return spread.where(spread.isfinite() & (spread > 0), 1.0)
