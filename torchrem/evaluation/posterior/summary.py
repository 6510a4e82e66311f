"""Turn an estimate into a table with labels."""

from collections.abc import Iterable, Sequence
from itertools import repeat
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.inference.run import Estimate
from torchrem.inference.runtime.convergence import describe
from torchrem.priors.analytic import POSITIVE
from torchrem.priors.layout import Layout
from torchrem.priors.sites import KIND, RANDOM_SD, SHARE, SHARED_SD, WEIGHT, Site

COLUMNS = ["parameter", "term", "sequence", "estimate", "sd", "lower", "upper", "ess_bulk", "r_hat"]


class SummaryRows(NamedTuple):
    """Label some of a site's flattened entries: those to `pick`, or all if that is None."""

    site: str
    pick: list[int] | None
    parameter: str
    terms: list[str]
    sequences: list[str | None]
    lower: float | None = None
    upper: float | None = None


def summarise(
    estimate: Estimate, groups: Iterable[SummaryRows], chains: bool, with_weights: bool = False
) -> pd.DataFrame:
    """Tabulate posterior means with 95% intervals, or point estimates with Wald intervals.

    `chains` says that the draws are Markov chains, and so have an ESS and an R-hat. `with_weights`
    adds rows for the weights that have a normal guide.
    """
    labels: list[tuple[str, str, str | None]] = []
    numbers = []
    for rows in groups:
        pick: Any = slice(None) if rows.pick is None else rows.pick
        draws = _flat(estimate.parameters[rows.site])
        if estimate.sd is None:
            if rows.site == "beta" and estimate.described is not None:
                figures = estimate.described.flatten(0, 1)[pick].clone()
            else:
                figures = describe(draws[:, :, pick], chains)
            # An entry that is fixed, but for rounding, has no chain to judge.
            figures[figures[:, 1] <= 1e-14 * figures[:, 0].abs(), 4:] = torch.nan
        else:
            figures = _wald(draws[0, 0, pick], estimate.sd[rows.site].flatten()[pick], rows)
        labels += zip(repeat(rows.parameter), rows.terms, rows.sequences)
        numbers.append(figures.numpy())
    if estimate.weights is not None and estimate.weights.figures is not None and with_weights:
        labels += zip(repeat("weight"), estimate.weights.labels, repeat(None))
        numbers.append(estimate.weights.figures.numpy())
    names, terms, places = zip(*labels, strict=True)
    columns = [names, terms, pd.Series(places, dtype=object), *np.concatenate(numbers).T]
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def draws_of(estimate: Estimate, groups: Iterable[SummaryRows], row: int) -> Tensor:
    """Return the draws behind a row of the summary, (chain, draw)."""
    for site, pick, _, terms, *_ in groups:
        if row < len(terms):
            return _flat(estimate.parameters[site])[:, :, row if pick is None else pick[row]]
        row -= len(terms)
    raise IndexError("The summary has no such row.")


def _flat(draws: Tensor) -> Tensor:
    return draws.reshape(*draws.shape[:2], -1)


def _wald(value: Tensor, sd: Tensor, rows: SummaryRows) -> Tensor:
    value, reach = value.where(~sd.isnan(), torch.nan), NormalDist().inv_cdf(0.975) * sd
    bounds = torch.stack([value - reach, value + reach], 1)
    if (rows.lower, rows.upper) == (0, None):
        bounds = value[:, None] * (bounds / value[:, None] - 1).exp()
    elif (rows.lower, rows.upper) != (None, None):
        bounds = bounds.clamp(rows.lower, rows.upper)
    return torch.cat([torch.stack([value, sd], 1), bounds, torch.full_like(bounds, torch.nan)], 1)


