"""Sum the rates over each stratum's risk set, without writing the runs out."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrem.core.derivatives import constant
from torchrem.design.sparse import Sparse
from torchrem.tensors import factorize, log_sum_by, ranges, safe_log


@dataclass(frozen=True)
class Cover:
    """Lay a block's runs on the nodes of a binary tree over its strata.

    A run takes the few nodes that tile it, and a stratum's total is the sum of the nodes above it.
    Unlike a running sum of changes, this only ever adds positive numbers, so it cannot cancel.

    Attributes:
        node, row, count: (entries,) how often each row stands at each node, or its weight there.
        above: (strata, levels) the nodes above each stratum.
    """

    node: Tensor
    row: Tensor
    count: Tensor
    above: Tensor
    nodes: int

    @classmethod
    def of(
        cls, row: Tensor, low: Tensor, high: Tensor, weight: Tensor | None, strata: int, rows: int
    ) -> Cover:
        """Lay out the runs that put each `row` into the strata [low, high)."""
        rows = max(1, rows)
        short = int((high - low).sum()) <= 2 * len(row)
        keys, above, nodes = [], [], 0
        for level in range(0 if short else strata.bit_length()):
            for odd, position in ((low & 1, low), (high & 1, high - 1)):
                at = odd.nonzero()[:, 0]
                keys.append((nodes + position[at]) * rows + row[at])
            above.append(nodes + (torch.arange(strata) >> level))
            nodes += (strata >> level) + 1
            low, high = (low + 1) >> 1, high >> 1
            left = (low < high).nonzero()[:, 0]
            low, high, row = low[left], high[left], row[left]
        which, position = ranges(low, high)
        key = torch.cat([*keys, (nodes + position) * rows + row[which]])
        level = len(above)
        above.append(nodes + (torch.arange(strata) >> level))
        number, example = factorize(key)
        key, order = key[example].sort()
        assert short or weight is None  # weighted runs have one stratum each
        count = torch.bincount(number, weight, minlength=len(key))[order]
        count = count.int() if weight is None else count
        entries = (key // rows).int(), (key % rows).int(), count
        return cls(*entries, torch.stack(above, 1), nodes + (strata >> level) + 1)


@dataclass(frozen=True)
class RiskSetSums:
    """Compute the strata's totals as tree @ (counts @ rates), from (rows, c) to (strata, c).

    With `in_logs`, `log_total` does not first look at the rates, which would make a GPU wait.
    """

    counts: Sparse
    tree: Sparse | None
    in_logs: bool = False

    @classmethod
    def of(
        cls, covers: list[Cover], renumber: list[Tensor], rows: int, transpose: bool = True
    ) -> RiskSetSums:
        """Join blocks' covers; `renumber` gives each block's rows their place among all `rows`."""
        flat = all(cover.above.shape[1] == 1 for cover in covers)
        node, row, stratum, above, nodes, strata = [], [], [], [], 0, 0
        for cover, number in zip(covers, renumber, strict=True):
            node.append(cover.node + nodes)
            row.append(number[cover.row].int())
            length, levels = cover.above.shape
            stratum.append(strata + torch.arange(length).repeat_interleave(levels))
            above.append(cover.above.flatten() + nodes)
            nodes += length if flat else cover.nodes
            strata += length
        count = torch.cat([cover.count for cover in covers])
        counts = Sparse.of(torch.cat(node), torch.cat(row), count, (nodes, rows), transpose)
        if flat:
            return cls(counts, None)
        ones = torch.ones(sum(map(len, stratum)))
        tree = Sparse.of(torch.cat(stratum), torch.cat(above), ones, (strata, nodes), transpose)
        return cls(counts, tree)

    def weighted(self, weight: Tensor) -> RiskSetSums:
        """Return the sums with each row's rate multiplied by its `weight`."""
        node, row, count = self.counts.entries()
        nodes, rows = self.counts.shape
        return RiskSetSums(Sparse.of(node, row, count * weight[row], (nodes, rows)), self.tree)

    def total(self, rate: Tensor) -> Tensor:
        """Sum each stratum's rates: (rows, c) -> (strata, c)."""
        partial = self.counts.mm(rate)
        return partial if self.tree is None else self.tree.mm(partial)

    def members(self, stratum: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """List these strata's rows on the host, as (which stratum, the row, its count there)."""
        which, at = torch.arange(len(stratum)), stratum
        for sparse in filter(None, (self.tree, self.counts)):
            matrix = sparse.matrix.cpu()
            first = matrix.crow_indices().long()
            place, entry = ranges(first[at], first[at + 1])
            which, at, count = (
                which[place],
                matrix.col_indices()[entry].long(),
                matrix.values()[entry],
            )
        return which, at, count.double()

    def to_rows(self, weight: Tensor) -> Tensor:
        """Apply the transpose of `total`: (strata, c) -> (rows, c)."""
        return self.counts.T.mm(weight if self.tree is None else self.tree.T.mm(weight))

    def differentiable_total(self, rate: Tensor) -> Tensor:
        """Return `total` in a form that autograd and `torch.func` can follow."""
        partial = self.counts.times(rate)
        return partial if self.tree is None else self.tree.times(partial)

    def log_total(self, log_rate: Tensor) -> Tensor:
        """Return log `total`(exp(log_rate)), taken in logs if the rates leave exp's range."""
        if not self.in_logs and within_exp(log_rate):
            return safe_log(self.differentiable_total(log_rate.exp()))
        total = _log_product(self.counts, log_rate)
        return total if self.tree is None else _log_product(self.tree, total)

    def to(self, device: torch.device, dtype: torch.dtype) -> RiskSetSums:
        tree = None if self.tree is None else self.tree.to(device, dtype)
        return RiskSetSums(self.counts.to(device, dtype), tree, self.in_logs)


def within_exp(log_rate: Tensor) -> bool:
    """Tell whether sums of these rates can neither overflow nor underflow."""
    reach = 600 if log_rate.dtype == torch.float64 else 60
    return not log_rate.numel() or float(constant(_largest_size, log_rate)) < reach


def _log_product(sparse: Sparse, log_value: Tensor) -> Tensor:
    row, column, weight = constant(sparse.entries)
    size, weight = sparse.shape[0], weight.log()[:, None]
    sums = [log_sum_by(one[column] + weight, row, size) for one in log_value.split(1, 1)]
    return torch.cat(sums, 1)


def _largest_size(values: Tensor) -> Tensor:
    low, high = values.aminmax()
    return high.maximum(-low)
