"""The weekly rhythm of reporting, which changes over the months."""

import numpy as np
from numpy.typing import ArrayLike

from episweep._arrays import TINY, Array
from episweep.surveillance._periods import WEEK

_HALF_WEEK = WEEK // 2
_WEEKS_BEFORE, _WEEKS_AROUND = 5, 9
# A rhythm counts from this ratio of the variance between weekdays to what noise alone would give. The
# second is strict, as a false rhythm distorts every row of a fit, and only a few rows of a forecast.
_LEAST_F_BEFORE, _LEAST_F_AROUND = 1.0, 5.0
_VARIANCE_OF_A_MEDIAN = np.pi / 2  # Over that of a mean, for normal errors.
_SD_PER_MEAN_DEVIATION = np.sqrt(np.pi / 2)


def weekday_factors(daily: ArrayLike, *, from_the_past: bool = False) -> Array:
    """How much of its usual share each day of the week gets, as of each day.

    daily: (..., days) of counts on successive days, with NaN for what is missing.
    from_the_past: use the five weeks up to each day, as a forecast must, and not the nine around it.

    Returns (..., days, 7), with a mean of 1 over the last axis. Entry [d, k] is the factor for the day
    d + k. A factor is the median ratio of that weekday's counts to the week around them. All are 1 where
    the counts show no clear rhythm.
    """
    counts = np.asarray(daily, float)
    days, weeks = counts.shape[-1], _WEEKS_BEFORE if from_the_past else _WEEKS_AROUND
    if days < 2 * WEEK:
        return np.ones((*counts.shape, WEEK))
    around = np.lib.stride_tricks.sliding_window_view(counts, WEEK, axis=-1).mean(axis=-1)
    ratios = (counts[..., _HALF_WEEK:-_HALF_WEEK] + 1) / (np.maximum(around, 0) + 1)  # Of day 3 and later.

    # Each day's window of ratios, which is moved inwards at the ends of the series.
    span, today = weeks * WEEK, np.arange(days)
    stops = today - (WEEK - 2) if from_the_past else today - _HALF_WEEK + span // 2 + 1
    stops = np.clip(stops, 0 if from_the_past else min(span, around.shape[-1]), around.shape[-1])
    padded = np.pad(ratios, [*[(0, 0)] * (counts.ndim - 1), (span, 0)], constant_values=np.nan)
    windows = padded[..., stops[:, None] + np.arange(span)].reshape(*counts.shape, weeks, WEEK)

    ordered, known = np.sort(windows, axis=-2), np.isfinite(windows).sum(axis=-2, keepdims=True)
    middle = sum(np.take_along_axis(ordered, k, axis=-2) for k in (np.maximum(known - 1, 0) // 2, known // 2))
    medians = np.where(known > 1, middle / 2, 1.0)
    spare = np.maximum(known - 1, 0).sum(axis=(-2, -1))
    deviations = np.where(known > 1, np.abs(windows - medians), 0.0)
    scatter = _SD_PER_MEAN_DEVIATION * np.nansum(deviations, axis=(-2, -1)) / np.maximum(spare, 1)
    noise = _VARIANCE_OF_A_MEDIAN * scatter**2 / (spare / WEEK + 1)
    factors = medians[..., 0, :] / (medians[..., 0, :].mean(axis=-1, keepdims=True) + TINY)
    f_ratios = factors.var(axis=-1, ddof=1) / (noise + 1e-6)
    is_clear = f_ratios > (_LEAST_F_BEFORE if from_the_past else _LEAST_F_AROUND)
    shrunk = 1 + (factors - 1) * (is_clear * (1 - 1 / np.maximum(f_ratios, 1)))[..., None]

    columns = (today - _HALF_WEEK - stops)[:, None] + np.arange(WEEK)
    return np.asarray(shrunk[..., today[:, None], columns % WEEK])
