"""The chain ladder: what each incomplete row of a reporting triangle is still expected to gain.

From one delay to the next, a row grows by a share of what it holds. That share follows the recent reports,
times a pattern by weekday that is learned over a longer time.
"""

import numpy as np
from numpy.typing import NDArray

from episweep._arrays import TINY, Array
from episweep.surveillance._periods import WEEK

HALF_LIVES = (4.0, 8.0, 16.0, 32.0)  # Of the reports' weights, in rows.
PATTERN_HALF_LIFE, _MEMORY = 42.0, 200
_PATTERN_CASES = 30.0  # The weight of the pattern that all delays share, in cases.
# A row that is little reported is shrunk towards the rows before it. Each prior is their weight in cases, and
# the relative scatter of the share that is reported.
_SHRINKAGE_PRIORS = ((5.0, 0.0), (50.0, 0.1), (50.0, 0.25), (50.0, 0.6))
_TREND_ROWS, _STEADY_CASES = 7, 20.0  # The change is measured on so many rows, and damped by so many cases.
_SHARE_WITHOUT_SHRINKAGE = 0.7
_DISPERSION = 0.02  # Errors are taken to grow as the root of a count below 50, and in proportion above.


def last_age(triangle: Array) -> int:
    """The longest delay that the last row has reached."""
    known = np.flatnonzero(np.isfinite(triangle[-1]))
    return int(known[-1]) if known.size else triangle.shape[1]


def stabilised(counts: Array) -> Array:
    """A scale on which a negative-binomial count's variance does not depend on its mean."""
    size = np.arcsinh(np.sqrt(_DISPERSION * (np.abs(counts) + 1))) - np.arcsinh(np.sqrt(_DISPERSION))
    scaled: Array = np.sign(counts) * size
    return scaled


def unstabilised(scaled: Array) -> Array:
    shifted = np.minimum(np.abs(scaled) + np.arcsinh(np.sqrt(_DISPERSION)), 20)
    counts: Array = np.sign(scaled) * (np.sinh(shifted) ** 2 / _DISPERSION - 1)
    return counts


class Ladder:
    """Column d of its tables is the step from the delay d to d + 1.

    A candidate is a pair of a shrinkage prior and a half-life.
    """

    def __init__(self, triangle: Array, has_weekdays: bool) -> None:
        rows, self._steps = len(triangle), triangle.shape[1] - 1
        self._triangle, self._lag, self._period = triangle, last_age(triangle), WEEK if has_weekdays else 1
        self._gains = np.diff(triangle, axis=1)
        # How many rows ago each step was reported; below 0, it is still to come.
        self._ages = rows - 2 + self._lag - np.add.outer(np.arange(rows), np.arange(self._steps))
        self.open_rows = min(self._steps - self._lag, rows)
        self.learnable_rows = int(np.isfinite(self._gains[:, self._lag]).sum())

    def errors(self, ago: int) -> Array:
        """(candidates, open rows): what has since been added, less what was expected `ago` rows ago."""
        rows = slice(len(self._gains) - ago - self.open_rows, len(self._gains) - ago)
        has_come = (self._ages[rows] < ago) & np.isfinite(self._gains[rows])
        actual = np.where(has_come, self._gains[rows], 0).sum(axis=1)
        errors: Array = stabilised(actual) - stabilised((self.additions(ago) * has_come).sum(axis=2))
        return errors

    def additions(self, ago: int) -> Array:
        """(candidates, open rows, steps): what each step was still expected to add, `ago` rows ago."""
        end = len(self._gains) - ago
        rows = slice(max(end - self._steps - _MEMORY, 0), end)
        ages = self._ages[rows] - ago
        is_known = (ages >= 0) & np.isfinite(self._gains[rows])
        gains = np.where(is_known, self._gains[rows], 0)
        bases = np.where(is_known, np.maximum(self._triangle[rows, :-1], 0), 0)
        pattern = self._pattern(gains, bases, ages)
        weights = 0.5 ** (np.maximum(ages, 0) / np.reshape(HALF_LIVES, (-1, 1, 1)))
        shares = (weights * gains).sum(axis=1) / ((weights * bases * pattern).sum(axis=1) + 0.5)

        last = slice(-self.open_rows - self._period - _TREND_ROWS, None)
        growth = np.where(ages[last] < 0, np.maximum(shares[:, None] * pattern[last], -0.9), 0)
        reached = np.cumprod(1 + growth, axis=2)
        delays = np.minimum((ages[last] >= 0).sum(axis=1), self._steps)
        so_far = np.nan_to_num(self._triangle[rows][last][np.arange(delays.size), delays])
        reported = 1 / reached[..., -1]
        by_step = reported[..., None] * reached * growth / (1 + growth)
        additions: Array = self._levels(so_far, reported)[..., None] * by_step
        return additions.reshape(-1, *by_step.shape[1:])[:, -self.open_rows :]

    def _levels(self, so_far: Array, reported: Array) -> Array:
        """(priors, half-lives, rows): each row's expected final count, from its `reported` share.

        The prior is a gamma distribution about the row a week before, times the recent change over a week.
        """
        cases, scatter = np.transpose(_SHRINKAGE_PRIORS)[:, :, None]
        levels = np.tile(so_far / reported, (len(_SHRINKAGE_PRIORS), 1, 1))
        finals, week = levels.copy(), self._period
        complete_rows = int((reported.min(axis=0) > _SHARE_WITHOUT_SHRINKAGE).cumprod().sum())
        for row in range(max(week + _TREND_ROWS, complete_rows), so_far.size):
            recent = finals[..., row - _TREND_ROWS : row].sum(axis=-1) + _STEADY_CASES
            before = finals[..., row - _TREND_ROWS - week : row - week].sum(axis=-1) + _STEADY_CASES
            usual, share = np.maximum(finals[..., row - week] * recent / before, 0) + 0.5, reported[:, row]
            trust = 1 / (1 + (scatter * (1 - share)) ** 2 * usual * share)
            weight = 1 / (1 / cases + 1 / usual)  # The week before is a count too.
            levels[..., row] = (trust * so_far[row] + weight) / (trust * share + weight / usual)
            finals[..., row] = so_far[row] + (1 - share) * levels[..., row]
        return levels

    def _pattern(self, gains: Array, bases: Array, ages: NDArray[np.int64]) -> Array:
        """Per cell, its step's factor for the weekday of report."""
        weights = 0.5 ** (np.maximum(ages, 0) / PATTERN_HALF_LIFE)
        seen, exposed = weights * np.abs(gains), weights * bases
        expected = exposed * seen.sum(axis=0) / (exposed.sum(axis=0) + TINY)
        cells = ages % self._period * self._steps + np.arange(self._steps)
        seen, expected = self._totals(cells, seen), self._totals(cells, expected)
        # The first step also depends on the weekday of the row, so it takes no part in what is shared.
        shared = (seen[:, 1:].sum(axis=1) + 1) / (expected[:, 1:].sum(axis=1) + 1)
        factors: Array = (seen + _PATTERN_CASES * shared[:, None]) / (expected + _PATTERN_CASES)
        return np.asarray(factors.ravel()[cells])

    def _totals(self, cells: NDArray[np.int64], values: Array) -> Array:
        """(weekdays of report, steps)."""
        totals = np.bincount(cells.ravel(), values.ravel(), self._period * self._steps)
        return np.asarray(totals, float).reshape(self._period, -1)
