"""Carries an estimate's uncertainty to anything that follows from its unknowns."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from episweep._arrays import TINY, Array
from episweep._problem.estimate import Estimate
from episweep._system.quantities import Quantity

Function = Callable[[Array], Array]  # From (points, unknowns) to (points, outputs).

_NUDGE = 1e-5
_LARGEST_LOG_CHANGE = 20.0
_LEAST_SOLVED = 0.9  # Of the draws.


@lru_cache(maxsize=256)
def quantile(dof: float) -> float:
    """How many standard errors a 95% interval reaches."""
    from scipy.special import stdtrit

    return float(stdtrit(dof, 0.975)) if dof > 0 else math.inf


class Uncertainty:
    """Draws are put through the function. A covariance goes by the delta method.

    Normal draws from a covariance would leave the curved ridges on which an epidemic's rates lie, and so
    give curves that miss the data.
    """

    def __init__(self, unknowns: Mapping[str, Quantity], estimate: Estimate) -> None:
        self._unknowns, self.dof = unknowns, estimate.dof
        self.point = np.array([estimate.parameters[name] for name in unknowns], float)
        self.draws = self.covariance = None
        if unknowns and all(name in estimate.draws for name in unknowns):
            self.draws = np.column_stack([estimate.draws[name] for name in unknowns])
        elif unknowns and estimate.covariance is not None and estimate.dof >= 1:
            at = [list(estimate.parameters).index(name) for name in unknowns]
            covariance = np.asarray(estimate.covariance)[np.ix_(at, at)]
            self.covariance = covariance if np.isfinite(covariance).all() else None

    def slopes(self, function: Function) -> tuple[Array, Array, Array]:
        """The outputs at the estimate, their (unknowns, outputs) derivatives, and the steps taken."""
        low, high = np.array([quantity.search for quantity in self._unknowns.values()], float).T
        size = _NUDGE * np.maximum(np.abs(self.point), np.where(low > 0, low, high - low))
        is_at_the_top = self.point + size > [quantity.bounds[1] for quantity in self._unknowns.values()]
        steps = np.where(is_at_the_top, -size, size)
        outputs = function(np.vstack([self.point, self.point + np.diag(steps)]))
        return outputs[0], (outputs[1:] - outputs[0]) / steps[:, None], steps

    def samples(
        self, function: Function, count: int, rng: np.random.Generator, is_positive: bool
    ) -> Array | None:
        """(count, outputs), or None where the estimate does not say.

        `is_positive` works on the logarithms.
        """
        if not self._unknowns:
            return np.repeat(function(self.point[None]), count, axis=0)
        if self.draws is not None:
            outputs = function(rng.permutation(self.draws)[:count])
            is_solved = np.isfinite(outputs).all(axis=1)
            if is_solved.mean() < _LEAST_SOLVED:
                return None
            return np.resize(outputs[is_solved], (count, outputs.shape[1]))
        if self.covariance is None:
            return None
        centre, slopes, _ = self.slopes(function)
        if not np.isfinite(slopes).all():
            return None
        scale = np.sqrt(np.abs(self.covariance.diagonal())) + TINY
        correlation = self.covariance / scale / scale[:, None]
        shifts = rng.multivariate_normal(0 * self.point, correlation, count, check_valid="ignore") * scale
        if math.isfinite(self.dof):
            shifts *= np.sqrt(self.dof / rng.chisquare(self.dof, (count, 1)))
        if not is_positive:
            return np.asarray(centre + shifts @ slopes)
        changes = shifts @ slopes / np.maximum(centre, TINY)
        return np.asarray(centre * np.exp(np.clip(changes, -_LARGEST_LOG_CHANGE, _LARGEST_LOG_CHANGE)))
