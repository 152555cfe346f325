"""The noise of new values, for a method that has no likelihood to say."""

from collections.abc import Callable

import numpy as np

from episweep._arrays import TINY, Array
from episweep._problem.estimate import Noise
from episweep._problem.uncertainty import quantile

_POWERS = (0, 1, 2)  # Of the fitted value, to which a variance may be proportional.
_NEAR_ZERO = 0.002  # Of the peak. Below it, the scatter shrinks no further.


def scatter_of(observed: Array, fitted: Array) -> Callable[[Array], Array]:
    """From means to standard deviations: constant, or growing with the mean, whichever is likeliest."""
    floor = _NEAR_ZERO * np.nanmax(np.abs(observed)) + TINY
    highest, squares = np.nanmax(np.abs(fitted)) + floor, (observed - fitted) ** 2

    def variances(means: Array, power: int) -> Array:
        own, known = (((np.abs(each) + floor) / highest) ** power for each in (means, fitted))
        return np.asarray(own * np.nanmean(squares / known) + TINY)

    likeliest = min(_POWERS, key=lambda power: float(np.nansum(np.log(variances(fitted, power)))))
    return lambda means: np.sqrt(variances(means, likeliest))


def like_the_residuals(observed: Array, fitted: Array, unknowns: int) -> Noise:
    dof, scatter = max(observed.size - unknowns, 1), scatter_of(observed, fitted)
    floor = 0.0 if observed.min() >= 0 else -np.inf

    def add_noise(means: Array, rng: np.random.Generator) -> Array:
        errors = np.sqrt(observed.size / dof) * rng.standard_t(dof, means.shape)
        return np.asarray(np.maximum(means + np.nan_to_num(scatter(means)) * errors, floor))

    return add_noise


def prediction_interval(
    observed: Array, fitted: Array, lower: Array, upper: Array, unknowns: int
) -> tuple[Array, Array]:
    """The 95% interval of least squares for a new value.

    `lower` and `upper` bound the fit itself, or are NaN.
    """
    dof = max(observed.size - unknowns, 1)
    noise = quantile(dof) * np.sqrt(observed.size / dof) * scatter_of(observed, fitted)(fitted)
    below, above = np.hypot(noise, np.nan_to_num([fitted - lower, upper - fitted], posinf=0.0))
    return np.maximum(fitted - below, 0.0 if observed.min() >= 0 else -np.inf), fitted + above
