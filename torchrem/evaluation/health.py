"""Reasons to doubt a posterior, as sentences."""

import math

import pandas as pd
from scipy.special import polygamma

from torchrem.inference.run import Estimate
from torchrem.priors.layout import Layout

MOST_R_HAT = 1.02
LEAST_ESS = 400


def chain_warnings(summary: pd.DataFrame, estimate: Estimate) -> list[str]:
    """Of a poor R-hat or ESS, and of divergences."""

    def name(row: pd.Series) -> str:
        where = "" if pd.isna(row["sequence"]) else f" in {row['sequence']}"
        return f"{row['parameter']} of {row['term']}{where}"

    warnings = []
    if summary["r_hat"].isna().any() or summary["ess_bulk"].isna().any():
        warnings.append("R-hat and ESS are undefined: the chains are too short, or never moved.")
    if (poor := summary[summary["r_hat"] > MOST_R_HAT]).size:
        worst = poor.loc[poor["r_hat"].idxmax()]
        warnings.append(
            f"R-hat is above {MOST_R_HAT} for {len(poor)} of {len(summary)} parameters (worst: "
            f"{worst['r_hat']:.3f}, {name(worst)}). The chains disagree: raise warmup and draws."
        )
    if (poor := summary[summary["ess_bulk"] < LEAST_ESS]).size:
        worst = poor.loc[poor["ess_bulk"].idxmin()]
        warnings.append(
            f"The effective sample size (ESS) is below {LEAST_ESS} for {len(poor)} of "
            f"{len(summary)} parameters (worst: {worst['ess_bulk']:.0f}, {name(worst)}). "
            "Raise draws."
        )
    if count := estimate.info.get("divergences"):
        warnings.append(
            f"{count} of {estimate.stats['diverging'].numel()} draws had a divergence, so part of "
            "the posterior may be missed. Raise warmup, rescale covariates or tighten the prior."
        )
    return warnings


def prior_warnings(estimate: Estimate, layout: Layout) -> list[str]:
    """Of each σ that the prior has set, and not the data.

    That is so if the posterior of log σ is nearly as wide as its prior, or if it lies in the
    inverse gamma's steep lower tail, which is then all that holds it up.
    """
    if "sigma" not in estimate.parameters or estimate.sd is not None:
        return []
    log_sigma = estimate.parameters["sigma"].flatten(0, 1).log()
    shapes, rates = layout.setting("sigma_shape"), layout.setting("sigma_rate")
    unmoved, propped = [], []
    for label, columns, draws in zip(layout.scale_labels, layout.scales, log_sigma.T, strict=True):
        shape, rate = shapes[columns[0]], rates[columns[0]]
        gamma = layout.prior.sigma == "inverse_gamma"
        prior_sd = math.sqrt(polygamma(1, shape if gamma else 0.5)) / 2
        if gamma and rate * float((-2 * draws).exp().mean()) > shape + 3 * math.sqrt(shape):
            propped.append(label)
        elif len(draws) > 1 and float(draws.std()) > 0.8 * prior_sd:
            unmoved.append(label)
    warnings = []
    if unmoved:
        warnings.append(
            f"The prior, not the data, has set sigma for {', '.join(unmoved)}: there are too few "
            "sequences or events to tell how much these effects vary."
        )
    if propped:
        warnings.append(
            f"The prior, not the data, has set sigma for {', '.join(propped)}: the sequences are "
            "more alike than it allows. Try the half_normal prior, or pool these terms."
        )
    return warnings
