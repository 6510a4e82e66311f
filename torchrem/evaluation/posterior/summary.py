"""An estimate as a table, with labels."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.evaluation.posterior.convergence import describe
from torchrem.inference.run import Estimate
from torchrem.priors.layout import Layout

COLUMNS = ["parameter", "term", "sequence", "estimate", "sd", "lower", "upper", "ess_bulk", "r_hat"]
Labelled = tuple[str, list[str], list[str | None]]  # a parameter, its terms and its sequences


def summarise(
    estimate: Estimate, layout: Layout, sequences: Sequence[str], chains: bool
) -> pd.DataFrame:
    """Posterior means with 95% intervals, or point estimates with Wald intervals.

    `chains` says that the draws are Markov chains, and so have an ESS and an R-hat.
    """
    names: list[str] = []
    labels: list[str] = []
    places: list[str | None] = []
    numbers = []
    for site, pick, (parameter, terms, owners) in _rows(layout, sequences):
        if site not in estimate.parameters or not terms:
            continue
        draws = estimate.parameters[site].flatten(2)
        draws = draws if pick is None else draws[:, :, pick]
        if estimate.sd is None:
            figures = describe(draws, chains)
        else:
            sd = estimate.sd[site].flatten()
            figures = _wald(
                draws[0, 0], sd if pick is None else sd[pick], site in ("sigma", "tau", "nu")
            )
        names += [parameter] * len(terms)
        labels += terms
        places += owners
        numbers.append(figures.numpy())
    columns = [names, labels, pd.Series(places, dtype=object), *np.concatenate(numbers).T]
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def draws_of(estimate: Estimate, layout: Layout, sequences: Sequence[str], row: int) -> Tensor:
    """(chain, draw) the draws behind a row of the summary."""
    for site, pick, (_, terms, _) in _rows(layout, sequences):
        if site not in estimate.parameters:
            continue
        if row < len(terms):
            return estimate.parameters[site].flatten(2)[:, :, row if pick is None else pick[row]]
        row -= len(terms)
    raise IndexError("The summary has no such row.")


def _wald(value: Tensor, sd: Tensor, positive: bool) -> Tensor:
    value, reach = value.where(~sd.isnan(), torch.nan), NormalDist().inv_cdf(0.975) * sd
    lower, upper = value - reach, value + reach
    if positive:
        lower, upper = value * (-reach / value).exp(), value * (reach / value).exp()
    return torch.stack([value, sd, lower, upper, *[torch.full_like(sd, torch.nan)] * 2], 1)


def _rows(
    layout: Layout, sequences: Sequence[str]
) -> Iterator[tuple[str, list[int] | None, Labelled]]:
    """Each site, which of its flattened entries to show (None for all), and their labels."""

    def once(name: str, terms: list[str]) -> Labelled:
        return name, terms, [None] * len(terms)

    def each(name: str, terms: list[str], owners: Sequence[str]) -> Labelled:
        return name, terms * len(owners), [owner for owner in owners for _ in terms]

    regressed, width = layout.labels(layout.regressed), len(layout.terms)
    if layout.pooling == "partial":
        yield "mu", None, once("mu", layout.labels(layout.with_mu))
    for row, covariate in enumerate(layout.covariates):
        pick = list(range(row * len(regressed), (row + 1) * len(regressed)))
        yield "slope", pick, once(f"slope[{covariate}]", regressed)
    yield "sigma", None, once("sigma", layout.scale_labels)
    yield "nu", None, once("nu", layout.scale_labels)
    yield "tau", None, once("tau", regressed)
    yield "group", None, each("group", regressed, layout.groups)
    yield "beta", layout.shared, once("beta", layout.labels(layout.shared))
    places = (
        np.arange(len(sequences))[:, None] * width + np.array(layout.varying, dtype=int)
    ).ravel()
    yield (
        "beta",
        places.tolist() if layout.shared else None,
        each("beta", layout.labels(layout.varying), sequences),
    )
