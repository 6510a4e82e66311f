"""Compute a candidate's log rate as β · columns + offset, with the β of its sequence."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

FEW_DRAWS = 4


class Columns(NamedTuple):
    """Hold some of a network's columns, once for each pattern that the rows have.

    Attributes:
        terms: the columns' places in β.
        values, offset: (patterns, terms) and (patterns,), the second only if there are offsets.
            Draws of random effects make that (patterns, draws).
        sequence: (patterns,) whose effects apply.
        pattern: (rows,) each row's pattern, or None if every row is a pattern of its own.
    """

    terms: list[int]
    values: Tensor
    offset: Tensor | None
    sequence: Tensor
    pattern: Tensor | None

    def at(self, rows: Tensor) -> "Columns":
        """Return the columns of just these rows."""
        own = rows if self.pattern is None else self.pattern.index_select(0, rows)
        offset = None if self.offset is None else self.offset[own]
        values, sequence = self.values.index_select(0, own), self.sequence.index_select(0, own)
        return Columns(self.terms, values, offset, sequence, None)

    def of_draws(self, draws: slice) -> "Columns":
        """Return the columns with just these draws of the offset, if it has draws."""
        several = self.offset is not None and self.offset.ndim > 1
        return self._replace(offset=self.offset[:, draws]) if several else self  # type: ignore[index]


def log_rates(columns: Sequence[Columns], beta: Tensor) -> Tensor:
    """Return each row's log rate: beta (draws, sequences, terms) -> (rows, draws)."""
    total = None
    for terms, values, offset, sequence, pattern in columns:
        part = _product(values, beta[:, :, terms].to(values.dtype), sequence)
        if offset is not None:
            part = part + (offset if offset.ndim > 1 else offset[:, None])
        part = part if pattern is None else part.index_select(0, pattern)
        total = part if total is None else total + part
    assert total is not None
    return total


def _product(values: Tensor, effects: Tensor, sequence: Tensor) -> Tensor:
    """Multiply each pattern's values by its own sequence's effects: -> (patterns, draws)."""
    if effects.shape[1] == 1:
        return values @ effects[:, 0].T
    if len(effects) <= FEW_DRAWS or not len(values):
        each = (values * effects.index_select(1, sequence)) @ values.new_ones(values.shape[1])
        return each.T
    # One sequence is taken at a time, so that (draws, patterns, terms) is never held.
    ordered, order = sequence.sort()
    owners, sizes = (x.tolist() for x in ordered.unique_consecutive(return_counts=True))
    pieces = zip(values[order].split(sizes), owners, strict=True)
    return torch.cat([own @ effects[:, k].T for own, k in pieces]).index_select(0, order.argsort())
