"""The weekly rhythm of reporting, for methods that read the counts alone."""

import numpy as np

from episweep import Observations
from episweep_plugins._types import TINY, Array

_WEEK = 7
_FEWEST_ROWS = 3 * _WEEK
_LEAST_DAILY_MEAN = 5  # Below this, the ratio of a count to its week's mean is mostly noise.
_LEAST_RHYTHM = 0.02  # The range of the weekdays' factors that is worth dividing out.
_LEVEL = 1e-4  # Of the F test. Strict, because a false rhythm distorts every row.
_LEAST_FACTOR = 1e-3  # Counts are divided by the factors.


def weekday_factors(observations: Observations, counts: Array) -> Array:
    """Per row, its weekday's share of the week around it, times 7; all 1 unless the rhythm is clear."""
    from scipy.special import fdtrc

    times, ones = observations.times, np.ones(counts.size)
    steps = np.diff(times)
    if counts.size < _FEWEST_ROWS or not np.allclose(steps, np.round(steps)) or np.median(steps) != 1:
        return ones
    day = np.round(times - times[0]).astype(int)
    daily = np.full(day[-1] + 1, np.nan)
    daily[day] = counts
    around = np.convolve(daily, np.ones(_WEEK) / _WEEK, "same")
    half = _WEEK // 2
    usable = np.flatnonzero(around[half:-half] >= _LEAST_DAILY_MEAN) + half
    ratios, weekdays = daily[usable] / around[usable], usable % _WEEK
    sizes = np.bincount(weekdays, minlength=_WEEK)
    if sizes.min() < 2:
        return ones
    means = np.bincount(weekdays, ratios) / sizes
    dof_between, dof_within = _WEEK - 1, usable.size - _WEEK
    between = sizes @ (means - ratios.mean()) ** 2 / dof_between
    within = np.sum((ratios - means[weekdays]) ** 2) / dof_within
    p_value = fdtrc(dof_between, dof_within, between / (within + TINY))
    if np.ptp(means) < _LEAST_RHYTHM or p_value > _LEVEL:
        return ones
    factors: Array = np.maximum(means / means.mean(), _LEAST_FACTOR)[day % _WEEK]
    return factors
