"""Negative counts and falling totals."""

from bisect import bisect_right

import numpy as np
from numpy.typing import NDArray

from episweep_plugins.annotations import Array
from episweep_plugins.data._reading.options import FileOptions
from episweep_plugins.data._reading.series import Series

LONG_RISE = 20  # Counts hardly ever rise for so many rows on end.
_FEW_FALLS, _SHARE_OF_FALLS = 3, 0.2  # A running total may have either.


def correct(series: Series, name: str, options: FileOptions, inside: NDArray[np.bool_]) -> None:
    """Apply data.negative to one count or total, and report what it met in the rows `inside` the cut."""
    stream = options.stream(name)
    column, rule, cumulative = series.values[name], options.negative, stream.is_total
    present = np.flatnonzero(np.isfinite(column))
    counts = np.diff(column[present], prepend=0.0) if cumulative else column[present]
    if not cumulative and counts.size > LONG_RISE and (np.diff(counts) >= 0).all() and counts[-1] > counts[0]:
        total = options.total_of(name) or "a cum_X"
        remedy = f"observe {total}" if stream.formula == name else f"use {total} in streams.{name}.formula"
        series.notes.append(f"{name} never falls; if it is a running total, {remedy} instead")
    falls = counts < 0
    if not falls.any():
        return
    if cumulative and falls.sum() > max(_FEW_FALLS, _SHARE_OF_FALLS * counts.size) and rule != "keep":
        remedy = (
            f"Observe {stream.increments}"
            if stream.formula == name
            else f"Use a new_X in streams.{name}.formula"
        )
        raise series.error(
            present[falls.argmax()],
            f"{name} falls {falls.sum()} times, so it is no running total. "
            f"{remedy}, or set data.negative=keep.",
        )
    met = present[falls & inside[present]]
    what = "falls" if cumulative else "is negative"
    if met.size and rule == "error":
        raise series.error(
            met[0],
            f"{name} {what} on {series.when(met[0])}. Set data.negative to missing, subtract, zero or keep.",
        )

    totals = counts.cumsum()
    lowest_later = np.maximum(np.minimum.accumulate(totals[::-1])[::-1], 0)
    if rule == "missing":  # Of a total, it is the values before the fall that were too high.
        column[present[_contradicted(totals) if cumulative else falls]] = np.nan
    elif rule == "subtract":
        column[present] = lowest_later if cumulative else np.diff(lowest_later, prepend=0.0)
    elif rule == "zero":
        column[present] = np.maximum(counts, 0).cumsum() if cumulative else np.maximum(counts, 0)
    if met.size:
        done = {
            "missing": "taken as missing",
            "subtract": "taken off the counts before",
            "zero": "taken as no new cases",
        }.get(rule, "kept")
        series.notes.append(
            f"{name} {what} in {met.size} of the rows, first on {series.when(met[0])}: {done} "
            f"(data.negative={rule})"
        )


def _contradicted(totals: Array) -> NDArray[np.bool_]:
    """The fewest totals to drop so that the rest never fall: a stray zero goes, not all before it."""
    ends: list[float] = []
    lengths = []
    for total in totals.tolist():
        lengths.append(bisect_right(ends, total))
        ends[lengths[-1] : lengths[-1] + 1] = [total]
    dropped, wanted = np.ones(totals.size, bool), len(ends) - 1
    for i in reversed(range(totals.size)):
        if lengths[i] == wanted:
            dropped[i], wanted = False, wanted - 1
    return dropped
