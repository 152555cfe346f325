"""A table with one row per case, counted by time."""

import dataclasses
import datetime

import numpy as np

from episweep import ConfigError
from episweep_plugins.annotations import Array
from episweep_plugins.data._reading.entries import IMPORTED, POPULATION, Entries
from episweep_plugins.data._reading.options import FileOptions
from episweep_plugins.data._reading.series import MOST_ROWS, Series

_FEWEST_WEEKS = 5  # So many dates do not fall on one weekday by chance.


def count_cases(series: Series, options: FileOptions) -> Series:
    """Every region and filter gets the times of the whole file, so that its last zeros are not lost."""
    (stream,) = options.streams
    times = _grid(series.entries, stream.interval or options.interval)
    slots = np.searchsorted(times, series.times, side="right") - 1
    imported = np.bincount(slots, series.values.get(IMPORTED, 0 * series.times), times.size).astype(float)
    counts: Array = np.bincount(slots, minlength=times.size) - imported
    nearest = np.minimum(np.searchsorted(series.times, times), series.times.size - 1)
    values = {stream.name: counts.cumsum() if stream.is_total else counts}
    if IMPORTED in series.values:
        values[IMPORTED] = imported
    if POPULATION in series.values:
        values[POPULATION] = series.values[POPULATION][nearest]
    binned = not np.isin(series.entries.all_times, times).all()
    notes = [*series.notes, f"each of {series.times.size} rows was counted as one case (data.line_list)"]
    step = stream.interval or options.interval or 1
    days = int(series.entries.all_times[-1] - times[-1]) + 1
    # With dates of report, a nowcast completes the last row.
    if binned and days < step and times.size > 1 and options.report_column is None:
        values[stream.name][-1] = np.nan
        notes.append(f"the last row covers only {days} of its {step:g} days, and is taken as missing")
    return dataclasses.replace(
        series,
        entries=dataclasses.replace(series.entries, marks_the_start=True) if binned else series.entries,
        rows=series.rows[nearest],
        times=times,
        values=values,
        notes=notes,
    )


def _grid(entries: Entries, interval: float | None) -> Array:
    seen = entries.all_times
    step = interval or 1.0
    if entries.dated and not interval:
        dates = [datetime.date.fromordinal(int(time)) for time in seen]
        is_regular = entries.names_periods or len(dates) >= _FEWEST_WEEKS
        if is_regular and all(date.day == 1 for date in dates):
            months = range(12 * dates[0].year + dates[0].month - 1, 12 * dates[-1].year + dates[-1].month)
            return np.array([datetime.date(k // 12, k % 12 + 1, 1).toordinal() for k in months], float)
        if is_regular and len({date.weekday() for date in dates}) == 1:
            step = 7.0
    first = np.floor(seen[0])
    if (seen[-1] - first) / step > MOST_ROWS:
        raise ConfigError(
            f"The times of '{entries.table.path}' span more than {MOST_ROWS:,} steps. "
            "Look for a mistyped one, or set data.interval."
        )
    grid: Array = first + step * np.arange((seen[-1] - first) // step + 1)
    return grid
