"""Test whether each effect is constant and whether a term is missing, from the fit alone.

A term's score over a stretch of events is its observed less its expected value. The scores of all
stretches are nearly normal, with the covariance that is left once the fitted effects have taken
their share. No test assumes that information accrues evenly, as a Brownian bridge would.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy import optimize, stats
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.design.rows import gather
from torchrem.design.stretches import Stretches
from torchrem.errors import ModelError
from torchrem.statistics.network import IntensityNetwork

STRETCHES, MANY_EVENTS = 20, 50_000  # beyond so many events, half the stretches save half the time
COLUMNS = ["term", "test", "statistic", "p_value"]


@dataclass(frozen=True)
class Path:
    """Hold a term's running score, and its sd if the effect is constant: (stretches + 1,) each.

    `change` is a first estimate of the effect in the second half of the events, less the first's.
    """

    score: np.ndarray
    sd: np.ndarray
    statistic: float
    p_value: float
    change: float


class Scores:
    """Hold each stretch's score (sequences, stretches, terms), and its information.

    Args:
        order: the networks' columns, the fitted ones first.
        beta: (sequences, terms) the estimate, and `draws` some from the posterior, if any.
        prior: (terms, terms) the covariance of a sequence's effects; None for separate fits by mle.
        predictors, common: (sequences, n) and (n, terms), the sequences' weights and the terms of
            each fitted coefficient that they share.
    """

    def __init__(
        self,
        networks: Sequence[IntensityNetwork],
        order: list[int],
        data: EventData,
        options: DesignOptions,
        beta: Tensor,
        draws: Tensor,
        prior: Tensor | None,
        predictors: Tensor,
        common: Tensor,
    ) -> None:
        (sequences, fitted), terms = beta.shape, sum(len(one.terms) for one in networks)
        count = STRETCHES // 2 if data.n_events > MANY_EVENTS else STRETCHES
        if (size := 40 * sequences * count * terms**2 / 1e9) > options.max_memory_gb:
            raise ModelError(
                f"Score tests of {terms:,} columns would take about {size:,.3g} GB, over the limit "
                f"of {options.max_memory_gb:g} GB. Raise max_memory_gb, or test a smaller model."
            )
        rows = [gather(Stretches(network, data, options, count)) for network in networks]
        design = Design.of(networks, rows)
        at = torch.constant_pad_nd(torch.cat([beta[None], draws]), (0, terms - fitted))
        at, shape = at.repeat_interleave(count, 1), (sequences, count, terms)
        placed = at[..., np.argsort(order)]
        information = design.information(placed[0])[:, order][..., order]
        gradient = design.value_and_gradient(placed)[1][..., order]
        score = gradient[0]
        if len(draws):
            # Only the score's posterior mean is unbiased, which matters over many short sequences.
            # Its linear part is known, so the draws need only show the rest.
            linear = information @ (at[1:].mean(0) - at[0])[..., None]
            score = gradient[1:].mean(0) + linear[..., 0]
        self.score, self.information = score.view(shape), information.view(*shape, terms)
        if not bool(self.score.isfinite().all() & information.isfinite().all()):
            raise ModelError("The rates overflow at the fitted effects, so they have no scores.")
        self.fitted, self.predictors, self.common = fitted, predictors, common.flatten()

        total = self.information.sum(1)[:, :fitted, :fitted]
        identity = torch.eye(fitted, dtype=total.dtype)
        if prior is None:
            self.own = _inverse(total)
        else:
            self.own = torch.linalg.solve(identity + prior @ total, prior.expand_as(total))
        self.passed = identity - self.own @ total  # how a sequence's effects follow their mean
        marginal = torch.einsum("kr,kpq,ks->rpsq", predictors, total @ self.passed, predictors)
        marginal = marginal.reshape(len(self.common), -1)[self.common][:, self.common]
        self.shared = _inverse(marginal)
        self.pull = (predictors.T @ self.score.sum(1)[:, :fitted]).flatten()[self.common]

    def _left(self, score: Tensor, variance: Tensor, crossed: Tensor) -> tuple[Tensor, Tensor]:
        """Take the fitted effects' share out of m scores. `crossed` is (sequences, m, fitted)."""
        variance = variance - torch.einsum("kip,kjp->ij", crossed @ self.own, crossed)
        through = torch.einsum("kr,kip->irp", self.predictors, crossed @ self.passed)
        through = through.flatten(1)[:, self.common]
        taken = through @ self.shared
        return score - taken @ self.pull, variance - taken @ through.T

    def path(self, column: int) -> Path:
        """Test for a constant effect, by the path's sum of squares over what chance would give."""
        own = self.information[:, :, column, column].sum(0)
        crossed = self.information[:, :, column, : self.fitted]
        score, variance = self._left(self.score[..., column].sum(0), torch.diag(own), crossed)
        # What is left at the path's end is the prior's pull, and no change in time.
        share = own.cumsum(0) / own.sum().clamp(min=1e-300)
        running = torch.ones_like(variance).tril() - share[:, None]
        score, variance = running @ score, running @ variance @ running.T
        weights, unit = torch.linalg.eigvalsh(variance).clamp(min=0).numpy(), float(own.sum())
        statistic = p_value = np.nan
        if weights.sum() > 1e-8 * unit > 0:
            statistic = float(score.square().sum()) / weights.sum()
            p_value = weighted_chi_square(statistic, weights / weights.sum())
        change = -float((score / variance.diagonal())[len(own) // 2 - 1])
        sd = variance.diagonal().clamp(min=0).sqrt()
        scaled, scaled_sd = (np.append(0, x) / (unit**0.5 or 1) for x in (score, sd))
        return Path(scaled, scaled_sd, statistic, p_value, change)

    def missing(self, columns: list[int]) -> tuple[float, float]:
        """Return χ² and its p-value, for columns whose effects are the same in all sequences."""
        total = self.information.sum(1)[:, columns]
        own = total[..., columns].sum(0)
        score = self.score[..., columns].sum((0, 1))
        score, variance = self._left(score, own, total[..., : self.fitted])
        unit = own.diagonal().sqrt().clamp(min=1e-150)
        values, vectors = torch.linalg.eigh(variance / unit / unit[:, None])
        if not bool((kept := values > 1e-8).any()):
            return np.nan, np.nan
        statistic = float(((score / unit @ vectors[:, kept]) ** 2 / values[kept]).sum())
        return statistic, float(stats.chi2.sf(statistic, int(kept.sum())))


def _inverse(information: Tensor) -> Tensor:
    """Take the inverse in the directions that the data speak of, whatever the columns' units."""
    diagonal = information.diagonal(dim1=-2, dim2=-1)
    unit = diagonal.where(diagonal > 0, 1.0).sqrt()
    units = unit[..., None] * unit[..., None, :]
    return torch.linalg.pinv(information / units, 1e-10, hermitian=True) / units


def weighted_chi_square(value: float, weights: np.ndarray) -> float:
    """Return P(Σ weight × χ²₁ > value), for weights that sum to 1, as in Kuonen (1999)."""
    if value < 1e-9:
        return 1.0
    value = value + 1e-3 * (abs(value - 1) < 5e-4)  # at the mean the formula is 0 / 0
    top = (1 - 1e-12) / (2 * weights.max())
    t = optimize.brentq(
        lambda t: (weights / (1 - 2 * t * weights)).sum() - value, -len(weights) / value, top
    )
    w = np.sign(t) * np.sqrt(2 * t * value + np.log1p(-2 * t * weights).sum())
    v = t * np.sqrt((2 * weights**2 / (1 - 2 * t * weights) ** 2).sum())
    return float(stats.norm.sf(w + np.log(v / w) / w))


def score_table(paths: dict[str, Path], missing: dict[str, tuple[float, float]]) -> pd.DataFrame:
    """Return a row for each test."""
    rows = [(term, "constant", one.statistic, one.p_value) for term, one in paths.items()]
    rows += [(term, "missing", *test) for term, test in missing.items()]
    return pd.DataFrame(rows, columns=COLUMNS)
