"""Compute means with 95% intervals, from independent units such as sequences or replicates."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import t


def mean_interval(values: ArrayLike, weights: ArrayLike | None = None) -> tuple[float, ...]:
    """Return the weighted mean and the bounds of Student's interval, NaN for a single unit.

    The variance is that of a ratio of two sums, so a unit's events may depend on one another.
    """
    value = np.asarray(values, dtype=np.float64)
    weight = np.ones_like(value) if weights is None else np.asarray(weights, dtype=np.float64)
    share, units = weight / weight.sum(), len(value)
    mean = float(share @ value)
    if units < 2:
        return mean, np.nan, np.nan
    variance = units / (units - 1) * np.square(share * (value - mean)).sum()
    reach = float(t.ppf(0.975, units - 1) * np.sqrt(variance))
    return mean, mean - reach, mean + reach
