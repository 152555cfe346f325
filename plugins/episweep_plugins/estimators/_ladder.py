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
# A row that is little reported leans on the rows before it. They speak as loudly as so many cases, and the
# share that is reported scatters by so much. The pair with the best past nowcasts is taken too.
_LEANINGS = ((5.0, 0.0), (50.0, 0.1), (50.0, 0.25), (50.0, 0.6))
_TREND_ROWS, _STEADY_CASES = 7, 20.0  # The change is measured on so many rows, and damped by so many cases.
_SPEAKS_FOR_ITSELF = 0.7  # The reported share from which a row does not lean.
_PAST_NOWCASTS, _FEWEST_PAST, _LEAST_FOLLOW_UP = 70, 5, 7
_DISPERSION = 0.02  # Errors are taken to grow as the root of a count below 50, and in proportion above.
_LEAST_DOF = 4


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
    recency = 0.5 ** (np.array(ages) / _PATTERN_HALF_LIFE)  # The errors' size drifts too.
    mixes = rng.standard_normal((samples, len(ages))) * np.sqrt(recency / recency.sum())
    dof = _degrees_of_freedom(errors[:, best].sum(axis=1))
    mixes *= np.sqrt(dof / rng.chisquare(dof, (samples, 1)))
    added = _unstabilised(_stabilised(expected) + mixes @ errors[:, best])
    if not (np.diff(triangle, axis=1) < 0).any():
        added = np.maximum(added, 0)
    return Completed(np.maximum(np.round(so_far + added), 0), _HALF_LIVES[best % len(_HALF_LIVES)])


def _degrees_of_freedom(errors: Array) -> float:
    """Of their variance, as for an autoregression: neighbouring nowcasts err alike."""
    squared_correlation = float(errors[1:] @ errors[:-1] / (errors @ errors + TINY)) ** 2
    return max(errors.size * (1 - squared_correlation) / (1 + squared_correlation), _LEAST_DOF)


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
        """(candidates, open rows): what has since been added, less what was expected `ago` rows ago."""
        rows = slice(len(self._gains) - ago - self.open_rows, len(self._gains) - ago)
        has_come = (self._ages[rows] < ago) & np.isfinite(self._gains[rows])
        actual = np.where(has_come, self._gains[rows], 0).sum(axis=1)
        errors: Array = _stabilised(actual) - _stabilised((self.additions(ago) * has_come).sum(axis=2))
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
        weights = 0.5 ** (np.maximum(ages, 0) / np.reshape(_HALF_LIVES, (-1, 1, 1)))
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
        """(leanings, half-lives, rows): each row's expected final count, from its `reported` share.

        The prior is a gamma distribution about the row a week before, times the recent change over a week.
        """
        cases, scatter = np.transpose(_LEANINGS)[:, :, None]
        levels = np.tile(so_far / reported, (len(_LEANINGS), 1, 1))
        finals, week = levels.copy(), self._period
        complete_rows = int((reported.min(axis=0) > _SPEAKS_FOR_ITSELF).cumprod().sum())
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
