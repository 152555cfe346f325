"""The terms of the renewal equation, from counts as they were reported."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from episweep import Observations, Problem
from episweep.stats import UnsuitableData
from episweep_plugins._types import Array
from episweep_plugins.estimators._forecast import as_observed
from episweep_plugins.estimators._reporting import drop_backlogs, join_missed_days, reported_shares
from episweep_plugins.estimators._weekdays import weekday_factors

_WARM_UP = 28  # Days before the first row that are used, beyond one generation.
_RECENT_ROWS = 42


def counted(problem: Problem) -> tuple[str, Observations]:
    """The name of the problem's counts, and the observations with a running total as its differences."""
    increments = problem.with_increments()
    name, data = (
        next(name for name, stream in increments.streams.items() if stream.counts),
        increments.observations,
    )
    return name, dataclasses.replace(data, periods=data.periods_of(name))


def _weekdays(given: Observations, cleaned: Observations, name: str) -> Array:
    """A count that covers missed days is spread over them to find the rhythm, and gets their mean factor."""
    counts = np.array(cleaned.values[name])
    joined = np.flatnonzero(cleaned.periods[:, 0] < given.periods[:, 0])
    spans = [slice(np.searchsorted(given.periods[:, 0], cleaned.periods[row, 0]), row + 1) for row in joined]
    for span in spans:
        counts[span] = counts[span][-1] / counts[span].size
    factors = np.array(weekday_factors(given, counts))
    for span in spans:
        factors[span] = factors[span].mean()
    return factors


def _with_earlier_rows(problem: Problem, days: int) -> tuple[str, Observations, Array]:
    """The counts' name, their rows from some days before the first on, and each row's imported cases."""
    name, data = counted(problem)
    parts = [
        (data.times, data.values[name], data.periods, next(iter(data.imported.values()), 0 * data.times))
    ]
    if data.earlier and name in data.earlier.values:
        before = data.earlier
        columns = (
            before.times,
            before.values[name],
            before.periods,
            before.imported.get(name, 0 * before.times),
        )
        kept = before.periods[:, 1] > before.periods[-1, 1] - days
        parts.insert(0, (columns[0][kept], columns[1][kept], columns[2][kept], columns[3][kept]))
    times, counts, periods, imported = map(np.concatenate, zip(*parts, strict=True))
    return name, Observations(times, {name: counts}, periods, data.origin), imported


class Incidence:
    """Each row's count, and its infectiousness: the earlier days' cases weighted by the generation interval.

    A missing day is interpolated, and a count over several days is spread smoothly over them, for the
    infectiousness of later rows alone. `factors` are the shares of the rows' cases that their counts hold.
    `last` stands in for the last counts, and `truncation` is the delay that leaves them incomplete.
    """

    def __init__(
        self,
        problem: Problem,
        generation: Array,
        *,
        weekdays: bool = False,
        last: Array | None = None,
        truncation: Array | None = None,
    ) -> None:
        self.name, data, imported = _with_earlier_rows(problem, generation.size + _WARM_UP)
        if last is not None:
            data = data.with_values({self.name: np.append(data.values[self.name][: -last.size], last)})
        joined, missed = join_missed_days(data, self.name)
        self.data, backlogs = drop_backlogs(joined, self.name)
        self.remarks, self.is_corrected = [*missed, *backlogs], last is not None or truncation is not None
        self.counts, self.generation = self.data.values[self.name], generation
        self.factors = _weekdays(data, self.data, self.name) if weekdays else np.ones(self.counts.size)
        if (self.factors != 1).any():
            self.remarks.append("a weekday rhythm was allowed for")
        self._rhythm, self._given = self.factors, data
        if truncation is not None:
            self.factors = self.factors * reported_shares(self.data, self.counts / self.factors, truncation)
        self.present = np.isfinite(self.counts) & (self.factors > 0.05)
        if self.present.sum() < 2:
            raise UnsuitableData("fewer than two rows are complete enough; give a longer series")
        self._origin = self.data.periods[self.present][0, 0]
        self.spans = self.days(self.data.periods)
        self.daily = self._daily()
        self.imported = np.zeros(self.daily.size)
        for row in np.flatnonzero(imported * (self.spans[:, 1] > 0)):
            begin, end = np.maximum(self.days(data.periods[row]), 0)
            self.imported[begin:end] += imported[row] / (end - begin)
        self.daily += self.imported
        running = np.append(0, np.convolve(self.daily, generation)[: self.daily.size].cumsum())
        self.infectiousness = np.diff(running[np.clip(self.spans, 0, self.daily.size)])[:, 0]
        # The first count has no past to come from.
        self.usable = self.present & (self.spans[:, 0] > 0)
        times = self.data.times
        self.is_shown = (times >= problem.observations.times[0]) & (times <= times[self.present][-1])

    def days(self, periods: Array) -> Any:
        return np.round(periods - self._origin).astype(int)

    def _daily(self) -> Array:
        from scipy.interpolate import PchipInterpolator

        spans, counts = self.spans[self.present], self.counts[self.present] / self.factors[self.present]
        lengths = np.diff(spans)[:, 0]
        days = np.arange(self.spans[:, 1].max())
        daily = np.interp(days + 0.5, spans.mean(axis=1), counts / lengths)
        if lengths.max() > 1 and counts.size > 1:
            shape = PchipInterpolator(spans.mean(axis=1), np.log(counts / lengths + 0.5))
            daily = np.maximum(np.exp(shape(np.clip(days + 0.5, *spans.mean(axis=1)[[0, -1]]))) - 0.5, 1e-9)
        daily[spans[lengths == 1, 0]] = counts[lengths == 1]
        for (begin, end), count in zip(spans[lengths > 1].tolist(), counts[lengths > 1], strict=True):
            daily[begin:end] *= count / daily[begin:end].sum()
        return np.asarray(daily)

    def forecast(self, problem: Problem, rt: Array, add_noise: Callable[[Array], Array]) -> dict[str, Array]:
        """Runs the renewal equation on, with `rt` of shape (samples, rows of the horizon)."""
        assert problem.horizon is not None
        spans, lags = self.days(problem.horizon.periods), self.generation.size
        past = np.pad(self.daily, (lags, max(spans.max() - self.daily.size, 0)))
        daily, counts, day = np.tile(past[self.daily.size :], (len(rt), 1)), np.empty(rt.shape), lags
        rhythm = np.array(self._rhythm)
        if (rhythm != 1).any() and rhythm.size > _RECENT_ROWS:  # Habits of reporting change.
            recent = np.arange(rhythm.size - _RECENT_ROWS, rhythm.size)
            found = weekday_factors(self._given.rows(recent), self._given.values[self.name][recent])
            rhythm[recent] = found if (found != 1).any() else rhythm[recent]
        for row, (begin, end) in enumerate(spans - self.daily.size + lags):
            while day < end:
                daily[:, day] = np.minimum(
                    rt[:, row] * (daily[:, day - lags + 1 : day] @ self.generation[:0:-1]), 1e12
                )
                day += 1
            same_weekday = np.flatnonzero((self.data.times - problem.horizon.times[row]) % 7 == 0)
            factor = rhythm[same_weekday[-1]] if same_weekday.size else 1.0
            counts[:, row] = add_noise(daily[:, begin:end].sum(axis=1) * factor)
        return as_observed(problem, {self.name: counts}, [self.name])
