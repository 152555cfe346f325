"""A hidden log Rt on a grid, which drifts from row to row and now and then jumps.

A step is a narrow Gaussian plus a Laplace jump. The first is a short convolution and the second a recursion
in each direction, so that a row costs a multiple of the grid's size, and not its square.
"""

import math
from typing import Any

import numpy as np

from episweep.stats import compiled, family
from episweep_plugins.annotations import Array

LOG_RT = np.linspace(np.log(0.04), np.log(25), 431)
STEP = float(LOG_RT[1] - LOG_RT[0])
JUMP_SCALE = 0.3
COUNTS = family("negative_binomial")
_RT, _SIZE = np.exp(LOG_RT), LOG_RT.size
_PRIOR = np.exp(-0.5 * (LOG_RT - 0.5) ** 2)
_FLOOR = 1e-7  # Of a row's likelihood over its peak. It lets one wild count pass without a jump and back.
_UNDER_THE_FLOOR = math.log(_FLOOR / 1000)
_DECAY = math.exp(-STEP / JUMP_SCALE)
_NEGLIGIBLE = 1e-6  # The Gaussian ends where it is this share of the jumps.
_REACH = 12  # Standard deviations, which is always further than that.
_FAINT = 1e-10  # Below this share of all, a posterior is so flat that the Gaussian leaves it as it is.
_BATCH = 32  # Rows whose arrays stay in the processor's cache.


class Walk:
    def __init__(self, drift: float, chance: float) -> None:
        from scipy.special import ive

        distances = np.arange(_SIZE)
        self._jump = chance * STEP / (2 * JUMP_SCALE)
        # The discrete Gaussian has the right variance even below one grid step.
        near, far, reach = np.zeros(_SIZE), self._jump * _DECAY**distances, int(_REACH * (drift / STEP + 1))
        near[:reach] = (1 - chance) * ive(distances[:reach], (drift / STEP) ** 2)
        half = near[near > _NEGLIGIBLE * far]
        self._near, running = np.append(half[:0:-1], half), (near + far).cumsum()
        self._staying = running + running[::-1] - running[0]  # The share of a step that ends on the grid.

    def filter(self, evidence: Array) -> Array:
        """Each row's posterior given the rows so far."""
        return _filter(evidence, _PRIOR / _PRIOR.sum(), self._near, self._jump, self._staying)[0]

    def log_likelihoods(self, counts: Array, exposure: Array, size: float) -> Array:
        """Of each row, given the rows before it."""
        shares, best = _predict(counts, exposure, size, self._near, self._jump, self._staying)
        return np.log(shares) + _peaks(counts, exposure, size, best)

    def smooth(self, filtered: Array, evidence: Array) -> Array:
        return _smooth(filtered, evidence, self._near, self._jump, self._staying)


def evidence_of(counts: Array, exposure: Array, size: float) -> tuple[Array, Array]:
    """(rows, grid): each row's likelihood over its peak; and that peak's logarithm.

    A count has the mean Rt * exposure. A row with no exposure says nothing.
    """
    evidence, best = _evidence(counts, exposure, size)
    return evidence, _peaks(counts, exposure, size, best)


def _peaks(counts: Array, exposure: Array, size: float, best: Any) -> Array:
    informed, peaks = exposure > 0, np.zeros(counts.size)
    peaks[informed] = COUNTS.log_density(counts[informed], (exposure * _RT[best])[informed], size)
    return peaks


def quantiles(posteriors: Array) -> Array:
    """(3, rows): the median of Rt, and the ends of its 95% interval."""
    borders = np.append(LOG_RT - STEP / 2, LOG_RT[-1] + STEP / 2)
    running = np.pad(posteriors.cumsum(axis=1), ((0, 0), (1, 0)))
    logs = [np.interp([0.5, 0.025, 0.975], row, borders) for row in running]
    # The grid holds Rt to within half a step.
    table: Array = np.exp(np.array(logs) + np.array([0, -0.5, 0.5]) * STEP).T
    # A posterior that reaches an end of the grid may lie anywhere beyond it.
    table[1, posteriors[:, :3].sum(axis=1) > 0.025] = 0.0
    table[2, posteriors[:, -3:].sum(axis=1) > 0.025] = np.inf
    return table


@compiled
def _log_kernel(count: float, exposure: float, size: float, state: int) -> float:
    value: float = count * LOG_RT[state] - (count + size) * math.log(exposure * _RT[state] + size)
    return value


