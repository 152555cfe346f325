"""The normal model that ties regions together, given a quadratic cost for each.

A region's coupled coordinates are u = theta + d: first the shared ones, where d is 0, and then the pooled
ones, where d is normal with the standard deviations `spreads`. Every array has the regions on its first axis,
so the cost is linear in their number.
"""

from dataclasses import dataclass

import numpy as np

from episweep._arrays import Array

_SPREADS = np.geomspace(1e-3, 20, 80)  # In a quantity's units, where the prior is half-Cauchy.
_RIDGE = 1e-2  # Keeps what no region determines at a finite, large variance.


@dataclass(frozen=True, eq=False)
class Conditional:
    """Given the spreads and theta, a region's u is normal about `offsets + follows @ theta`."""

    offsets: Array
    follows: Array
    covariances: Array  # Of the pooled coordinates.
    theta: Array
    theta_covariance: Array
    log_evidence: float

    @property
    def means(self) -> Array:
        means: Array = self.offsets + self.follows @ self.theta
        return means

    @property
    def total_covariances(self) -> Array:
        """Of u, with theta integrated out."""
        total: Array = self.follows @ self.theta_covariance @ self.follows.swapaxes(1, 2)
        first = total.shape[1] - self.covariances.shape[1]
        total[:, first:, first:] += self.covariances
        return total


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A region's cost is u @ curvature @ u / 2 - pull @ u, with u counted from some common point."""

    curvatures: Array
    pulls: Array
    units: Array  # Of the pooled coordinates.

    def given(self, spreads: Array) -> Conditional:
        size = self.pulls.shape[1]
        pooled = slice(size - spreads.size, None)
        crossed = self.curvatures[:, pooled]
        covariances = np.asarray(np.linalg.inv(crossed[:, :, pooled] + np.diag(spreads**-2.0)), float)
        follows, offsets = np.tile(np.eye(size), (len(crossed), 1, 1)), np.zeros(self.pulls.shape)
        follows[:, pooled] -= covariances @ crossed
        offsets[:, pooled] = np.einsum("rij,rj->ri", covariances, self.pulls[:, pooled])
        precision = (self.curvatures @ follows).sum(axis=0) + _RIDGE * np.eye(size)
        pull = np.einsum("rij,ri->j", follows, self.pulls)
        theta_covariance = np.linalg.inv(precision)
        theta = theta_covariance @ pull
        log_volumes = np.linalg.slogdet(covariances)[1].sum() + np.linalg.slogdet(theta_covariance)[1]
        log_evidence = ((offsets * self.pulls).sum() + theta @ pull + log_volumes) / 2
        log_evidence -= len(crossed) * np.log(spreads).sum()
        return Conditional(offsets, follows, covariances, theta, theta_covariance, float(log_evidence))

    def spread_quantiles(self, spreads: Array, levels: Array) -> Array:
        """(pooled, levels), from each spread's restricted likelihood with the others held at `spreads`."""
        table = np.empty((spreads.size, levels.size))
        for k, unit in enumerate(self.units):
            is_varied = np.arange(spreads.size) == k
            logs = np.array(
                [self.given(np.where(is_varied, unit * x, spreads)).log_evidence for x in _SPREADS]
            )
            density = np.exp(logs - logs.max()) * _SPREADS / (1 + _SPREADS**2)
            below = (density.cumsum() - density / 2) / density.sum()
            table[k] = unit * np.exp(np.interp(levels, below, np.log(_SPREADS)))
        return table
