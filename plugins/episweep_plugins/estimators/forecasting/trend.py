from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from episweep import Estimate, Estimator, Needs, Problem, Regions
from episweep.surveillance import linked_levels
from episweep_plugins.annotations import Array
from episweep_plugins.estimators.forecasting._panel import Forecaster, Panel
from episweep_plugins.estimators.forecasting._series import Series, Table, forecast_alike

_LEVELS = np.linspace(0.0005, 0.9995, 1000)


@dataclass
class Trend(Estimator):
    """A statistical forecast from a series' recent growth, level, season and weekday, and from all regions.

    Its quantiles come from its own earlier errors. It needs no model, and fits nothing that has a meaning.
    """

    name = "trend"
    needs = Needs(model=False, regions=True, horizon=True)
    tolerance = 0.1

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        return self.fit_regions(Regions({"only": problem}), rng)["only"]

    def fit_regions(self, regions: Regions, rng: np.random.Generator) -> Mapping[str, Estimate]:
        return forecast_alike(regions.problems, lambda series: _forecasts(series, rng))


def _forecasts(series: list[Series], rng: np.random.Generator) -> list[Array]:
    _, step, is_whole, is_dated = series[0].kind
    table = Table(series)
    forecaster = Forecaster(Panel(table.values, step, table.first_day if is_dated else None, is_whole))
    distances = [
        np.maximum(table.rows(each.ahead) - table.rows(each.days)[-1], 1).tolist() for each in series
    ]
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
