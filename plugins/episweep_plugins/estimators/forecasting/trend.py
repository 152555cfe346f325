from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from episweep import Estimate, Estimator, Needs, Problem, Regions
from episweep.stats import UnsuitableData
from episweep_plugins._types import Array
from episweep_plugins.estimators._forecast import as_observed
from episweep_plugins.estimators._future import linked_levels
from episweep_plugins.estimators._ladder import complete, is_incomplete
from episweep_plugins.estimators.forecasting._panel import Forecaster, Panel

NO_HORIZON = "only forecasts; set forecast.ahead=DAYS, or forecast.days"
CHECK_SETTINGS = "model.population=1e6 data.end=70 data.observe=[new_I] forecast.days=7"
_LEVELS = np.linspace(0.0005, 0.9995, 1000)
_NOISE_SHARE = 0.5
_NOWCASTS = 200
_SHORT = 21  # Days, or three rows.


@dataclass
class Trend(Estimator):
    """A statistical forecast from a series' recent growth, level, season and weekday, and from all regions.

    Its quantiles come from its own earlier errors. It needs no model, and fits nothing that has a meaning.
    """

    name = "trend"
    needs = Needs(model=False, regions=True)
    check_settings = CHECK_SETTINGS
    tolerance = 0.1

    def unmet(self, problem: Problem) -> str | None:
        return NO_HORIZON if problem.horizon is None else None

    def prepare(self, problem: Problem) -> None:
        import scipy.signal  # noqa: F401

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        return self.fit_regions(Regions({"only": problem}), rng)["only"]

    def fit_regions(self, regions: Regions, rng: np.random.Generator) -> Mapping[str, Estimate]:
        counted = {region: problem.with_increments() for region, problem in regions.problems.items()}
        series = [
            _Series(region, problem, name, rng)
            for region, problem in counted.items()
            for name in problem.streams
        ]
        samples: dict[str, dict[str, Array]] = {region: {} for region in counted}
        for kind in dict.fromkeys(each.kind for each in series if each.is_usable):
            alike = [each for each in series if each.is_usable and each.kind == kind]
            for each, drawn in zip(alike, _forecasts(alike, rng), strict=True):
                samples[each.region][each.name] = drawn
        estimates = {}
        for region, problem in regions.problems.items():
            counts = [name for name, stream in counted[region].streams.items() if stream.counts]
            forecast = as_observed(problem, samples[region], counts)
            own = [each for each in series if each.region == region]
            estimates[region] = Estimate(
                status="ok" if forecast else "failed",
                message="; ".join(dict.fromkeys(filter(None, (each.remark for each in own))))
                or ("" if forecast else "the last total is missing; set data.end to the last one"),
                forecast=forecast,
            )
        return estimates


class _Series:
    """One observable of one region, on evenly spaced rows."""

    def __init__(self, region: str, problem: Problem, name: str, rng: np.random.Generator) -> None:
        data, horizon = problem.observations, problem.horizon
        assert horizon is not None
        self.region, self.name, self.remark = region, name, ""
        values = np.array(data.values[name])
        if is_incomplete(data, name):
            with suppress(UnsuitableData):
                last = np.median(complete(data, name, _NOWCASTS, rng).samples, axis=0)
                values[-last.size :] = last
        step = float(np.median(np.diff(np.append(data.times, horizon.times)[-horizon.times.size - 8 :])))
        if problem.streams[name].counts:  # A row that covers several steps gives their mean.
            values *= np.minimum(step / np.diff(data.periods_of(name))[:, 0], 1).round(1)
        is_signed = np.mean(values[np.isfinite(values)] < 0) > 0.1 if np.isfinite(values).any() else False
        present = values >= 0
        self.is_usable = bool(present.any()) and not is_signed
        zero = data.origin.toordinal() if data.origin else 0.0
        self.days, self.values, self.ahead = zero + data.times[present], values[present], zero + horizon.times
        self.is_whole = bool(np.mean(self.values % 1 == 0) > 0.9) if self.is_usable else False
        self.kind = name, round(step, 6), self.is_whole, data.origin is not None
        if not self.is_usable:
            self.remark = f"{name} has no values, or often negative ones; trend needs counts or sizes"
        elif self.values.size < max(_SHORT / step, 3) or not self.values.any():
            self.remark = f"{name} is too short or too sparse to learn from, so its forecast is a rough guess"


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
    levels = linked_levels(max(map(len, distances)), _NOISE_SHARE, rng)
    drawn = [
        np.column_stack(
            [np.interp(levels[:, row], _LEVELS, quantiles[ahead][k]) for row, ahead in enumerate(own)]
        )
        for k, own in enumerate(distances)
    ]
    return [each.round() if is_whole else each for each in drawn]
