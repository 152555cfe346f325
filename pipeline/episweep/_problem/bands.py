"""Curves simulated from an estimate, with 95% bands."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from episweep._arrays import TINY, Array
from episweep._data.observations import Observations
from episweep._models.model import derivation_of
from episweep._problem.estimate import Curve, Estimate
from episweep._system.quantities import Quantity
from episweep._system.record import TOLERANCE
from episweep._system.system import System

_DRAWS = 200
_NUDGE = 1e-5


@lru_cache(maxsize=256)
def quantile(dof: float) -> float:
    """How many standard errors a 95% interval reaches."""
    from scipy.special import stdtrit

    return float(stdtrit(dof, 0.975)) if dof > 0 else math.inf


def simulate_curves(
    system: System, unknowns: Mapping[str, Quantity], estimate: Estimate, like: Observations
) -> dict[str, Curve]:
    from episweep._system.predictor import Predictor

    names = tuple(unknowns)
    point = np.array([estimate.parameters[name] for name in names])
    predictor = Predictor(system, like, names)

    def evaluate(values: Array) -> dict[str, Array]:
        fitted = system.with_values(dict(zip(names, values.tolist(), strict=True)))
        rates = fitted.parameters_at(like.times) if system.varying else {}
        observed = predictor.readout.unstack(predictor.predict(values, TOLERANCE)).values
        return {**observed, **{name: rates[name] for name in system.varying}, **fitted.curves(like.times)}

    centre = evaluate(point)
    bands: list[Any] = [(None, None)] * len(centre)
    if names and all(name in estimate.draws for name in names):
        draws = np.column_stack([estimate.draws[name] for name in names])
        chosen = np.random.default_rng(0).permutation(draws)[:_DRAWS]
        paths = [list(evaluate(row).values()) for row in chosen]
        bands = list(np.quantile(paths, [0.025, 0.975], axis=0).swapaxes(0, 1))
    elif names and estimate.covariance is not None:
        at = [list(estimate.parameters).index(name) for name in names]
        covariance = np.asarray(estimate.covariance)[np.ix_(at, at)]
        if np.isfinite(covariance).all():
            steps = _nudges(unknowns, point)
            nudged = np.array([list(evaluate(point + step).values()) for step in np.diag(steps)])
            slopes = (nudged - np.array(list(centre.values()))) / steps[:, None, None]
            for i in np.flatnonzero(np.isin(names, system.edges)):
                # Rt on an estimated edge jumps with the nudge; that is no slope.
                slopes[i][len(like.values) :, np.abs(like.times - point[i]) <= 2 * abs(steps[i])] = 0
            variances = (slopes * np.tensordot(covariance, slopes, 1)).sum(axis=0)
            halves = quantile(estimate.dof) * np.sqrt(np.abs(variances))
            bands = [
                _possible_band(values, half, _ceiling(system, estimate, like, name), system.model.has_flows)
                for (name, values), half in zip(centre.items(), halves, strict=True)
            ]
    return {
        name: Curve(like.times, values, *band)
        for (name, values), band in zip(centre.items(), bands, strict=True)
    }


def _possible_band(values: Array, half: Array, ceiling: Any, is_positive: bool) -> tuple[Array, Array]:
    if not is_positive or np.nanmin(values, initial=0) < -TOLERANCE * np.nanmax(values, initial=0):
        return values - half, values + half
    # Below half the value, the lower end bends away from zero.
    values, bend = np.maximum(values, 0), np.maximum(2 * half / (np.maximum(values, 0) + TINY) - 1, 0)
    lower = np.where(bend > 0, values / 2 * np.exp(-bend), values - half)
    return lower, np.minimum(values + half, np.maximum(ceiling, values))


def _ceiling(system: System, estimate: Estimate, like: Observations, name: str) -> Any:
    """The most that a curve can be."""
    if name in like.trials:
        return like.trials[name]
    model = system.model
    if name not in like.values or not model.shares_population or not derivation_of(model).is_closed:
        return math.inf
    stream = system.stream(name)
    is_people = derivation_of(model).measure(stream.formula).is_plain and not (
        stream.counts and derivation_of(model).has_cycle
    )
    if not is_people or (stream.fraction and system.bounds(stream.fraction)[1] > 1):
        return math.inf
    population = system.values.get("N") or estimate.intervals.get("N", (0, math.inf))[1]
    return population + like.baseline.get(name, 0.0)


def _nudges(unknowns: Mapping[str, Quantity], point: Array) -> Array:
    """Small steps that stay inside the bounds."""
    low, high = np.array([quantity.search for quantity in unknowns.values()]).T
    size = _NUDGE * np.maximum(np.abs(point), np.where(low > 0, low, high - low))
    steps: Array = np.where(
        point + size > [quantity.bounds[1] for quantity in unknowns.values()], -size, size
    )
    return steps
