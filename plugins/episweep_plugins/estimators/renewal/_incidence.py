"""The terms of the renewal equation, from counts as they were reported."""

import dataclasses
from typing import Any

import numpy as np

from episweep import Observations, Problem
from episweep.stats import UnsuitableData
from episweep.surveillance import usable_counts
from episweep_plugins.annotations import Array
from episweep_plugins.estimators.renewal._truncation import reported_shares

_WARM_UP = 28  # Days before the first row that are used, beyond one generation.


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
    `spans` are the days that each usable count covers, and `own_periods` the rows as they were given.
    `last` stands in for the last counts, and `truncation` is the delay that leaves them incomplete.
    """

    def __init__(
        self,
        problem: Problem,
        generation: Array,
        *,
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
        # The rows that were left out as backlogs, here or before the method was called.
        self.is_release = self.data.excluded.get(self.name, 0 * data.times) > 0
        for marks in problem.observations.excluded.values():
            self.is_release |= np.isin(data.times, problem.observations.times[marks > 0])
        self.is_corrected = last is not None or truncation is not None
        self.counts, self.generation = self.data.values[self.name], generation
        self.factors, self.own_periods = np.ones(self.counts.size), data.periods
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
