"""Sums of rates over each slot's risk set, for the likelihoods that normalise them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrem.design.blocks.block import Block
from torchrem.design.derivatives import constant
from torchrem.design.sparse import Sparse
from torchrem.tensors import factorize, ranges


@dataclass(frozen=True)
class Cover:
    """A block's runs, laid on the nodes of a binary tree over its slots.

    A run takes the few nodes that tile it, and a slot's total is the sum over the nodes above it.
    Unlike a running sum of changes, this only ever adds positive numbers, so it cannot cancel.

    Attributes:
        node, row, count: (entries,) how often each row stands at each node, or its weight there.
        above: (slots, levels) the nodes above each slot.
    """

    node: Tensor
    row: Tensor
    count: Tensor
    above: Tensor
    nodes: int

    @classmethod
    def of(cls, block: Block) -> Cover:
        slots, rows = len(block.slot_step), max(1, block.rows.shape[1])
        low, high, row = block.run_first, block.run_stop, block.run_row
        short = int((high - low).sum()) <= 2 * len(row)
        keys, above, nodes = [], [], 0
        for level in range(0 if short else slots.bit_length()):
            for odd, position in ((low & 1, low), (high & 1, high - 1)):
                at = odd.nonzero()[:, 0]
                keys.append((nodes + position[at]) * rows + row[at])
            above.append(nodes + (torch.arange(slots) >> level))
            nodes += (slots >> level) + 1
            low, high = (low + 1) >> 1, high >> 1
            left = (low < high).nonzero()[:, 0]
            low, high, row = low[left], high[left], row[left]
        which, position = ranges(low, high)
        key = torch.cat([*keys, (nodes + position) * rows + row[which]])
        level = len(above)
        above.append(nodes + (torch.arange(slots) >> level))
        number, example = factorize(key)
        key, order = key[example].sort()
        assert short or block.run_weight is None  # weighted runs have one slot each
        count = torch.bincount(number, block.run_weight, minlength=len(key))[order]
        count = count.int() if block.run_weight is None else count
        entries = (key // rows).int(), (key % rows).int(), count
        return cls(*entries, torch.stack(above, 1), nodes + (slots >> level) + 1)


@dataclass(frozen=True)
class RiskSetSums:
    """total = tree @ (counts @ rates), from (rows, c) to (slots, c)."""

    counts: Sparse
    tree: Sparse | None

    @classmethod
    def of(
        cls, covers: list[Cover], renumber: list[Tensor], rows: int, transpose: bool = True
    ) -> RiskSetSums:
        """Join blocks' covers; `renumber` gives each block's rows their place among all `rows`."""
        flat = all(cover.above.shape[1] == 1 for cover in covers)
        node, row, slot, above, nodes, slots = [], [], [], [], 0, 0
        for cover, number in zip(covers, renumber, strict=True):
            node.append(cover.node + nodes)
            row.append(number[cover.row].int())
            slot.append(
                slots + torch.arange(len(cover.above)).repeat_interleave(cover.above.shape[1])
            )
            above.append(cover.above.flatten() + nodes)
            nodes += len(cover.above) if flat else cover.nodes
            slots += len(cover.above)
        count = torch.cat([cover.count for cover in covers])
        counts = Sparse.of(torch.cat(node), torch.cat(row), count, (nodes, rows), transpose)
        if flat:
            return cls(counts, None)
        ones = torch.ones(sum(map(len, slot)))
        return cls(
            counts, Sparse.of(torch.cat(slot), torch.cat(above), ones, (slots, nodes), transpose)
        )

    def weighted(self, weight: Tensor) -> RiskSetSums:
        """With each row's rate multiplied by its `weight`."""
        node, row, count = self.counts.entries()
        nodes, rows = self.counts.matrix.shape
        return RiskSetSums(Sparse.of(node, row, count * weight[row], (nodes, rows)), self.tree)

    def total(self, rate: Tensor) -> Tensor:
        """(rows, c) -> (slots, c)."""
        partial = self.counts @ rate
        return partial if self.tree is None else self.tree @ partial

    def spread(self, weight: Tensor) -> Tensor:
        """The transpose of `total`: (slots, c) -> (rows, c)."""
        return self.counts.T @ (weight if self.tree is None else self.tree.T @ weight)

    def log_total(self, log_rate: Tensor, floor: bool = False) -> Tensor:
        """log (`total`(exp(log_rate)) + floor), all in logs if the rates leave exp's range."""
        if within_exp(log_rate):
            total = self.counts.times(log_rate.exp())
            total = total if self.tree is None else self.tree.times(total)
            return total.log1p() if floor else total.log()
        total = _log_product(self.counts, log_rate)
        total = total if self.tree is None else _log_product(self.tree, total)
        return torch.logaddexp(total, torch.zeros_like(total)) if floor else total

    def to(self, device: torch.device, dtype: torch.dtype) -> RiskSetSums:
        tree = None if self.tree is None else self.tree.to(device, dtype)
        return RiskSetSums(self.counts.to(device, dtype), tree)


def within_exp(log_rate: Tensor) -> bool:
    """Whether sums of these rates can neither overflow nor underflow."""
    reach = 600 if log_rate.dtype == torch.float64 else 60
    return not log_rate.numel() or float(constant(torch.max, log_rate.abs())) < reach


def _log_product(sparse: Sparse, log_value: Tensor) -> Tensor:
    row, column, weight = constant(sparse.entries)
    lowest = torch.finfo(log_value.dtype).min / 4  # stands for an empty sum, with a gradient of 0
    out = []
    for values in log_value.unbind(1):
        term = values[column] + weight.log()
        top = term.new_full((sparse.matrix.shape[0],), lowest)
        top = top.scatter_reduce(0, row, term.detach(), "amax")
        total = torch.zeros_like(top).index_add(0, row, (term - top[row]).exp())
        out.append(top + torch.where(total > 0, total, 1.0).log())
    return torch.stack(out, 1)
