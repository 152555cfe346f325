"""Covariances that allow for errors which are unequal or correlated."""

import numpy as np

from episweep_plugins._types import Array

SINGULAR = 1e-13  # Below this share of the largest eigenvalue, a direction holds no information.


def sandwich(bread: Array, meat: Array | float) -> Array:
    """bread @ meat @ bread.T, keeping infinite variances. A number in place of `meat` scales."""
    if isinstance(meat, float) and meat > 0:
        return bread * meat
    lost = np.isinf(bread)
    finite = np.where(lost, 0.0, bread)
    return np.where(lost, np.inf, finite @ meat @ finite.T if np.ndim(meat) else finite * meat)


def long_run_variance(scores: Array) -> Array:
    """The variance of the sum of rows that are correlated in time (Newey and West's estimate)."""
    lags = int(1.3 * np.sqrt(len(scores)))
    variance: Array = scores.T @ scores
    for lag in range(1, min(lags, len(scores) - 1) + 1):
        cross = scores[lag:].T @ scores[:-lag]
        variance += (1 - lag / (lags + 1)) * (cross + cross.T)
    return variance
