"""Compute the log-likelihood at given effects β, with a number added to each cell's log rate."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrem.design.design import Design
from torchrem.design.kernels import Factored, Normaliser
from torchrem.design.sparse import Sparse
from torchrem.inference.compiled import compiles, kernel_arrays, library

TERMS_AT_ONCE = 4  # each takes several numbers for every row of the design


@dataclass(frozen=True)
class _WithCells:
    """Act as a kernel's `columns` with one more column for each cell, which is its own pattern."""

    columns: Sparse
    cells: int
    transposed: bool = False

    @property
    def dtype(self) -> torch.dtype:
        return self.columns.dtype

    @property
    def T(self) -> "_WithCells":
        return replace(self, transposed=True)

    def mm(self, dense: Tensor) -> Tensor:
        if self.transposed:
            return torch.cat([self.columns.T @ dense, dense[: self.cells]])
        effects, added = dense.split([self.columns.shape[1], self.cells])
        log_rate = self.columns @ effects
        log_rate[: self.cells] += added
        return log_rate

    __matmul__ = mm


class CellLikelihood:
    """Evaluate a design whose networks' cells stand end to end.

    Attributes:
        events: (cells, 1) how many each has.
        sequence: (cells,) whose effects β apply to each.
    """

    def __init__(self, design: Design, compiled: bool = True) -> None:
        self.design, listed = design, [one for one in design.cells if one]
        self.sizes = [len(one.events) if one else 0 for one in design.cells]
        self.events = torch.cat([one.events for one in listed])[:, None].to(design.device)
        uncounted = torch.cat([one.events * (not one.counted) for one in listed])
        self._uncounted = uncounted[:, None].to(design.device)
        # A design that has been pooled has all its cells in one sequence.
        sequence = torch.cat([one.codes[:, 0] - 1 for one in listed])
        self.sequence = sequence.clamp(max=design.shape[0] - 1).to(design.device)
        self._widths = [kernel.observed.shape[1] for kernel in design.kernels]
        self._kernels, self._compiled = [], None
        for kernel, size in zip(design.kernels, self.sizes, strict=True):
            assert isinstance(kernel, Factored)
            columns: Any = _WithCells(kernel.columns, size)
            self._kernels.append(replace(kernel, columns=columns))
        if compiled and (module := library()) and compiles(design):
            pairs = zip(design.kernels, self.sizes, strict=True)
            self._compiled = module.Kernel([kernel_arrays(k) | {"cells": n} for k, n in pairs], [])

    @property
    def compiled(self) -> bool:
        """Tell whether the C++ kernel does the work."""
        return self._compiled is not None

    def __call__(self, beta: Tensor, cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the value (c,) and its gradients, at beta (c, sequences, terms) and (cells, c)."""
        if self._compiled is None:
            value, gradient, expected = self._in_torch(beta, cells)
        else:
            beta, cells = beta.contiguous(), cells.contiguous()
            out = beta.new_empty(beta.shape[:2]), torch.empty_like(beta), torch.zeros_like(cells)
            arrays = [tensor.numpy() for tensor in out]
            self._compiled.likelihood(beta.numpy(), cells.numpy(), arrays, torch.get_num_threads())
            value, gradient, expected = out
        value = value.sum(1) + self._uncounted[:, 0] @ cells
        value = value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return value, gradient, torch.sub(self._uncounted, expected, out=expected)

    def _in_torch(self, beta: Tensor, cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradients, expected = beta.new_zeros(beta.shape[:2]), [], []
        parts = beta.split(self._widths, -1), cells.split(self.sizes)
        for kernel, own, added in zip(self._kernels, *parts, strict=True):
            cost, slope = kernel.cost(torch.cat([own.flatten(1).T, added]), True)
            assert slope is not None
            by_beta, by_cells = slope.double().split([own[0].numel(), len(added)])
            value += (own * kernel.observed).sum(-1) + kernel.constant - cost.T
            gradients.append(kernel.observed - by_beta.T.reshape(own.shape))
            expected.append(by_cells)
        return value, torch.cat(gradients, -1), torch.cat(expected)

    def squared_chances(self, beta: Tensor, cells: Tensor) -> Tensor:
        """Return what a cell's information lacks of its expected events, where those compete."""
        parts = zip(
            self._kernels, beta.split(self._widths, -1), cells.split(self.sizes), strict=True
        )
        return torch.cat(
            [
                kernel.squared_chances(torch.cat([own.reshape(-1, 1), added]))[: len(added)]
                if isinstance(kernel, Normaliser)
                else 0 * added
                for kernel, own, added in parts
            ]
        ).nan_to_num(0.0, 0.0)

    def information(self, beta: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
        """Return minus the second derivatives at beta (sequences, terms) and cells (cells, 1).

        They are (sequences, terms, terms) in β, and (cells, terms) in a cell and its sequence's β.
        """
        sequences, terms = beta.shape
        of_beta, crossed = (
            beta.new_zeros(sequences, terms, terms),
            beta.new_zeros(len(cells), terms),
        )
        columns = torch.arange(terms, device=beta.device).split(self._widths)
        parts = columns, cells.split(self.sizes), crossed.split(self.sizes)
        for kernel, own, added, out in zip(self._kernels, *parts, strict=True):
            times = kernel.curvature(torch.cat([beta[:, own].reshape(-1, 1), added]))
            for some in own.split(TERMS_AT_ONCE) if len(own) else ():
                units = (own[:, None] == some).to(beta).repeat(sequences, 1)
                product = times(torch.constant_pad_nd(units, (0, 0, 0, len(added)))).double()
                of_beta[:, own[:, None], some] = product[: len(units)].view(sequences, len(own), -1)
                out[:, some] = product[len(units) :]
        return (of_beta + of_beta.mT) / 2, crossed