def summary_rows(estimate: Estimate, layout: Layout, sequences: Sequence[str]) -> list[SummaryRows]:
    """List the rows of the built-in prior's parameters, a function's sites and the effects."""

    def once(site: str, terms: list[str], pick: list[int] | None = None) -> SummaryRows:
        positive = site in POSITIVE
        return SummaryRows(site, pick, site, terms, [None] * len(terms), 0 if positive else None)

    regressed, width, groups = [layout.names[p] for p in layout.regressed], len(layout.terms), []
    if layout.function is None:
        actors = set(layout.common)
        means = {layout.terms[p]: at for at, p in enumerate(layout.with_mu) if p not in actors}
        groups += [once("mu", list(means), list(means.values()))] * (layout.pooling == "partial")
        for row, covariate in enumerate(layout.covariates):
            pick: Any = list(range(row * len(regressed), (row + 1) * len(regressed)))
            groups.append(once("slope", regressed, pick)._replace(parameter=f"slope[{covariate}]"))
        groups.append(once("sigma", layout.scale_labels))
        for at, (label, columns) in enumerate(zip(layout.block_labels, layout.blocks, strict=True)):
            name = "sigma" if columns[0] in actors else "roughness"
            groups.append(once("omega", [label], [at])._replace(parameter=name))
        groups.append(once("nu", layout.scale_labels))
        groups.append(once("tau", layout.tau_labels))
        groups += _of_kinds(layout) if layout.prior.kinds > 1 else [_of_groups(layout)]
    else:
        groups.append(once(SHARED_SD, layout.block_labels)._replace(parameter="sigma", lower=0))
    groups.append(once(RANDOM_SD, list(layout.lookups))._replace(parameter="sigma", lower=0))
    if estimate.weights is not None and WEIGHT in estimate.parameters:
        groups.append(once(WEIGHT, estimate.weights.labels)._replace(parameter="weight"))
    for site in estimate.sites:
        shape = estimate.parameters[site.name].shape[2:]
        groups.append(_of_site(site, shape, site.terms or layout.terms, sequences))
    groups.append(once("beta", layout.labels(layout.shared), layout.shared))
    pick, terms, owners = [], [], list[str | None]()
    for k, sequence in enumerate(sequences):
        labels = layout.labels_in(sequence) if layout.random else layout.terms
        present = [p for p in layout.varying if labels[p] is not None]
        pick += [k * width + p for p in present]
        terms += [str(labels[p]) for p in present]
        owners += [sequence] * len(present)
    complete = len(pick) == width * len(sequences)
    groups.append(SummaryRows("beta", None if complete else pick, "beta", terms, owners))
    return [rows for rows in groups if rows.site in estimate.parameters and rows.terms]


def _of_groups(layout: Layout) -> SummaryRows:
    """Label each group's effects as their τ is, with the group in place of a sequence."""
    terms, owners, width = [], list[str | None](), len(layout.regressed)
    for at, groups in enumerate(layout.groupings.values()):
        terms += layout.tau_labels[at * width : (at + 1) * width] * len(groups)
        owners += [group for group in groups for _ in range(width)]
    return SummaryRows("group", None, "group", terms, owners)


def _of_kinds(layout: Layout) -> list[SummaryRows]:
    """Label each kind's share of the population, and its mean effects."""
    terms, kinds = layout.tau_labels, layout.groups
    rows = [SummaryRows(SHARE, None, "share", [f"kind {x}" for x in kinds], [None] * len(kinds))]
    for at, kind in enumerate(kinds):
        pick = list(range(at * len(terms), (at + 1) * len(terms)))
        rows.append(SummaryRows(KIND, pick, f"kind[{kind}]", terms, [None] * len(terms)))
    return rows


def _of_site(
    site: Site, shape: torch.Size, terms: list[str], sequences: Sequence[str]
) -> SummaryRows:
    """Label each entry by its terms, joined by " ~ ", and then its other indices in brackets."""
    owner = site.axes.index("sequence") if "sequence" in site.axes else None
    pick, labels, owners = [], [], []
    for place, index in enumerate(np.ndindex(*shape)):
        if site.symmetric and index[0] >= index[1]:
            continue
        axes = enumerate(zip(site.axes, index, strict=True))
        pairs = [pair for axis, pair in axes if axis != owner]
        others = ",".join(str(i) for kind, i in pairs if kind != "term")
        pick.append(place)
        label = " ~ ".join(terms[i] for kind, i in pairs if kind == "term")
        labels.append(f"{label}[{others}]" if others else label)
        owners.append(None if owner is None else sequences[index[owner]])
    return SummaryRows(site.name, pick, site.name, labels, owners, site.lower, site.upper)
