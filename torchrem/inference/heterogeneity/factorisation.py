"""Integrate the kinds of effect out of a Gaussian in turn, which gives the matrices of `LevelMap`.

This is index work, done by scipy on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchrem.design.sparse import Sparse
from torchrem.inference.heterogeneity.matrices import Matrix, block_root, diagonal
from torchrem.inference.heterogeneity.structure import Kind, StageLayout, Structure

FLAT = 1e-3  # the precision of a variable that has no prior
MOST_SHARE = 0.99  # of the noise that is put down to other effects


class Level(NamedTuple):
    """Hold some `rows` of the variables, with the `members` (the stage's cells, rows) of each.

    The product of the matrices in `response`, applied in order, is R R' times their coupling with
    the cells.
    """

    rows: slice
    members: Sparse
    response: list[Sparse]


class Stage(NamedTuple):
    """Hold the levels of the own or of the shared effects, from the lowest up.

    Attributes:
        average: (the stage's cells, cells) takes an offset to the stage's cells, if those differ.
        real: (cells, rows) adds the model's own effects up in each cell.
        auxiliary: the last rows. Given the rest, `root`' (`coupling` cells + `precision` their
            values) is standard normal. So they add nothing to the density of the rest.
    """

    rows: slice
    levels: list[Level]
    average: Sparse | None
    real: Sparse
    auxiliary: slice
    coupling: Sparse
    precision: Sparse
    root: Sparse


class Factorisation:
    """Factorise at each cell's `expected` events, and at each kind's `log_sd`.

    Attributes:
        size: the number of variables, which are the effects and the auxiliary variables.
        kinds, roots, shares: for all the levels in order, their kinds, R, and `_noise_shares`.
    """

    def __init__(
        self,
        structure: Structure,
        expected: np.ndarray,
        log_sd: np.ndarray,
        convert: Callable[[Matrix], Sparse],
    ) -> None:
        self._structure, self._convert = structure, convert
        self._prior = np.append(np.exp(-2 * log_sd), FLAT)
        self.size, self.stages, self.kinds = 0, list[Stage](), list[Kind]()
        self.roots, self.shares = list[Matrix](), list[np.ndarray]()
        weight = diagonal(expected)
        for layout in structure.stages:
            weight = self._add_stage(layout, weight)

    def _precisions(self, kinds: list[Kind]) -> np.ndarray:
        copies = (np.ones(k.members.shape[1]) if k.copies is None else k.copies for k in kinds)
        each = (self._prior[k.number] * n for k, n in zip(kinds, copies, strict=True))
        return np.concatenate([np.zeros(0), *each])

    def _conditional(self, kinds: list[Kind], weight: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Return these kinds' members, their coupling with the cells, and their R."""
        none = Matrix((weight.shape[0], 0))
        members = sparse.hstack([none, *(kind.members for kind in kinds)], "csr")
        coupling = Matrix(members.T @ weight)
        precision = coupling @ members + diagonal(self._precisions(kinds))
        return members, coupling, block_root(precision) if members.shape[1] else precision

    def _add_stage(self, layout: StageLayout, weight: Matrix) -> Matrix:
        """Factorise a stage. Return the cells' precision, with its pairs integrated out."""
        start, average, levels, of_own = self.size, None, list[Level](), weight
        if layout.cells is not None:
            share = layout.cells.T.multiply(weight.diagonal().clip(min=1e-12))
            average = self._convert(share.multiply(1 / share.sum(1)[:, None]))
            weight = Matrix(layout.cells.T @ weight @ layout.cells)
        _, of_auxiliary, auxiliary_root = self._conditional(layout.auxiliary, weight)
        top = layout.of_actors + layout.auxiliary
        for kinds in [[kind] for kind in layout.of_pairs] + [top] * bool(top):
            members, coupling, root = self._conditional(kinds, weight)
            self.shares.append(self._noise_shares(layout, len(levels), members, coupling, of_own))
            response = [coupling, root.T, root]
            if kinds is not top:  # Pairs are linked to their reverse alone, so this stays sparse.
                whitened = root.T @ coupling
                response, weight = [root @ whitened], Matrix(weight - whitened.T @ whitened)
            rows = slice(self.size, self.size + members.shape[1])
            response = [self._convert(matrix) for matrix in response]
            levels.append(Level(rows, self._convert(members), response))
            self.size, self.kinds = rows.stop, self.kinds + kinds
            self.roots.append(root)
        real = [self._structure.members[k.number] for k in layout.of_pairs + layout.of_actors]
        count = of_auxiliary.shape[0]
        stage = Stage(
            rows=slice(start, self.size),
            levels=levels,
            average=average,
            real=self._convert(sparse.hstack([*real, Matrix((real[0].shape[0], count))])),
            auxiliary=slice(self.size - count, self.size),
            coupling=self._convert(of_auxiliary),
            precision=self._convert(diagonal(self._precisions(layout.auxiliary))),
            root=self._convert(auxiliary_root),
        )
        self.stages.append(stage)
        return weight

    def _noise_shares(
        self, layout: StageLayout, level: int, members: Matrix, coupling: Matrix, of_own: Matrix
    ) -> np.ndarray:
        """Differentiate minus the log of a variable's information in each lower kind's log σ²."""
        shares = np.zeros((members.shape[1], len(self._structure.sizes)))
        information = coupling.multiply(members.T).sum(1).clip(min=1e-12)
        for kind in layout.of_pairs[:level]:
            shares[:, kind.number] = (coupling @ kind.members).power(2).sum(1) / information
        if layout.cells is not None and (own := self._structure.stages[0]).cells is None:
            members = layout.cells @ members
            coupling = Matrix(members.T @ of_own)
            undamped = coupling.multiply(members.T).sum(1).clip(min=1e-12)
            for kind in own.of_pairs:
                squares = (coupling @ kind.members).power(2).sum(1)
                shares[:, kind.number] = squares * information / undamped**2
        shares /= self._prior[:-1]
        return shares / (shares.sum(1, keepdims=True) / MOST_SHARE).clip(min=1)
