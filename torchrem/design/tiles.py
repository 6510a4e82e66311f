"""Compute a likelihood from all its rows as they are listed, in dense tiles.

Where a statistic has a new value at almost every step, as under a half-life, no rows can be merged.
Sparse matrices would then take several times the memory, and most of a fit's time to build.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrem.design.kernels import Kernel
from torchrem.tensors import LOG2_E

SMALLEST = 1e-30  # of a total in float32, below which it has lost digits


class Slab(NamedTuple):
    """Hold tiles of one shape. A tile has some strata of one sequence, padded with weights of 0.

    Attributes:
        columns: (tiles, strata × members, terms).
        weight: (tiles, strata, members, 1) what multiplies each rate: exp(offset), and under
            `Poisson` the time at risk.
        events: (tiles, strata, 1) how many each stratum has. It is empty under `Poisson`.
        sequence: (tiles,) in order.
    """

    columns: Tensor
    weight: Tensor
    events: Tensor
    sequence: Tensor

    def expected(self, effects: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's expected number of events, and the cost of each tile.

        The effects are (sequences, terms, c), and the results (tiles, strata, members, c) and
        (tiles, c).
        """
        own = (effects.index_select(0, self.sequence) * LOG2_E).to(self.columns.dtype)
        rate = torch.bmm(self.columns, own).view(*self.weight.shape[:3], -1)
        rate = rate.exp2_().mul_(self.weight)
        total = rate.sum(2)
        if not self.events.numel():
            return rate, total.sum(1, dtype=torch.float64)
        cost = total.double().log().mul_(self.events).sum(1)
        return rate.mul_((self.events / total)[:, :, None]), cost

    def summed(self, values: Tensor) -> Tensor:
        """Sum columns × values (tiles, strata, members, c) in each tile: (tiles, terms, c)."""
        return torch.bmm(values.flatten(1, 2).mT, self.columns).mT


@dataclass(frozen=True)
class Tiled(Kernel):
    """Compute the cost Σ λ · time of `Poisson`, or else Σ_strata count · log Σ_risk λ."""

    slabs: tuple[Slab, ...]

    @property
    def height(self) -> int:
        return max((slab.weight.numel() for slab in self.slabs), default=0)

    @property
    def entries(self) -> int:
        return sum(slab.columns.numel() for slab in self.slabs)

    @property
    def dtype(self) -> torch.dtype:
        return self.slabs[0].columns.dtype if self.slabs else torch.float64

    def cost(self, effects: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        effects = effects.view(*self.observed.shape, -1)
        cost = effects.new_zeros(len(effects), effects.shape[2])
        slope = torch.zeros_like(effects)
        for slab in self.slabs:
            expected, own = slab.expected(effects)
            cost.index_add_(0, slab.sequence, own)
            if gradient:
                slope.index_add_(0, slab.sequence, slab.summed(expected).double())
        return cost, slope.flatten(0, 1) if gradient else None

    def rough_cost(self, effects: Tensor) -> Tensor:
        """Return the whole cost of each draw of (draws, sequences, terms), with rates in float32.

        Each tile is read once for all the draws.
        """
        own = (effects * LOG2_E).float().permute(1, 2, 0).contiguous()
        cost = effects.new_zeros(len(effects))
        for slab in self.slabs:
            columns, weight = slab.columns.float(), slab.weight.float().mT
            rate = columns.new_empty(columns.shape[1], len(effects))
            for tile, sequence in enumerate(slab.sequence.tolist()):
                torch.mm(columns[tile], own[sequence], out=rate).exp2_()
                by_stratum = rate.view(*slab.weight.shape[1:3], -1)
                total = torch.bmm(weight[tile], by_stratum)[:, 0].double()
                total = total.where(total > SMALLEST, torch.nan)
                if slab.events.numel():
                    total = total.log_().mul_(slab.events[tile])
                cost += total.sum(0)
        return cost

    def curvature(self, effects: Tensor) -> Callable[[Tensor], Tensor]:
        information = torch.stack([self.information(one[:, None]) for one in effects.T])

        def times(direction: Tensor) -> Tensor:
            along = direction.T.reshape(-1, *self.observed.shape, 1)
            return (information @ along).flatten(1).T

        return times

    def information(self, effects: Tensor) -> Tensor:
        sequences, terms = self.observed.shape
        total = effects.new_zeros(sequences, terms, terms)
        effects = effects.view(sequences, terms, 1)
        for slab in self.slabs:
            # E[x x'], less E[x] E[x]' in each stratum if there is no clock.
            expected = slab.expected(effects)[0]
            weighted = slab.columns * expected.flatten(1, 2)
            moments = torch.bmm(weighted.mT, slab.columns)
            if slab.events.numel():
                sums = weighted.view(*expected.shape[:3], -1).sum(2)
                moments.baddbmm_((sums / slab.events.clamp(min=1)).mT, sums, alpha=-1)
            total.index_add_(0, slab.sequence, moments.double())
        return (total + total.mT) / 2

    def pooled(self) -> Self:
        slabs = tuple(slab._replace(sequence=0 * slab.sequence) for slab in self.slabs)
        return replace(super().pooled(), slabs=slabs)

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        slabs = (
            Slab._make([*(x.to(device, dtype) for x in slab[:3]), slab.sequence.to(device)])
            for slab in self.slabs
        )
        exact = {n: getattr(self, n).to(device) for n in ("observed", "magnitude", "constant")}
        return replace(self, slabs=tuple(slabs), **exact)
