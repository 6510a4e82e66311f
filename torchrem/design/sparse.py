"""Multiply dense columns by a constant sparse matrix, from either side."""

from __future__ import annotations

import sys
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrem.tensors import offsets

_SKIPS_OUT = torch.backends.mkl.is_available() and sys.platform == "linux"


def csr(row: Tensor, column: Tensor, value: Tensor, shape: tuple[int, int]) -> Tensor:
    """Make a CSR matrix from distinct entries, with 32-bit indices where they fit."""
    key = row.long() * shape[1] + column
    if len(key) > 1 and not bool((key[1:] > key[:-1]).all()):
        order = key.argsort()
        column, value = column.index_select(0, order), value.index_select(0, order)
    return csr_of_rows(offsets(torch.bincount(row, minlength=shape[0])), column, value, shape=shape)


def csr_of_rows(starts: Tensor, column: Tensor, value: Tensor, *, shape: tuple[int, int]) -> Tensor:
    """Make a CSR matrix from entries that are in order, and from where each row's `starts`."""
    index = torch.int32 if max(len(value), *shape) < 2**31 else torch.int64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts.to(index),
            column.to(index).contiguous(),
            value.double().contiguous(),
            shape,
            device=starts.device,
            check_invariants=False,
        )


def multiply(matrix: Tensor, dense: Tensor) -> Tensor:
    """Multiply a CSR matrix (m, n) by dense columns (n, c)."""
    if not matrix._nnz():
        return dense.new_zeros(matrix.shape[0], dense.shape[1])
    # Some builds of torch multiply what `out` held by 0, and 0 × NaN is NaN. MKL does not read it.
    blank = dense.new_empty if dense.is_cpu and _SKIPS_OUT else dense.new_zeros
    if dense.shape[1] == 1:
        out = blank(matrix.shape[0])
        return torch.addmv(out, matrix, dense[:, 0].contiguous(), beta=0, out=out)[:, None]
    out = blank(matrix.shape[0], dense.shape[1])
    return torch.addmm(out, matrix, dense.contiguous(), beta=0, out=out)


@dataclass(frozen=True)
class Sparse:
    """Hold a matrix and its transpose, both CSR, so that neither product has to scatter."""

    matrix: Tensor
    transposed: Tensor | None

    @classmethod
    def of(
        cls,
        row: Tensor,
        column: Tensor,
        value: Tensor,
        shape: tuple[int, int],
        transpose: bool = True,
    ) -> Sparse:
        """Build a matrix from distinct entries, in any order. Only gradients need its transpose."""
        transposed = csr(column, row, value, shape[::-1]) if transpose else None
        return cls(csr(row, column, value, shape), transposed)

    @property
    def shape(self) -> torch.Size:
        return self.matrix.shape

    @property
    def dtype(self) -> torch.dtype:
        return self.matrix.dtype

    @property
    def entries_count(self) -> int:
        return self.matrix._nnz()

    @property
    def T(self) -> Sparse:
        assert self.transposed is not None
        return Sparse(self.transposed, self.matrix)

    def __matmul__(self, dense: Tensor) -> Tensor:
        return multiply(self.matrix, dense)

    def times(self, dense: Tensor) -> Tensor:
        """Multiply in a form that autograd and `torch.func` can follow."""
        return _Product.apply(self, dense)

    def __deepcopy__(self, memo: object) -> Sparse:
        return self  # it never changes, and torch cannot copy a CSR matrix that way

    def __reduce__(self) -> tuple[Any, ...]:
        """Go to a loader's main process as plain tensors. torch warns about a sparse one."""
        both = (x for x in (self.matrix, self.transposed) if x is not None)
        return _of_parts, tuple(
            (x.crow_indices(), x.col_indices(), x.values(), x.shape) for x in both
        )

    def to(self, device: torch.device, dtype: torch.dtype) -> Sparse:
        matrix = self.matrix.to(device, dtype)
        symmetric = self.transposed is self.matrix
        return Sparse(matrix, matrix if symmetric else self.T.matrix.to(device, dtype))

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the row, the column and the value of each entry."""
        row = torch.repeat_interleave(self.matrix.crow_indices().diff().long())
        return row, self.matrix.col_indices().long(), self.matrix.values()


def _of_parts(matrix: tuple[Any, ...], transposed: tuple[Any, ...] | None = None) -> Sparse:
    def whole(starts: Tensor, column: Tensor, value: Tensor, shape: tuple[int, int]) -> Tensor:
        return csr_of_rows(starts, column, value, shape=shape).to(value.dtype)

    return Sparse(whole(*matrix), None if transposed is None else whole(*transposed))


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(sparse: Sparse, dense: Tensor) -> Tensor:
        return (sparse @ dense).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.sparse = inputs[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, ctx.sparse.T.times(gradient)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return ctx.sparse.times(tangents[1])

    @staticmethod
    def vmap(info: Any, dims: Any, sparse: Sparse, dense: Tensor) -> tuple[Tensor, int]:
        columns = dense.movedim(dims[1], 1).flatten(1)
        return sparse.times(columns).unflatten(1, (info.batch_size, -1)), 1


def selection(index: Tensor, size: int, value: Tensor | None = None) -> Sparse:
    """Return the matrix that picks `index` out of `size` rows. Its transpose sums by `index`."""
    value = torch.ones(len(index), dtype=torch.float64) if value is None else value
    return Sparse.of(torch.arange(len(index)), index, value, (len(index), size))
