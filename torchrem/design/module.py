"""The log-likelihood as users call it: any batch shape, any device, any size of effects."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions, Plan
from torchrem.design.rows import Rows, gather
from torchrem.errors import ModelError
from torchrem.statistics.base import is_learned
from torchrem.statistics.network import IntensityNetwork


class LogLikelihood:
    """Takes the factored design, and plain autograd on the rows where that will not do.

    It will not for weights that are still free, nor for rates beyond the range of `exp`.
    """

    def __init__(
        self, networks: Sequence[IntensityNetwork], data: EventData, options: DesignOptions
    ) -> None:
        self.networks, self.data, self.options = networks, data, options
        self.terms = [term for network in networks for term in network.terms]
        self._design: Design | None = None
        self._rows: list[Rows] | None = None

    def __call__(self, beta: Tensor) -> Tensor:
        """(..., sequences, terms) -> (..., sequences)."""
        if not isinstance(beta, Tensor):
            beta = torch.from_numpy(np.array(beta, dtype=np.float64))
        beta, shape = beta.double(), (len(self.data), len(self.terms))
        if beta.shape[-2:] != shape:
            raise ModelError(
                f"beta must have the shape (..., {shape[0]}, {shape[1]}), for the sequences and "
                f"the terms {', '.join(self.terms)}; it has {tuple(beta.shape)}."
            )
        if not any(map(is_learned, self.networks)):
            design = self._design or Design.build(self.networks, self.data, self.options)
            self._design = design if design.device == beta.device else design.to(beta.device)
            value = self._design(beta)
            if bool(value.isfinite().all()):
                return value
        if self._rows is None:
            self._rows = [
                gather(Plan(network, self.data, self.options)) for network in self.networks
            ]
        effects = beta.reshape(-1, *shape).split(
            [len(network.terms) for network in self.networks], 2
        )
        values = [
            rows.to(beta.device, beta.dtype).log_likelihood(network.to(beta.device), own)
            for network, rows, own in zip(self.networks, self._rows, effects, strict=True)
        ]
        return torch.stack(values).sum(0).reshape(beta.shape[:-1])
