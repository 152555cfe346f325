"""Rt by date of infection, from counts that lag the infections by a known delay.

Infections follow the renewal equation, I[t] = Rt[t] * sum(w[k] I[t - k]), and a count is negative binomial
about the delayed infections. log Rt drifts and now and then jumps. The logarithm of a count's mean is nearly
linear in the steps of log Rt. The model is therefore linearised, its posterior is sampled exactly, and it is
linearised again about the result. Long series are fitted in overlapping stretches, so that time grows
linearly with the rows.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from episweep.stats import UnsuitableData, family
from episweep_plugins.annotations import TINY, Array
from episweep_plugins.estimators.renewal._growth import growth_rate
from episweep_plugins.estimators.renewal._incidence import Incidence
from episweep_plugins.estimators.renewal._steps import LinearWalk

_STRETCH, _MARGIN = 160, 35  # Days. The margins of a stretch are left to its neighbours.
_ROUNDS, _DRAWS_PER_ROUND, _DRAWS = 4, 150, 1000
_SPREAD_OF_START = np.array([10.0, 1.0])  # Of the logarithms of the first infections, and of the first Rt.
_FIRST_DRIFT, _FIRST_STEPS, _LONGEST_STEP = 0.04, 30, 1.0
_LEAST_SIZE, _GREATEST_SIZE = 0.3, 5000.0
_FEWEST_ROWS = 3


@dataclass(frozen=True)
class Infections:
    """Per day of `Incidence.daily`, with NaN before the first case: the estimate of Rt and its interval."""

    table: Array  # (3, days)
    above_one: float  # The probability on the last day.


def by_infection(
    incidence: Incidence,
    delay: Array,
    size: float,
    drift: float | None,
    nowcasts: Array | None,
    rng: np.random.Generator,
) -> Infections:
    """`size` is a first guess of the counts' dispersion."""
    days = int(incidence.spans[incidence.present, 1].max())
    first = int(np.argmax(incidence.daily > 0))
    table, end, above_one = np.full((3, incidence.daily.size), np.nan), days, np.nan
    kept_until, margin = days, _MARGIN + int(np.searchsorted(delay.cumsum(), 0.5))
    while kept_until > first:
        begin = max(end - _STRETCH - 2 * (margin - _MARGIN), first)
        stretch = _Stretch(incidence, delay, begin, end, nowcasts if end == days else None)
        kept_from = first if begin == first else begin + margin
        if stretch.counts.size < _FEWEST_ROWS and end == days:
            raise UnsuitableData("fewer than three rows follow the first case; give a longer series")
        logs = stretch.sample(size, drift, rng)[:, kept_from - begin : kept_until - begin]
        table[:, kept_from:kept_until] = np.exp(np.quantile(logs, [0.5, 0.025, 0.975], axis=0))
        if end == days:
            above_one = float(np.mean(logs[:, -1] > 0))
        kept_until, end = kept_from, kept_from + margin
    return Infections(table, above_one)


