"""Profile intervals from noisy log-likelihoods, where a quadratic does not hold.

The vaguest unknown is stepped along its range. At each step a quadratic gives the peak of the others, so the
region within the drop is a chain of ellipses, and each unknown's interval is that region's extent.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from episweep_plugins.annotations import Array
from episweep_plugins.estimators.stochastic._metamodel import SETTLED, inside, settle

_DROP = 1.92  # Half of the chi-squared quantile for 95%.
_BEYOND = 0.5  # So much further it goes, as the heights are noisy.
_FIRST_STEP, _LONGER, _MOST_STEPS = 0.2, 1.25, 9  # In z. The last step lies over 5 from the centre.
_GRID = 200


@dataclass(frozen=True)
class Region:
    """The peak and its intervals, in z. An end that the profile never falls to is the bound."""

    z: Array
    lower: Array
    upper: Array
    covariance: Array
    monte_carlo_share: float  # Of the variance, where that is largest.


def follow_ridge(
    log_likelihood: Callable[[Array], float],
    height: Callable[[Array], float],
    centre: Array,
    guess: Array,
    bounds: tuple[Array, Array],
    rng: np.random.Generator,
) -> Region:
    """`height` is a more exact `log_likelihood`."""
    k = int(guess.diagonal().argmax())
    rest = np.arange(centre.size) != k
    follows = guess[k] / guess[k, k]
    across = (guess - np.outer(follows, guess[k]))[np.ix_(rest, rest)]

    shares: list[float] = []

    def crest(start: Array, spread: Array) -> tuple[float, Array, Array]:
        if not rest.any():
            return height(start), start, spread

        def whole(others: Array) -> Array:
            return np.insert(others, k, start[k])

        limits = bounds[0][rest], bounds[1][rest]
        start = whole(inside(start[rest], spread, *limits))
        peak = settle(lambda z: log_likelihood(whole(z)), start[rest], spread, limits, rng)
        top, z = max(((height(z), z) for z in (whole(peak.z), start)), key=lambda pair: pair[0])
        if not peak.is_flat and peak.shift <= 2 * SETTLED:
            spread = peak.covariance + peak.monte_carlo
            shares.append(float(np.max(peak.monte_carlo.diagonal() / spread.diagonal())))
        return top, z, spread

    path, is_open = [crest(centre, across)], []
    middle = path[0]
    for side in (-1, 1):
        last, slope, step = middle, follows, _FIRST_STEP
        for _ in range(_MOST_STEPS):
            if (
                np.isclose(last[1][k], bounds[side > 0][k])
                or last[0] < max(each[0] for each in path) - _DROP - _BEYOND
            ):
                break
            step = min(step, abs(bounds[side > 0][k] - last[1][k]))
            ahead = last[1] + side * step * slope
            ahead[k] = np.clip(ahead[k], bounds[0][k], bounds[1][k])
            found = crest(ahead, (last[2] + across) / 2)
            slope = (slope + (found[1] - last[1]) / (side * step)) / 2
            path.append(last := found)
            step *= _LONGER
        is_open.append(
            last[0] > max(each[0] for each in path) - _DROP
            and not np.isclose(last[1][k], bounds[side > 0][k])
        )
    extent = _extent(sorted(path, key=lambda each: each[1][k]), k, is_open, bounds)
    return Region(*extent, float(np.median(shares or [0.0])))


def _extent(
    path: list[tuple[float, Array, Array]], k: int, is_open: list[bool], bounds: tuple[Array, Array]
) -> tuple[Array, Array, Array, Array]:
    heights, points = np.array([each[0] for each in path]), np.array([each[1] for each in path])
    heights = np.maximum(heights, heights.max() - 10 * _DROP)
    spreads = np.array([np.insert(np.insert(each[2], k, 0, axis=0), k, 0, axis=1) for each in path])
    grid = np.linspace(points[0, k], points[-1, k], _GRID)

    def along(table: Array) -> Array:
        return np.column_stack([np.interp(grid, points[:, k], column) for column in table.T])

    room = np.interp(grid, points[:, k], heights) - heights.max() + _DROP
    z, inside = along(points), room >= 0
    halves = np.sqrt(2 * room[inside, None] * along(np.einsum("pii->pi", spreads))[inside])
    lower, upper = (z[inside] - halves).min(axis=0), (z[inside] + halves).max(axis=0)
    best = points[heights.argmax()]
    for end in points[[0, -1]][is_open]:  # What still moves there has no end either.
        moves = np.abs(end - best) > 2 * np.sqrt(spreads[heights.argmax()].diagonal())
        lower[moves & (end < best)], upper[moves & (end > best)] = -np.inf, np.inf
    covariance = np.atleast_2d(np.cov(z.T, aweights=np.exp(room), ddof=0)) + spreads[heights.argmax()]
    return best, np.maximum(lower, bounds[0]), np.minimum(upper, bounds[1]), covariance
