"""The final counts of rows that are still being reported, by a chain ladder.

From one delay to the next, a row grows by a share of what it holds. That share follows the recent reports,
times a pattern by weekday that is learned over a longer time. The uncertainty is that of the same method's
past nowcasts, each judged on what has come in since.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from episweep import Observations
from episweep.stats import UnsuitableData
from episweep_plugins._types import TINY, Array

_WEEK = 7
_HALF_LIVES = (4.0, 8.0, 16.0, 32.0)  # Rows. The one with the best past nowcasts is taken.
_PATTERN_HALF_LIFE, _MEMORY = 42.0, 200
_PATTERN_CASES = 30.0  # So many cases speak as loudly as the pattern that all delays share.
_TREND_CASES = 5.0  # A row with so many cases speaks as loudly as the rows before it.
_PAST_NOWCASTS, _FEWEST_PAST, _LEAST_FOLLOW_UP = 70, 5, 7
_DISPERSION = 0.02  # Errors are taken to grow as the root of a count below 50, and in proportion above.
_DOF = 6  # Neighbouring nowcasts err alike, so many of them tell little about the tails.


def is_incomplete(data: Observations, name: str) -> bool:
    return name in data.reports and _last_age(data.reports[name]) < data.reports[name].shape[1] - 1


def _last_age(triangle: Array) -> int:
    known = np.flatnonzero(np.isfinite(triangle[-1]))
    return int(known[-1]) if known.size else triangle.shape[1]


@dataclass(frozen=True)
class Completed:
    samples: Array  # (samples, last rows)
    half_life: float


def complete(data: Observations, name: str, samples: int, rng: np.random.Generator) -> Completed:
    """Raises UnsuitableData if the triangle cannot teach it."""
    triangle, steps = data.reports[name], np.diff(data.times)
    if steps.size and np.ptp(steps) > 0.2 * steps.min():
        raise UnsuitableData(
            "a nowcast needs a row for every time; set data.gaps=zero if absent rows had no cases"
        )
    ladder = _Ladder(triangle, has_weekdays=bool((steps == 1).all()))
    follow_up = min(_LEAST_FOLLOW_UP, ladder.open_rows)
    ages = range(follow_up, min(follow_up + _PAST_NOWCASTS, ladder.learnable_rows - ladder.open_rows))
    if len(ages) < _FEWEST_PAST:
        raise UnsuitableData(
            f"reports come up to {ladder.open_rows} rows late, and learning that takes "
            f"{_FEWEST_PAST - ages.stop + ages.start} more rows of reports; give a longer file"
        )
    errors = np.array([ladder.errors(age) for age in ages])
    best = int(np.square(errors.sum(axis=2)).sum(axis=0).argmin())
    so_far = np.nan_to_num(data.values[name][-ladder.open_rows :])
    expected = ladder.additions(0)[best].sum(axis=1)
    mixes = rng.standard_normal((samples, len(ages))) / np.sqrt(len(ages))
    mixes *= np.sqrt(_DOF / rng.chisquare(_DOF, (samples, 1)))
    added = _unstabilised(_stabilised(expected) + mixes @ errors[:, best])
    if not (np.diff(triangle, axis=1) < 0).any():
        added = np.maximum(added, 0)
    return Completed(np.maximum(np.round(so_far + added), 0), _HALF_LIVES[best])


def _stabilised(counts: Array) -> Array:
    """A scale on which a negative-binomial count's variance does not depend on its mean."""
    size = np.arcsinh(np.sqrt(_DISPERSION * (np.abs(counts) + 1))) - np.arcsinh(np.sqrt(_DISPERSION))
    scaled: Array = np.sign(counts) * size
    return scaled


def _unstabilised(scaled: Array) -> Array:
    shifted = np.minimum(np.abs(scaled) + np.arcsinh(np.sqrt(_DISPERSION)), 20)
    counts: Array = np.sign(scaled) * (np.sinh(shifted) ** 2 / _DISPERSION - 1)
    return counts


class _Ladder:
    """Column d of its tables is the step from the delay d to d + 1."""

    def __init__(self, triangle: Array, has_weekdays: bool) -> None:
        rows, self._steps = len(triangle), triangle.shape[1] - 1
        self._triangle, self._lag, self._period = triangle, _last_age(triangle), _WEEK if has_weekdays else 1
        self._gains = np.diff(triangle, axis=1)
        # How many rows ago each step was reported; below 0, it is still to come.
        self._ages = rows - 2 + self._lag - np.add.outer(np.arange(rows), np.arange(self._steps))
        self.open_rows = min(self._steps - self._lag, rows)
        self.learnable_rows = int(np.isfinite(self._gains[:, self._lag]).sum())

    def errors(self, ago: int) -> Array:
        """(half-lives, open rows): what has since been added, less what was expected `ago` rows ago."""
        rows = slice(len(self._gains) - ago - self.open_rows, len(self._gains) - ago)
        has_come = (self._ages[rows] < ago) & np.isfinite(self._gains[rows])
        actual = np.where(has_come, self._gains[rows], 0).sum(axis=1)
        errors: Array = _stabilised(actual) - _stabilised((self.additions(ago) * has_come).sum(axis=2))
        return errors

    def additions(self, ago: int) -> Array:
        """(half-lives, open rows, steps): what each step was still expected to add, `ago` rows ago."""
        end = len(self._gains) - ago
        rows = slice(max(end - self._steps - _MEMORY, 0), end)
        ages = self._ages[rows] - ago
        is_known = (ages >= 0) & np.isfinite(self._gains[rows])
        gains = np.where(is_known, self._gains[rows], 0)
        bases = np.where(is_known, np.maximum(self._triangle[rows, :-1], 0), 0)
        pattern = self._pattern(gains, bases, ages)
        weights = 0.5 ** (np.maximum(ages, 0) / np.reshape(_HALF_LIVES, (-1, 1, 1)))
        shares = (weights * gains).sum(axis=1) / ((weights * bases * pattern).sum(axis=1) + 0.5)

        last = slice(-self.open_rows - self._period, None)
        growth = np.where(ages[last] < 0, np.maximum(shares[:, None] * pattern[last], -0.9), 0)
        reached = np.cumprod(1 + growth, axis=2)
        delays = np.minimum((ages[last] >= 0).sum(axis=1), self._steps)
        so_far = np.nan_to_num(self._triangle[rows][last][np.arange(delays.size), delays])
        # A row with few cases so far says little, so it leans on the row a week before.
        finals = so_far * reached[..., -1]
        for row in range(self._period, delays.size):
            usual = finals[:, row - self._period] + 0.5
            finals[:, row] = (so_far[row] + _TREND_CASES) / (1 / reached[:, row, -1] + _TREND_CASES / usual)
        additions: Array = (finals / reached[..., -1])[..., None] * reached * growth / (1 + growth)
        return additions[:, -self.open_rows :]

    def _pattern(self, gains: Array, bases: Array, ages: NDArray[np.int64]) -> Array:
        """Per cell, its step's factor for the weekday of report."""
        weights = 0.5 ** (np.maximum(ages, 0) / _PATTERN_HALF_LIFE)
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
