"""The regions' observables as evenly spaced series, for the methods that forecast all of them at once."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from episweep import Estimate, Problem, Remark
from episweep_plugins.annotations import Array

_MOSTLY_POSITIVE, _MOSTLY_WHOLE = 0.1, 0.9  # Shares of the values: negative ones, and whole ones.
_RECENT_ROWS, _MEAN_MONTH = 8, 365.25 / 12
_SHORT = 21  # Days, or three rows.


def are_whole(values: Array) -> bool:
    """Whether these are counts, and not rates or shares."""
    known = values[np.isfinite(values)]
    return not known.size or bool(np.mean(known % 1 == 0) > _MOSTLY_WHOLE)


class Series:
    """One observable of one region, on evenly spaced rows. A count is taken per row of the usual length."""

    def __init__(self, region: str, problem: Problem, name: str) -> None:
        data, horizon = problem.observations, problem.horizon
        assert horizon is not None
        self.region, self.name, self.unit = region, name, data.unit
        self.remarks: list[Remark] = []
        known = data.values[name][np.isfinite(data.values[name])]
        present = data.values[name] >= 0
        self.is_usable = bool(present.any()) and np.mean(known < 0) <= _MOSTLY_POSITIVE
        if not self.is_usable:
            text = f"{name} has no values, or often negative ones"
            self.remarks.append(Remark("unsuitable_data", text, "this method needs counts, rates or sizes"))
            return
        values, times, ahead = data.values[name][present], data.times[present], horizon.times
        self.is_whole = are_whole(values)
        step = float(np.median(np.diff(np.append(data.times, ahead)[-ahead.size - _RECENT_ROWS :])))
        self.exposure = np.ones(ahead.size)
        if problem.streams[name].counts:
            periods, later = data.periods_of(name)[present], horizon.periods_of(name)
            lengths = np.diff(periods)[:, 0]
            step = max(step, float(np.min(lengths[-_RECENT_ROWS:]))) if np.ptp(lengths[-3:]) == 0 else step
            step = _MEAN_MONTH if data.origin and abs(step - _MEAN_MONTH) < 3 and step != 28 else step
            # A row that covers several steps gives each of them its mean.
            steps = np.maximum(np.round(lengths / step), 1).astype(int)
            behind = np.concatenate([np.arange(count)[::-1] for count in steps])
            times, values = np.repeat(times, steps) - step * behind, np.repeat(values * step / lengths, steps)
            self.exposure = np.diff(later)[:, 0] / step
        zero = data.origin.toordinal() if data.origin else 0.0
        self.zero, self.days, self.values, self.ahead = zero, zero + times, values, zero + ahead
        self.kind = name, round(step, 6), self.is_whole, data.origin is not None
        if self.values.size < max(_SHORT / step, 3) or not self.values.any():
            text = f"{name} is too short or too sparse to learn from, so its forecast is a rough guess"
            self.remarks.append(Remark("few_rows", text))


class Table:
    """Series of one kind side by side. `values` is (series, rows), with NaN for what is missing."""

    def __init__(self, series: Sequence[Series]) -> None:
        self.step, self.first_day = series[0].kind[1], min(each.days[0] for each in series)
        self.values = np.full((len(series), max(self.rows(each.days)[-1] for each in series) + 1), np.nan)
        for row, each in zip(self.values, series, strict=True):
            row[self.rows(each.days)] = each.values

    def rows(self, days: Array) -> NDArray[np.int64]:
        return np.asarray(np.round((days - self.first_day) / self.step), np.int64)


def forecast_alike(
    problems: Mapping[str, Problem], forecast: Callable[[list[Series]], Sequence[Array]]
) -> dict[str, Estimate]:
    """`forecast` gets the series of one kind, and returns the samples of each.

    It may add to their remarks.
    """
    counted = {region: problem.with_increments() for region, problem in problems.items()}
    series = {region: [Series(region, own, name) for name in own.streams] for region, own in counted.items()}
    kinds: dict[object, list[Series]] = {}
    for each in (each for own in series.values() for each in own if each.is_usable):
        kinds.setdefault(each.kind, []).append(each)
    samples: dict[str, dict[str, Array]] = {region: {} for region in counted}
    for alike in kinds.values():
        latest = max(each.days[-1] for each in alike)
        for each in (each for each in alike if each.ahead[-1] <= latest):
            text = (
                f"{each.name} stops before the other regions' data do, so its forecast is of a time that "
                "has passed"
            )
            each.remarks.append(Remark("stopped", text))
        for each, drawn in zip(alike, forecast(alike), strict=True):
            samples[each.region][each.name] = drawn
    return {
        region: Estimate(
            status="ok" if drawn else "skipped",
            remarks=[remark for each in series[region] for remark in each.remarks],
            forecast=drawn,
        )
        for region, drawn in samples.items()
    }
