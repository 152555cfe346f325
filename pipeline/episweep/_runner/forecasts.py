"""The rows of forecasts.csv: quantiles of a fit's nowcast and forecast."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from episweep._arrays import Array
from episweep._data.horizon import values_at
from episweep._problem.outcome import Fit
from episweep._runner.cell import Cell

QUANTILES = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)  # Those of the forecast hubs.


def forecast_rows(cell: Cell, fit: Fit) -> Iterator[list[Any]]:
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
            for quantile, value in zip(QUANTILES, values.tolist(), strict=True):
                yield [cell.estimator.name, *where, quantile, value, final[first : row + 1].sum()]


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
