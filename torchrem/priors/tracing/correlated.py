"""Write out the population and the gradient of the correlated family, as a shortcut.

Its recording has four times the operations. Tests hold this to that, and that to the Pyro function.
"""

from typing import Any

import torch
from torch import Tensor

from torchrem.priors.analytic import Coordinates
from torchrem.priors.families.correlated import CONCENTRATION, correlated_columns
from torchrem.priors.population import Population, below_diagonal
from torchrem.priors.tracing.density import TracedPrior


class WrittenOutCorrelations(TracedPrior):
    """Compute the precision Λ = D⁻¹ (L Lᵀ)⁻¹ D⁻¹, where D has the σ and L Lᵀ the correlations.

    θ ends with the inverse tanh y of the partial correlations, from which L is made. Once a normal
    site has been whitened, θ has another meaning, and the recording serves again.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        h, self._others = self.hierarchy, Coordinates(self.hierarchy)
        index = self.split(torch.arange(self.size, device=h.device))
        self._order = self._others.join(index).long()
        place = h.indices([h.layout.varying.index(p) for p in correlated_columns(h.layout)])
        row, column = torch.tril_indices(len(place), len(place), -1, device=h.device)
        self._identity = torch.eye(len(h.varying), dtype=torch.float64, device=h.device)
        self._entries = place[row] * len(h.varying) + place[column]
        # Under LKJ, y in column j of n has the density sech(y) to this power.
        self._power = 2 * CONCENTRATION + (len(place) - 2 - column).double()

    def _factor(self, theta: Tensor) -> tuple[Tensor, ...]:
        """Return tanh y and log sech y, L over its tanh's, L, L⁻¹ and the correlations' inverse."""
        y = theta[:, self._others.size :]
        share, left = y.tanh(), y.cosh().log().neg()
        both = theta.new_zeros(2, len(y), self._identity.numel())
        both = both.index_add(2, self._entries, torch.stack([share, left]))
        shares, lefts = both.unflatten(2, self._identity.shape)
        length = (lefts.cumsum(-1) - lefts).exp()
        factor = (shares + self._identity) * length
        inverse = torch.linalg.solve_triangular(factor, self._identity, upper=False)
        return share, left, length, factor, inverse, inverse.mT @ inverse

    def population(self, theta: Tensor) -> Population:
        if self._stand_ins:
            return super().population(theta)
        alone = self._others.population(theta.index_select(1, self._order))
        unit, precision = alone.log_scale.neg().exp(), self._factor(theta)[-1]
        log_scale = alone.log_scale.sub(precision.diagonal(0, 1, 2).log()[:, None], alpha=0.5)
        coupling = below_diagonal(precision * unit * unit.mT)[:, None]
        return Population(alone.location, log_scale, alone.degrees, coupling)

    def joint(
        self, theta: Tensor, by_population: Tensor, beta: Tensor, share: float
    ) -> tuple[Tensor, Tensor]:
        if self._stand_ins:
            return super().joint(theta, by_population, beta, share)
        own, sequences = theta.index_select(1, self._order), beta.shape[1]
        unit = self._others.population(own).log_scale.neg().exp()
        tanh, left, length, factor, inverse, precision = self._factor(theta)
        total = Population(*by_population.sum(1, keepdim=True).split(self._widths, 2))
        diagonal = precision.diagonal(0, 1, 2)[:, None]

        # The sequences' densities lack the determinant: −Σ log L_ii − Σ log P_ii / 2 each.
        by_pairs = total.coupling_matrix()[:, 0] * unit * unit.mT
        by_log_sigma = total.log_scale - (by_pairs * precision).sum(1, keepdim=True)
        by_precision = by_pairs - self._identity * ((total.log_scale + sequences) / diagonal)
        by_factor = (precision @ by_precision @ inverse.mT).neg()
        # An entry of y moves its own entry of L, and shortens the rest of its row.
        parts = by_factor * factor
        moved = torch.stack([by_factor * length, parts.sum(-1, keepdim=True) - parts.cumsum(-1)])
        by_own, by_rest = moved.flatten(2).index_select(2, self._entries)
        power = share * self._power - sequences
        by_y = by_own * (1 - tanh * tanh) - (by_rest + power) * tanh

        by_location = total.location
        if self.hierarchy.layout.regressed:
            by_location = by_population[..., : self._widths[0]]
            by_log_sigma = (by_log_sigma / sequences).expand(-1, sequences, -1)
        by_others = torch.cat([by_location, by_log_sigma], 2)
        value, slope = self._others.joint(own, by_others, beta, share)
        value = value + (power * left).sum(1) - diagonal.log().sum((1, 2)) * (sequences / 2)
        return value, torch.cat([torch.zeros_like(own).index_add(1, self._order, slope), by_y], 1)
