"""Compute WAIC and PSIS-LOO (Vehtari, Gelman and Gabry 2017), a few events at a time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchrem.evaluation.posterior.pareto import leave_one_out
from torchrem.tensors import exp_
from torchrem.threads import Map

LEAST_DRAWS = 100
CACHED = 1 << 18  # draws × observations at once


@dataclass(frozen=True)
class Pointwise:
    """Hold each observation's share of the criteria. The arrays are (observations,).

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
    def of(cls, pieces: Iterable[Tensor], efficiency: float, each: Map = map) -> "Pointwise":
        """Score log-likelihoods (observations, draws). `efficiency` is the ESS of one draw."""
        found = list(each(partial(_criteria, efficiency=efficiency), pieces))
        fitted, waic, loo, pareto_k = torch.cat([figures for figures, _ in found], 1).numpy()
        return cls(fitted, waic, loo, pareto_k, found[0][1])

    @property
    def most_k(self) -> float:
        """Return the Pareto k above which this many draws give an unreliable estimate."""
        return min(1 - 1 / math.log10(self.draws), 0.7)

    def totals(self) -> dict[str, float]:
        """Return each criterion's elpd, standard error and effective number of parameters."""
        totals: dict[str, float] = {}
        for name, values in (("loo", self.loo), ("waic", self.waic)):
            totals[f"elpd_{name}"] = float(values.sum())
            totals[f"se_{name}"] = standard_error(values)
            totals[f"p_{name}"] = float((self.fitted - values).sum())
        return totals | {"high_pareto_k": int((~(self.pareto_k <= self.most_k)).sum())}


def _criteria(piece: Tensor, efficiency: float) -> tuple[Tensor, int]:
    """Return the four arrays of `Pointwise`, and the number of draws."""
    found, draws = [], piece.shape[1]
    for some in piece.split(max(1, CACHED // draws)):
        highest, mean = some.amax(1), some.mean(1, keepdim=True)
        fitted = exp_(some - highest[:, None]).mean(1).log() + highest
        loo, shape = leave_one_out(some, efficiency)
        # An event that no effect bears on has equal weights, and so no tail to fit.
        varies = highest - some.amin(1) > 1e-10
        waic = fitted - (some - mean).square_().mean(1)
        found.append(torch.stack([fitted, waic, loo.where(varies, fitted), shape.where(varies, 0)]))
    return torch.cat(found, 1), draws


def standard_error(values: np.ndarray) -> float:
    """Return the standard error of the sum of these values."""
    return math.sqrt(len(values) * values.var())
