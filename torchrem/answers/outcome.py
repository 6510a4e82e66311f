"""Regress an outcome of the sequences on their effects, jointly with those effects.

Given the population θ and its own events, a sequence's β is close to a normal. So its linear
predictor is normal too, and is integrated out of the outcome's likelihood. That leaves

    p(θ, coefficients | events, y) ∝ p(θ | events) p(coefficients) Π_k p(y_k | θ, coefficients),

in which the fit's draws stand for the first factor. The sampler moves among those draws too.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.answers.posterior import AT_ONCE, Posterior, require_posterior
from torchrem.answers.regression import FAMILIES, Regression, sample_regression
from torchrem.data.events import EventData
from torchrem.errors import ModelError, as_list, choose, listing, suggest, warn
from torchrem.evaluation.posterior.health import LEAST_ESS
from torchrem.evaluation.posterior.joint import match_label
from torchrem.fitting.results import Results
from torchrem.inference.geometry.whitening import frame
from torchrem.inference.runtime.convergence import describe
from torchrem.priors.layout import Layout, covariate_columns, sequence_column

MOST_DRAWS, LEAST_DRAWS, MOST_NUMBERS = 1000, 100, 1 << 24  # of the population, and their moments
LEAST_SEQUENCES = 5  # beyond the number of coefficients
LOW_RELIABILITY, CLEAR_CORRELATION = 0.1, 3.5  # the second in standard errors


def regress(
    results: Results,
    name: str | Mapping[str, float] | pd.Series,
    family: str,
    terms: str | Iterable[str] | None,
    covariates: str | Iterable[str] | None,
    seed: int,
) -> pd.DataFrame:
    """Tabulate the coefficients. `attrs` has each term's `reliability` and `spread`."""
    layout, data = results.bound.layout, results.data
    require_posterior(results, "An outcome's regression")
    if layout.pooling != "partial" or layout.prior.family == "student_t" or layout.prior.kinds > 1:
        raise ModelError(
            "An outcome's regression needs effects that are normal across the sequences. Fit "
            "several with pooling='partial', under the default or the correlated prior."
        )
    label, y = _outcome(data, name, choose("family", family, FAMILIES))
    columns, known = _columns(layout, terms), y.isfinite()
    others = _covariates(data, covariates, known)
    if isinstance(name, str) and name in [*others, *layout.prior.covariates]:
        raise ModelError(f"{name!r} is the outcome, so it cannot be a covariate, nor the prior's.")
    if int(known.sum()) < (needed := len(columns) + len(others) + LEAST_SEQUENCES):
        raise ModelError(
            f"These terms and covariates need at least {needed} sequences with an outcome, and "
            f"there are {int(known.sum())}. Name fewer in terms=."
        )
    with torch.no_grad():
        mean, covariance = _given_population(Posterior(results), columns, known)
    w, labels = (
        torch.column_stack([y[known, None][:, :0], *others.values()]),
        layout.labels(columns),
    )
    between, noise = mean.var(1).mean(0), covariance.diagonal(dim1=2, dim2=3).mean((0, 1))
    spread, centre = (between + noise).sqrt(), w.mean(0)
    unit = (w - centre).square().mean(0).sqrt()
    shift, scale = (y[known].mean(), y[known].std()) if family == "normal" else (0.0, 1.0)
    regression = Regression(
        family,
        (y[known] - shift) / scale,
        (mean - mean.mean(1, keepdim=True)) / spread,
        covariance / spread / spread[:, None],
        (w - centre) / unit,
    )
    draws = sample_regression(regression, seed) * scale
    draws[..., 0] += shift
    draws[..., 1 : 1 + len(spread) + len(unit)] /= torch.cat([spread, unit])
    figures = describe(draws)
    reliability = dict(zip(labels, (between / (between + noise)).tolist(), strict=True))
    warn(*_warnings(layout, figures, reliability, mean.mean(0), others), depth=2)
    rows = ["constant", *labels, *others, "residual sd"][: len(figures)]
    table = pd.DataFrame(figures[:, :4].numpy(), columns=["estimate", "sd", "lower", "upper"])
    table.insert(0, "term", rows)
    spreads = dict(zip([*labels, *others], [*spread.tolist(), *unit.tolist()], strict=True))
    table.attrs = {
        "subject": label,
        "family": family,
        "reliability": reliability,
        "spread": spreads,
    }
    return table


def _names(given: str | Iterable[str] | None) -> list[str]:
    return [] if given is None else list(dict.fromkeys(as_list(given)))


