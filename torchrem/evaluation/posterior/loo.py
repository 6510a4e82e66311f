"""WAIC and PSIS-LOO (Vehtari, Gelman and Gabry 2017), a few events at a time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrem.evaluation.posterior.inference_data import smoothed_log_weights

LEAST_DRAWS = 100


@dataclass(frozen=True)
class Pointwise:
    """Each observation's share of the criteria. The arrays are (observations,).

    Attributes:
        fitted: the log of the posterior mean of its likelihood.
        waic, loo: two estimates of the same, had it not been fitted.
        pareto_k: the shape of its importance weights' tail.
    """

    fitted: np.ndarray
    waic: np.ndarray
    loo: np.ndarray
    pareto_k: np.ndarray
    draws: int

    @classmethod
    def of(cls, pieces: Iterable[Tensor], efficiency: float) -> "Pointwise":
        """From log-likelihoods (observations, draws). `efficiency` is the ESS of one draw."""
        found, draws = [], 0
        for piece in pieces:
            draws = piece.shape[1]
            fitted = piece.logsumexp(1) - math.log(draws)
            loo, shape = fitted.clone(), torch.zeros_like(fitted)
            # An event that no effect bears on has equal weights, and so no tail to fit.
            varies = piece.amax(1) - piece.amin(1) > 1e-10
            if bool(varies.any()):
                weights, shape[varies] = smoothed_log_weights(-piece[varies], efficiency)
                loo[varies] = (weights + piece[varies]).logsumexp(1)
            found.append(torch.stack([fitted, fitted - piece.var(1, correction=0), loo, shape]))
        fitted_, waic, loo_, pareto_k = torch.cat(found, 1).numpy()
        return cls(fitted_, waic, loo_, pareto_k, draws)

    @property
    def most_k(self) -> float:
        """The Pareto k above which this many draws give an unreliable estimate."""
        return min(1 - 1 / math.log10(self.draws), 0.7)

    def totals(self) -> dict[str, float]:
        """Each criterion's elpd, standard error and effective number of parameters."""
        totals: dict[str, float] = {}
        for name, values in (("loo", self.loo), ("waic", self.waic)):
            totals[f"elpd_{name}"] = float(values.sum())
            totals[f"se_{name}"] = standard_error(values)
            totals[f"p_{name}"] = float((self.fitted - values).sum())
        return totals | {"high_pareto_k": int((~(self.pareto_k <= self.most_k)).sum())}


def standard_error(values: np.ndarray) -> float:
    """Of the sum of these values."""
    return math.sqrt(len(values) * values.var())
