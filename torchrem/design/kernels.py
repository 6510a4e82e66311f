"""Compute the built-in observations by sparse products, with their derivatives written out.

Effects come as (sequences × terms, c), a column for each chain. All sequences form one
block-diagonal system. A row's log rate is the sum of two sides' patterns, so the columns are
multiplied with the effects once for each pattern and not once for each row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrem.core.subsets import SubsetSums
from torchrem.design.blocks.sums import RiskSetSums
from torchrem.design.rows import Rows
from torchrem.design.sparse import Sparse
from torchrem.tensors import LOG2_E

WORKSPACE = 1 << 23  # numbers in one intermediate array


@dataclass(frozen=True)
class Kernel:
    """Compute the log-likelihood as constant + observed · β − cost(β).

    Attributes:
        observed: (sequences, terms) the columns summed over the events.
        magnitude: (sequences, terms) each column's largest absolute value.
    """

    observed: Tensor
    magnitude: Tensor
    constant: Tensor

    @property
    def height(self) -> int:
        """Return how many rows the tallest intermediate array has."""
        raise NotImplementedError

    @property
    def dtype(self) -> torch.dtype:
        """Return the type of the rates."""
        raise NotImplementedError

    @property
    def entries(self) -> int:
        """Return how many numbers of the design one evaluation reads."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """Return how many columns of effects fit the workspace."""
        return max(4, min(32, WORKSPACE // max(1, self.height)))

    def cost(self, effects: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        """Return the cost (sequences, c) and, on request, its gradient."""
        raise NotImplementedError

    def curvature(self, effects: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function that multiplies directions with the cost's Hessian at `effects`."""
        raise NotImplementedError

    def information(self, effects: Tensor) -> Tensor:
        """Return the cost's Hessian at one column of effects, (sequences, terms, terms)."""
        (sequences, terms), times = self.observed.shape, self.curvature(effects)
        out = effects.new_zeros(sequences, terms, terms)
        # With an effect for each actor, most of a sequence's columns are 0 and can be skipped.
        idle = self.magnitude == 0
        live = idle.byte().argsort(dim=1, stable=True)[:, : int((~idle).sum(1).max())]
        if live.numel():
            units = out.new_zeros(sequences, terms, live.shape[1]).scatter_(1, live[:, None], 1)
            columns = [times(some) for some in units.flatten(0, 1).split(self.width, 1)]
            found = torch.cat(columns, 1).view_as(units).to(out.dtype)
            found = found.gather(1, live[..., None].expand(-1, -1, live.shape[1]))
            everyone = torch.arange(sequences, device=out.device)[:, None, None]
            out[everyone, live[..., None], live[:, None]] = (found + found.mT) / 2
        return out

    def pooled(self) -> Self:
        """Return the kernel with all sequences as one."""
        return replace(
            self,
            observed=self.observed.sum(0, keepdim=True),
            magnitude=self.magnitude.amax(0, keepdim=True),
            constant=self.constant.sum(0, keepdim=True),
        )

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        """Move to a device, with rates in `dtype`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Factored(Kernel):
    """Take each row as the sum of two sides' patterns.

    Attributes:
        columns: (patterns, sequences × terms), both sides' patterns.
        by_sequence: sums the cost's parts for each sequence, in float64.
    """

    columns: Sparse
    by_sequence: Sparse

    @property
    def height(self) -> int:
        return int(getattr(self, "join", self.columns).shape[0])

    @property
    def dtype(self) -> torch.dtype:
        return self.columns.dtype

    @property
    def entries(self) -> int:
        return sum(one.entries_count for one in vars(self).values() if isinstance(one, Sparse))

    def log_rates(self, effects: Tensor) -> Tensor:
        return self.columns.mm(effects.to(self.dtype))

    def pooled(self) -> Self:
        (pattern, column, value), terms = self.columns.entries(), self.observed.shape[1]
        columns = Sparse.of(pattern, column % terms, value, (self.columns.shape[0], terms))
        return replace(super().pooled(), columns=columns, by_sequence=_as_one(self.by_sequence))

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        exact = ("observed", "magnitude", "constant", "by_sequence", "sets_by_sequence")
        values = {name: value for name, value in vars(self).items() if not isinstance(value, bool)}
        moved = {n: x.to(device, torch.float64 if n in exact else dtype) for n, x in values.items()}
        return replace(self, **moved)


def _as_one(by_sequence: Sparse) -> Sparse:
    _, part, weight = by_sequence.entries()
    return Sparse.of(0 * part, part, weight, (1, by_sequence.shape[1]))


@dataclass(frozen=True)
class Hazard(Factored):
    """Compute `Poisson`'s cost aᵀMb, for the two sides' rates a and b and their time at risk M.

    `exposure` is [[0, M], [Mᵀ, 0]], so one product gives both Mb and Mᵀa.
    """

    exposure: Sparse

    def cost(self, effects: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        rate = self.log_rates(effects * LOG2_E).exp2_()
        hazard = self.exposure.mm(rate).mul_(rate)
        return self.by_sequence.mm(hazard.double()), self.columns.T.mm(hazard) if gradient else None

    def curvature(self, effects: Tensor) -> Callable[[Tensor], Tensor]:
        rate = self.log_rates(effects * LOG2_E).exp2_()
        hazard = (self.exposure @ rate).mul_(rate)

        def times(direction: Tensor) -> Tensor:
            change = self.log_rates(direction)
            crossed = (self.exposure @ (change * rate)).mul_(rate)
            return self.columns.T @ crossed.addcmul_(change, hazard)

        return times


@dataclass(frozen=True)
class Normaliser(Factored):
    """Compute the cost Σ_strata weight · log(floor + Σ_risk λ). `join` adds up a row's sides."""

    join: Sparse
    sums: RiskSetSums
    weight: Tensor
    floor: bool

    @property
    def entries(self) -> int:
        sums = filter(None, (self.sums.counts, self.sums.tree))
        return super().entries + sum(one.entries_count for one in sums)

    def _totals(self, effects: Tensor) -> tuple[Tensor, Tensor]:
        rate = self.join.mm(self.log_rates(effects * LOG2_E)).exp2_()
        return rate, self.sums.total(rate)

    def cost(self, effects: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        rate, total = self._totals(effects)
        cost = self.by_sequence.mm(total.double().log1p() if self.floor else total.double().log())
        if not gradient:
            return cost, None
        expected = self.sums.to_rows(self.weight / total.add_(self.floor)).mul_(rate)
        return cost, self.columns.T.mm(self.join.T.mm(expected))

    def squared_chances(self, effects: Tensor) -> Tensor:
        """Sum the squares of each pattern's chances of being the event, over the strata."""
        rate, total = self._totals(effects)
        share = self.weight / total.add_(self.floor).square_()
        return self.join.T @ self.sums.to_rows(share).mul_(rate.square_())

    def curvature(self, effects: Tensor) -> Callable[[Tensor], Tensor]:
        rate, total = self._totals(effects)
        share = self.weight / total.add_(self.floor)
        expected = self.sums.to_rows(share).mul_(rate)

        def times(direction: Tensor) -> Tensor:
            # E[x x'] − E[x] E[x]' over each stratum's risk set.
            change = self.join @ self.log_rates(direction)
            mean = self.sums.total(change * rate).div_(total)
            centre = self.sums.to_rows(mean.mul_(share)).mul_(rate)
            return self.columns.T @ (self.join.T @ change.mul_(expected).sub_(centre))

        return times


@dataclass(frozen=True)
class SetNormaliser(Normaliser):
    """Compute `Subset`'s cost: a stratum with k > 1 receivers weighs nothing, and costs log e_k."""

    sets: SubsetSums
    sets_by_sequence: Sparse

    def cost(self, effects: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        cost, slope = super().cost(effects, gradient)
        log_rate = self.join @ self.log_rates(effects)
        value, expected = self.sets.value_and_gradient(log_rate, gradient)
        cost = cost + self.sets_by_sequence @ value
        return cost, None if slope is None else slope + self.columns.T @ (self.join.T @ expected)

    def curvature(self, effects: Tensor) -> Callable[[Tensor], Tensor]:
        of_single, eta = super().curvature(effects), self.join @ self.log_rates(effects)

        def times(direction: Tensor) -> Tensor:
            product = self.sets.curved(eta, self.join @ self.log_rates(direction))
            return of_single(direction) + self.columns.T @ (self.join.T @ product)

        return times

    def pooled(self) -> Self:
        return replace(super().pooled(), sets_by_sequence=_as_one(self.sets_by_sequence))


@dataclass(frozen=True)
class Autograd(Factored):
    """Serve any other observation: the cost is minus its `log_prob`, which autograd follows."""

    join: Sparse
    rows: Rows
    offset: Tensor

    def cost(self, effects: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        log_rate = self.join @ self.log_rates(effects) + self.offset
        cost = self.by_sequence @ -self.rows.log_likelihood(log_rate).T
        if not gradient:
            return cost, None
        slope, _ = self.rows.observation.derivatives(log_rate, self.rows)
        return cost, self.columns.T @ (self.join.T @ -slope)

    def curvature(self, effects: Tensor) -> Callable[[Tensor], Tensor]:
        log_rate = self.join @ self.log_rates(effects) + self.offset

        def times(direction: Tensor) -> Tensor:
            change = self.join @ self.log_rates(direction)
            point = log_rate.expand_as(change)
            _, curved = self.rows.observation.derivatives(point, self.rows, change)
            return self.columns.T @ (self.join.T @ -curved)

        return times
