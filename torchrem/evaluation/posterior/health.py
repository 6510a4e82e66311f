"""Warn about a sampler's draws that should not be trusted."""

import pandas as pd

from torchrem.inference.run import Estimate
from torchrem.inference.runtime.stopping import MOST_R_HAT

LEAST_ESS = 400


def row_name(row: pd.Series) -> str:
    """Name a row of the summary in words."""
    where = "" if pd.isna(row["sequence"]) else f" in {row['sequence']}"
    return row["parameter"] + f" of {row['term']}" * bool(row["term"]) + where


def moving_rows(summary: pd.DataFrame) -> pd.DataFrame:
    """Leave out a site's fixed entries, such as zeros. Stuck chains still show in β."""
    return summary[(summary["parameter"] == "beta") | summary["r_hat"].notna()]


def chain_warnings(summary: pd.DataFrame, estimate: Estimate) -> list[str]:
    """Warn about a poor R-hat or ESS, and about divergences."""
    summary = moving_rows(summary)
    warnings = []
    if summary["r_hat"].isna().any() or summary["ess_bulk"].isna().any():
        warnings.append("R-hat and ESS are undefined: the chains are too short, or never moved.")
    if (poor := summary[summary["r_hat"] > MOST_R_HAT]).size:
        worst = poor.loc[poor["r_hat"].idxmax()]
        warnings.append(
            f"R-hat is above {MOST_R_HAT} for {len(poor)} of {len(summary)} parameters (worst: "
            f"{worst['r_hat']:.3f}, {row_name(worst)}). The chains disagree: "
            "raise warmup and draws."
        )
    if (poor := summary[summary["ess_bulk"] < LEAST_ESS]).size:
        worst = poor.loc[poor["ess_bulk"].idxmin()]
        warnings.append(
            f"The effective sample size (ESS) is below {LEAST_ESS} for {len(poor)} of "
            f"{len(summary)} parameters (worst: {worst['ess_bulk']:.0f}, {row_name(worst)}). "
            "Raise draws."
        )
    if count := estimate.info.get("divergences"):
        warnings.append(
            f"{count} of {estimate.stats['diverging'].numel()} draws had a divergence, so part of "
            "the posterior may be missed. Raise warmup, rescale covariates or tighten the prior."
        )
    return warnings
