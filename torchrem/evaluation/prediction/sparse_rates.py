"""A block's log rates as two sparse products, for scoring it under thousands of draws."""

import torch
from torch import Tensor

from torchrem.design.blocks.block import Block
from torchrem.design.sparse import Sparse
from torchrem.statistics.network import IntensityNetwork


class SparseRates:
    """`log_rates` of design/rows.py, with the columns worked out once."""

    def __init__(self, network: IntensityNetwork, block: Block) -> None:
        owners = torch.cat([found.sequence for found in block.patterns])
        first, last = map(int, owners.aminmax()) if len(owners) else (0, 0)
        self._sequences, terms = slice(first, last + 1), len(network.terms)
        entries, offsets, taken, start = [], [], [], 0
        for family, found, index in zip(network.families, block.patterns, block.rows, strict=True):
            dense, offset = family(found.features).double(), family.offset(found.features)
            pattern, column = dense.nonzero().unbind(1)
            term = torch.tensor(family.columns).long()[column]
            place = (found.sequence[pattern] - first) * terms + term
            entries.append((pattern + start, place, dense[pattern, column]))
            offsets.append(dense.new_zeros(len(dense)) if offset is None else offset)
            taken.append(index + start)
            start += len(dense)
        pattern, place, value = map(torch.cat, zip(*entries, strict=True))
        self._columns = Sparse.of(pattern, place, value, (start, (last + 1 - first) * terms), False)
        self._offset = torch.cat(offsets)[:, None]
        row = torch.arange(block.rows.shape[1]).repeat_interleave(len(taken))
        pattern, shape = torch.stack(taken, 1).flatten(), (block.rows.shape[1], start)
        self._join = Sparse.of(row, pattern, torch.ones(len(row)), shape, False)

    def __call__(self, beta: Tensor) -> Tensor:
        """(c, sequences, terms) -> (rows, c)."""
        effects = beta[:, self._sequences].flatten(1).T
        return self._join @ (self._columns @ effects).add_(self._offset)
