"""The quantile levels of the forecast hubs, and their score."""

import numpy as np
from numpy.typing import ArrayLike

from episweep._arrays import Array

# The median and eleven central intervals (Bracher, Ray, Gneiting and Reich 2021).
QUANTILE_LEVELS: tuple[float, ...] = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)


def weighted_interval_score(quantiles: ArrayLike, observed: ArrayLike) -> Array:
    """The score of each target, in the data's units. Lower is better.

    quantiles: (23, targets), as from `np.quantile(samples, QUANTILE_LEVELS, axis=0)`.
    observed: (targets,).

    It is computed as twice the mean pinball loss over the levels, which equals it.
    """
    errors = np.asarray(quantiles, float) - np.asarray(observed, float)
    levels = np.reshape(QUANTILE_LEVELS, (-1, *[1] * (errors.ndim - 1)))
    score: Array = 2 * np.mean(((errors > 0) - levels) * errors, axis=0)
    return score
