"""Multiply dense columns by a constant sparse matrix, from either side."""

from __future__ import annotations

import sys
import warnings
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
    parts = starts.to(index), column.to(index).contiguous(), value.double().contiguous()
    return _whole(*parts, shape)


def _whole(starts: Tensor, column: Tensor, value: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts,
            column,
            value,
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


@torch.library.custom_op("torchrem::multiply", mutates_args=())
def _multiply_parts(starts: Tensor, column: Tensor, value: Tensor, dense: Tensor) -> Tensor:
    """Multiply by a matrix that comes as plain tensors, as `torch.compile` takes no sparse one."""
    return multiply(_whole(starts, column, value, (len(starts) - 1, len(dense))), dense)


@_multiply_parts.register_fake
def _(starts: Tensor, column: Tensor, value: Tensor, dense: Tensor) -> Tensor:
    return dense.new_empty(len(starts) - 1, dense.shape[1])


class _Matrix:
    """Hold a CSR tensor, and its arrays as plain tensors."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.shape, self.dtype = tensor, tuple(tensor.shape), tensor.dtype
        parts = tensor.crow_indices(), tensor.col_indices(), tensor.values()
        self.parts = tuple(part.detach() for part in parts)


class Sparse:
    """Hold a matrix and its transpose, both CSR, so that neither product has to scatter."""

    def __init__(self, matrix: Tensor | _Matrix, transposed: Tensor | _Matrix | None) -> None:
        self._own = matrix if isinstance(matrix, _Matrix) else _Matrix(matrix)
        other = self._own if transposed is matrix else transposed
        self._other = _Matrix(other) if isinstance(other, Tensor) else other
        self.shape, self.dtype = self._own.shape, self._own.dtype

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
    def matrix(self) -> Tensor:
        return self._own.tensor

    @property
    def entries_count(self) -> int:
        return len(self._own.parts[1])

    @property
    def T(self) -> Sparse:
        assert self._other is not None
        return Sparse(self._other, self._own)

    def mm(self, dense: Tensor) -> Tensor:
        """Multiply as `@` does. `torch.compile` can follow only this spelling."""
        if torch.compiler.is_compiling():
            return _multiply_parts(*self._own.parts, dense)
        return multiply(self._own.tensor, dense)

    __matmul__ = mm

    def times(self, dense: Tensor) -> Tensor:
        """Multiply in a form that autograd and `torch.func` can follow."""
        return _Product.apply(self, dense)

    def __deepcopy__(self, memo: object) -> Sparse:
        return self  # it never changes, and torch cannot copy a CSR matrix that way

    def __reduce__(self) -> tuple[Any, ...]:
        """Go to a loader's main process as plain tensors. torch warns about a sparse one."""
        return _of_parts, tuple((*x.parts, x.shape) for x in (self._own, self._other) if x)

    def to(self, device: torch.device, dtype: torch.dtype) -> Sparse:
        matrix = self.matrix.to(device, dtype)
        symmetric = self._other is self._own
        return Sparse(matrix, matrix if symmetric else self.T.matrix.to(device, dtype))

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the row, the column and the value of each entry."""
        starts, column, value = self._own.parts
        # Unlike repeating each row's number, this need not read a size back from a GPU.
        ends = starts[1:].long()
        row = ends.new_zeros(len(column) + 1).index_add_(0, ends, torch.ones_like(ends)).cumsum(0)
        return row[:-1], column.long(), value


def _of_parts(matrix: tuple[Any, ...], transposed: tuple[Any, ...] | None = None) -> Sparse:
    return Sparse(_whole(*matrix), None if transposed is None else _whole(*transposed))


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
