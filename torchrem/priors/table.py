"""Tabulate the priors that a fit used, in each column's own unit."""

import math
from collections.abc import Iterable

import pandas as pd

from torchrem.priors.kinds import CONCENTRATION
from torchrem.priors.layout import Layout
from torchrem.priors.scales import Hyperparameters, Scales
from torchrem.priors.sites import Site

COLUMNS = ["parameter", "term", "prior", "location", "scale", "spread"]


def prior_table(layout: Layout, scales: Scales, sites: Iterable[Site] = ()) -> pd.DataFrame:
    """Return a row for each prior. `location` and `scale` are NaN where its family has none."""
    numbers, nan = Hyperparameters.of(layout, scales), math.nan
    named = [(site.name, "", site.prior, nan, nan, nan) for site in sites if site.prior]
    given = layout.setting("mu_mean")
    rows: list[tuple[str, str, str, float, float, float]] = []

    def normal(parameter: str, term: str, mean: float, sd: float, p: int) -> None:
        # A fit of format 1 did not record the rate on which it centred the intercept.
        centre = f"{mean:.4g}" if math.isfinite(mean) else f"{given[p]:g} + the data's log rate"
        text = f"Normal(mean {centre}, sd {sd:.4g})"
        rows.append((parameter, term, text, mean, sd, numbers.spread[p]))

    def sd_prior(parameter: str, term: str, p: int, numbers: Hyperparameters = numbers) -> None:
        location, scale = 0.0, numbers.sigma_scale[p]
        text = f"HalfNormal(scale {scale:.4g})"
        if numbers.inverse_gamma[p]:
            location, scale, shape, rate = nan, nan, numbers.sigma_shape[p], numbers.sigma_rate[p]
            text = f"InverseGamma(shape {shape:.4g}, rate {rate:.4g}) on {parameter}²"
        rows.append((parameter, term, text, location, scale, numbers.spread[p]))

    def of_lookups() -> None:
        for at, label in enumerate(layout.lookups):
            sd_prior("sigma", label, at, Hyperparameters.of_lookups(layout))

    if layout.function is not None:
        of_lookups()
        for label, columns in zip(layout.block_labels, layout.blocks, strict=True):
            sd_prior("sigma", label, columns[0])
        returned = ("beta", "", f"What the function {layout.function.name} returns", nan, nan, nan)
        return pd.DataFrame([*named, *rows, returned], columns=COLUMNS)
    for p, term in enumerate(layout.names):
        if p not in layout.random and p not in layout.steps:
            name = "mu" if p in layout.with_mu else "beta"
            normal(name, term, numbers.mu_mean[p], numbers.mu_sd[p], p)
    for label, columns in zip(layout.scale_labels, layout.scales, strict=True):
        sd_prior("sigma", label, columns[0])
    for label, columns in zip(layout.block_labels, layout.blocks, strict=True):
        sd_prior("roughness" if columns[0] in layout.steps else "sigma", label, columns[0])
    of_lookups()
    for covariate, sds in zip(layout.covariates, numbers.slope_sd, strict=True):
        for p in layout.regressed:
            normal("slope", f"{layout.names[p]}|{covariate}", 0.0, sds[p], p)
    for label, p in zip(layout.tau_labels, layout.regressed * len(layout.groupings), strict=True):
        sd_prior("tau", label, p)
    if layout.prior.kinds > 1:
        rows.append(("share", "", f"Dirichlet({CONCENTRATION:g})", nan, nan, nan))
    if layout.prior.family == "student_t":
        mean = layout.prior.nu_mean
        text = f"Exponential(mean {mean:.4g})"
        rows += [("nu", label, text, 0.0, mean, nan) for label in layout.scale_labels]
    return pd.DataFrame(rows + named, columns=COLUMNS)
