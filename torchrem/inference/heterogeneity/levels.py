"""Map standard normals z to the effects, given their sds and an offset to each cell's log rate.

Replace the likelihood by a Gaussian in the cells, whose precision is each one's expected number of
events. Integrate the kinds of effect out of it in turn, from a sequence's own ordered pairs up to
the shared actors. Each *level* is then normal given the levels above it, with a sparse covariance
R R'. At the sds σ₀ at which that was worked out, its effects are

    mean + R z,  where  mean = centre − R R' (the levels above, as this level's cells see them).

At other sds an effect's variance changes by the factor v = 1 / (1 − ρ + ρ σ₀² / σ²), where ρ is the
share of the prior's variance that it has left. It becomes v mean + √v R z. So an effect with many
events is centred, and one with few is non-centred. This only chooses the coordinates.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrem.design.sparse import Sparse, selection
from torchrem.inference.heterogeneity.matrices import Matrix, block_root, to_torch
from torchrem.inference.heterogeneity.structure import Kind, StageLayout, Structure

FLAT = 1e-3  # the precision of a variable that has no prior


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
    precision: Tensor
    root: Sparse


class Placed(NamedTuple):
    """Hold the variables at some z. All but the first two fields are (variables, c).

    Attributes:
        log_density: (c,) of z given the sds, without the likelihood.
        cells: (cells, c) the sum of each cell's effects.
        mean, noise: the two parts of `values`, v mean and √v R z.
        ratio, variance, sd: σ₀² / σ², v and √v.
        forces: for each stage, minus the gradient in its auxiliary variables' conditional mean.
    """

    log_density: Tensor
    cells: Tensor
    values: Tensor
    mean: Tensor
    noise: Tensor
    ratio: Tensor
    variance: Tensor
    sd: Tensor
    forces: list[Tensor]


class Levels:
    """Hold the map from z to the variables, which are the effects and the auxiliary variables.

    Attributes:
        size: the number of variables.
        place: (effects,) where each effect stands among them.
        centre, left, precision: (variables, 1) the values at z = 0, ρ, and 1 / σ₀². All three are 0
            for an auxiliary variable.
    """

    def __init__(
        self, structure: Structure, expected: Tensor, effects: Tensor, log_sd: Tensor
    ) -> None:
        """Factorise at `expected` events (cells,), `effects` (effects,) and `log_sd` (kinds,)."""
        self.device, self.log_sd, self.size = effects.device, log_sd[:, None], 0
        self._structure, self._kinds, self._roots = structure, list[Kind](), list[Matrix]()
        self._prior = np.append(np.exp(-2 * log_sd.cpu().numpy()), FLAT)
        weight, self.stages = sparse.diags_array(expected.cpu().numpy()).tocsr(), list[Stage]()
        for layout in structure.stages:
            weight = self._add_stage(layout, weight)
        root, count = sparse.block_diag(self._roots, "csr"), len(structure.sizes)
        numbers = [one.number if one.copies is None else count for one in self._kinds]
        kind = np.repeat(numbers, [one.members.shape[1] for one in self._kinds])
        self.kind, self.root = torch.tensor(kind, device=self.device), to_torch(root, self.device)
        self._by_kind = selection(self.kind, count + 1).T
        self._counts = effects.new_tensor(structure.sizes)
        self.place = self.kind.argsort(stable=True)[: len(effects)]
        self.precision = torch.constant_pad_nd((-2 * log_sd).exp(), (0, 1))[self.kind, None]
        variance = effects.new_tensor(root.multiply(root).sum(1))[:, None]
        self.left = (self.precision * variance).clamp(max=1)
        self.centre = effects.new_zeros(self.size).index_copy(0, self.place, effects)[:, None]
        self.cells = sum(one.real @ self.centre[one.rows] for one in self.stages)

    def _precisions(self, kinds: list[Kind]) -> np.ndarray:
        copies = (np.ones(k.members.shape[1]) if k.copies is None else k.copies for k in kinds)
        each = (self._prior[k.number] * n for k, n in zip(kinds, copies, strict=True))
        return np.concatenate([np.zeros(0), *each])

    def _conditional(self, kinds: list[Kind], weight: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Return these kinds' members, their coupling with the cells, and their covariance's root."""
        none = Matrix((weight.shape[0], 0))
        members = sparse.hstack([none, *(kind.members for kind in kinds)], "csr")
        coupling = Matrix(members.T @ weight)
        precision = coupling @ members + sparse.diags_array(self._precisions(kinds))
        return members, coupling, block_root(precision) if members.shape[1] else precision

    def _add_stage(self, layout: StageLayout, weight: Matrix) -> Matrix:
        """Factorise a stage. Return the cells' precision, with its pairs integrated out."""
        start, average, levels = self.size, None, []
        if layout.cells is not None:
            share = layout.cells.T.multiply(weight.diagonal().clip(min=1e-12))
            average = to_torch(share.multiply(1 / share.sum(1)[:, None]), self.device)
            weight = Matrix(layout.cells.T @ weight @ layout.cells)
        _, of_auxiliary, auxiliary_root = self._conditional(layout.auxiliary, weight)
        top = layout.of_actors + layout.auxiliary
        for kinds in [[kind] for kind in layout.of_pairs] + [top] * bool(top):
            members, coupling, root = self._conditional(kinds, weight)
            response = [coupling, root.T, root]
            if kinds is not top:  # Pairs are linked to their reverse alone, so this stays sparse.
                whitened = root.T @ coupling
                response, weight = [root @ whitened], Matrix(weight - whitened.T @ whitened)
            rows = slice(self.size, self.size + members.shape[1])
            response = [to_torch(matrix, self.device) for matrix in response]
            levels.append(Level(rows, to_torch(members, self.device), response))
            self.size, self._kinds = rows.stop, self._kinds + kinds
            self._roots.append(root)
        real = [self._structure.members[k.number] for k in layout.of_pairs + layout.of_actors]
        count = of_auxiliary.shape[0]
        stage = Stage(
            rows=slice(start, self.size),
            levels=levels,
            average=average,
            real=to_torch(sparse.hstack([*real, Matrix((real[0].shape[0], count))]), self.device),
            auxiliary=slice(self.size - count, self.size),
            coupling=to_torch(of_auxiliary, self.device),
            precision=torch.tensor(self._precisions(layout.auxiliary), device=self.device)[:, None],
            root=to_torch(auxiliary_root, self.device),
        )
        self.stages.append(stage)
        return weight

    def __call__(self, z: Tensor, offset: Tensor, log_sd: Tensor, shared: bool = True) -> Placed:
        """Place the variables, given z (variables, c), offset (cells, c) and log_sd (kinds, c).

        Without `shared`, the shared effects do not respond to the offset.
        """
        ratio = torch.constant_pad_nd((2 * (self.log_sd - log_sd)).exp(), (0, 0, 0, 1))
        ratio = ratio.index_select(0, self.kind)
        variance = torch.addcmul(1 - self.left, self.left, ratio).reciprocal_()
        sd, mean, change = variance.sqrt(), torch.empty_like(ratio), torch.empty_like(ratio)
        noise, cells, forces = (self.root @ z).mul_(sd), self.cells, list[Tensor]()
        log_density = -self._counts @ log_sd
        for stage in reversed(self.stages):
            local = offset.clone() if stage.average is None else stage.average @ offset * shared
            for rows, members, response in reversed(stage.levels):
                pushed = local
                for matrix in response:
                    pushed = matrix @ pushed
                torch.sub(self.centre[rows], pushed, out=mean[rows]).mul_(variance[rows])
                torch.add(mean[rows], noise[rows], out=change[rows]).sub_(self.centre[rows])
                local += members @ change[rows]
            pull = (stage.coupling @ local).addcmul_(stage.precision, change[stage.auxiliary])
            score = stage.root.T @ pull
            log_density = log_density - score.square().sum(0) / 2
            forces.insert(0, stage.root @ score)
            added = stage.real @ change[stage.rows]
            cells, offset = cells + added, offset if stage.average is None else offset + added
        values = change.add_(self.centre)
        each = variance.log().addcmul_(values.square().mul_(ratio), self.precision, value=-1)
        log_density = log_density + each.new_ones(len(each)) @ each / 2
        return Placed(log_density, cells, values, mean, noise, ratio, variance, sd, forces)

    def gradients(self, at: Placed, by_cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Differentiate `at.log_density` + f(`at.cells`) in z, in the offset and in log_sd.

        `by_cells` is the gradient of f.
        """
        by_values = (at.values * at.ratio).mul_(-self.precision)
        by_log_sd, by_offset = (by_values * at.values).neg_(), None
        for stage, force in zip(self.stages, at.forces, strict=True):
            by_added = by_cells if by_offset is None else by_cells + by_offset
            by_values[stage.rows] += stage.real.T @ by_added
            by_values[stage.auxiliary] -= stage.precision * force
            by_local = stage.coupling.T @ -force
            for rows, members, response in stage.levels:
                pushed = by_values[rows].add_(members.T @ by_local) * at.variance[rows]
                for matrix in reversed(response):
                    pushed = matrix.T @ pushed
                by_local -= pushed
            by_local = by_local if stage.average is None else stage.average.T @ by_local
            by_offset = by_local if by_offset is None else by_offset.add_(by_local)
        # Half of log v has the derivative ρ v σ₀² / σ² in log σ.
        by_half = torch.add(at.noise, at.mean, alpha=2).mul_(by_values).add_(1).mul_(at.variance)
        by_log_sd.addcmul_(by_half.mul_(at.ratio), self.left)
        assert by_offset is not None
        by_z = self.root.T @ by_values.mul_(at.sd)
        return by_z, by_offset, self.sum_by_kind(by_log_sd) - self._counts[:, None]

    def sum_by_kind(self, values: Tensor) -> Tensor:
        """Sum over the effects of each kind: (variables, c) -> (kinds, c)."""
        return (self._by_kind @ values)[:-1]
