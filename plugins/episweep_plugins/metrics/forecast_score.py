import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from episweep import Metric, Outcome
from episweep.surveillance import QUANTILE_LEVELS, usable_counts, weighted_interval_score
from episweep_plugins.annotations import Array

# Where in `QUANTILE_LEVELS` the central intervals begin.
_LOWER_50 = 6
_LOWER_95 = 1
_WEEK, _MOST_WEEKS = 7, 8


@dataclass
class ForecastScore(Metric):
    """Weighted interval score, its parts and coverage, on the rows whose values came later.

    A forecast of no change is scored on the same rows. Running totals are scored by their differences.
    """

    name = "forecast_score"

    def compute(self, outcome: Outcome) -> Mapping[str, float]:
        seen = outcome.problem.observations.times.size
        parts: list[dict[str, Array]] = []
        for fit in outcome.ok:
            later = (fit.observations.values[name][seen:] for name in fit.estimate.forecast)
            if not any(np.isfinite(values).any() for values in later):
                continue
            # The forecast of no change goes on from the same usable counts as the methods do.
            past = dataclasses.replace(outcome.problem, observations=fit.observations.rows(np.arange(seen)))
            usable = (
                usable_counts(past).problem.observations if fit.observations.reports else past.observations
            )
            for name, samples in fit.estimate.forecast.items():
                series = np.append(usable.values[name], fit.observations.values[name][seen:])
                times = fit.observations.times
                if outcome.dataset.stream(name).is_total:
                    known = series[:seen][np.isfinite(series[:seen])]
                    samples, series = (
                        np.diff(samples, prepend=known[-1] if known.size else np.nan),
                        np.diff(series, prepend=np.nan),
                    )
                if np.isfinite(series[:seen]).any():
                    parts.append(
                        _scores(samples, series[:seen], series[seen:])
                        | {"days": times[seen:] - times[seen - 1]}
                    )
        table = {key: np.concatenate([part[key] for part in parts]) for key in (parts[0] if parts else ())}
        if not (parts and (is_known := np.isfinite(table["wis"])).any()):
            return {}
        days = table.pop("days")
        scores = {key: float(column[is_known].mean()) for key, column in table.items()}
        if scores["wis_baseline"] > 0:
            scores["relative_wis"] = scores["wis"] / scores["wis_baseline"]
        scores["forecast_targets"] = float(is_known.sum())
        weeks = np.ceil(days / _WEEK)
        for week in np.unique(weeks[is_known])[:_MOST_WEEKS]:
            for key in ("wis", "wis_baseline"):
                scores[f"{key}.week{week:.0f}"] = float(table[key][is_known & (weeks == week)].mean())
        return scores

    def over_regions(self, regions: Sequence[Mapping[str, float]]) -> Mapping[str, float]:
        keys = ("wis", "wis_baseline", "forecast_targets")
        own, baseline, targets = (sum(scores.get(key, 0.0) for scores in regions) for key in keys)
        return {"relative_wis": own / baseline, "forecast_targets": targets} if baseline else {}


def _scores(samples: Array, past: Array, actual: Array) -> dict[str, Array]:
    """Per row."""
    quantiles, flat = (
        np.quantile(np.sort(samples, axis=0), QUANTILE_LEVELS, axis=0),
        _no_change(past, actual.size),
    )
    middle = quantiles[len(QUANTILE_LEVELS) // 2]
    wis, spread = weighted_interval_score(quantiles, actual), weighted_interval_score(quantiles, middle)

    def on_the_log_scale(table: Array) -> Array:
        return weighted_interval_score(np.log1p(np.maximum(table, 0)), np.log1p(np.maximum(actual, 0)))

    def covers(low: int) -> Array:
        return np.asarray((quantiles[low] <= actual) & (actual <= quantiles[-1 - low]), float)

    return {
        "wis": wis,
        "wis_dispersion": spread,
        "wis_overprediction": (wis - spread) * (actual < middle),
        "wis_underprediction": (wis - spread) * (actual > middle),
        "wis_baseline": weighted_interval_score(flat, actual),
        "wis_log": on_the_log_scale(quantiles),
        "wis_log_baseline": on_the_log_scale(flat),
        "forecast_coverage_50": covers(_LOWER_50),
        "forecast_coverage_95": covers(_LOWER_95),
    }


def _no_change(past: Array, rows: int) -> Array:
    """The last value, as uncertain as the series' own changes over the same distance, taken both ways."""
    past = past[np.isfinite(past)]
    columns = []
    for distance in np.minimum(np.arange(1, rows + 1), max(past.size // 2, 1)):
        changes = past[distance:] - past[:-distance] if past.size > 1 else np.zeros(1)
        columns.append(past[-1] + np.quantile(np.append(changes, -changes), QUANTILE_LEVELS))
    quantiles: Array = np.maximum(np.column_stack(columns), 0 if past.min() >= 0 else -np.inf)
    return quantiles
