"""The rows of forecasts.csv: quantiles of a fit's nowcast and forecast."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from episweep._arrays import Array
from episweep._problem.outcome import Fit
from episweep._problem.problem import Problem
from episweep._runner.cell import Cell
from episweep.surveillance import QUANTILE_LEVELS, usable_counts, weighted_interval_score
from episweep.surveillance._nowcast import completions_of

_LOWER_95 = QUANTILE_LEVELS.index(0.025)


class Target(NamedTuple):
    where: list[Any]  # The columns from region to date.
    quantiles: Array
    observed: float
    is_past: bool
    end_date: str
    so_far: float  # As reported at the origin.

    def rows(self) -> Iterator[list[Any]]:
        for level, value in zip(QUANTILE_LEVELS, self.quantiles.tolist(), strict=True):
            yield [*self.where, level, value, self.observed, self.end_date]


def nowcast_scores(targets: Sequence[Target]) -> dict[str, float]:
    """Of the targets as the settings ask for them, which may be sums and reach further back."""
    scored = [target for target in targets if target.is_past and np.isfinite(target.observed)]
    if not scored:
        return {}
    quantiles, observed = np.array([t.quantiles for t in scored]).T, np.array([t.observed for t in scored])
    is_inside = (quantiles[_LOWER_95] <= observed) & (observed <= quantiles[-1 - _LOWER_95])
    return {
        "nowcast_wis": float(weighted_interval_score(quantiles, observed).mean()),
        "nowcast_wis_baseline": float(np.mean([abs(target.so_far - target.observed) for target in scored])),
        "nowcast_targets": float(len(scored)),
        "nowcast_coverage_95": float(is_inside.mean()),
    }


def forecast_targets(cell: Cell, problem: Problem, fit: Fit) -> Iterator[Target]:
    data, estimate, settings = fit.observations, fit.estimate, cell.settings.forecast
    seen = cell.problem.observations.times.size
    origin = float(data.times[seen - 1]) if data.as_of is None or settings.days else data.as_of
    usable = usable_counts(problem).problem.observations
    for name in dict.fromkeys([*estimate.nowcast, *estimate.forecast]):
        last, ahead = estimate.nowcast.get(name), estimate.forecast.get(name)
        parts = [np.asarray(part) for part in (last, ahead) if part is not None]
        count = min(map(len, parts))
        past = data.values[name] if last is not None else usable.values[name]
        known = past[: seen - (0 if last is None else np.shape(last)[1])]
        times = data.times[: known.size + sum(part.shape[1] for part in parts)]
        earliest = times[min(known.size, times.size - 1)]
        if last is not None and (completion := completions_of(problem.observations).get(name)):
            earliest = times[seen - completion.so_far.size]  # The same rows for every method.
        if last is not None and settings.behind is not None:
            earliest = origin - settings.behind
        stream = cell.dataset.stream(name)
        days = settings.sum_days if stream.counts and not stream.is_total else None
        skipped = min(int(np.searchsorted(times, earliest - (days or 0))), known.size)
        paths = np.hstack([np.tile(known[skipped:], (count, 1)), *(part[:count] for part in parts)])
        final, (begins, ends) = fit.final.get(name, data.values[name]), data.periods_of(name).T
        for row in np.flatnonzero(times >= earliest).tolist():
            first = row if days is None else int(np.searchsorted(ends, ends[row] - days, side="right"))
            if days is not None and begins[first] > ends[row] - days:
                continue  # The data begin within this sum.
            values = np.sort(paths[:, first - skipped : row + 1 - skipped].sum(axis=1))
            values = np.interp(np.multiply(QUANTILE_LEVELS, count - 1), np.arange(count), values)
            where = [
                cell.dataset.region,
                name,
                data.date(origin) or f"{origin:g}",
                times[row],
                data.date(times[row]),
            ]
            so_far = np.nansum(data.values[name][first : row + 1])
            end = data.date(ends[row] if stream.counts else times[row])
            yield Target(where, values, final[first : row + 1].sum(), row < seen, end, so_far)
