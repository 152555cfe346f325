"""Running totals as the counts that they add up."""

import dataclasses

import numpy as np

from episweep._arrays import Array
from episweep._data.observations import Observations
from episweep._system.system import System


def as_increments(system: System, data: Observations) -> tuple[System, Observations]:
    totals = [stream for stream in map(system.stream, data.values) if stream.is_total]
    values = {name: column for name, column in data.values.items() if not system.stream(name).is_total}
    periods, own_periods, differenced = data.periods, dict(data.own_periods), dict(system.differenced)
    for total in totals:
        name = total.increments
        if name in values:
            continue
        is_alone = len(data.values) == 1
        values[name], spans = _differences(data, total.name, system.t0, from_baseline=is_alone)
        differenced[name] = total.name
        present = np.isfinite(values[name])
        if is_alone:
            periods, own_periods = spans, {}
        elif not np.allclose(spans[present], periods[present]):
            own_periods[name] = spans
    baseline = {name: start for name, start in data.baseline.items() if name not in differenced}
    return (
        dataclasses.replace(system, differenced=differenced),
        dataclasses.replace(data, values=values, periods=periods, own_periods=own_periods, baseline=baseline),
    )


def _differences(data: Observations, name: str, t0: float, from_baseline: bool) -> tuple[Array, Array]:
    """The counts between the totals that are present, and the period of each."""
    column, periods = data.values[name], data.periods_of(name)
    rows, ends = np.flatnonzero(np.isfinite(column)), periods[:, 1]
    counts, begins = np.full(column.size, np.nan), np.append(periods[0, 0], ends[:-1])
    counts[rows[1:]], begins[rows[1:]] = np.diff(column[rows]), ends[rows[:-1]]
    if from_baseline and rows.size and name in data.baseline and ends[rows[0]] > t0:
        counts[rows[0]], begins[rows[0]] = column[rows[0]] - data.baseline[name], t0
    if name in data.excluded:
        counts[data.excluded[name] > 0] = np.nan
    return counts, np.column_stack([begins, ends])
