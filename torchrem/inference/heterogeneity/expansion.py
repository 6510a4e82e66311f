"""Expand the likelihood around some effects, so that those which are looked up can follow β."""

from typing import NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from torchrem.design.sparse import Sparse
from torchrem.errors import ModelError
from torchrem.inference.geometry.quadratic import QuadraticDesign
from torchrem.inference.heterogeneity.levels import LevelMap, Placed
from torchrem.inference.heterogeneity.likelihood import CellLikelihood
from torchrem.inference.heterogeneity.matrices import to_torch
from torchrem.inference.heterogeneity.structure import Structure
from torchrem.inference.run import Target
from torchrem.priors.hierarchy import SdPrior
from torchrem.priors.scales import Hyperparameters
from torchrem.tensors import sum_by

LEAST_SHARE = 0.05  # of a cell's expected events that count as its information


class Anchor(NamedTuple):
    """Hold the point of an expansion: beta (sequences, terms), (effects,) and log_sd (kinds,)."""

    beta: Tensor
    effects: Tensor
    log_sd: Tensor


class Evaluated(NamedTuple):
    """Hold the log density of the events and of z, given β and the sds, with its gradients.

    Attributes:
        log_density, log_likelihood: (c,).
        by_beta, by_z, by_log_sd: (c, sequences, terms), (variables, c) and (kinds, c).
        values: (variables, c) the effects and the auxiliary variables.
    """

    log_density: Tensor
    log_likelihood: Tensor
    by_beta: Tensor
    by_z: Tensor
    by_log_sd: Tensor
    values: Tensor


class RandomEffects:
    """Hold what does not change during a fit: the likelihood, the structure and the sds' prior.

    With `known` (cells, 1), which is what the shared effects add, only the own ones are fitted.
    """

    def __init__(self, target: Target, known: Tensor | None = None) -> None:
        design = target.design
        self.likelihood = CellLikelihood(design)
        self.fast = self.likelihood if target.fast is design else CellLikelihood(target.fast)
        self.structure = Structure(design.cells, own_only=known is not None)
        self.members = to_torch(sparse.hstack(self.structure.members), design.device, torch.float64)
        self.risk_sets = to_torch(self.structure.risk_sets, design.device, torch.float64)
        numbers = Hyperparameters.of_lookups(target.hierarchy.layout)
        self.prior = SdPrior.of(numbers, design.device)
        self.one_beta = design.shape[0] == 1 or not len(target.hierarchy.varying)
        self.known: Tensor | float = 0.0 if known is None else known


