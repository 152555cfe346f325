"""What the network sees of a panel at an origin. Training and forecasting both use this.

All is on the scale log(value + offset), less the same of the recent level, so that a series' unit does not
matter.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from episweep_plugins.annotations import TINY, AnyArray
from episweep_plugins.estimators.forecasting.network.epidemics import YEAR, days_from

AHEAD = 8  # Rows.
WEEK, MONTH = 7.0, YEAR / 12  # The lengths of a row, in days. Daily values come in as weekly sums.
EARLIER_DAYS = 13
_YEARS, _RECENT, _BLOCK, _BLOCKS, _CHANGES = 10, 26, 4, 20, 12
_OFFSET = 0.05  # Of the recent level.
_SEASONAL_ROWS = np.array([-4, -2, -1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 10])  # From the same date in earlier years.
_WIDEST = 6.0


@dataclass(frozen=True, eq=False)
class History:
    """values: (panels, regions, rows) up to the origin, with NaN for what is missing.
    row_days: WEEK or MONTH.
    day: (panels, 1, 1), the day of the year on which the last row ends, or NaN.
    are_counts: (panels, 1, 1).
    revision: (panels, regions, 1), the standard deviation of the last row's logarithm from its final value.
    sums: for daily data, (panels, regions, EARLIER_DAYS): the weekly sums that ended on the days before.
    """

    values: AnyArray
    row_days: float
    day: AnyArray
    are_counts: AnyArray
    revision: AnyArray
    sums: AnyArray | None = None


class Scale(NamedTuple):
    """Each is (panels, regions, 1)."""

    offset: AnyArray
    anchor: AnyArray

    def of(self, values: AnyArray) -> AnyArray:
        return np.asarray(np.log(values + self.offset) - self.anchor)

    def values(self, logs: AnyArray) -> AnyArray:
        return np.asarray(np.maximum(np.exp(logs + self.anchor) - self.offset, 0))


def longest_history(row_days: float) -> int:
    return round(_YEARS * YEAR / row_days) + 5


def features(history: History) -> tuple[AnyArray, Scale]:
    """(panels, regions, features), and the scale of the outputs. A series without values gives zeros."""
    values = history.values[..., -longest_history(history.row_days) :].astype(np.float32)
    short = max(_RECENT + _BLOCK * _BLOCKS - values.shape[-1], 0)
    values = np.pad(values, ((0, 0), (0, 0), (short, 0)), constant_values=np.nan)
    is_present = ~np.isnan(values)
    filled, count = _filled(values, is_present), is_present.sum(axis=-1, keepdims=True, dtype=np.float32)
    mean = np.nansum(values, axis=-1, keepdims=True) / np.maximum(count, 1)
    level = filled[..., -3:].mean(axis=-1, keepdims=True)
    offset = np.where(history.are_counts, 1, 0.01 * mean + 1e-20).astype(np.float32) + _OFFSET * level
    scale = Scale(offset, np.log(level + offset))
    logs = np.clip(scale.of(filled), -_WIDEST, _WIDEST)

    roughness = [_roughness(logs, is_present, rows) for rows in (8, 26, 104)]
    course = [*_course(logs, is_present), *_earlier_years(logs, is_present, history.row_days)]
    course += [scale.of(filled[..., -rows:].mean(axis=-1, keepdims=True)) / 2 for rows in (13, 26, 52)]
    course += [
        scale.of(mean) / 2,
        *(logs[..., -rows:].max(axis=-1, keepdims=True) / 2 for rows in (13, 52, 1000)),
    ]
    course.append(
        np.zeros((*level.shape[:2], EARLIER_DAYS))
        if history.sums is None
        else _by_day(history.sums, scale, logs)
    )
    own = np.concatenate(course, axis=-1, dtype=np.float32)
    weights = is_present[..., -2:].mean(axis=-1, keepdims=True, dtype=np.float32) / (roughness[1] ** 2 + 0.02)
    others = _of_the_others(own, weights)
    about = [
        *(np.log(each + 0.02) / 2 + 1 for each in roughness),
        np.where(history.are_counts, np.log1p(level) / 4, -0.5),
        np.log(offset) - scale.anchor + 2,
        np.log1p(count) / 2 - 2,
        4 * history.revision,
        *_agreement(logs, is_present, weights),
        *_calendar(history),
    ]
    parts = [own, others, *(np.broadcast_to(each, (*level.shape[:2], each.shape[-1])) for each in about)]
    return np.concatenate(parts, axis=-1, dtype=np.float32), scale


def _filled(values: AnyArray, is_present: AnyArray) -> AnyArray:
    """A missing value takes the last one before it, or else the first."""
    first = is_present.argmax(axis=-1)[..., None]
    sources = np.maximum.accumulate(np.where(is_present, np.arange(values.shape[-1]), first), axis=-1)
    return np.asarray(np.fmax(np.take_along_axis(values, sources, axis=-1), 0))


def _roughness(logs: AnyArray, is_present: AnyArray, rows: int) -> AnyArray:
    bends = np.abs(np.diff(logs[..., -rows - 2 :], 2))
    is_known = is_present[..., -rows:] & is_present[..., -rows - 2 : -2]
    total, count = (bends * is_known).sum(axis=-1, keepdims=True), is_known.sum(axis=-1, keepdims=True)
    return np.asarray((total + 0.15) / (count + 0.5), np.float32)


def _course(logs: AnyArray, is_present: AnyArray) -> list[AnyArray]:
    """The last rows one by one, those before them in blocks, and which were reported."""

    def in_blocks(rows: AnyArray, count: int, size: int) -> AnyArray:
        return np.asarray(rows[..., -count * size :].reshape(*rows.shape[:2], count, size).mean(axis=-1))

    changes = np.arcsinh(4 * np.diff(logs[..., -_CHANGES - 1 :]))
    older = in_blocks(logs[..., :-_RECENT], _BLOCKS, _BLOCK) / 2
    absent = ~is_present[..., -_RECENT - _BLOCK * _BLOCKS :]
    return [
        logs[..., -_RECENT:],
        changes,
        older,
        absent[..., -4:],
        in_blocks(absent, 5, 5),
        in_blocks(absent, 3, 35),
    ]


def _earlier_years(logs: AnyArray, is_present: AnyArray, row_days: float) -> list[AnyArray]:
    """What followed this date a year ago, two years ago, and on average; and how alike those years were."""
    lags = np.round(np.arange(1, _YEARS + 1) * YEAR / row_days).astype(int)
    rows = logs.shape[-1] - 1 - lags[:, None] + _SEASONAL_ROWS
    is_known = is_present[..., np.maximum(rows, 0)] & (rows >= 0)
    years = logs[..., np.maximum(rows, 0)]
    then = years[..., 1:4].mean(axis=-1, keepdims=True)
    shapes = np.concatenate([years - then, then / 2], axis=-1)
    is_known = np.concatenate([is_known, is_known[..., 3:4]], axis=-1)
    shapes, count = shapes * is_known, is_known.sum(axis=-2, dtype=np.float32)
    usual = shapes.sum(axis=-2) / np.maximum(count, 1)
    scatter = (np.abs(shapes - usual[..., None, :]) * is_known).sum(axis=-2) / np.maximum(count - 1, 1)
    return [shapes[..., 0, :], shapes[..., 1, ::2], usual, scatter[..., 5::2], np.log1p(count[..., 3::4])]


def _by_day(sums: AnyArray, scale: Scale, logs: AnyArray) -> AnyArray:
    steps = np.diff(np.concatenate([scale.of(sums), logs[..., -1:]], axis=-1))
    return np.asarray(np.arcsinh(15 * np.nan_to_num(steps)))


def _of_the_others(own: AnyArray, weights: AnyArray) -> AnyArray:
    """For each region, the weighted mean over all but itself."""
    weighted = own * weights
    others = weights.sum(axis=1, keepdims=True) - weights
    return np.asarray((weighted.sum(axis=1, keepdims=True) - weighted) / (np.maximum(others, 0) + 0.01))


def _agreement(logs: AnyArray, is_present: AnyArray, weights: AnyArray) -> list[AnyArray]:
    """How many others there are, how far they disagree now, and how closely this region has followed them."""
    changes = (logs[..., 3:] - logs[..., :-3])[..., -100:] * is_present[..., -100:]
    common = _of_the_others(changes, weights) * is_present[..., -100:]
    together, own, theirs = (
        (a * b).sum(axis=-1, keepdims=True)
        for a, b in ((changes, common), (changes, changes), (common, common))
    )
    correlation = together / (np.sqrt(own * theirs) + 0.1)
    others = (weights > TINY).sum(axis=1, keepdims=True) - (weights > TINY)
    spread = _of_the_others(np.abs(changes - common)[..., -1:], weights)
    slope = np.clip(together / (theirs + 0.5), -1, 2)
    return [
        np.minimum(np.log1p(others), 3.2) / 2,
        2 * spread,
        correlation,
        _of_the_others(correlation, weights),
        slope,
    ]


def _calendar(history: History) -> list[AnyArray]:
    angles = 2 * np.pi * history.day / YEAR * np.arange(1, 4)
    # The holidays around the New Year are too short for these waves.
    rows = np.arange(-3, AHEAD + 1)
    holidays = np.maximum(
        1 - days_from(history.day + history.row_days * rows, 1.0) / (1.5 * history.row_days), 0
    )
    kinds = np.array([[[history.row_days == MONTH, history.sums is not None]]])
    return [*(np.nan_to_num(each) for each in (np.sin(angles), np.cos(angles), holidays)), kinds]
