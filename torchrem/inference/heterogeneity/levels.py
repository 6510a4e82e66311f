"""Map standard normals z to the effects, given their sds and an offset to each cell's log rate.

Replace the likelihood by a Gaussian in the cells, whose precision is each one's expected number of
events. Integrate the kinds of effect out of it in turn, from a sequence's own ordered pairs up to
the shared actors. Each *level* is then normal given the levels above it, with a sparse covariance
R R'. At the sds σ₀ at which that was worked out, its effects are

    mean + R z,  where  mean = centre − R R' (the levels above, as this level's cells see them).

At other sds this becomes m mean + √(m n) R z, with m = 1 / (1 − ρ + ρ n σ₀² / σ²). Here ρ is the
share of the prior's variance that an effect has left, and n says how much noisier the levels below
have made its events. So an effect with many events is centred, and one with few is non-centred. All
this only chooses the coordinates.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrem.inference.heterogeneity.factorisation import Factorisation
from torchrem.inference.heterogeneity.matrices import to_torch
from torchrem.inference.heterogeneity.structure import Structure

# From this many effects on, the map is taken in float32, which halves its time. The likelihood and
# the prior are still those of the effects that it gives, in float64.
MANY_EFFECTS = 20_000


class Placed(NamedTuple):
    """Hold the variables at some z.

    Attributes:
        log_density: (c,) of z given the sds, without the likelihood.
        moved: (cells, c) how far the sum of each cell's effects is from that at the centre.
        values, mean, noise: (variables, c) the first is m mean + √(m n) R z, the others its parts.
        precision, kept, noisier, sd: (variables, c) 1 / σ², m, n and √(m n).
        growth, squares: (kinds, c) σ² / σ₀², and the sum of the effects' squares over σ².
        forces: for each stage, minus the gradient in its auxiliary variables' conditional mean.
    """

    log_density: Tensor
    moved: Tensor
    values: Tensor
    mean: Tensor
    noise: Tensor
    precision: Tensor
    kept: Tensor
    noisier: Tensor
    sd: Tensor
    growth: Tensor
    squares: Tensor
    forces: list[Tensor]


class LevelMap:
    """Hold the map from z to the variables, which are the effects and the auxiliary variables.

    Attributes:
        size: the number of variables.
        kind: (variables,) the place of each one's σ, or one more for an auxiliary variable.
        place: (effects,) where each effect stands among the variables.
        centre, variance, left: (variables, 1) the values at z = 0, the diagonal of R R', and ρ.
        noise_shares: (variables, kinds) how much of the noise in a variable's data is of each kind.
    """

    def __init__(
        self, structure: Structure, expected: Tensor, effects: Tensor, log_sd: Tensor
    ) -> None:
        """Factorise at `expected` events (cells,), `effects` (effects,) and `log_sd` (kinds,)."""
        self.dtype = torch.float32 if len(effects) >= MANY_EFFECTS else torch.float64
        self.log_sd, self._counts = log_sd[:, None], log_sd.new_tensor(structure.sizes)
        effects, count = effects.to(self.dtype), len(log_sd)
        self.convert = partial(to_torch, device=effects.device, dtype=self.dtype)
        found = Factorisation(structure, expected.cpu().numpy(), log_sd.cpu().numpy(), self.convert)
        self.size, self.stages, root = (
            found.size,
            found.stages,
            sparse.block_diag(found.roots, "csr"),
        )
        numbers = [one.number if one.copies is None else count for one in found.kinds]
        kind = np.array(numbers).repeat([one.members.shape[1] for one in found.kinds])
        first = [int((kind == k).argmax()) for k in range(count)]
        self._rows = [slice(at, at + n) for at, n in zip(first, structure.sizes, strict=True)]
        self.kind, self.root = torch.tensor(kind, device=effects.device), self.convert(root)
        self.place = self.kind.argsort(stable=True)[: len(effects)]
        self.centre = effects.new_zeros(self.size).index_copy(0, self.place, effects)[:, None]
        self.variance = effects.new_tensor(root.multiply(root).sum(1))[:, None]
        self.left = (self.precision(self.log_sd) * self.variance).clamp(max=1)
        shares = np.concatenate(found.shares)
        self.noise_shares = self.convert(np.column_stack([shares, 1 - shares.sum(1)]))
        self._wide = self.centre, self.variance, 1 - self.left

    def precision(self, log_sd: Tensor) -> Tensor:
        """Return each variable's 1 / σ², or 0 if it is auxiliary: (kinds, c) -> (variables, c)."""
        each = torch.constant_pad_nd((-2 * log_sd).exp(), (0, 0, 0, 1))
        return each.to(self.dtype).index_select(0, self.kind)

    def sum_by_kind(self, values: Tensor) -> Tensor:
        """Sum over the effects of each kind, in float64: (variables, c) -> (kinds, c)."""
        return torch.stack([column_sums(values[rows]) for rows in self._rows])

    def __call__(self, z: Tensor, offset: Tensor, log_sd: Tensor, shared: bool = True) -> Placed:
        """Place the variables, given z (variables, c), offset (cells, c) and log_sd (kinds, c).

        Without `shared`, the shared effects do not respond to the offset.
        """
        if self._wide[0].shape != z.shape:  # torch is slow to broadcast along so short an axis.
            self._wide = tuple(x[:, :1].expand_as(z).contiguous() for x in self._wide)  # type: ignore[assignment]
        centre, variance, taken = self._wide
        growth, precision = (2 * (log_sd - self.log_sd)).exp(), self.precision(log_sd)
        noisier = self.noise_shares @ torch.constant_pad_nd(growth, (0, 0, 0, 1), 1).to(self.dtype)
        kept = torch.addcmul(taken, variance * precision, noisier).reciprocal_()
        sd, mean = (kept * noisier).rsqrt_().reciprocal_(), torch.empty_like(kept)
        noise, change = (self.root @ z.to(self.dtype)).mul_(sd), torch.empty_like(kept)
        log_density, forces, moved = column_sums(sd.log()), list[Tensor](), None
        offset = offset.to(self.dtype)
        for stage in reversed(self.stages):
            if stage.average is not None:
                local = stage.average @ offset * shared
            else:
                local = offset.clone() if moved is None else offset + moved
            for rows, members, response in reversed(stage.levels):
                pushed = local
                for matrix in response:
                    pushed = matrix @ pushed
                torch.sub(centre[rows], pushed, out=mean[rows]).mul_(kept[rows])
                torch.add(mean[rows], noise[rows], out=change[rows]).sub_(centre[rows])
                local += members @ change[rows]
            pull = stage.coupling @ local + stage.precision @ change[stage.auxiliary]
            score = stage.root.T @ pull
            log_density = log_density - column_sums(score.square()) / 2
            forces.insert(0, stage.root @ score)
            added = stage.real @ change[stage.rows]
            moved = added if moved is None else added.add_(moved)
        values = change.add_(centre)
        squares = self.sum_by_kind(values * values) * (-2 * log_sd).exp()
        log_density = log_density - squares.sum(0) / 2 - self._counts @ log_sd
        assert moved is not None
        parts = values, mean, noise, precision, kept, noisier, sd
        return Placed(log_density, moved, *parts, growth, squares, forces)

    def gradients(self, at: Placed, by_cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Differentiate `at.log_density` + f(`at.moved`) in z, in the offset and in log_sd.

        `by_cells` is the gradient of f.
        """
        by_values, by_offset = (at.values * at.precision).neg_(), None
        by_cells = by_cells.to(self.dtype)
        for stage, force in zip(self.stages, at.forces, strict=True):
            by_added = by_cells if by_offset is None else by_cells + by_offset
            by_values[stage.rows] += stage.real.T @ by_added
            by_values[stage.auxiliary] -= stage.precision @ force
            by_local = stage.coupling.T @ -force
            for rows, members, response in stage.levels:
                pushed = by_values[rows].add_(members.T @ by_local) * at.kept[rows]
                for matrix in reversed(response):
                    pushed = matrix.T @ pushed
                by_local -= pushed
            by_local = by_local if stage.average is None else stage.average.T @ by_local
            by_offset = by_local if by_offset is None else by_offset.add_(by_local)
        # These are twice the gradients in the log of m n, and in the log of σ² / (n σ₀²).
        by_variance = (at.noise * by_values).add_(1)
        by_shrinkage = torch.addcmul(by_variance, at.mean, by_values, value=2)
        by_shrinkage.mul_((self._wide[2] * at.kept).neg_().add_(1))
        by_log_sd = self.sum_by_kind(by_shrinkage) + at.squares - self._counts[:, None]
        by_noisier = by_variance.sub_(by_shrinkage).div_(at.noisier)
        by_log_sd += (self.noise_shares.T @ by_noisier)[:-1] * at.growth
        assert by_offset is not None
        return self.root.T @ by_values.mul_(at.sd), by_offset, by_log_sd


def column_sums(values: Tensor) -> Tensor:
    """Sum (rows, c) -> (c,) in float64. torch sums long rows much faster than short ones."""
    rows, width = len(values) // 64 * 64, values.shape[1]
    most = values[:rows].reshape(rows // 64, 64 * width).sum(0).view(64, width)
    return torch.cat([most, values[rows:]]).sum(0, dtype=torch.float64)
