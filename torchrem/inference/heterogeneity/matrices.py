"""Factorise a sparse precision matrix that falls into blocks, and hand matrices to torch."""

from typing import TypeAlias

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchrem.design.sparse import Sparse, csr_of_rows

Matrix: TypeAlias = sparse.csr_array
LARGEST_BLOCK = 10_000  # of a larger one, only the diagonal is taken
SMALL_BLOCK = 1_000  # A larger one is taken apart at its hubs, if that can be done.
HUBS = 0.25  # the share of a block's variables that count as its hubs
NEGLIGIBLE = 1e-3  # of an entry of a root, as a share of its row's length


def diagonal(values: np.ndarray) -> Matrix:
    """Return the diagonal matrix of these values, of which there may be none."""
    places = np.arange(len(values))
    return Matrix((values, (places, places)), shape=(len(values),) * 2)


def block_root(precision: Matrix) -> Matrix:
    """Return R, triangular in some order, for which R R' is close to the inverse of `precision`.

    Variables that are linked form a block. A few hubs often hold a large one together, as players
    of national teams link their clubs. The rest, which falls apart, is then integrated out first.
    """
    large = np.flatnonzero(_blocks(precision)[1] > SMALL_BLOCK)
    by_links = large[np.argsort(-np.diff(precision.indptr)[large], kind="stable")]
    hubs = by_links[: int(HUBS * len(large))]
    rest = np.delete(np.arange(precision.shape[0]), hubs)
    if not len(hubs) or _blocks(inner := precision[rest][:, rest])[1].max() > SMALL_BLOCK:
        return _dense_root(precision, NEGLIGIBLE)
    inner_root = _dense_root(inner, 0.0)
    whitened = inner_root.T @ precision[rest][:, hubs]
    outer_root = _dense_root(Matrix(precision[hubs][:, hubs] - whitened.T @ whitened), NEGLIGIBLE)
    following = -(inner_root @ whitened) @ outer_root
    root = sparse.block_array([[inner_root, following], [None, outer_root]], format="coo")
    length = np.sqrt(np.bincount(root.row, root.data**2))
    kept = (abs(root.data) > NEGLIGIBLE * length[root.row]) | (root.row == root.col)
    variable = np.append(rest, hubs)
    places = variable[root.row[kept]], variable[root.col[kept]]
    return Matrix((root.data[kept], places), shape=precision.shape)


def _blocks(precision: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return each variable's block, and that block's size."""
    _, block = connected_components(precision, directed=False)
    return block, np.bincount(block)[block]


def _dense_root(precision: Matrix, negligible: float) -> Matrix:
    """Factorise each block as a dense matrix, and all the blocks of one size together."""
    block, sizes = _blocks(precision)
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
        kept = abs(root) > negligible * np.linalg.norm(root, axis=1, keepdims=True)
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
