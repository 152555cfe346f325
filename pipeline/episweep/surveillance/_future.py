"""What a fit cannot know about the future: how transmission will change, judged by how it has."""

import math

import numpy as np

from episweep._arrays import Array

SAMPLES = 2000
_WEEK = 7.0
_DAMPING = 0.75  # The share of a growth rate that is left after a week.
_HALF_LIFE = 26.0  # Weeks, of the past changes' weights.
_USUAL_CHANGE, _USUAL_WEEKS = (
    0.1,
    2.0,
)  # Prior for the change of weekly growth: its size, and weight in weeks.
# From the mean absolute change of a smoothed past to the standard deviation of the future's.
_UNSMOOTHED = 1.5
_DOF = 5
_LARGEST = 6.0  # The logarithm of a factor on a forecast.
_DRIFTS = np.geomspace(1e-5, 0.3, 14)  # Of a misfit's slope, per row.
_SLOPE_DAMPING = 0.9
_CLEAR_GAIN = 4.0  # In the log-likelihood.
_FEWEST_ROWS, _MOST_ROWS = 8, 150


def growth_paths(past: Array, days: int, rng: np.random.Generator, first: Array | None = None) -> Array:
    """(samples, days) of a daily growth rate, or of log Rt: it fades, and changes as its `past` has.

    `first` holds samples of its present value, and is otherwise the last of `past`.
    """
    weekly = past[::-1][:: int(_WEEK)]
    changes = np.abs(weekly[:-1] - _DAMPING * weekly[1:])
    weights = 0.5 ** (np.arange(changes.size) / _HALF_LIFE)
    # The mean absolute change is less thrown by one jump than its root mean square.
    usual = (weights @ changes + _USUAL_WEEKS * _USUAL_CHANGE / _WEEK) / (weights.sum() + _USUAL_WEEKS)
    sizes = _UNSMOOTHED * usual / np.sqrt(_WEEK) * np.sqrt(_DOF / rng.chisquare(_DOF, SAMPLES))
    paths, current = np.empty((SAMPLES, days)), past[-1] if first is None else first
    for day in range(days):
        paths[:, day] = current = _DAMPING ** (1 / _WEEK) * current + sizes * rng.standard_normal(SAMPLES)
    return paths


def continued(times: Array, curve: Array, ahead: Array, rng: np.random.Generator) -> Array:
    """(samples, ahead): a smooth, positive curve goes on from its end, at a growth rate that changes."""
    days = np.arange(times[-1], times[0] - 1e-9, -1.0)[::-1]
    logs = np.interp(days, times, np.log(np.maximum(curve, 1e-6 * curve.max())))
    growth = np.diff(logs) if logs.size > 1 else np.zeros(1)
    distances = np.maximum(np.round(ahead - times[-1]).astype(int), 1)
    changes = growth_paths(growth, int(distances.max()), rng).cumsum(axis=1)[:, distances - 1]
    return np.asarray(np.exp(logs[-1] + np.minimum(changes, _LARGEST)))


def misfit_ahead(observed: Array, fitted: Array, rows: int, samples: int, rng: np.random.Generator) -> Array:
    """(samples, rows) of factors on a model's forecast: all 1, unless it clearly drifts off the data.

    The logarithm of observed over fitted is taken as noise about a level whose slope wanders.
    """
    observed, fitted = observed[-_MOST_ROWS:], fitted[-_MOST_ROWS:]
    if observed.size < _FEWEST_ROWS or observed.min() < 0 or not (fitted.min() >= 0 and observed.max() > 0):
        return np.ones((samples, rows))
    is_whole = not (observed % 1).any()
    floor = 0.5 if is_whole else 0.01 * observed.max()
    misfits, chance = np.log((observed + floor) / (fitted + floor)), is_whole / (fitted + floor)
    scatter = max(float(np.mean(np.diff(misfits) ** 2) / 2 - np.median(chance)), 1e-6)
    filtered = [_filter(misfits, scatter + chance, drift) for drift in (0.0, *_DRIFTS)]
    best = int(np.argmax([log_likelihood for log_likelihood, _, _ in filtered]))
    if filtered[best][0] < filtered[0][0] + _CLEAR_GAIN:
        return np.ones((samples, rows))
    level, slope = rng.multivariate_normal(*filtered[best][1:], samples, check_valid="ignore").T
    sizes, paths = _DRIFTS[best - 1] * np.sqrt(_DOF / rng.chisquare(_DOF, samples)), []
    for _ in range(rows):
        slope = _SLOPE_DAMPING * slope + sizes * rng.standard_normal(samples)
        paths.append(level := level + slope)
    return np.asarray(np.exp(np.clip(np.transpose(paths), -_LARGEST, _LARGEST)))


def _filter(misfits: Array, variances: Array, drift: float) -> tuple[float, list[float], list[list[float]]]:
    """Kalman's: the log-likelihood, and the last level and slope with their covariance."""
    level = slope = of_level = crossed = of_slope = total = 0.0
    for misfit, variance in zip(misfits.tolist(), variances.tolist(), strict=True):
        slope, crossed = _SLOPE_DAMPING * slope, _SLOPE_DAMPING * crossed
        of_slope = _SLOPE_DAMPING**2 * of_slope + drift**2
        level, of_level, crossed = level + slope, of_level + 2 * crossed + of_slope, crossed + of_slope
        spread, surprise = of_level + variance, misfit - level
        total -= (surprise**2 / spread + math.log(spread)) / 2
        level, slope = level + of_level * surprise / spread, slope + crossed * surprise / spread
        of_slope, crossed, of_level = (
            of_slope - crossed**2 / spread,
            crossed * variance / spread,
            of_level * variance / spread,
        )
    return total, [level, slope], [[of_level, crossed], [crossed, of_slope]]


def linked_levels(rows: int, rng: np.random.Generator, noise_share: float = 0.5) -> Array:
    """(samples, rows) of probabilities: even in each row, and linked between rows as a trend's errors are.

    A method that knows each row's quantile function gets 2,000 whole paths by applying it to these.
    `noise_share` is the part of the first row's variance that it shares with no other.
    """
    walk = rng.standard_normal((SAMPLES, rows)).cumsum(axis=1)
    scores = np.sqrt(1 - noise_share) * walk + np.sqrt(noise_share) * rng.standard_normal((SAMPLES, rows))
    return np.asarray((scores.argsort(axis=0).argsort(axis=0) + 0.5) / SAMPLES)