@compiled
def _evidence(counts: Array, exposure: Array, size: float) -> tuple[Array, Any]:
    evidence, best = np.empty((counts.size, _SIZE)), np.zeros(counts.size, np.int64)
    for row in range(counts.size):
        count, exposed = counts[row], exposure[row]
        for state in range(_SIZE):
            evidence[row, state] = _FLOOR if exposed > 0 else 1 + _FLOOR
        if not exposed > 0:
            continue
        top = int(min(max((np.log(max(count, 0.0) / exposed) - LOG_RT[0]) / STEP, 0.0), _SIZE - 2.0))
        if _log_kernel(count, exposed, size, top + 1) > _log_kernel(count, exposed, size, top):
            top += 1
        best[row], peak = top, _log_kernel(count, exposed, size, top)
        evidence[row, top] += 1
        for direction in (-1, 1):  # It falls on either side of the peak.
            state, drop = top + direction, 0.0
            while 0 <= state < _SIZE and drop > _UNDER_THE_FLOOR:
                drop = _log_kernel(count, exposed, size, state) - peak
                evidence[row, state] += math.exp(drop)
                state += direction
    return evidence, best


@compiled
def _spread(weights: Array, near: Array, jump: float, out: Array) -> None:
    """The convolution of `weights`, which add up to about 1, with one step."""
    reach, whole = near.size // 2, near.sum()
    rising = falling = 0.0
    from_above = np.empty(_SIZE)
    for i in range(_SIZE):
        rising = rising * _DECAY + weights[i]
        falling = falling * _DECAY + weights[_SIZE - 1 - i]
        out[i], from_above[_SIZE - 1 - i] = rising, falling
    for i in range(_SIZE):  # Both recursions count the distance 0.
        out[i] = jump * (out[i] + from_above[i]) + (whole - jump) * weights[i]
    lowest, highest = 0, _SIZE - 1
    while lowest < highest and weights[lowest] <= _FAINT:
        lowest += 1
    while lowest < highest and weights[highest] <= _FAINT:
        highest -= 1
    for i in range(lowest, highest + 1):
        weight, first, end = weights[i], max(i - reach, 0), min(i + reach + 1, _SIZE)
        out[i] = max(out[i] - whole * weight, 0.0)
        reached, shares = out[first:end], near[first - i + reach :]
        for k in range(reached.size):
            reached[k] += weight * shares[k]


@compiled
def _filter(
    evidence: Array, expected: Array, near: Array, jump: float, staying: Array
) -> tuple[Array, Array]:
    """`expected` is the first row's prior, and becomes that of the row after the last."""
    filtered, shares, leaving = np.empty(evidence.shape), np.empty(len(evidence)), np.empty(_SIZE)
    boost = 1 / staying
    for row in range(len(evidence)):
        shares[row] = np.dot(expected, evidence[row])
        scale, posterior, likelihood = 1 / shares[row], filtered[row], evidence[row]
        for i in range(_SIZE):
            posterior[i] = expected[i] * likelihood[i] * scale
        for i in range(_SIZE):
            leaving[i] = posterior[i] * boost[i]
        _spread(leaving, near, jump, expected)
    return filtered, shares


@compiled
def _predict(
    counts: Array, exposure: Array, size: float, near: Array, jump: float, staying: Array
) -> tuple[Array, Any]:
    shares, best, expected = np.empty(counts.size), np.empty(counts.size, np.int64), _PRIOR / _PRIOR.sum()
    for first in range(0, counts.size, _BATCH):
        rows = slice(first, first + _BATCH)
        evidence, tops = _evidence(counts[rows], exposure[rows], size)
        found = _filter(evidence, expected, near, jump, staying)[1]
        for k in range(found.size):
            shares[first + k], best[first + k] = found[k], tops[k]
    return shares, best


@compiled
def _smooth(filtered: Array, evidence: Array, near: Array, jump: float, staying: Array) -> Array:
    smoothed, later, arriving = filtered.copy(), np.ones(_SIZE), np.empty(_SIZE)
    for row in range(len(filtered) - 2, -1, -1):
        scale = 1 / np.dot(evidence[row + 1], later)
        for i in range(_SIZE):
            arriving[i] = evidence[row + 1, i] * later[i] * scale
        _spread(arriving, near, jump, later)
        total = 0.0
        for i in range(_SIZE):
            later[i] /= staying[i]
            total += filtered[row, i] * later[i]
        for i in range(_SIZE):
            later[i] /= total
            smoothed[row, i] *= later[i]
    return smoothed
