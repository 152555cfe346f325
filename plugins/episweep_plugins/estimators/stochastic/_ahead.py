"""The Kalman filter's forecast: it runs on through rows whose errors are too large to teach it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from episweep import Estimate, Observations, Problem
from episweep.stochastic import KalmanFilter
from episweep.surveillance import linked_levels, propagate
from episweep_plugins.annotations import TINY, Array
from episweep_plugins.estimators.stochastic._approximation import Approximation

_UNSEEN = 1e8  # Times the square of the data's peak.
_ONE_SD = (0.159, 0.841)  # As quantiles.


def forecast(
    original: Problem,
    estimate: Estimate,
    approximation: Approximation,
    vary: Sequence[str],
    z: Array,
    rng: np.random.Generator,
) -> dict[str, Array]:
    from scipy.special import gammaincinv, ndtri

    if original.horizon is None:
        return {}
    fitted, rows = approximation.problem, original.horizon.times.size
    extended = dataclasses.replace(
        fitted, observations=_extended(fitted.observations, original.horizon), horizon=None
    )
    point, noise, (errors,) = approximation.arguments(z[None])
    unseen = _UNSEEN * (np.abs(fitted.observed).max() + 1) ** 2
    sizes = [int(keep.sum()) for keep in fitted.rows.values()]
    known, blank = np.split(errors, np.cumsum(sizes)[:-1]), np.tile([unseen, 0.0, 0.0], (rows, 1))
    all_errors = np.concatenate([part for own in known for part in (own, blank)])
    is_ahead = np.concatenate([np.arange(size + rows) >= size for size in sizes])
    if len(all_errors) != extended.observed.size:
        return {}
    kalman = KalmanFilter(extended, vary)

    def predict(points: Array) -> list[Array]:
        shared = (np.repeat(each, len(points), axis=0) for each in (noise, all_errors[None]))
        return [part[:, is_ahead] for part in kalman.predict(points, *shared)]

    means, variances = predict(point)
    possible = propagate(original, estimate, lambda points: predict(points)[0], rng)
    if possible is None or not np.isfinite(means + variances).all():
        return {}
    low, high = np.quantile(possible, _ONE_SD, axis=0)
    by_stream = (
        np.reshape(x, (-1, rows)) for x in (means, np.maximum(variances - unseen, 0), (high - low) / 2)
    )
    samples = {}
    for name, own, mean, of_state, error in zip(fitted.rows, known, *by_stream, strict=True):
        if not len(own):
            continue
        constant, linear, quadratic = own[-1]
        of_report = constant + linear * np.abs(mean) + quadratic * (mean**2 + of_state)
        variance, levels = of_state + of_report + error**2 + TINY, linked_levels(rows, rng)
        if np.nanmin(fitted.observations.values[name]) < 0:
            samples[name] = mean + np.sqrt(variance) * ndtri(levels)
        else:  # A gamma distribution with these moments stays above 0.
            centre = np.maximum(mean, 1e-6 * np.sqrt(variance))
            samples[name] = gammaincinv(centre**2 / variance, levels) * variance / centre
    return samples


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
