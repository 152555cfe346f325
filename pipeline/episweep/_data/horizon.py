"""Rows that lie after the data."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from episweep._arrays import Array
from episweep._data.observations import Observations
from episweep._errors import ConfigError
from episweep._limits import MAX_FORECAST_ROWS

_RECENT_ROWS = 8
_ROUNDING = 1e-9


def rows_ahead(data: Observations, days: float) -> Observations:
    """Blank rows in the rhythm of the last ones, up to `days` after the origin."""
    step = float(np.median(np.diff(data.times[-_RECENT_ROWS:]))) if data.times.size > 1 else 1.0
    last = float(data.times[-1])
    count = int((max(data.as_of or last, last) + days - last) / step + _ROUNDING)
    if not 0 < count <= MAX_FORECAST_ROWS:
        raise ConfigError(
            f"forecast.ahead={days:g} gives {count:,} rows after the last one, as rows are {step:g} apart. "
            f"Choose it, and any origin, for 1 to {MAX_FORECAST_ROWS:,} rows."
        )
    shifts = step * np.arange(1, count + 1)
    ends = data.periods[-1, 1] + shifts
    return Observations(
        last + shifts,
        dict.fromkeys(data.values, np.full(count, np.nan)),
        np.column_stack([ends - step, ends]),
        data.origin,
        data.baseline,
        data.unit,
        trials={
            name: np.full(count, np.round(np.nanmedian(own[-_RECENT_ROWS:])))
            for name, own in data.trials.items()
        },
    )


def extended(data: Observations, horizon: Observations, later: Observations | None = None) -> Observations:
    """The data and then the horizon, which takes its values from `later` where that has some."""

    def padded(columns: Mapping[str, Array], blank: float) -> dict[str, Array]:
        return {
            name: np.concatenate([own, np.full((horizon.times.size, *own.shape[1:]), blank)])
            for name, own in columns.items()
        }

    return dataclasses.replace(
        data,
        times=np.append(data.times, horizon.times),
        periods=np.vstack([data.periods, horizon.periods]),
        values={name: np.append(own, values_at(later, name, horizon)) for name, own in data.values.items()},
        own_periods={name: np.vstack([own, horizon.periods]) for name, own in data.own_periods.items()},
        trials={name: np.append(own, horizon.trials[name]) for name, own in data.trials.items()},
        reports=padded(data.reports, np.nan),
        imported=padded(data.imported, 0.0),
    )


def values_at(source: Observations | None, name: str, rows: Observations) -> Array:
    """What `source` holds on the dates of `rows`, and NaN where it has no such row."""
    if source is None:
        return np.full(rows.times.size, np.nan)
    shift = (source.origin - rows.origin).days if source.origin and rows.origin else 0
    found = dict(zip((source.times + shift).tolist(), source.values[name].tolist(), strict=True))
    return np.array([found.get(time, np.nan) for time in rows.times.tolist()])
