"""Means and shares with confidence intervals."""

import math
from numbers import Real

import numpy as np

from risbc_torch.model.errors import InputError


def check_level(level: float | None, name: str) -> None:
    """Refuse a confidence level that is no probability. None asks for no interval."""
    if level is not None and not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {level!r}.")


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


def share_interval(share: float, count: int, level: float = 0.95) -> tuple[float, float]:
    """The ends of Clopper and Pearson's interval for a share of so many independent draws."""
    from scipy.special import betaincinv

    hits, misses, tail = share * count, (1 - share) * count, (1 - level) / 2
    low = float(betaincinv(hits, misses + 1, tail)) if hits else 0.0
    return low, float(betaincinv(hits + 1, misses, 1 - tail)) if misses else 1.0


def ratio_interval(
    values: np.ndarray, baseline: np.ndarray, level: float = 0.95
) -> tuple[float, float]:
    """The ratio of the means of paired values in dB, and its half-width by the delta method."""
    if not values.size or min(values.mean(), baseline.mean()) <= 0:
        return math.nan, math.nan
    _, relative = mean_interval(values / values.mean() - baseline / baseline.mean(), level)
    return 10 * math.log10(values.mean() / baseline.mean()), 10 / math.log(10) * relative
