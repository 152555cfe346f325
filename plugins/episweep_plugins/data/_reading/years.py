"""Dates that are written without their year, such as 29-Feb."""

import datetime
import re

import numpy as np
from numpy.typing import NDArray

from episweep import ConfigError
from episweep_plugins.annotations import Array
from episweep_plugins.data._reading.advice import Unsettled
from episweep_plugins.data._reading.dates import by_pattern
from episweep_plugins.data._reading.options import FileOptions, ordinal
from episweep_plugins.data._reading.table import Column, Table

_LEAP_YEAR, _YEAR, _HALF_YEAR = 2000, 366, 183
_LONGEST_STEP = 62  # Days between rows. After a longer jump, the year is anyone's guess.
_USUAL_PATTERNS = ("%d-%b", "%d %b", "%d%b", "%d %B", "%b %d", "%B %d", "%d.%m.")


def lacks_year(time_format: str | None) -> bool:
    return time_format is not None and "%" in time_format and not re.search("%[YyGxc]", time_format)


def pattern_without_year(texts: list[str]) -> str | None:
    """The usual pattern that most of these texts fit."""
    for pattern in _USUAL_PATTERNS:
        if 2 * sum(np.isfinite(_in_year(text, pattern, _LEAP_YEAR)) for text in texts) > len(texts):
            return pattern
    return None


def with_years(table: Table, clock: Column, groups: list[NDArray[np.intp]], options: FileOptions) -> Array:
    """Each row's ordinal. Within a group of rows, such as a region's, their order shows where a year ends."""
    pattern = options.time_format or ""
    days = np.array([_in_year(text, pattern, _LEAP_YEAR) for text in clock.texts])[clock.codes]
    times = np.full(days.size, np.nan)
    for group in groups:
        rows = group[np.isfinite(days[group])]
        if not rows.size:
            continue
        years = _years_since_the_first(table, rows, days[rows])
        texts = [clock.text(row) for row in rows]
        years += _first_year(table, texts, days[rows], years, options)
        times[rows] = [_in_year(text, pattern, year) for text, year in zip(texts, years, strict=True)]
        if (impossible := np.flatnonzero(np.isnan(times[rows]))).size:
            at = impossible[0]
            raise table.error(
                rows[at], f"{years[at]} has no '{texts[at]}'. Check the year in data.start or data.t0."
            )
    return times


def _in_year(text: str, pattern: str, year: int) -> float:
    return by_pattern(f"{text} {year}", f"{pattern} %Y")


def _years_since_the_first(table: Table, rows: NDArray[np.intp], days: Array) -> NDArray[np.int64]:
    years = np.append(0, np.cumsum(-np.round(np.diff(days) / _YEAR))).astype(np.int64)
    running = days + _YEAR * years
    steps = np.diff(running)
    in_order = (steps >= 0).all() or (steps <= 0).all()
    if np.ptp(running) > _HALF_YEAR and not (in_order and np.abs(steps).max() <= _LONGEST_STEP):
        raise table.error(
            rows[1 + np.abs(steps).argmax()],
            "the dates have no year, and the order of the rows does not show it. Add the year to them.",
        )
    return years - int(years.min())


def _first_year(
    table: Table, texts: list[str], days: Array, years: NDArray[np.int64], options: FileOptions
) -> int:
    running = days + _YEAR * years
    first, span = datetime.date.fromordinal(int(days[running.argmin()])), float(np.ptp(running))
    given = [(key, value) for key in ("start", "t0") if isinstance(value := getattr(options, key), str)]
    if not given:
        raise _ask_for_the_year(table, texts, first, years, options.time_format or "")
    anchor = datetime.date.fromordinal(int(ordinal(*given[0])))
    # How far into the series that date lies, if the series begins in the same year.
    ahead = (anchor.replace(year=_LEAP_YEAR) - first).days
    if span >= _YEAR - _LONGEST_STEP:  # Every date occurs, so it is taken to be near the first row.
        return anchor.year if span < _YEAR and 0 <= ahead <= span else anchor.year + round(ahead / _YEAR)
    if ahead + _YEAR <= span:
        return anchor.year - 1
    return anchor.year + 1 if ahead > span else anchor.year


def _ask_for_the_year(
    table: Table, texts: list[str], first: datetime.date, years: NDArray[np.int64], pattern: str
) -> ConfigError:
    message = (
        f"The dates of '{table.path}', such as '{texts[0]}', have no year. "
        f"Give the first one in full, as in data.start=YEAR-{first:%m-%d}."
    )
    latest = datetime.date.today().year - 1
    for year in range(latest, latest - 8, -1):  # One of any eight years is a leap year.
        dates = [_in_year(text, pattern, year + later) for text, later in zip(texts, years, strict=True)]
        if np.isfinite(dates).all():
            why = f"the dates have no year, so {year} stands in: put the right one in data.start"
            return Unsettled(message, {"start": f"{year}-{first:%m-%d}"}, why)
    return ConfigError(message)
