"""How the simulated epidemics come to be reported: the second half of what the network has been taught."""

from dataclasses import dataclass

import numpy as np

from episweep_plugins.annotations import AnyArray
from episweep_plugins.estimators.forecasting.network.epidemics import (
    STEP,
    YEAR,
    Draws,
    Mix,
    days_from,
    epidemics,
    smoothed,
)

_QUIET_DAYS = 363.0, 7.0  # Around the New Year, fewer people see a doctor: the middle, and half the length.


@dataclass(frozen=True, eq=False)
class Reports:
    """values, expected: (panels, regions, rows), as reported and without their noise.
    days: (panels, 1, rows), the day of the year on which each row ends, counted on through the years.
    are_counts, is_emerging: (panels, 1, 1). Other values are rates or shares.
    """

    values: AnyArray
    expected: AnyArray
    days: AnyArray
    are_counts: AnyArray
    is_emerging: AnyArray


def reports(draw: Draws, mix: Mix, row_days: float, rows: int) -> Reports:
    steps = int(np.ceil(row_days * rows / STEP)) + 2
    start = draw.uniform(0, YEAR)
    days = start + STEP * np.arange(1, steps + 1, dtype=np.float32)
    incidence, is_emerging = epidemics(draw, mix, days)
    incidence /= incidence.mean(axis=-1, keepdims=True)
    seen = (incidence + _background(draw, days, is_emerging)) * _ascertainment(draw, days, is_emerging)

    expected = _by_row(seen, row_days, rows)
    size = draw.log_uniform(1.5, 3e4) * np.exp(draw.uniform(0.3, 1.5) * draw.regional())
    expected *= size * row_days / 7 / expected.mean(axis=-1, keepdims=True)
    means = np.minimum(expected * _noise(draw, rows, row_days), 1e9)
    values = draw.rng.poisson(means).astype(np.float32)
    are_counts = (draw.chance(0.75) > 0) | (row_days == 1)
    return Reports(values, expected, start + row_days * np.arange(1, rows + 1), are_counts, is_emerging)


def _background(draw: Draws, days: AnyArray, is_emerging: AnyArray) -> AnyArray:
    """False positives and sporadic cases; or, in a count of symptoms, other diseases with a season of their
    own.
    """
    level = np.where(draw.chance(0.3), draw.log_uniform(0.3, 4), draw.log_uniform(0.005, 0.4))
    level = np.where(is_emerging, level * draw.chance(0.3) / 10, level) * np.exp(0.6 * draw.regional())
    angle = 2 * np.pi / YEAR * (days - 25 * draw.common() - 10)
    season = draw.uniform(0, 1) * (np.cos(angle) - draw.uniform(0, 0.5) * np.cos(2 * angle - 1))
    wandering = draw.uniform(0, 0.4) * smoothed(draw.common(days.shape[-1]), draw.uniform(8, 60))
    return np.asarray(level * np.exp(season + wandering))


def _ascertainment(draw: Draws, days: AnyArray, is_emerging: AnyArray) -> AnyArray:
    """The share of cases that is reported drifts with testing, and changes around the New Year."""
    steps, memory = days.shape[-1], draw.log_uniform(20, 400)
    pace = np.sqrt(memory / 2) * np.where(is_emerging, 1.5, 1)
    common = draw.log_uniform(0.004, 0.04) * smoothed(draw.common(steps), memory)
    own = (
        draw.log_uniform(0.008, 0.06) * np.exp(0.4 * draw.regional()) * smoothed(draw.regional(steps), memory)
    )
    quiet = draw.chance(0.45) * (-0.1 + 0.2 * draw.common() + 0.12 * draw.regional())
    return np.asarray(
        np.exp(pace * (common + own) + quiet * (days_from(days, _QUIET_DAYS[0]) < _QUIET_DAYS[1]))
    )


def _by_row(by_step: AnyArray, row_days: float, rows: int) -> AnyArray:
    ends = row_days / STEP * np.arange(rows + 1)
    step, part = ends.astype(int), (ends % 1).astype(np.float32)
    if row_days < STEP:
        return np.asarray(by_step[..., step[1:]] ** (1 - part[1:]) * by_step[..., step[1:] + 1] ** part[1:])
    totals = by_step.cumsum(axis=-1, dtype=float)[..., step] - (1 - part) * by_step[..., step]
    return np.asarray(np.maximum(np.diff(totals), 1e-9), np.float32)


def _noise(draw: Draws, rows: int, row_days: float) -> AnyArray:
    """Factors beyond Poisson's: clusters, practices that come and go, weekdays, backlogs and slips."""
    is_daily = row_days == 1
    size = (
        draw.log_uniform(0.02, 0.3)
        * np.exp(draw.uniform(0.2, 0.8) * draw.regional())
        * (2 if is_daily else 1)
    )
    size = np.minimum(size, 0.8)
    own = smoothed(draw.regional(rows), draw.log_uniform(0.2, 1.5))
    logs = size * own - size**2 / 2 + draw.log_uniform(0.01, 0.09) * draw.common(rows)
    is_outlier = draw.rng.random(own.shape, np.float32) < draw.log_uniform(0.001, 0.04)
    logs += is_outlier * draw.regional(rows) * np.minimum(draw.uniform(0.1, 0.5) + 2 * size, 1.2)
    if is_daily:
        logs += (draw.uniform(0, 0.5) * draw.regional(7))[..., np.arange(rows) % 7]
    return np.asarray(np.exp(logs))


def with_gaps(draw: Draws, values: AnyArray, days: AnyArray) -> AnyArray:
    """Single rows that are absent, summers without surveillance, and regions that are late or stop."""
    shape, rows = (*values.shape[:2], 1), values.shape[-1]

    def some(share: float) -> AnyArray:
        return np.asarray(draw.rng.random(shape) < share * draw.chance(0.4))

    is_absent = some(0.5) & (draw.rng.random(values.shape, np.float32) < draw.log_uniform(0.01, 0.3))
    is_absent |= some(0.3) & (days_from(days, 205) < draw.uniform(30, 85))
    late = np.exp(draw.rng.uniform(-0.5, 3.7, shape) * draw.rng.random(shape))
    is_absent |= some(0.25) & (np.arange(rows) >= rows - late)
    return np.where(is_absent, np.float32(np.nan), values)