def _covariates(
    data: EventData, names: str | Iterable[str] | None, known: Tensor
) -> dict[str, Tensor]:
    """Return the covariates' columns, for the sequences whose outcome is `known`."""
    found = {}
    for name in _names(names):
        for label, values in covariate_columns(data, name, "covariates=").items():
            found[label] = torch.tensor(values)[known]
            if len(found[label].unique()) < 2:
                raise ModelError(f"{label!r} is the same in all sequences. Leave it out.")
    return found


def _outcome(data: EventData, name: object, family: str) -> tuple[str, Tensor]:
    """Return the outcome's name and its values, with NaN for a sequence that has none."""
    if isinstance(name, Mapping | pd.Series):
        given = {str(label): value for label, value in name.items()}
        for label in sorted(given.keys() - set(data.labels)):
            raise ModelError(f"There is no sequence {label!r}. {suggest(label, data.labels)}")
        values = pd.Series([given.get(label, math.nan) for label in data.labels])
        name = getattr(name, "name", None) or "the outcome"
    else:
        values = pd.Series(sequence_column(data, name, "The outcome"))  # type: ignore[arg-type]
    numbers = pd.to_numeric(values, errors="coerce").astype("float64")
    wanted, fits = {
        "normal": ("numbers", np.isfinite(numbers)),
        "poisson": ("counts", (numbers >= 0) & (numbers % 1 == 0)),
        "bernoulli": ("0 or 1", numbers.isin([0, 1])),
    }[family]
    if len(odd := values[~fits & values.notna()]):
        raise ModelError(
            f"family={family!r} is for {wanted}, and {name} has {listing(odd[:1])}. Choose another "
            "family, or recode the outcome."
        )
    if numbers.nunique() < 2:
        raise ModelError(f"There is nothing to explain, as {name} is the same in all sequences.")
    if missing := [label for label, none in zip(data.labels, values.isna(), strict=True) if none]:
        warn(f"The sequences {listing(missing)} have no outcome, and are left out of it.", depth=3)
    return str(name), torch.tensor(numbers.to_numpy())


def _columns(layout: Layout, terms: str | Iterable[str] | None) -> list[int]:
    """Return the columns that are named, or else all fixed effects that vary but for intercepts."""
    drawn = layout.random_or_curved
    known = {layout.terms[p]: p for p in layout.varying if p not in drawn}
    columns = [p for p in known.values() if p not in layout.intercepts] if terms is None else []
    for term in _names(terms):
        if (label := match_label(term, list(known))) is None:
            raise ModelError(f"No effect {term!r} varies by sequence. {suggest(term, known)}")
        columns.append(known[label])
    if not columns:
        raise ModelError("An outcome's regression needs an effect that varies. Name one in terms=.")
    return list(dict.fromkeys(columns))


def _given_population(
    posterior: Posterior, columns: list[int], sequences: Tensor
) -> tuple[Tensor, Tensor]:
    """Return these effects' mean (draws, sequences, columns) and covariance at draws of θ."""
    own = [posterior.target.hierarchy.layout.varying.index(p) for p in columns]
    count = MOST_NUMBERS // (len(sequences) * len(own) ** 2)
    means, covariances = [], []
    for theta in posterior.theta[: min(MOST_DRAWS, max(LEAST_DRAWS, count))].split(AT_ONCE):
        at = frame(posterior.whitening, posterior.target.prior, theta)
        root = at.inverse[..., own][:, sequences]
        means.append(at.mean[..., own][:, sequences])
        covariances.append(root.mT @ root)
    return torch.cat(means), torch.cat(covariances)


def _warnings(
    layout: Layout,
    figures: Tensor,
    reliability: dict[str, float],
    effects: Tensor,
    covariates: Mapping[str, Tensor],
) -> list[str]:
    found = []
    if not bool((figures[:, 4] > LEAST_ESS / 2).all()):
        found.append(
            "The outcome's regression has few effective draws, so its figures are rough. Name "
            "fewer effects in terms=."
        )
    if weak := [term for term, share in reliability.items() if share < LOW_RELIABILITY]:
        found.append(
            f"The events hardly tell the sequences apart in {listing(weak)}, so the prior sets "
            "those slopes. Do not interpret them, and name the other effects in terms=."
        )
    for name, values in covariates.items():
        correlation = torch.cat([values[None], effects.T]).corrcoef()[0, 1:]
        clear = correlation.abs().max() * len(values) ** 0.5 > CLEAR_CORRELATION
        if clear and name not in layout.covariates:
            found.append(
                f"The effects differ with {name!r}, and the fit's prior does not allow for that, "
                "which weakens their slopes. Fit again with it among the prior's covariates."
            )
    return found
