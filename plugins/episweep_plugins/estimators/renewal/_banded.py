"""Weighted least squares whose rows each touch a short run of the unknowns.

The normal matrix is then banded, so its factor, and the part of its inverse within the band, take time in
proportion to the number of unknowns. The inverse follows by the recursion of Takahashi, Fagan and Chen
(1973).
"""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from episweep.stats import UnsuitableData, compiled
from episweep_plugins.annotations import Array

Indices = NDArray[np.int64]
_RIDGES = (1e-14, 1e-12, 1e-10, 1e-7, 1e-4)  # Relative.


class Posterior:
    """The normal distribution of u, where `rows[i] @ u[firsts[i]:]` is `targets[i]` with that precision."""

    def __init__(self, rows: Array, firsts: Indices, targets: Array, precisions: Array, size: int) -> None:
        band, pull = _normal_equations(rows, firsts, targets, precisions, size)
        self._factor = _factor_of(band)
        self.mean = self.solve(pull)
        self._covariance: Array | None = None
        used = precisions > 0
        misfit = precisions @ targets**2 - self.mean @ pull - np.log(precisions[used]).sum()
        self.loss = float(misfit / 2 + np.log(self._factor[0]).sum())  # The negative log evidence.

    def solve(self, pull: Array) -> Array:
        from scipy.linalg import cho_solve_banded

        return np.asarray(cho_solve_banded((self._factor, True), pull, check_finite=False))

    def moments(self, rows: Array, firsts: Indices) -> tuple[Array, Array]:
        """The mean and variance of each `rows[i] @ u[firsts[i]:]`."""
        if self._covariance is None:
            self._covariance = _inverse_within_the_band(np.ascontiguousarray(self._factor.T))
        means, variances = _moments(rows, firsts, self.mean, self._covariance)
        return means, variances

    def last_deviations(self, count: int, samples: int, rng: np.random.Generator) -> Array:
        """(samples, count): draws of the last unknowns, less their mean."""
        from scipy.linalg.lapack import dtbtrs

        noise = rng.standard_normal((count, samples))
        return np.asarray(dtbtrs(self._factor[:, -count:], noise, uplo="L", trans="T")[0]).T


def _factor_of(band: Array) -> Array:
    """Where counts span many magnitudes, rounding can undo the diagonal's lead. A ridge then restores it."""
    from scipy.linalg import cholesky_banded

    for ridge in _RIDGES:
        band[:, 0] *= 1 + ridge
        with suppress(np.linalg.LinAlgError):
            return np.asarray(cholesky_banded(band.T, lower=True, check_finite=False))
    raise UnsuitableData("the counts allow no smooth Rt; choose a shorter stretch with data.start")


@compiled
def _normal_equations(
    rows: Array, firsts: Indices, targets: Array, precisions: Array, size: int
) -> tuple[Array, Array]:
    """Entry [j, d] of the band is that of the unknowns j and j + d."""
    width = rows.shape[1]
    band, pull = np.zeros((size, width)), np.zeros(size)
    for i in range(len(rows)):
        row = rows[i]
        for a in range(width):
            if row[a] != 0:
                weighted, entries, rest = precisions[i] * row[a], band[firsts[i] + a], row[a:]
                pull[firsts[i] + a] += weighted * targets[i]
                for d in range(rest.size):
                    entries[d] += weighted * rest[d]
    return band, pull


@compiled
def _inverse_within_the_band(factor: Array) -> Array:
    """Entry [j, width - 1 + d] is the covariance of the unknowns j and j + d, for d of either sign."""
    size, width = factor.shape
    inverse, column = np.zeros((size, 2 * width - 1)), np.empty(width)
    for j in range(size - 1, -1, -1):
        reach = min(width, size - j) - 1
        column[:] = 0.0
        for k in range(1, reach + 1):
            share, known = factor[j, k] / factor[j, 0], inverse[j + k, width - k :]
            for d in range(reach):
                column[d] -= share * known[d]
        own = 1 / factor[j, 0] ** 2
        for d in range(1, reach + 1):
            inverse[j, width - 1 + d] = inverse[j + d, width - 1 - d] = column[d - 1]
            own -= factor[j, d] / factor[j, 0] * column[d - 1]
        inverse[j, width - 1] = own
    return inverse


@compiled
def _moments(rows: Array, firsts: Indices, mean: Array, inverse: Array) -> tuple[Array, Array]:
    width, means, variances = rows.shape[1], np.zeros(len(rows)), np.zeros(len(rows))
    used = np.empty(width, np.int64)
    for i in range(len(rows)):
        count = 0
        for a in range(width):
            if rows[i, a] != 0:
                used[count] = a
                count += 1
        for p in range(count):
            a = used[p]
            known, crossed = inverse[firsts[i] + a], 0.0
            for q in range(p):
                crossed += rows[i, used[q]] * known[width - 1 - a + used[q]]
            means[i] += rows[i, a] * mean[firsts[i] + a]
            variances[i] += rows[i, a] * (2 * crossed + rows[i, a] * known[width - 1])
    return means, variances
