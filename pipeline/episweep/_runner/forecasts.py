"""The rows of forecasts.csv: quantiles of a fit's nowcast and forecast."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from episweep._arrays import Array
from episweep._data.horizon import values_at
from episweep._problem.outcome import Fit
from episweep._runner.cell import Cell

QUANTILES = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)  # Those of the forecast hubs.
_LOWER_95 = QUANTILES.index(0.025)


class Target(NamedTuple):
    where: list[Any]  # The columns from region to date.
    quantiles: Array
    observed: float
    is_past: bool

    def rows(self) -> Iterator[list[Any]]:
        for level, value in zip(QUANTILES, self.quantiles.tolist(), strict=True):
            yield [*self.where, level, value, self.observed]


def nowcast_scores(targets: Sequence[Target]) -> dict[str, float]:
    """Only the whole file knows a nowcast's outcome, and a metric does not get that."""
    scored = [target for target in targets if target.is_past and np.isfinite(target.observed)]
    if not scored:
        return {}
    errors = np.array([target.quantiles - target.observed for target in scored])
    return {
        "nowcast_wis": float(2 * np.mean(((errors > 0) - np.array(QUANTILES)) * errors)),
        "nowcast_coverage_95": float(np.mean((errors[:, _LOWER_95] <= 0) & (errors[:, -1 - _LOWER_95] >= 0))),
    }


def forecast_targets(cell: Cell, fit: Fit) -> Iterator[Target]:
    data, estimate, settings = fit.observations, fit.estimate, cell.settings.forecast
    seen = cell.problem.observations.times.size
    origin = float(data.times[seen - 1]) if data.as_of is None or settings.days else data.as_of
    for name in dict.fromkeys([*estimate.nowcast, *estimate.forecast]):
        last, ahead = estimate.nowcast.get(name), estimate.forecast.get(name)
        parts = [np.asarray(part) for part in (last, ahead) if part is not None]
        count = min(map(len, parts))
        known = data.values[name][: seen - (0 if last is None else np.shape(last)[1])]
        times = data.times[: known.size + sum(part.shape[1] for part in parts)]
        earliest = times[min(known.size, times.size - 1)]
        if last is not None and settings.behind is not None:
            earliest = origin - settings.behind
        stream = cell.dataset.stream(name)
        days = settings.sum_days if stream.counts and not stream.is_total else None
        skipped = min(int(np.searchsorted(times, earliest - (days or 0))), known.size)
        paths = np.hstack([np.tile(known[skipped:], (count, 1)), *(part[:count] for part in parts)])
        final = _final_values(cell, fit, name)
        for row in np.flatnonzero(times >= earliest).tolist():
            first = row if days is None else int(np.searchsorted(times, times[row] - days, side="right"))
            if days is not None and data.periods[first, 0] > times[row] - days:
                continue  # The data begin within this sum.
            values = np.quantile(paths[:, first - skipped : row + 1 - skipped].sum(axis=1), QUANTILES)
            where = [
                cell.dataset.region,
                name,
                data.date(origin) or f"{origin:g}",
                times[row],
                data.date(times[row]),
            ]
            yield Target(where, values, final[first : row + 1].sum(), is_past=row < seen)


def _final_values(cell: Cell, fit: Fit, name: str) -> Array:
    """What the whole file holds for the fit's rows."""
    data, later = fit.observations, cell.hindsight
    if later is None:
        return (
            np.where(np.isnan(data.reports[name][:, -1]), np.nan, data.values[name])
            if name in data.reports
            else data.values[name]
        )
    return values_at(later, name, data)
