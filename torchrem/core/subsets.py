"""Sum Π λ over all sets of k receivers, which gives an elementary symmetric polynomial, e_k.

With e_r(m) over the first m receivers, e_r(m) = Σ_{j ≤ m} λ_j e_{r−1}(j − 1). So e_k takes k
running sums of positive numbers. Where they could leave a double's range they are taken in logs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrem.core.derivatives import differentiable
from torchrem.tensors import batches, offsets, true_indices

NOBODY = -1e30  # the log rate that pads a short list of receivers
REACH = 600.0  # of a double's log
STEP = 1e-20  # the imaginary step whose quotient is a derivative, exact but for rounding
CELLS = 1 << 18  # receivers × size, of the events that are taken together


def _log_running_sum(value: Tensor, dim: int) -> Tensor:
    """Return `logcumsumexp`. torch's own gives NaN for a complex step, so that is done apart."""
    total = value.real.logcumsumexp(dim)
    if not value.is_complex() or not value.numel():
        return total.to(value.dtype)
    slope = (value.imag / STEP).where(value.real > NOBODY / 2, 0.0)
    least = slope.amin(dim, keepdim=True) - 1
    mean = ((value.real + (slope - least).log()).logcumsumexp(dim) - total).exp() + least
    return torch.complex(total, mean * STEP)


