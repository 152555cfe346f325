"""The final counts of rows that are still being reported.

The chain ladder gives the expected counts. Their uncertainty is that of its own past nowcasts, each judged
on what has come in since.
"""

from weakref import WeakKeyDictionary

import numpy as np

from episweep._arrays import TINY, Array
from episweep._data.observations import Observations
from episweep._problem.estimate import Estimate
from episweep.stats import UnsuitableData
from episweep.surveillance._future import SAMPLES
from episweep.surveillance._ladder import (
    HALF_LIVES,
    PATTERN_HALF_LIFE,
    Ladder,
    last_age,
    stabilised,
    unstabilised,
)

_PAST_NOWCASTS, _FEWEST_PAST, _LEAST_FOLLOW_UP = 70, 5, 7
_LEAST_DOF = 4
_UNEVEN = 0.2  # Of the shortest step between rows. Months differ by less.


def nowcast(observations: Observations, rng: np.random.Generator, samples: int = SAMPLES) -> Estimate:
    """Samples of the final counts of the rows that are still being reported.

    Returns an estimate whose `nowcast` holds (samples, last rows) for each count that has such rows in
    `observations.reports`. Raises `stats.UnsuitableData` if the reports cannot teach their delay.
    """
    completions = completions_of(observations)
    return Estimate(
        nowcast={name: each.sample(samples, rng) for name, each in completions.items()},
        diagnostics={f"half_life_{name}": each.half_life for name, each in completions.items()},
    )


class Completion:
    """so_far, expected: for the last rows, what has been reported and what the final counts should be."""

    def __init__(self, data: Observations, name: str) -> None:
        triangle, steps = data.reports[name], np.diff(data.times)
        self._ladder = ladder = Ladder(triangle, has_weekdays=bool((steps == 1).all()))
        recent = steps[-2 * ladder.open_rows :]
        self._is_uneven = bool(recent.size and np.ptp(recent) > _UNEVEN * recent.min())
        self._only_grows = not (np.diff(triangle, axis=1) < 0).any()
        # Read from the triangle, so that counts which have been completed once are not completed again.
        rows = triangle[-ladder.open_rows :]
        latest = rows[np.arange(len(rows)), -1 - np.isfinite(rows)[:, ::-1].argmax(axis=1)]
        self.so_far: Array = np.maximum(latest, 0)

        follow_up = min(_LEAST_FOLLOW_UP, ladder.open_rows)
        self._ages = range(
            follow_up, min(follow_up + _PAST_NOWCASTS, ladder.learnable_rows - ladder.open_rows)
        )
        best = len(HALF_LIVES) - 1
        if len(self._ages) >= _FEWEST_PAST:
            errors = np.array([ladder.errors(age) for age in self._ages])
            best = int(np.square(errors.sum(axis=2)).sum(axis=0).argmin())
            self._errors = errors[:, best]
        self.half_life = HALF_LIVES[best % len(HALF_LIVES)]
        self._additions = ladder.additions(0)[best].sum(axis=1)
        self.expected: Array = np.maximum(self.so_far + self._additions, 0)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        if self._is_uneven:
            raise UnsuitableData(
                "a nowcast needs a row for every time; set data.gaps=zero if absent rows had no cases"
            )
        if len(self._ages) < _FEWEST_PAST:
            raise UnsuitableData(
                f"reports come up to {self._ladder.open_rows} rows late, and learning that takes "
                f"{_FEWEST_PAST - self._ages.stop + self._ages.start} more rows of reports; give a "
                "longer file"
            )
        recency = 0.5 ** (np.array(self._ages) / PATTERN_HALF_LIFE)  # The errors' size drifts too.
        mixes = rng.standard_normal((count, len(self._ages))) * np.sqrt(recency / recency.sum())
        dof = _degrees_of_freedom(self._errors.sum(axis=1))
        mixes *= np.sqrt(dof / rng.chisquare(dof, (count, 1)))
        added = unstabilised(stabilised(self._additions) + mixes @ self._errors)
        added = np.maximum(added, 0) if self._only_grows else added
        return np.asarray(np.maximum(np.round(np.nan_to_num(self.so_far) + added), 0))


_KNOWN: WeakKeyDictionary[Observations, dict[str, Completion]] = WeakKeyDictionary()


def completions_of(data: Observations) -> dict[str, Completion]:
    """For each count that is incomplete. All the methods that meet the same data share the work."""
    if data not in _KNOWN:
        incomplete = [name for name, table in data.reports.items() if last_age(table) < table.shape[1] - 1]
        _KNOWN[data] = {name: Completion(data, name) for name in incomplete}
    return _KNOWN[data]


def _degrees_of_freedom(errors: Array) -> float:
    """Of their variance, as for an autoregression: neighbouring nowcasts err alike."""
    squared_correlation = float(errors[1:] @ errors[:-1] / (errors @ errors + TINY)) ** 2
    return max(errors.size * (1 - squared_correlation) / (1 + squared_correlation), _LEAST_DOF)
