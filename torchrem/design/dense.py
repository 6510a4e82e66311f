"""One small sequence's hazard with dense matrices, where a sparse call costs more than its work."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrem.design.design import Design
from torchrem.design.kernels import Hazard

MOST_PATTERNS = 400


class DenseHazard:
    """What Newton's method asks of a `Design` that `suits`."""

    def __init__(self, design: Design) -> None:
        (kernel,) = design.kernels
        assert isinstance(kernel, Hazard)
        self._columns = kernel.columns.matrix.to_dense().numpy()
        self._exposure = kernel.exposure.matrix.to_dense().numpy()
        self._observed, self._constant = kernel.observed[0].numpy(), float(kernel.constant)

    @staticmethod
    def suits(design: Design) -> bool:
        kernel = design.kernels[0]
        small = isinstance(kernel, Hazard) and kernel.columns.matrix.shape[0] <= MOST_PATTERNS
        return small and len(design.kernels) == design.shape[0] == 1 and kernel.observed.is_cpu

    def derivatives(self, beta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `Design.derivatives`."""
        x, effects = self._columns, beta.numpy()[0]
        with np.errstate(over="ignore", invalid="ignore"):
            rate = np.exp(x @ effects)
            hazard, scaled = self._exposure @ rate * rate, x * rate[:, None]
            gradient = self._observed - hazard @ x
            information = (x.T * hazard) @ x + scaled.T @ (self._exposure @ scaled)
            information = (information + information.T) / 2
        return (
            self.value(beta[None])[0],
            torch.from_numpy(gradient[None]),
            torch.from_numpy(information[None]),
        )

    def value(self, beta: Tensor) -> Tensor:
        """As `Design.value`, for one chain."""
        effects = beta.numpy()[0, 0]
        with np.errstate(over="ignore", invalid="ignore"):
            rate = np.exp(self._columns @ effects)
            # Each of the two factors' hazards add up to the total.
            value = self._constant + self._observed @ effects - rate @ self._exposure @ rate / 2
        return torch.from_numpy(np.array([[value if math.isfinite(value) else -math.inf]]))
