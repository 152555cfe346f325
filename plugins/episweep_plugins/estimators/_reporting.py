"""Habits of reporting that would pass for changes in transmission: missed days, backlogs, incomplete days."""

import dataclasses

import numpy as np

from episweep import Observations
from episweep_plugins._types import Array

_BUSY = 8.0  # Cases a day, among which a day without any is no chance.
_VERY_BUSY = 20.0
_AROUND = 21  # Rows on either side that tell the usual level.
_LONG_WEEKEND = 3
_BACKLOG, _NEIGHBOURS = 3.0, 7  # A backlog is this many times as large as any of its neighbours.
_LEAST_SHARE = 0.25  # A row that is less complete depends too much on the shape of the delay.
_CUT_OFFS = np.linspace(-0.5, 1.0, 16)  # Days. When on its last day a file was drawn is seldom known.
_FALLING_ROWS, _FALLEN_TO = 3, 0.5
_DATES_SHOWN = 3


def when(data: Observations, row: int) -> str:
    return data.date(data.times[row]) or f"time {data.times[row]:g}"


def join_missed_days(data: Observations, name: str) -> tuple[Observations, list[str]]:
    """Zeros among large counts become missing, and the next count covers their days if it is large enough."""
    counts, periods = data.values[name], np.array(data.periods)
    cleaned, lengths, remarks = np.array(counts), np.diff(periods)[:, 0], []
    edges = np.diff(np.concatenate([[0], counts == 0, [0]]))
    missed: list[int] = []
    for first, after in zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0), strict=True):
        others = np.r_[max(first - _AROUND, 0) : first, after + 1 : min(after + 1 + _AROUND, counts.size)]
        others = others[np.isfinite(counts[others])]
        level = counts[others].sum() / max(lengths[others].sum(), 1)
        before = cleaned[first - 1] / np.diff(periods[first - 1])[0] if first else 0.0
        if not np.isfinite(counts[after:]).any():
            if min(level, before) >= _BUSY:
                cleaned[first:after] = np.nan
                remarks.append(f"the zeros from {when(data, int(first))} on were taken as not reported yet")
            continue
        own, spread = counts[after] / lengths[after], counts[after] / (periods[after, 1] - periods[first, 0])
        is_accumulated = after - first <= _LONG_WEEKEND or own * spread > level**2
        if is_accumulated and min(level, spread) >= _BUSY:
            periods[after, 0] = periods[first, 0]
        elif not (before >= _VERY_BUSY and own >= _VERY_BUSY):
            continue
        cleaned[first:after] = np.nan
        missed += range(first, after)
    if missed:
        remarks.insert(
            0,
            f"{len(missed)} zeros among large counts, first on {when(data, missed[0])}, were taken as "
            "days without a report",
        )
    return dataclasses.replace(data, values={name: cleaned}, periods=periods, own_periods={}), remarks


def drop_backlogs(data: Observations, name: str) -> tuple[Observations, list[str]]:
    """Old cases that are reported at once belong to days that nobody knows, so their row becomes missing."""
    present = np.flatnonzero(np.isfinite(data.values[name]))
    lengths = np.diff(data.periods)[present, 0]
    rates = data.values[name][present] / lengths
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(rates, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    neighbours = np.delete(windows, _NEIGHBOURS, axis=1)
    is_backlog = (rates > _BACKLOG * neighbours.max(axis=1)) & (np.median(neighbours, axis=1) >= _BUSY)
    is_backlog[-1] &= lengths[-1] == 1  # From week to week, an epidemic can grow that fast.
    if not (rows := present[is_backlog]).size:
        return data, []
    cleaned = np.array(data.values[name])
    cleaned[rows] = np.nan
    dates = ", ".join(when(data, row) for row in rows[:_DATES_SHOWN]) + ", ..." * (rows.size > _DATES_SHOWN)
    return data.with_values({name: cleaned}), [f"the count of {dates} looks like a backlog, and was left out"]


def reported_shares(data: Observations, counts: Array, delay: Array) -> Array:
    """Per row, how much of it had been reported by the last row's date. 0 where that is too little to use.

    Of the cut-offs, the one is taken under which the last counts lie closest to an exponential.
    """
    ages, lengths = data.periods[-1, 1] - data.periods, np.round(np.diff(data.periods)[:, 0])
    days = np.arange(np.ceil(ages.max()) + 1)

    def shares(cut_off: float) -> Array:
        by_day = np.interp(days + cut_off, np.arange(-1, delay.size), np.append(0, delay.cumsum()))
        return np.asarray(-np.diff(np.append(0, by_day.cumsum())[np.round(ages).astype(int)])[:, 0] / lengths)

    settling = np.searchsorted(delay.cumsum(), 0.95)
    recent = (ages[:, 1] <= settling + _NEIGHBOURS) & (counts > 0) & (shares(0) > _LEAST_SHARE / 2)

    def misfit(cut_off: float) -> float:
        logs = np.log(counts[recent] / (lengths * shares(cut_off))[recent])
        return float(np.polyfit(ages[recent, 1], logs, 1, full=True)[1].sum())

    found = shares(min(_CUT_OFFS, key=misfit) if recent.sum() > _NEIGHBOURS else 0.0)
    return np.where(found >= _LEAST_SHARE, found, 0.0)


def falls_away(daily: Array) -> bool:
    """Whether the last days drop ever further below those of a week before, as incomplete counts do."""
    week = _NEIGHBOURS
    if daily.size < 2 * week or daily[-2 * week : -week].min() < _VERY_BUSY:
        return False
    ratios = daily[-week:] / daily[-2 * week : -week]
    return bool((np.diff(ratios[-_FALLING_ROWS:]) < 0).all() and ratios[-1] < _FALLEN_TO * ratios[:2].mean())
