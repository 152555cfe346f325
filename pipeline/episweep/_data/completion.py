"""Counts that are still being reported, as a method that fits a model can use them."""

import numpy as np

from episweep._arrays import Array
from episweep._data.observations import Observations

LEAST_SHARE = 0.7  # Below this, the error of the share would outweigh that of the count.
_RECENT_ROWS = 28


def is_incomplete(data: Observations) -> bool:
    return any(np.isnan(triangle[-1, -1]) for triangle in data.reports.values())


def completed(data: Observations) -> Observations:
    """Each count over the share of it that has been reported, or missing where that share is small."""
    if not is_incomplete(data):
        return data
    values = dict(data.values)
    for name, triangle in data.reports.items():
        shares = _reported_shares(triangle)
        scaled = np.where(shares == 1, values[name], np.round(values[name] / np.maximum(shares, LEAST_SHARE)))
        values[name] = np.where(shares >= LEAST_SHARE, scaled, np.nan)
    return data.with_values(values)


def _reported_shares(triangle: Array) -> Array:
    """Per row, by the chain ladder of the latest rows that have passed each delay."""
    growth = np.ones(triangle.shape[1])
    for delay in range(triangle.shape[1] - 1):
        pairs = triangle[:, delay : delay + 2]
        before, after = pairs[np.isfinite(pairs).all(axis=1)][-_RECENT_ROWS:].sum(axis=0)
        if after > 0:
            growth[delay] = max(before, 0) / after
    by_delay = np.cumprod(growth[::-1])[::-1]
    shares: Array = by_delay[-1 - np.isfinite(triangle)[:, ::-1].argmax(axis=1)]
    return shares
