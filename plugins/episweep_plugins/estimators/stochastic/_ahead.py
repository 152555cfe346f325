"""The Kalman filter's forecast: it runs on through rows whose errors are too large to teach it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from episweep import Observations, Problem
from episweep.stochastic import KalmanFilter
from episweep_plugins._types import TINY, Array
from episweep_plugins.estimators._forecast import as_observed, by_stream
from episweep_plugins.estimators._future import linked_levels
from episweep_plugins.estimators.stochastic._approximation import Approximation

_UNSEEN = 1e8  # Times the square of the data's peak.
_DRAWS = 30  # Pairs of values for the unknowns.
_NOISE_SHARE = 0.5


def forecast(
    original: Problem,
    approximation: Approximation,
    vary: Sequence[str],
    z: Array,
    covariance: Array,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """`covariance` is of the unknowns' z."""
    from scipy.special import gammaincinv, ndtri

    if original.horizon is None or not np.isfinite(covariance).all():
        return {}
    fitted, rows, count = approximation.problem, original.horizon.times.size, len(covariance)
    extended = dataclasses.replace(
        fitted, observations=_extended(fitted.observations, original.horizon), horizon=None
    )
    shifts = np.zeros((_DRAWS, z.size))
    if count:
        shifts[:, :count] = rng.multivariate_normal(np.zeros(count), covariance, _DRAWS, check_valid="ignore")
    transform = approximation.transform
    points, noise, errors = approximation.arguments(
        np.clip(z + np.vstack([shifts, -shifts]), transform.lower, transform.upper)
    )
    unseen = _UNSEEN * (np.abs(fitted.observed).max() + 1) ** 2
    blank = np.tile([unseen, 0.0, 0.0], (len(points), rows, 1))
    known = {name: part.swapaxes(1, 2) for name, part in by_stream(fitted, errors.swapaxes(1, 2)).items()}
    all_errors = np.concatenate([part for own in known.values() for part in (own, blank)], axis=1)
    if all_errors.shape[1] != extended.observed.size:
        return {}
    means, variances = (
        by_stream(extended, x) for x in KalmanFilter(extended, vary).predict(points, noise, all_errors)
    )

    samples = {}
    for name, own in known.items():
        is_solved = np.isfinite(means[name] + variances[name]).all(axis=1)
        if not (is_solved.any() and own.shape[1]):
            continue
        mean, of_state = (
            means[name][is_solved, -rows:],
            np.maximum(variances[name][is_solved, -rows:] - unseen, 0),
        )
        constant, linear, quadratic = own[0, -1]
        of_report = constant + linear * np.abs(mean) + quadratic * (mean**2 + of_state)
        centre, variance = mean.mean(axis=0), (of_state + of_report).mean(axis=0) + mean.var(axis=0) + TINY
        levels, observed = linked_levels(rows, _NOISE_SHARE, rng), fitted.observations.values[name]
        if np.nanmin(observed) < 0:
            samples[name] = centre + np.sqrt(variance) * ndtri(levels)
        else:  # A gamma distribution with these moments stays above 0.
            centre = np.maximum(centre, 1e-6 * np.sqrt(variance))
            samples[name] = gammaincinv(centre**2 / variance, levels) * variance / centre
    return as_observed(original, samples, [name for name in samples if fitted.streams[name].counts])


def _extended(data: Observations, horizon: Observations) -> Observations:
    return Observations(
        np.append(data.times, horizon.times),
        {name: np.append(values, 0 * horizon.times) for name, values in data.values.items()},
        np.vstack([data.periods, horizon.periods]),
        data.origin,
        own_periods={
            name: np.vstack([own, horizon.periods_of(name)]) for name, own in data.own_periods.items()
        },
        trials={name: np.append(own, horizon.trials[name]) for name, own in data.trials.items()},
    )
