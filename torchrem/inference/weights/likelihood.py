"""Compute the log-likelihood as a function of the effects and of some weights."""

from collections.abc import Sequence
from copy import deepcopy

import torch
from torch import Tensor, nn

from torchrem.core.intensity import Columns, log_rates
from torchrem.design.rows import Rows
from torchrem.priors.hierarchy import Hierarchy
from torchrem.statistics.base import is_learned
from torchrem.statistics.network import IntensityNetwork, split_effects


class _LearnedColumns(nn.Module):
    """Evaluate each network's families that have weights to be sampled."""

    def __init__(self, networks: Sequence[IntensityNetwork], rows: Sequence[Rows]) -> None:
        super().__init__()
        self.networks, self.rows = nn.ModuleList(networks), rows

    def forward(self, learned: bool = True) -> list[list[Columns]]:
        return [
            [
                family.evaluate(*found)
                for family, found in zip(network.families, rows.patterns, strict=True)  # type: ignore[arg-type]
                if any(map(is_learned, family.statistics)) == learned
            ]
            for network, rows in zip(self.networks, self.rows, strict=True)
        ]


class WeightLikelihood:
    """Evaluate the likelihood by autograd, on rows that have kept their features.

    Attributes:
        trained: (weights,) the networks' own values, in the order of their parameters.
        mean, sd: of the weights' normal prior, (weights,) and a number.
        every, sampled: all the trainable weights end to end, and the places of the sampled ones.
    """

    def __init__(
        self,
        networks: Sequence[IntensityNetwork],
        rows: Sequence[Rows],
        hierarchy: Hierarchy,
        prior: tuple[Tensor, float],
        sampled: Tensor,
    ) -> None:
        """Take the `prior`'s mean for all the trainable weights, and its sd."""
        self._hierarchy, device = hierarchy, hierarchy.device
        rows = [one.to(device, torch.float64) for one in rows]
        self._columns = _LearnedColumns(deepcopy(list(networks)), rows).to(device)
        free = {n: x.detach() for n, x in self._columns.named_parameters() if x.requires_grad}
        self._shapes = {name: weight.shape for name, weight in free.items()}
        self.every, self.sampled = nn.utils.parameters_to_vector(free.values()), sampled.to(device)
        self.trained = self.every[self.sampled]
        self.mean, self.sd = prior[0].to(self.every)[self.sampled], prior[1]
        with torch.no_grad():
            self._fixed = self._columns(learned=False)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def __call__(self, beta: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the value (c, sequences) and its gradients, at beta and weights (c, weights).

        beta is (c, sequences, terms). With one row, that serves all the sequences.
        """
        beta, weights = beta.clone().requires_grad_(), weights.clone().requires_grad_()
        rows, networks = self._columns.rows, self._columns.networks
        effects = self._hierarchy.to_terms({"beta": beta})["beta"].expand(-1, rows[0].sequences, -1)
        chains = [torch.func.functional_call(self._columns, self._named(own)) for own in weights]
        value = beta.new_zeros(())
        for k, own in enumerate(split_effects(networks, effects)):  # type: ignore[arg-type]
            parts = [log_rates(self._fixed[k], own)] if self._fixed[k] else []
            if chains[0][k]:
                each = zip(chains, own.split(1), strict=True)
                parts.append(torch.cat([log_rates(columns[k], b) for columns, b in each], 1))
            value = value + rows[k].log_likelihood(sum(parts[1:], parts[0]))
        slopes = torch.autograd.grad(value.sum(), [beta, weights], materialize_grads=True)
        value = value.detach().nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return value.sum(1, keepdim=True) if beta.shape[1] == 1 else value, slopes[0], slopes[1]

    def _named(self, weights: Tensor) -> dict[str, Tensor]:
        sizes = [shape.numel() for shape in self._shapes.values()]
        parts = self.every.index_copy(0, self.sampled, weights).split(sizes)
        return {n: x.view(shape) for (n, shape), x in zip(self._shapes.items(), parts, strict=True)}
