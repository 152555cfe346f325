from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from episweep import Estimate, Estimator, Needs, Problem, Regions, Remark
from episweep.surveillance import linked_levels
from episweep_plugins.annotations import Array
from episweep_plugins.estimators.forecasting._panel import Forecaster, Panel

_LEVELS = np.linspace(0.0005, 0.9995, 1000)
_MOSTLY_POSITIVE, _MOSTLY_WHOLE = 0.1, 0.9  # Shares of the values: negative ones, and whole ones.
_RECENT_ROWS, _MEAN_MONTH = 8, 365.25 / 12
_SHORT = 21  # Days, or three rows.


@dataclass
class Trend(Estimator):
    """A statistical forecast from a series' recent growth, level, season and weekday, and from all regions.

    Its quantiles come from its own earlier errors. It needs no model, and fits nothing that has a meaning.
    """

    name = "trend"
    needs = Needs(model=False, regions=True, horizon=True)
    tolerance = 0.1

    def prepare(self, problem: Problem) -> None:
        import scipy.signal  # noqa: F401

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        return self.fit_regions(Regions({"only": problem}), rng)["only"]

    def fit_regions(self, regions: Regions, rng: np.random.Generator) -> Mapping[str, Estimate]:
        counted = {region: problem.with_increments() for region, problem in regions.problems.items()}
        series = [
            _Series(region, problem, name) for region, problem in counted.items() for name in problem.streams
        ]
        samples: dict[str, dict[str, Array]] = {region: {} for region in counted}
        for kind in dict.fromkeys(each.kind for each in series if each.is_usable):
            alike = [each for each in series if each.is_usable and each.kind == kind]
            for each, drawn in zip(alike, _forecasts(alike, rng), strict=True):
                samples[each.region][each.name] = drawn
        estimates = {}
        for region, forecast in samples.items():
            remarks = [each.remark for each in series if each.region == region and each.remark]
            estimates[region] = Estimate(
                status="ok" if forecast else "skipped", remarks=remarks, forecast=forecast
            )
        return estimates


class _Series:
    """One observable of one region, on evenly spaced rows. A count is taken per row of the usual length."""

    def __init__(self, region: str, problem: Problem, name: str) -> None:
        data, horizon = problem.observations, problem.horizon
        assert horizon is not None
        self.region, self.name, self.remark = region, name, None
        known = data.values[name][np.isfinite(data.values[name])]
        present = data.values[name] >= 0
        self.is_usable = bool(present.any()) and np.mean(known < 0) <= _MOSTLY_POSITIVE
        if not self.is_usable:
            text = f"{name} has no values, or often negative ones"
            self.remark = Remark("unsuitable_data", text, "trend needs counts or sizes")
            return
        values, times, ahead = data.values[name][present], data.times[present], horizon.times
        self.is_whole = bool(np.mean(values % 1 == 0) > _MOSTLY_WHOLE)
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
        self.days, self.values, self.ahead = zero + times, values, zero + ahead
        self.kind = name, round(step, 6), self.is_whole, data.origin is not None
        if self.values.size < max(_SHORT / step, 3) or not self.values.any():
            text = f"{name} is too short or too sparse to learn from, so its forecast is a rough guess"
            self.remark = Remark("few_rows", text)


def _forecasts(series: list[_Series], rng: np.random.Generator) -> list[Array]:
    _, step, is_whole, is_dated = series[0].kind
    first = min(each.days[0] for each in series)

    def rows(days: Array) -> NDArray[np.int64]:
        return np.asarray(np.round((days - first) / step), np.int64)

    table = np.full((len(series), max(rows(each.days)[-1] for each in series) + 1), np.nan)
    for row, each in zip(table, series, strict=True):
        row[rows(each.days)] = each.values
    forecaster = Forecaster(Panel(table, step, first if is_dated else None, is_whole))
    distances = [np.maximum(rows(each.ahead) - rows(each.days)[-1], 1).tolist() for each in series]
    quantiles = {ahead: forecaster.quantiles(ahead, _LEVELS) for ahead in set().union(*distances)}
    levels = linked_levels(max(map(len, distances)), rng)
    drawn = [
        series[k].exposure
        * np.column_stack(
            [np.interp(levels[:, row], _LEVELS, quantiles[ahead][k]) for row, ahead in enumerate(own)]
        )
        for k, own in enumerate(distances)
    ]
    return [each.round() if is_whole else each for each in drawn]
