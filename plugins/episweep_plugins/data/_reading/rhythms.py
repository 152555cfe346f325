"""Counts with a rhythm of their own, such as weekly deaths beside daily cases."""

import numpy as np
from numpy.typing import NDArray

from episweep_plugins.annotations import Array
from episweep_plugins.data._reading.series import Series

_FEWEST_VALUES = 3  # To see a rhythm in them.
_MOST = 0.75
_LONGEST_CYCLE = 3  # In reports, as on Monday, Wednesday and Friday.
_ROUNDING = 1e-3  # Of a step.


def commonest(steps: Array) -> float:
    lengths, counts = np.unique(np.round(steps, 9), return_counts=True)
    return float(lengths[counts.argmax()]) if steps.size else 1.0


def own_step(series: Series, name: str) -> float | None:
    """The usual time between a column's values, if blank rows lie between most of them."""
    reports = _reports(series, name)
    if reports.size < 2 or np.mean(np.diff(reports) > 1) < _MOST:
        return None
    return commonest(np.diff(series.times[reports]))


def check_own_rhythm(series: Series, name: str, usual: float, gaps: str | None) -> None:
    """data.gaps=zero or missing may be meant for another column, so they settle only irregular blanks."""
    step, reports = own_step(series, name), _reports(series, name)
    if step is None or (gaps and not _is_regular(np.round(np.diff(series.times[reports]) / usual))):
        return
    irregular = "" if gaps else " If blanks are zeros, set data.gaps=zero."
    raise series.error(
        int(reports[1]),
        f"{name} has a value about every {step:g}, but there is a row every {usual:g}. Say how many "
        f"{series.entries.unit}s a value counts, as in streams.{name}.interval={step:g} (or ={usual:g}), "
        f"or set data.gaps=accumulate if it counts all since the one before.{irregular}",
    )


def own_periods(series: Series, name: str, step: float, *, dated: str, accumulates: bool) -> Array:
    """Each value counts `step`, or if it `accumulates`, all the time up to the neighbouring one."""
    # A day's count ends at its date, so a period that starts on a date begins one day before it.
    begins = series.times - (1 if dated == "start" else step)
    ends = begins + step if dated == "start" else series.times.copy()
    reports = np.flatnonzero(np.isfinite(series.values[name]))
    if accumulates and dated == "start":
        ends[reports[:-1]] = begins[reports[1:]]
    elif accumulates:
        begins[reports[1:]] = ends[reports[:-1]]
    length = f"{step:g} {series.entries.unit}s"
    if accumulates:
        length = "time until its next value" if dated == "start" else "time since its last value"
        series.notes.append(f"{name} counts the {length} (data.gaps=accumulate)")
    else:
        series.notes.append(f"{name} counts the {length} that {dated} with its row (streams.{name}.interval)")
    return np.column_stack([begins, ends])


def check_no_overlap(series: Series, name: str, step: float) -> None:
    reports = np.flatnonzero(np.isfinite(series.values[name]) & series.inside)
    too_soon = reports[1:][np.diff(series.times[reports]) < step * (1 - _ROUNDING)]
    if too_soon.size:
        at = int(too_soon[0])
        raise series.error(
            at,
            f"{name} on {series.when(at)} follows the value before by less than streams.{name}.interval="
            f"{step:g}, so some cases would count twice. Blank the cells between its reports, or set "
            "data.gaps=accumulate if each counts all since the one before.",
        )


def _reports(series: Series, name: str) -> NDArray[np.intp]:
    """The rows with a value: those in the cut, unless they are too few."""
    present = np.isfinite(series.values[name])
    inside = np.flatnonzero(present & series.inside)
    return inside if inside.size >= _FEWEST_VALUES else np.flatnonzero(present)


def _is_regular(spans: Array) -> bool:
    """Whether reports that lie so many rows apart keep to a beat, even if some are left out."""
    if np.gcd.reduce(spans.astype(int)) > 1 or np.mean(spans == commonest(spans)) > 0.5:
        return True
    cycles = range(2, min(_LONGEST_CYCLE, spans.size // 2) + 1)
    return any(np.mean(spans[cycle:] == spans[:-cycle]) >= _MOST for cycle in cycles)
