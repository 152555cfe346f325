from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from episweep import Metric, Outcome
from episweep_plugins._types import Array

# The median and eleven central intervals, as the COVID-19 forecast hubs use them.
LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
# Where in `LEVELS` the central intervals begin.
_LOWER_50 = 6
_LOWER_95 = 1


@dataclass
class ForecastScore(Metric):
    """Weighted interval score and coverage on the held-out rows, beside a forecast of no change.

    Running totals are scored by their differences.
    """

    name = "forecast_score"

    def compute(self, outcome: Outcome) -> Mapping[str, float]:
        seen, rows = outcome.problem.observations.times.size, []
        for fit in outcome.ok:
            for name, samples in fit.estimate.forecast.items():
                series = fit.observations.values[name]
                if outcome.dataset.stream(name).is_total:
                    samples, series = (
                        np.diff(samples, prepend=series[seen - 1]),
                        np.diff(series, prepend=np.nan),
                    )
                past, actual = series[:seen], series[seen:]
                quantiles = np.quantile(samples, LEVELS, axis=0)
                inside = [
                    (quantiles[low] <= actual) & (actual <= quantiles[-1 - low])
                    for low in (_LOWER_50, _LOWER_95)
                ]
                scores = [
                    weighted_interval_score(q, actual) for q in (quantiles, _no_change(past, actual.size))
                ]
                rows.append(np.array([*scores, *inside])[:, np.isfinite(actual)])
        if not rows:
            return {}
        wis, baseline, half, most = np.hstack(rows).mean(axis=1)
        return {
            "wis": wis,
            "wis_baseline": baseline,
            "relative_wis": wis / baseline,
            "forecast_coverage_50": half,
            "forecast_coverage_95": most,
        }


def weighted_interval_score(quantiles: Array, actual: Array) -> Array:
    """Computed as twice the mean pinball loss over `LEVELS`, which equals it."""
    score: Array = 2 * np.mean(((actual < quantiles) - LEVELS[:, None]) * (quantiles - actual), axis=0)
    return score


def _no_change(past: Array, rows: int) -> Array:
    """The last value, as uncertain as the series' own changes over the same distance, taken both ways."""
    past = past[np.isfinite(past)]
    columns = []
    for distance in np.minimum(np.arange(1, rows + 1), max(past.size // 2, 1)):
        changes = past[distance:] - past[:-distance] if past.size > 1 else np.zeros(1)
        columns.append(past[-1] + np.quantile(np.append(changes, -changes), LEVELS))
    quantiles: Array = np.maximum(np.column_stack(columns), 0 if past.min() >= 0 else -np.inf)
    return quantiles