class _Stretch:
    """The days from `begin` to `end`. Before them, infections grew steadily at the first day's Rt.

    A point holds the logarithm of the last infections before the stretch, log Rt on its first day, and each
    later day's step of log Rt.
    """

    def __init__(
        self, incidence: Incidence, delay: Array, begin: int, end: int, nowcasts: Array | None
    ) -> None:
        from scipy.linalg import toeplitz

        self._generation, self._days = incidence.generation, end - begin
        self._lead = max(delay.size, incidence.generation.size)
        total, spans = self._lead + self._days, incidence.spans - begin
        rows = incidence.present & (spans[:, 0] >= 0) & (spans[:, 1] <= self._days)
        self.counts = incidence.counts[rows]

        def lagging(weights: Array) -> Array:
            matrix: Array = toeplitz(np.pad(weights, (0, total - weights.size)), np.zeros(total))
            np.fill_diagonal(matrix, weights[0])
            return matrix[self._lead :]

        self._infecting = lagging(incidence.generation)
        running = np.pad(lagging(delay).cumsum(axis=0), ((1, 0), (0, 0)))
        self._reporting = (running[spans[rows, 1]] - running[spans[rows, 0]]) * incidence.factors[rows, None]
        self._from_imports = _imported_pressure(incidence, delay)[begin:end]
        local = incidence.daily - incidence.imported
        self._first_level = float(np.log(local[begin : begin + 7].mean() + 0.5))
        self._of_nowcasts = np.zeros((rows.size, rows.size))
        if nowcasts is not None:
            last = nowcasts.shape[1]
            self._of_nowcasts[-last:, -last:] = np.cov(np.log(nowcasts + 1), rowvar=False)
        self._of_nowcasts = self._of_nowcasts[np.ix_(rows, rows)]

    def sample(self, size: float, drift: float | None, rng: np.random.Generator) -> Array:
        """(draws, days) of log Rt."""
        point = self._smooth_fit(size)
        for draws in (*[_DRAWS_PER_ROUND] * _ROUNDS, _DRAWS):
            means, slopes = self._linearise(point)
            walk = LinearWalk(*self._regression(point, means, slopes, size), _SPREAD_OF_START, drift)
            points, centre = walk.sample(draws, rng)
            fitted = np.log(means) + (points - point) @ slopes.T
            size = _likeliest_size(self.counts, np.exp(np.minimum(fitted[::5], 50)), size, self._is_final)
            point = point + self._damped(centre - point, slopes)
        logs: Array = points[:, 1:].cumsum(axis=1)
        return logs

    @property
    def _is_final(self) -> NDArray[np.bool_]:
        return np.asarray(self._of_nowcasts.diagonal() == 0)

    def _smooth_fit(self, size: float) -> Array:
        """A start without jumps, by least squares on the logarithms, which arrives from anywhere."""
        point = np.zeros(self._days + 1)
        precisions = np.append(_SPREAD_OF_START, np.full(self._days - 1, _FIRST_DRIFT)) ** -2
        weights = 1 / (1 / (self.counts + 0.5) + 1 / size)
        for _ in range(_FIRST_STEPS):
            means, slopes = self._linearise(point)
            slopes = slopes * (means / (means + 0.5))[:, None]
            gradient = slopes.T @ (weights * np.log((self.counts + 0.5) / (means + 0.5))) - precisions * point
            step = np.linalg.solve(slopes.T * weights @ slopes + np.diag(precisions), gradient)
            point = point + self._damped(step, slopes)
            if np.abs(slopes @ step).max(initial=0) < 0.01:
                break
        return point

    @staticmethod
    def _damped(step: Array, slopes: Array) -> Array:
        longest = max(np.abs(step[1:].cumsum()).max(), np.abs(slopes @ step).max(initial=0) / 4)
        return step * min(1.0, _LONGEST_STEP / float(longest + TINY))

    def _regression(self, point: Array, means: Array, slopes: Array, size: float) -> tuple[Array, Array]:
        """The design and the response of Fisher scoring, scaled so that the errors are standard normal."""
        from scipy.linalg import solve_triangular

        root = np.linalg.cholesky(np.diag(1 / means + 1 / size) + self._of_nowcasts)
        response = slopes @ point + self.counts / means - 1
        return solve_triangular(root, slopes, lower=True), solve_triangular(root, response, lower=True)

    def _linearise(self, point: Array) -> tuple[Array, Array]:
        """The counts' means, and the derivatives of their logarithms by the point."""
        from scipy.linalg import solve_triangular

        rt, lead = np.exp(point[1:].cumsum()), self._lead
        rate, lags = growth_rate(float(rt[0]), self._generation), np.arange(self._generation.size)
        rate_by_log_rt = 1 / (rt[0] * (lags * self._generation) @ np.exp(-rate * lags))
        ages = np.arange(1.0 - lead, 1)
        # A past of steady decline would be larger than any real one.
        earlier = np.exp(self._first_level + point[0] + np.minimum(rate * ages, 3))
        earlier_slopes = np.zeros((lead, point.size))
        earlier_slopes[:, 0], earlier_slopes[:, 1] = (
            earlier,
            earlier * ages * rate_by_log_rt * (rate * ages < 3),
        )

        from_earlier = rt[:, None] * self._infecting[:, :lead]
        renewal = np.eye(self._days) - rt[:, None] * self._infecting[:, lead:]
        later = solve_triangular(renewal, from_earlier @ earlier + rt * self._from_imports, lower=True)
        pushes = from_earlier @ earlier_slopes
        pushes[:, 1:] += np.tril(np.tile(later[:, None], self._days))
        slopes = np.vstack([earlier_slopes, solve_triangular(renewal, pushes, lower=True)])
        means = self._reporting @ np.append(earlier, later) + 1e-6
        return means, self._reporting @ slopes / means[:, None]


def _imported_pressure(incidence: Incidence, delay: Array) -> Array:
    """Per day, the infectiousness of imported cases, which were infected a usual delay before their count."""
    imported, lag = incidence.imported, int(np.searchsorted(delay.cumsum(), 0.5))
    infected = np.append(imported, np.full(lag, imported[-7:].mean()))
    return np.convolve(infected, incidence.generation)[lag : lag + imported.size]


def _likeliest_size(counts: Array, means: Array, guess: float, rows: NDArray[np.bool_]) -> float:
    """An EM step, over `means` of shape (draws, rows)."""
    if not rows.any():
        return guess
    repeated = np.tile(counts[rows], len(means))
    best = family("negative_binomial").best_dispersion(repeated, means[:, rows].ravel(), guess)
    return float(np.clip(best, _LEAST_SIZE, _GREATEST_SIZE))
