"""Compute the log-likelihood of all sequences and chains at once, on compressed data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrem.core.derivatives import differentiable
from torchrem.data.events import EventData
from torchrem.design.cells import Cells
from torchrem.design.factoring import Compressed, compress
from torchrem.design.kernels import Kernel
from torchrem.design.plan import DesignOptions, Plan
from torchrem.design.rows import Rows, gather
from torchrem.design.spread import ColumnSummary
from torchrem.design.tiles import Tiled
from torchrem.design.tiling import suits_tiles, tiled
from torchrem.statistics.network import IntensityNetwork, lookups_of
from torchrem.tensors import on_host

MANY_DRAWS = 1000


@dataclass(frozen=True)
class Design:
    """Hold one kernel for each of the model's networks, whose terms stand side by side.

    Attributes:
        events, time_at_risk: (sequences,) on the host; the time is summed over pairs, each
            weighted by the exponential of any offset.
        summary: of the columns' values, on the host.
        endings: (2,) the endings in all sequences and their time at risk, if they are modelled.
        cells: for each kernel, where effects that are looked up would enter it. The methods of
            this class take those effects to be 0.
    """

    kernels: tuple[Kernel, ...]
    events: Tensor
    time_at_risk: Tensor
    summary: ColumnSummary
    endings: Tensor | None = None
    cells: tuple[Cells | None, ...] = ()

    @classmethod
    def build(
        cls, networks: Sequence[IntensityNetwork], data: EventData, options: DesignOptions
    ) -> Design:
        """Compress the data on the host, gathering each network's rows only in its turn."""
        free, parts = options.cells and bool(lookups_of(networks)), []
        for network in networks:
            plan = Plan(network, data, options)
            if (part := tiled(plan) if not free and suits_tiles(plan) else None) is None:
                rows = gather(plan, settled=True)
                del plan
                with on_host():
                    part = compress(network, rows, options.walks, options.cells)
            parts.append(part)
        return cls._of_parts(networks, parts)

    @classmethod
    def of(
        cls,
        networks: Sequence[IntensityNetwork],
        rows: Iterable[Rows],
        walks: bool = False,
        cells: bool = False,
    ) -> Design:
        """Build the design from each network's rows, at the statistics' present weights."""
        with on_host():
            parts = [compress(*one, walks, cells) for one in zip(networks, rows, strict=True)]
        return cls._of_parts(networks, parts)

    @classmethod
    def _of_parts(cls, networks: Sequence[IntensityNetwork], parts: list[Compressed]) -> Design:
        kernels, summaries, events, times, listed = zip(*parts, strict=True)
        last = torch.stack([events[-1], times[-1]]).sum(1)
        endings = last if networks[-1].factor.of_endings else None
        summary = ColumnSummary.beside(summaries)
        return cls(kernels, events[0], times[0], summary, endings, listed if any(listed) else ())

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of sequences and of terms."""
        return len(self.events), sum(kernel.observed.shape[1] for kernel in self.kernels)

    @property
    def device(self) -> torch.device:
        return self.kernels[0].observed.device

    @property
    def entries(self) -> int:
        """Return how many numbers of the design one evaluation reads."""
        return sum(kernel.entries for kernel in self.kernels)

    @property
    def magnitude(self) -> Tensor:
        """Return each column's largest absolute value, (sequences, terms)."""
        return torch.cat([kernel.magnitude for kernel in self.kernels], 1)

    def to(self, device: torch.device, dtype: torch.dtype = torch.float64) -> Design:
        """Move to a device. `dtype` is that of the rates; effects and sums stay in float64."""
        return replace(self, kernels=tuple(kernel.to(device, dtype) for kernel in self.kernels))

    def pooled(self) -> Design:
        """Join all sequences into one. The design must be on the host, in float64."""
        events, time = self.events.sum(0, keepdim=True), self.time_at_risk.sum(0, keepdim=True)
        kernels = tuple(kernel.pooled() for kernel in self.kernels)
        return replace(self, kernels=kernels, events=events, time_at_risk=time)

    def value(self, beta: Tensor) -> Tensor:
        """Return the log-likelihood: (c, sequences, terms) -> (c, sequences), -inf on overflow."""
        return torch.cat([self._evaluate(some, False)[0] for some in beta.split(self._width())])

    def values_of_draws(self, beta: Tensor) -> Tensor:
        """Sum `value` over the sequences for thousands of draws, on tiles: -> (draws,).

        The rates are in float32, which costs an event's log-likelihood about 1e-6.
        """
        total = beta.new_zeros(len(beta))
        for kernel, effects in self._split(beta):
            assert isinstance(kernel, Tiled)
            total += (effects * kernel.observed).sum((1, 2)) + kernel.constant.sum()
            total -= torch.cat([kernel.rough_cost(some) for some in effects.split(MANY_DRAWS)])
        if len(beyond := (~total.isfinite()).nonzero()[:, 0]):  # the range of float32
            total[beyond] = self.value(beta[beyond]).sum(1)
        return total

    def value_and_gradient(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-likelihood (c, sequences) and its gradient (c, sequences, terms)."""
        if len(beta) <= 4 or len(beta) <= self._width():
            return self._evaluate(beta, True)
        parts = [self._evaluate(some, True) for some in beta.split(self._width())]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def information(self, beta: Tensor) -> Tensor:
        """Return minus the Hessian: (sequences, terms) -> (sequences, terms, terms)."""
        sequences, terms = self.shape
        out, start = beta.new_zeros(sequences, terms, terms), 0
        for kernel, effects in self._split(beta[None]):
            own = slice(start, start := start + effects.shape[2])
            out[:, own, own] = kernel.information(_stacked(effects))
        return out

    def derivatives(self, beta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each sequence's value, gradient and information at one beta (sequences, terms)."""
        (value,), (gradient,) = self.value_and_gradient(beta[None])
        return value, gradient, self.information(beta)

    def curved(self, beta: Tensor, direction: Tensor) -> Tensor:
        """Multiply the Hessian at beta (c, sequences, terms) by a direction of that shape."""
        parts = zip(self._split(beta), self._split(direction), strict=True)
        products = [
            kernel.curvature(_stacked(effects))(_stacked(along)).T.reshape(effects.shape)
            for (kernel, effects), (_, along) in parts
        ]
        return -torch.cat(products, -1).to(beta.dtype)

    def __call__(self, beta: Tensor) -> Tensor:
        """Return the log-likelihood of (..., sequences, terms), twice differentiable."""
        return differentiable(self.value_and_gradient, self.curved, beta)

    def _evaluate(self, beta: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        values, slopes = [], []
        for kernel, effects in self._split(beta):
            cost, slope = kernel.cost(_stacked(effects), gradient)
            values.append((effects * kernel.observed).sum(-1).add_(kernel.constant).sub_(cost.T))
            if slope is not None:
                slopes.append(kernel.observed - slope.T.contiguous().view(effects.shape))
        value = sum(values[1:], values[0]).nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
        return value, slopes[0] if len(slopes) == 1 else torch.cat(slopes or [beta[..., :0]], -1)

    def _split(self, beta: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
        sizes = [kernel.observed.shape[1] for kernel in self.kernels]
        return zip(self.kernels, beta.split(sizes, -1), strict=True)

    def _width(self) -> int:
        """Return how many columns of effects fit the workspace."""
        return min(kernel.width for kernel in self.kernels)


def _stacked(effects: Tensor) -> Tensor:
    return effects.reshape(len(effects), -1).T.contiguous()