@dataclass(frozen=True)
class Group:
    """Hold events with like numbers of possible receivers, the largest sets first.

    Attributes:
        stratum, size: (events,).
        row, offset: (events, receivers) each receiver's row, and what is added to its log rate.
        reaching: how many of the events have at least 1, 2, ... receivers.
    """

    stratum: Tensor
    size: Tensor
    row: Tensor
    offset: Tensor
    reaching: tuple[int, ...]

    def by_receiver(self, values: Tensor) -> Tensor:
        """Arrange the rows' values by event: (rows, c) -> (c, events, receivers), in float64."""
        return values.T.double().index_select(1, self.row.flatten()).unflatten(1, self.row.shape)

    def log_rates(self, eta: Tensor) -> Tensor:
        return self.by_receiver(eta) + self.offset

    def evaluate(self, eta: Tensor, gradient: bool = True) -> tuple[Tensor, Tensor]:
        """Return log e_k (c, events) and, on request, each receiver's chance to be in the set."""
        top = eta.real.amax(-1, keepdim=True)
        eta, largest = eta - top, len(self.reaching)
        running: Callable[[Tensor, int], Tensor]
        if plain := self._within_range(eta.real):
            rate, times, running, one, zero = eta.exp(), torch.mul, torch.cumsum, 1.0, 0.0
        else:
            rate, times, running, one, zero = eta, torch.add, _log_running_sum, 0.0, NOBODY
        # terms[r] is of the sets of r + 1 whose last member is each receiver, from the r-th on.
        terms, totals = [rate], []
        for r, going in enumerate((*self.reaching[1:], 0), 1):
            partial = running(terms[-1], -1)
            totals.append(partial[:, going:, -1])
            terms.append(times(rate[:, :going, r:], partial[:, :going, :-1]))
        total = torch.cat(totals[::-1], 1)
        value = (total.log() if plain else total) + self.size * top[..., 0]
        chance, rest = torch.zeros_like(rate), terms.pop()
        for r in reversed(range(largest if gradient else 0)):
            # The same from the other end: the ways in which each of those sets can be filled up.
            going, later = rest.shape[1], times(rate[:, : rest.shape[1], r + 1 :], rest)
            rest = torch.full_like(terms[r], one)
            rest[:, :going, :-1], rest[:, :going, -1] = running(later.flip(-1), -1).flip(-1), zero
            both, count = times(terms[r], rest), rest.shape[1]
            chance[:, :count, r:] += both if plain else (both - total[:, :count, None]).exp()
        return value, chance / total[..., None] if plain else chance

    def _within_range(self, eta: Tensor) -> bool:
        """Tell whether plain sums of these rates are safe. On a GPU, logs cost less than asking."""
        if eta.device.type != "cpu":
            return False
        n, largest = eta.shape[-1], len(self.reaching)
        lowest = float(eta.where(eta > NOBODY / 2, 0.0).min())
        return max(-lowest * largest, math.log(math.comb(n, min(largest, n // 2)))) < REACH

    def curved(self, eta: Tensor, direction: Tensor) -> Tensor:
        """Multiply the Hessian by a direction, by a complex step (Squire and Trapp 1998)."""
        unit = direction.abs().amax(-1, keepdim=True).clamp(min=1e-200)
        point = torch.complex(eta.expand_as(direction), direction / unit * STEP)
        return self.evaluate(point)[1].imag / STEP * unit


@dataclass(frozen=True)
class SubsetSums:
    """Compute log e_k for the strata whose event has k > 1 receivers, from log rates (rows, c)."""

    groups: tuple[Group, ...]

    @classmethod
    def of(
        cls, size: Tensor, stratum: Tensor, row: Tensor, weight: Tensor | None, kind: Tensor | None
    ) -> SubsetSums | None:
        """Arrange a `Listing`'s members, given each stratum's `size` of set.

        Where types compete, a stratum has a sum for each type that has enough receivers.
        """
        if not bool((size > 1).any()):
            return None
        kinds = 1 if kind is None else int(kind.max()) + 1
        key, order = (stratum if kind is None else stratum * kinds + kind).sort(stable=True)
        log_weight = torch.zeros(len(row)) if weight is None else weight.log()
        size = size.repeat_interleave(kinds)
        first = offsets(torch.bincount(key, minlength=len(size)))
        length, groups = first.diff(), []
        band = (length.double().log() / math.log(3)).long().where((size > 1) & (length >= size), -1)
        for width in band[band >= 0].unique().tolist():
            alike = true_indices(band == width)
            alike = alike[size[alike].argsort(descending=True, stable=True)]
            for start, stop in batches(size[alike] * length[alike], CELLS):
                own = alike[start:stop]
                place = torch.arange(int(length[own].max()))
                real = place < length[own, None]
                member = order[first[own, None] + place * real]
                offset = log_weight[member].double().masked_fill_(~real, NOBODY)
                reaching = tuple((len(own) - torch.bincount(size[own]).cumsum(0))[:-1].tolist())
                groups.append(Group(own // kinds, size[own], row[member], offset, reaching))
        return cls(tuple(groups)) if groups else None

    @property
    def stratum(self) -> Tensor:
        """Return the stratum of each sum, (events,)."""
        return torch.cat([group.stratum for group in self.groups])

    @property
    def size(self) -> Tensor:
        """Return each event's number of receivers, (events,)."""
        return torch.cat([group.size for group in self.groups])

    def listed(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return where each event's possible receivers start, and their rows and offsets."""
        real = [(group, group.offset > NOBODY / 2) for group in self.groups]
        parts = ((own.sum(1), group.row[own], group.offset[own]) for group, own in real)
        counts, row, offset = map(torch.cat, zip(*parts, strict=True))
        return offsets(counts).int(), row.int(), offset

    def log_total(self, eta: Tensor) -> Tensor:
        """Return log e_k as (events, c), twice differentiable."""
        parts = [differentiable(g.evaluate, g.curved, g.log_rates(eta)) for g in self.groups]
        return torch.cat(parts, 1).T

    def value_and_gradient(self, eta: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        """Return log e_k (events, c) and, on request, how often each row is expected in a set."""
        values, expected = [], eta.new_zeros(eta.shape[::-1], dtype=torch.float64)
        for group in self.groups:
            value, chance = group.evaluate(group.log_rates(eta), gradient)
            values.append(value)
            if gradient:
                expected.index_add_(1, group.row.flatten(), chance.flatten(1))
        return torch.cat(values, 1).T, expected.T.to(eta.dtype)

    def curved(self, eta: Tensor, direction: Tensor) -> Tensor:
        """Multiply the Hessian of the sums' total by directions (rows, c)."""
        product = direction.new_zeros(direction.shape[::-1], dtype=torch.float64)
        for group in self.groups:
            own = group.curved(group.log_rates(eta), group.by_receiver(direction))
            product.index_add_(1, group.row.flatten(), own.flatten(1))
        return product.T.to(direction.dtype)

    def renumbered(self, before: int, row: Tensor) -> tuple[Group, ...]:
        """Return the groups as part of a batch that has `before` other strata and these rows."""
        return tuple(replace(g, stratum=g.stratum + before, row=row[g.row]) for g in self.groups)

    def shifted(self, offset: Tensor) -> SubsetSums:
        """Return the sums with `offset` (rows,) added to the log rates."""
        return SubsetSums(tuple(replace(g, offset=g.offset + offset[g.row]) for g in self.groups))

    def to(self, device: torch.device, dtype: torch.dtype) -> SubsetSums:
        """Move to a device. The sums stay in float64 whatever the `dtype` of the rates."""
        names = ("stratum", "size", "row", "offset")
        moved = (replace(g, **{n: getattr(g, n).to(device) for n in names}) for g in self.groups)
        return SubsetSums(tuple(moved))


def draw_subset(
    log_rate: Tensor, kind: Tensor | None, size: int, generator: torch.Generator
) -> Tensor:
    """Draw `size` candidates of one kind, in proportion to the product of their rates.

    The set's last member is drawn first, by the sum over all the sets that end with each.
    """
    rows = torch.arange(len(log_rate))
    rows = rows[None] if kind is None else torch.stack([rows[kind == one] for one in kind.unique()])
    eta = log_rate[rows].numpy()  # (kinds, receivers)
    sums = [np.logaddexp.accumulate(eta, 1)]
    for _ in range(min(size, eta.shape[1]) - 1):
        before = np.pad(sums[-1][:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf)
        sums.append(np.logaddexp.accumulate(eta + before, 1))

    def pick(running: np.ndarray) -> int:
        uniform = float(torch.rand((), generator=generator, dtype=torch.float64))
        return int(running.searchsorted(running[-1] + math.log1p(-uniform)))

    chosen, members = pick(np.logaddexp.accumulate(sums[-1][:, -1])), [eta.shape[1]]
    for running in sums[::-1]:
        members.insert(0, pick(running[chosen, : members[0]]))
    return rows[chosen, members[:-1]]
