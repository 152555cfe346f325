"""The terms of the renewal equation, from counts as they were reported."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from episweep import Observations, Problem, Remark
from episweep.stats import UnsuitableData
from episweep.surveillance import usable_counts, weekday_factors
from episweep_plugins.annotations import Array
from episweep_plugins.estimators.renewal._truncation import reported_shares

_WARM_UP = 28  # Days before the first row that are used, beyond one generation.
_WEEK = 7


def counted(problem: Problem) -> tuple[str, Observations]:
    """The name of the problem's counts, and the observations with a running total as its differences."""
    increments = problem.with_increments()
    name, data = (
        next(name for name, stream in increments.streams.items() if stream.counts),
        increments.observations,
    )
    return name, dataclasses.replace(data, periods=data.periods_of(name))


def with_earlier_rows(problem: Problem, days: int) -> Problem:
    """The problem of the counts alone, with their rows from some days before the first on."""
    name, data = counted(problem)
    imported = next(iter(data.imported.values()), 0 * data.times)
    parts = [(data.times, data.values[name], data.periods, imported)]
    if (before := data.earlier) and name in before.values:
        imported = before.imported.get(name, 0 * before.times)
        kept = before.periods[:, 1] > before.periods[-1, 1] - days
        parts.insert(0, (before.times[kept], before.values[name][kept], before.periods[kept], imported[kept]))
    times, counts, periods, imported = map(np.concatenate, zip(*parts, strict=True))
    longer = Observations(
        times, {name: counts}, periods, data.origin, imported={name: imported}, is_tidy=data.is_tidy
    )
    return dataclasses.replace(problem.with_increments(), observations=longer)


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
        longer = with_earlier_rows(problem, generation.size + _WARM_UP)
        data = longer.observations
        ((self.name, imported),) = data.imported.items()
        if last is not None:
            data = data.with_values({self.name: np.append(data.values[self.name][: -last.size], last)})
        usable = usable_counts(dataclasses.replace(longer, observations=data))
        self.data, self.remarks = usable.problem.observations, list(usable.remarks)
        self.is_corrected = last is not None or truncation is not None
        self.counts, self.generation = self.data.values[self.name], generation
        self.factors, self._next_week = np.ones(self.counts.size), np.ones(_WEEK)
        if weekdays and np.median(np.diff(data.times)) == 1 and np.isfinite(self.counts).any():
            self._allow_for_weekdays()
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

    def _allow_for_weekdays(self) -> None:
        """A count that covers missed days is spread over them, and gets their mean factor."""
        spans = np.round(self.data.periods - self.data.periods[0, 0]).astype(int)
        daily, present = np.full(spans.max(), np.nan), np.flatnonzero(np.isfinite(self.counts))
        for row in present:
            daily[slice(*spans[row])] = self.counts[row] / np.diff(spans[row])[0]
        rhythm = weekday_factors(daily)
        running = np.append(0, rhythm[:, 0].cumsum())
        self.factors = np.maximum(np.diff(running[spans])[:, 0] / np.diff(spans)[:, 0], 1e-3)
        self._next_week = weekday_factors(daily, from_the_past=True)[-1]
        if not np.allclose(self.factors, 1):
            self.remarks.append(Remark("weekdays", "a weekday rhythm was allowed for"))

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
        for row, (begin, end) in enumerate(spans - self.daily.size + lags):
            while day < end:
                daily[:, day] = np.minimum(
                    rt[:, row] * (daily[:, day - lags + 1 : day] @ self.generation[:0:-1]), 1e12
                )
                day += 1
            factor = self._next_week[(np.arange(begin, end) - lags + 1) % _WEEK].mean()
            counts[:, row] = add_noise(daily[:, begin:end].sum(axis=1) * factor)
        return {self.name: counts}
