"""Work out what the prior takes from the data, and the numbers that each column then has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchrem.priors.layout import Layout
from torchrem.priors.prior import USUAL


@dataclass(frozen=True)
class Scales:
    """Hold the data's own units.

    Attributes:
        log_rate: log(events / time at risk), on which an intercept's prior may centre.
        spread: each column's spread, or one number for all.
        ending_log_rate: the same as `log_rate` for the endings, if events have durations.
    """

    log_rate: float = 0.0
    spread: tuple[float, ...] = (1.0,)
    ending_log_rate: float = 0.0

    def log_rates(self, layout: Layout) -> np.ndarray:
        """Return the data's mean log rate for each intercept, and 0 for the other terms."""
        rates = np.zeros(len(layout.terms))
        rates[layout.intercepts], rates[layout.of_endings] = self.log_rate, self.ending_log_rate
        rates[layout.steps] = 0.0
        return rates


@dataclass(frozen=True)
class Hyperparameters:
    """Hold the prior's numbers in each column's own unit. All but `slope_sd` are (terms,).

    Attributes:
        inverse_gamma: whether σ² has an inverse gamma prior, and not σ a half-normal.
        slope_sd: (covariates, terms).
    """

    spread: np.ndarray
    mu_mean: np.ndarray
    mu_sd: np.ndarray
    slope_sd: np.ndarray
    inverse_gamma: np.ndarray
    sigma_shape: np.ndarray
    sigma_rate: np.ndarray
    sigma_scale: np.ndarray

    @classmethod
    def of_lookups(cls, layout: Layout) -> Hyperparameters:
        """Return the numbers for the σ of each kind of effect that is looked up, in log rates."""
        places = range(len(layout.terms), len(layout.terms) + len(layout.lookups))
        gamma = np.array([layout.sd_family(p) == "inverse_gamma" for p in places], dtype=bool)
        numbers = {x: np.array([layout.given(x, p) or USUAL[x] for p in places]) for x in USUAL}
        ones = np.ones(len(places))
        return cls(spread=ones, slope_sd=ones[None][:0], inverse_gamma=gamma, **numbers)

    @classmethod
    def of(cls, layout: Layout, scales: Scales) -> Hyperparameters:
        """Keep the numbers that were given, and divide the usual ones by the spread for the rest.

        A column with an inverse gamma has the paper's prior, which knows nothing of units.
        """
        spread = np.broadcast_to(scales.spread, len(layout.terms)).astype(np.float64)
        for (mean, *steps), walk in layout.walks:
            spread[steps] = 1.0 if walk.unitless else spread[mean]
        for columns in (*layout.scales, *layout.blocks):  # effects that share an sd share a unit
            spread[columns] = spread[columns].max()
        gamma = np.array([layout.sd_family(p) == "inverse_gamma" for p in range(len(spread))])
        given = {name: np.array(layout.setting(name), dtype=np.float64) for name in USUAL}

        def number(name: str, unit: np.ndarray | float = 1.0) -> np.ndarray:
            return np.where(np.isnan(given[name]), USUAL[name] / unit, given[name])

        mu_mean = number("mu_mean")
        if layout.prior.center_intercept:
            mu_mean += scales.log_rates(layout)
        mu_mean[layout.random + layout.steps] = 0.0
        of_covariates = np.array(layout.covariate_spreads)[:, None]
        return cls(
            spread=spread,
            mu_mean=mu_mean,
            mu_sd=number("mu_sd", np.where(gamma, 1.0, spread)),
            slope_sd=number("mu_sd", np.where(gamma, 1.0, spread * of_covariates)),
            inverse_gamma=gamma,
            sigma_shape=number("sigma_shape"),
            sigma_rate=number("sigma_rate"),
            sigma_scale=number("sigma_scale", spread),
        )
