"""Means with confidence intervals."""

import math

import numpy as np


def mean_interval(values: np.ndarray, level: float = 0.95) -> tuple[float, float]:
    """The mean of all `values` and the half-width of its Student t interval.

    No value is left out: a NaN gives NaN. So does the mean of none, and the width of one.
    """
    from scipy.special import stdtrit

    values = np.asarray(values, dtype=np.float64).ravel()
    if values.size < 2:
        return (float(values[0]) if values.size else math.nan), math.nan
    error = values.std(ddof=1) / math.sqrt(values.size)
    return float(values.mean()), float(stdtrit(values.size - 1, (1 + level) / 2) * error)