class Expansion:
    """Hold the map from z and β to the effects, as the curvature at an anchor gives it.

    Attributes:
        added: (cells, 1) to the log rates, beside the effects that are fitted.
    """

    def __init__(
        self, model: RandomEffects, anchor: Anchor, added: Tensor | float = 0.0, sharp: bool = False
    ) -> None:
        """Expand. Unless `sharp`, the curvature is never understated, as Newton's steps need."""
        self.added = model.known + added
        self.model, self.anchor, likelihood = model, anchor, model.likelihood
        self._cells = cells = model.members @ anchor.effects[:, None] + self.added
        value, _, by_cells = likelihood(anchor.beta[None], cells)
        self._information, self._crossed = likelihood.information(anchor.beta, cells)
        if not bool(value.isfinite() & self._information.isfinite().all()):
            raise ModelError(
                "The likelihood overflows on the way to its mode. Rescale large covariates."
            )
        self.log_likelihood = value[0]
        expected = (likelihood.events - by_cells).clamp(min=1e-12)
        if sharp:
            # A cell that is all but sure at times, as a reply is, says less than its events would.
            share = expected / (model.risk_sets @ (model.risk_sets.T @ expected))
            lost = likelihood.squared_chances(anchor.beta, cells) / expected
            rivals = (1 - share.nan_to_num(0.0, 0.0)).clamp(min=1e-3)
            expected *= ((1 - lost) / rivals).clamp(LEAST_SHARE, 1).where(rivals > 1e-3, 1.0)
        self._weight = expected
        self.levels = LevelMap(model.structure, expected[:, 0], anchor.effects, anchor.log_sd)
        # A change of β moves a cell's log rate by the mean of its columns, weighted by the rates.
        (sequences, terms), mean = anchor.beta.shape, self._crossed / expected
        cell, term = mean.nonzero().unbind(1)
        column = likelihood.sequence[cell] * terms + term
        matrix = Sparse.of(cell, column, mean[cell, term], (len(mean), sequences * terms))
        self._mean_columns = matrix.to(mean.device, self.levels.dtype)

    def place(
        self,
        beta: Tensor,
        z: Tensor | None = None,
        log_sd: Tensor | None = None,
        shared: bool = True,
    ) -> Placed:
        """Place the effects at beta (c, sequences, terms). By default z is 0, and the sds stay."""
        z = beta.new_zeros(self.levels.size, len(beta)) if z is None else z
        log_sd = self.anchor.log_sd[:, None].expand(-1, len(beta)) if log_sd is None else log_sd
        return self.levels(z, self._offset(beta), log_sd, shared)

    def felt(self, at: Placed, beta: Tensor) -> Tensor:
        """Return how far each cell's log rate has moved, less what cancels: (cells, c)."""
        moved, risk_sets = (at.moved + self._offset(beta)).double(), self.model.risk_sets
        level = risk_sets.T @ (self._weight * moved) / (risk_sets.T @ self._weight)
        return moved - risk_sets @ level

    def _offset(self, beta: Tensor) -> Tensor:
        return self._mean_columns @ (beta - self.anchor.beta).flatten(1).T.to(self.levels.dtype)

    def evaluate(self, beta: Tensor, z: Tensor, log_sd: Tensor) -> Evaluated:
        """Return the exact density at beta (c, sequences, terms), z (variables, c) and log_sd."""
        z = z.to(self.levels.dtype, memory_format=torch.contiguous_format).contiguous()
        at = self.levels(z, self._offset(beta), log_sd)
        cells = at.moved.double() + self._cells
        value, by_beta, by_cells = self.model.fast(beta, cells)
        by_z, by_offset, by_log_sd = self.levels.gradients(at, by_cells)
        by_beta = by_beta + (self._mean_columns.T @ by_offset).T.reshape(beta.shape)
        return Evaluated(value + at.log_density, value, by_beta, by_z, by_log_sd, at.values)

    def at_anchor(self) -> Evaluated:
        """Evaluate the density at the anchor. Its gradient in z is the effects' Newton step."""
        beta, _, log_sd = self.anchor
        z = beta.new_zeros(self.levels.size, 1)
        return self.evaluate(beta[None], z, log_sd[:, None])

    def quadratic(self, gradient: Tensor, together: bool = False) -> QuadraticDesign:
        """Return the likelihood of β with the effects integrated out, given its `gradient`.

        Shared effects hardly follow one sequence's β, and are held still. With `together` they
        follow, as they do when every sequence's β moves alike, and as they must if all have one β.
        """
        beta, likelihood = self.anchor.beta, self.model.likelihood
        together |= self.model.one_beta
        information = self._information.clone()
        size = likelihood.design.magnitude.amax(0)
        for term, step in enumerate(torch.diag(1 / size.where(size > 0, 1.0))):
            response = self.place((beta + step)[None], shared=together).moved / step[term]
            information[:, term] += sum_by(self._crossed * response, likelihood.sequence, len(beta))
        # The approximations could leave a direction without any information just below 0.
        # The unit is that of all sequences, as one of them may have no information about a term.
        unit = self._information.diagonal(dim1=1, dim2=2).mean(0).clamp(min=1e-300).sqrt()
        unit = unit[:, None] * unit
        values, vectors = torch.linalg.eigh((information + information.mT) / 2 / unit)
        information = (vectors * values.clamp(min=0)[:, None]) @ vectors.mT * unit
        value = self.log_likelihood.expand(len(beta)) / len(beta)
        return QuadraticDesign(beta, value, gradient, information, likelihood.design.magnitude)
