"""Merge rows with equal features into one pattern, so that `forward` sees each only once."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrem.tensors import factorize, true_indices


class Patterns(NamedTuple):
    """Hold the features that some statistics have read for a list of rows.

    Attributes:
        features, sequence: (patterns, width) and (patterns,).
        pattern: (rows,) each row's pattern.
    """

    features: Tensor
    sequence: Tensor
    pattern: Tensor


def distinct(sequence: Tensor, pieces: list[Tensor]) -> Patterns:
    """Merge the rows of one sequence whose features are equal. The `pieces` stand side by side.

    Rows are told apart by a random projection, and then compared with their pattern in full.
    """
    columns = [column for piece in pieces for column in piece.T.contiguous()]
    first, last = map(int, sequence.aminmax()) if len(sequence) else (0, 0)
    flags = torch.zeros(len(sequence), dtype=torch.int32, device="cpu")
    numbers: list[Tensor] = []
    for index, column in enumerate(columns):
        bit = index - len(numbers)
        if bit < 24 and (flag := _as_flag(column)) is not None:
            flags.add_(flag.view(torch.uint8), alpha=1 << bit)
        else:
            numbers.append(column)
    stride = 1 << (len(columns) - len(numbers))
    key = (sequence - first).mul_(stride).add_(flags)
    if not numbers:
        number, example = factorize(key, (last - first + 1) * stride)
    else:
        projection = key.double()
        for weight, column in zip(_weights(len(numbers)), numbers, strict=True):
            projection.add_(column, alpha=weight)
        number, example = factorize(projection.view(torch.int64))
        clash, like = np.zeros(len(key), dtype=bool), example.numpy().take(number.numpy())
        for values in (column.numpy() for column in (key, *numbers)):
            clash |= values != values.take(like)
        if len(own := true_indices(torch.from_numpy(clash))):
            number[own] = len(example) + torch.arange(len(own))
            example = torch.cat([example, own])
    features = torch.cat([piece.index_select(0, example).double() for piece in pieces], 1)
    return Patterns(features, sequence[example], number)


@cache
def _weights(count: int) -> list[float]:
    return (1 + np.random.default_rng(0).random(count)).tolist()


def _as_flag(column: Tensor) -> Tensor | None:
    """Return the column as booleans, if it holds only 0 and 1."""
    if column.dtype == torch.bool:
        return column
    values = column.numpy()  # numpy compares several times as fast
    ones = values == 1
    return torch.from_numpy(ones) if (ones | (values == 0)).all() else None


def distinct_tuples(tuples: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Merge equal tuples of indices. Returns each one's number, and (len(tuples), distinct)."""
    key, bound = tuples[0], int(tuples[0].max()) + 1 if len(tuples[0]) else 1
    for part in tuples[1:]:
        size = int(part.max()) + 1 if len(part) else 1
        if bound * size >= 2**62:
            key, example = factorize(key)
            bound = len(example)
        key, bound = torch.add(part, key, alpha=size), bound * size
    number, example = factorize(key, bound)
    return number, torch.stack([part.index_select(0, example) for part in tuples])


def distinct_rows(patterns: list[Patterns]) -> tuple[Tensor, list[Patterns]]:
    """Merge the rows whose patterns are all the same. Returns each row's number among the rest."""
    number, kept = distinct_tuples([some.pattern for some in patterns])
    return number, [some._replace(pattern=own) for some, own in zip(patterns, kept, strict=True)]
