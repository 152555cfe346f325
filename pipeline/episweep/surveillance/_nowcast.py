"""The final counts of rows that are still being reported.

Where the reports have a long history and many cases, the chain ladder gives the expected counts. Their
uncertainty is that of its own past nowcasts, each judged on what has come in since. Elsewhere a model with
priors stands in.
"""

from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from episweep._arrays import TINY, Array
from episweep._data.observations import Observations
from episweep._problem.estimate import Estimate
from episweep.stats import UnsuitableData
from episweep.surveillance._future import SAMPLES
from episweep.surveillance._hazards import Hazards
from episweep.surveillance._ladder import (
    HALF_LIVES,
    PATTERN_HALF_LIFE,
    Ladder,
    last_age,
    stabilised,
    unstabilised,
)

_PAST_NOWCASTS, _FEWEST_PAST, _LEAST_FOLLOW_UP = 70, 5, 7
_LEAST_DOF, _LARGE_COUNT = 4, 1000.0
_ROWS_FOR_THE_LADDER, _CASES_FOR_THE_LADDER = 20, 10.0  # Beyond twice the longest delay; and per row.
_LADDERS_KEPT = 128
_FEW_CORRECTIONS = 0.02  # Of the cases. The model with priors has no place for more.
_UNEVEN = 0.2  # Of the shortest step between rows. Months differ by less.


def nowcast(
    observations: Observations,
    rng: np.random.Generator,
    samples: int = SAMPLES,
    *,
    delay: ArrayLike | None = None,
    longest_delay: int | None = None,
) -> Estimate:
    """Samples of the final counts of the rows that are still being reported.

    delay: the probabilities that a case is reported 0, 1, 2... rows late, where they are known.
    longest_delay: in rows, where it is known.

    Returns an estimate whose `nowcast` holds (samples, last rows) for each count that has such rows in
    `observations.reports`. Raises `stats.UnsuitableData` if the reports cannot teach their delay.
    """
    completions = completions_of(observations)
    if delay is not None or longest_delay is not None:
        known = None if delay is None else np.asarray(delay, float)
        completions = _completions(observations, known, longest_delay)
    ladders = {name: each for name, each in completions.items() if isinstance(each, _ByLadder)}
    return Estimate(
        nowcast={name: each.sample(samples, rng) for name, each in completions.items()},
        diagnostics={f"half_life_{name}": each.half_life for name, each in ladders.items()},
    )


class _ByLadder:
    """so_far, expected: for the last rows, what has been reported and what the final counts should be."""

    def __init__(self, triangle: Array, steps: Array) -> None:
        # The ladder's priors count cases, so rates and shares are put on the scale of large counts.
        self._are_whole = not (triangle % 1 > 0).any()
        self._unit = 1.0 if self._are_whole else float(np.nanmean(np.abs(triangle))) / _LARGE_COUNT
        self._ladder = ladder = Ladder(triangle / self._unit, has_weekdays=bool((steps == 1).all()))
        self._is_uneven = _is_uneven(steps[-2 * ladder.open_rows :])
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
        self.expected: Array = np.maximum(self.so_far + self._unit * self._additions, 0)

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
        final = np.maximum(np.nan_to_num(self.so_far) + self._unit * added, 0)
        return np.asarray(np.round(final) if self._are_whole else final)


Completion = _ByLadder | Hazards
_KNOWN: WeakKeyDictionary[Observations, dict[str, Completion]] = WeakKeyDictionary()


def completions_of(data: Observations) -> dict[str, Completion]:
    """For each count that is incomplete. All the methods that meet the same data share the work."""
    if data not in _KNOWN:
        _KNOWN[data] = _completions(data, None, None)
    return _KNOWN[data]


def _completions(data: Observations, delay: Array | None, longest: int | None) -> dict[str, Completion]:
    found: dict[str, Completion] = {}
    steps = np.diff(data.times)
    for name, whole in data.reports.items():
        triangle = _up_to_the_longest_delay(whole, longest)
        rows, width = triangle.shape
        recent = triangle[-2 * width - _PAST_NOWCASTS :]
        gains = np.nan_to_num(np.diff(recent, prepend=0))
        are_cases = np.isfinite(recent[:, 0]).all() and not (gains % 1).any()
        are_cases = are_cases and -gains[gains < 0].sum() <= _FEW_CORRECTIONS * gains.sum()
        is_long = rows >= 2 * width + _ROWS_FOR_THE_LADDER and gains.sum() >= _CASES_FOR_THE_LADDER * len(
            recent
        )
        may_grow = last_age(triangle) < max(width - 1, longest or 0, 0 if delay is None else delay.size - 1)
        is_too_young = rows < _ROWS_FOR_THE_LADDER and width > 1  # To have shown its longest delay.
        if are_cases and not _is_uneven(steps[-len(recent) :]) and (delay is not None or not is_long):
            if may_grow or is_too_young:
                found[name] = Hazards(recent, float(np.median(steps)) if steps.size else 1.0, delay, longest)
        elif last_age(triangle) < width - 1:
            found[name] = _ladder_of(triangle.tobytes(), width, steps.tobytes())
    return found


@lru_cache(maxsize=_LADDERS_KEPT)
def _ladder_of(triangle: bytes, width: int, steps: bytes) -> _ByLadder:
    """By content: the checks, the scores and each method meet the same reports in copies of the data."""
    return _ByLadder(np.frombuffer(triangle).reshape(-1, width), np.frombuffer(steps))


def _up_to_the_longest_delay(triangle: Array, longest: int | None) -> Array:
    """Without the delays at which nothing has ever changed.

    A given longest one takes in all later reports.
    """
    changes = np.flatnonzero(np.nan_to_num(np.diff(triangle)).any(axis=0))
    width = int(changes[-1]) + 2 if changes.size else 1
    if longest is None or longest + 1 >= width:
        return triangle[:, :width]
    return np.column_stack([triangle[:, :longest], np.fmax.reduce(triangle[:, longest:], axis=1)])


def _is_uneven(steps: Array) -> bool:
    return bool(steps.size and np.ptp(steps) > _UNEVEN * steps.min())


def _degrees_of_freedom(errors: Array) -> float:
    """Of their variance, as for an autoregression: neighbouring nowcasts err alike."""
    squared_correlation = float(errors[1:] @ errors[:-1] / (errors @ errors + TINY)) ** 2
    return max(errors.size * (1 - squared_correlation) / (1 + squared_correlation), _LEAST_DOF)
