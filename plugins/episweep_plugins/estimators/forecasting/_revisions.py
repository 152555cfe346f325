"""How a source revises its last rows, learned from its earlier releases in all regions together.

A region has only a few revisions of its own to learn from, so it is drawn towards the others.
"""

import numpy as np

from episweep_plugins.annotations import TINY, Array

OLDEST = 8  # Rows. Later revisions are taken to be no habit.
_HALF_LIFE = 10.0  # Rows.
_PRIOR_ROWS = 2.0  # The weight of all regions in one region's mean.
_LARGEST = 0.7  # Of a revision's logarithm, from the typical one. A larger one is a slip, and counts as this.
_SMALL_COUNT = 10.0


def completed(values: Array, releases: Array, are_counts: bool) -> tuple[Array, Array]:
    """The values as they should end, and the standard deviation of the logarithm of each series' last.

    values: (series, rows), the latest. releases: (series, rows, ages), as they stood 0, 1, 2... rows later.
    """
    values, ages = (
        values.copy(),
        np.where(np.isfinite(releases), np.arange(releases.shape[2]), -1).max(axis=2),
    )
    small = _SMALL_COUNT if are_counts else 0.05 * np.nanmean(values, axis=1, keepdims=True) + TINY
    behind = np.arange(values.shape[1])[::-1]
    last = values.shape[1] - 1 - np.isfinite(values)[:, ::-1].argmax(axis=1)
    errors = np.zeros(len(values))
    for age in range(releases.shape[2] - 2, -1, -1):  # The older rows are completed first, and then teach.
        first = releases[..., age]
        is_known = (ages > age) & (first > 0) & (values > 0)
        logs = np.where(is_known, np.log(np.fmax(values, TINY) / np.fmax(first, TINY)), 0)
        typical = np.median(logs[is_known]) if is_known.any() else 0.0
        logs = logs.clip(typical - _LARGEST, typical + _LARGEST)
        weights = np.where(is_known, first / (first + small), 0) * 0.5 ** (behind / _HALF_LIFE)
        usual = _shrunk(logs, weights)
        values = np.where(ages == age, values * np.exp(usual), values)
        is_last = ages[np.arange(len(values)), last] == age
        errors[is_last] = np.sqrt(_shrunk((logs - usual) ** 2, weights))[is_last, 0]
    return values, errors


def _shrunk(terms: Array, weights: Array) -> Array:
    """(series, 1): each one's weighted mean, drawn towards that of all, which is drawn towards 0."""
    totals, counts = (terms * weights).sum(axis=1, keepdims=True), weights.sum(axis=1, keepdims=True)
    common = totals.sum() / (counts.sum() + 1)
    return np.asarray((totals + _PRIOR_ROWS * common) / (counts + _PRIOR_ROWS))
