"""Curves simulated from an estimate, with 95% bands."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep._arrays import Array
from episweep._data.observations import Observations
from episweep._problem.estimate import Curve, Estimate

if TYPE_CHECKING:
    from episweep._problem.problem import Problem

_DRAWS = 200


@lru_cache(maxsize=256)
def quantile(dof: float) -> float:
    """How many standard errors a 95% interval reaches."""
    from scipy.special import stdtrit

    return float(stdtrit(dof, 0.975)) if dof > 0 else math.inf


def simulate_curves(problem: "Problem", estimate: Estimate, like: Observations) -> dict[str, Curve]:
    from episweep._system.predictor import Predictor

    names = problem.unknowns
    point = np.array([estimate.parameters[name] for name in names])
    predictor = Predictor(problem.system, like, names)

    def evaluate(values: Array) -> dict[str, Array]:
        system = problem.system.with_values(problem.named(values))
        rates = system.parameters_at(like.times) if system.varying else {}
        observed = predictor.readout.unstack(predictor.predict(values, 1e-9)).values
        return {**observed, **{name: rates[name] for name in system.varying}, **system.curves(like.times)}

    centre = evaluate(point)
    table = np.array(list(centre.values()))
    band: Any = [[None] * len(centre)] * 2
    if all(name in estimate.draws for name in names):
        draws = np.column_stack([estimate.draws[name] for name in names])
        chosen = np.random.default_rng(0).permutation(draws)[:_DRAWS]
        band = np.quantile([list(evaluate(row).values()) for row in chosen], [0.025, 0.975], axis=0)
    elif estimate.covariance is not None:
        at = [list(estimate.parameters).index(name) for name in names]
        covariance = np.asarray(estimate.covariance)[np.ix_(at, at)]
        if np.isfinite(covariance).all():
            steps = _nudges(problem, point)
            slopes = np.array([list(evaluate(point + step).values()) for step in np.diag(steps)])
            slopes = (slopes - table) / steps[:, None, None]
            for i in np.flatnonzero(np.isin(names, problem.system.edges)):
                # Rt on an estimated edge jumps with the nudge; that is no slope.
                slopes[i][len(like.values) :, np.abs(like.times - point[i]) <= 2 * abs(steps[i])] = 0
            variances = (slopes * np.tensordot(covariance, slopes, 1)).sum(axis=0)
            half = quantile(estimate.dof) * np.sqrt(np.abs(variances))
            band = np.maximum(table - half, 0 if problem.model.has_flows else -np.inf), table + half
    return {name: Curve(like.times, centre[name], band[0][i], band[1][i]) for i, name in enumerate(centre)}


def _nudges(problem: "Problem", point: Array) -> Array:
    """Small steps that stay inside the bounds."""
    low, high = np.array(list(problem.search_ranges.values())).T
    size = 1e-5 * np.maximum(np.abs(point), np.where(low > 0, low, high - low))
    steps: Array = np.where(point + size > np.array(list(problem.bounds.values()))[:, 1], -size, size)
    return steps
