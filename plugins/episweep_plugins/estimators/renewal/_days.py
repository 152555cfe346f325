"""Counts laid out day by day, as the latent model takes them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from episweep.surveillance import weekday_factors
from episweep_plugins.annotations import Array
from episweep_plugins.estimators.renewal._incidence import Incidence

Mask = NDArray[np.bool_]

_LEAST_FACTOR = 0.02
_RECENT_REPORTS = 5
_CASES_AT_THE_PEAK = 1e4  # For rates and concentrations, so that counting adds next to no noise.


@dataclass(frozen=True, eq=False)
class Days:
    """From the first case on. A report covers a run of days, and its count stands on the last of them.

    first: the number of the first day among those of the `Incidence`.
    unit: the size of one case in the data's units. Everything here is in cases.
    is_covered, has_report: whether some report covers the day, and whether one ends on it.
    is_release: whether its count was left out as the release of a backlog.
    spread: each report's count, shared evenly among its days.
    factors: the share of a day's cases that is expected in its count, by weekday and truncation.
    rhythm: (days, 7), the weekdays' factors from each day on.
    nowcasts: (samples, days), how far the final counts may lie from `counts`.
    """

    first: int
    unit: float
    counts: Array
    is_covered: Mask
    has_report: Mask
    is_release: Mask
    spread: Array
    factors: Array
    rhythm: Array
    imported: Array
    nowcasts: Array


def days_of(incidence: Incidence, nowcasts: Array | None, weekdays: bool) -> Days:
    rows = np.flatnonzero(incidence.present)
    spans, values = incidence.spans[rows], incidence.counts[rows]
    unit = 1.0 if np.mean(values % 1 == 0) > 0.5 else float(values.max()) / _CASES_AT_THE_PEAK
    size, ends, lengths = int(spans.max()), spans[:, 1] - 1, np.diff(spans)[:, 0]
    covered = np.concatenate([np.arange(*span) for span in spans])
    counts, shares, is_covered = np.zeros(size), np.ones(size), np.zeros(size, bool)
    counts[ends], is_covered[covered] = values / unit, True
    shares[covered] = np.repeat(incidence.factors[rows], lengths)

    # A zero may be a day without a report. Joining it to the next count is right if so, and else harmless.
    has_report = is_covered & ((counts > 0) | ~np.append(is_covered[1:], False))
    gaps = np.diff(reports := np.flatnonzero(counts > 0))[-_RECENT_REPORTS:]
    if gaps.size and size - 1 - reports[-1] < np.median(gaps):  # The next report is not due yet.
        is_covered[reports[-1] + 1 :] = has_report[-1] = False
        has_report[reports[-1]] = True
    groups = np.append(0, np.cumsum(has_report | ~is_covered)[:-1])
    spread = np.where(
        is_covered, (np.bincount(groups, counts) / np.bincount(groups))[groups] / shares, np.nan
    )
    rhythm = np.maximum(weekday_factors(spread), _LEAST_FACTOR) if weekdays else np.ones((size, 7))

    deviations = np.zeros((0 if nowcasts is None else len(nowcasts), size))
    if nowcasts is not None:
        last = (nowcasts - np.median(nowcasts, axis=0))[:, -incidence.counts.size :] / unit
        is_used = incidence.present[-last.shape[1] :]
        deviations[:, incidence.spans[-last.shape[1] :, 1][is_used] - 1] = last[:, is_used]
    is_release = np.isin(np.arange(size), incidence.spans[incidence.is_release, 1] - 1)
    imported = incidence.imported[:size] / unit
    first = int(np.argmax((spread > 0) | (imported > 0)))
    if unit == 1 and incidence.spans[rows[0], 1] == 1:  # In daily rows, the zeros before the first case.
        first = int(np.argmax((counts > 0) | (imported > 0)))
    spread = np.interp(np.arange(size), np.flatnonzero(is_covered), spread[is_covered])
    return Days(
        first=first,
        unit=unit,
        counts=counts[first:],
        is_covered=is_covered[first:],
        has_report=has_report[first:],
        is_release=(is_release & ~is_covered)[first:],
        spread=spread[first:],
        factors=(shares * rhythm[:, 0])[first:],
        rhythm=rhythm[first:],
        imported=imported[first:],
        nowcasts=deviations[:, first:],
    )
