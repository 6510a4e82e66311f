"""Factorise a sparse precision matrix that falls into blocks, and hand matrices to torch."""

from typing import TypeAlias

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchrem.design.sparse import Sparse, csr_of_rows

Matrix: TypeAlias = sparse.csr_array
LARGEST_BLOCK = 10_000  # of a larger one, only the diagonal is taken
NEGLIGIBLE = 1e-3  # of an entry of a root, as a share of its row's length


def diagonal(values: np.ndarray) -> Matrix:
    """Return the diagonal matrix of these values, of which there may be none."""
    places = np.arange(len(values))
    return Matrix((values, (places, places)), shape=(len(values),) * 2)


def block_root(precision: Matrix) -> Matrix:
    """Return a triangular R for which R R' is close to the inverse of `precision`.

    Variables that are linked form a block, and the blocks of each size are factorised together.
    """
    _, block = connected_components(precision, directed=False)
    sizes = np.bincount(block)[block]
    if (alone := sizes > LARGEST_BLOCK).any():
        block, sizes = np.where(alone, len(block) + np.arange(len(block)), block), sizes**~alone
    entries, place, parts = precision.tocoo(), np.empty_like(block), []
    for size in np.unique(sizes).tolist():
        variables = np.flatnonzero(sizes == size)
        variables = variables[np.argsort(block[variables], kind="stable")]
        place[variables] = np.arange(len(variables))
        inside = (sizes[entries.row] == size) & (block[entries.row] == block[entries.col])
        dense = np.zeros((len(variables), size))
        dense[place[entries.row[inside]], place[entries.col[inside]] % size] = entries.data[inside]
        root = (
            _inverse_factor(torch.from_numpy(dense).view(-1, size, size)).reshape(-1, size).numpy()
        )
        kept = abs(root) > NEGLIGIBLE * np.linalg.norm(root, axis=1, keepdims=True)
        kept[np.arange(len(root)), np.arange(len(root)) % size] = True
        row, column = np.nonzero(kept)
        parts.append((root[row, column], variables[row], variables[row - row % size + column]))
    value, row, column = map(np.concatenate, zip(*parts, strict=True))
    return Matrix((value, (row, column)), shape=precision.shape)


def _inverse_factor(blocks: torch.Tensor) -> torch.Tensor:
    if blocks.shape[-1] == 1:
        return blocks.rsqrt()
    identity = torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(blocks).mT, identity, upper=True)


def to_torch(matrix: Matrix | np.ndarray, device: torch.device, dtype: torch.dtype) -> Sparse:
    """Return the matrix with its transpose, on a device."""

    def converted(rows: Matrix) -> torch.Tensor:
        rows.sum_duplicates()
        parts = map(torch.from_numpy, (rows.indptr, rows.indices, rows.data))
        return csr_of_rows(*parts, shape=rows.shape).to(device, dtype)

    return Sparse(converted(Matrix(matrix)), converted(Matrix(matrix.T)))
