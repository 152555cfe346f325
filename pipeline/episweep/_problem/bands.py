"""Curves simulated from an estimate, with 95% bands."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep._arrays import TINY, Array
from episweep._data.observations import Observations
from episweep._models.model import derivation_of
from episweep._problem.estimate import Curve, Estimate
from episweep._problem.uncertainty import Uncertainty, quantile
from episweep._system.quantities import Quantity
from episweep._system.record import TOLERANCE
from episweep._system.system import System

_DRAWS = 200


def simulate_curves(
    system: System, unknowns: Mapping[str, Quantity], estimate: Estimate, like: Observations
) -> dict[str, Curve]:
    from episweep._system.predictor import Predictor

    names, uncertainty = tuple(unknowns), Uncertainty(unknowns, estimate)
    predictor = Predictor(system, like, names)

    def evaluate(values: Array) -> dict[str, Array]:
        fitted = system.with_values(dict(zip(names, values.tolist(), strict=True)))
        rates = fitted.parameters_at(like.times) if system.varying else {}
        observed = predictor.readout.unstack(predictor.predict(values, TOLERANCE)).values
        return {**observed, **{name: rates[name] for name in system.varying}, **fitted.curves(like.times)}

    def stacked(points: Array) -> Array:
        return np.array([np.concatenate(list(evaluate(point).values())) for point in points])

    centre = evaluate(uncertainty.point)
    bands: list[Any] = [(None, None)] * len(centre)
    if uncertainty.draws is not None:
        paths = stacked(np.random.default_rng(0).permutation(uncertainty.draws)[:_DRAWS])
        bands = np.hsplit(np.quantile(paths, [0.025, 0.975], axis=0), len(centre))
    elif uncertainty.covariance is not None:
        _, slopes, steps = uncertainty.slopes(stacked)
        slopes = slopes.reshape(len(names), len(centre), -1)
        for i in np.flatnonzero(np.isin(names, system.edges)):
            # Rt on an estimated edge jumps with the nudge; that is no slope.
            slopes[i][len(like.values) :, np.abs(like.times - uncertainty.point[i]) <= 2 * abs(steps[i])] = 0
        variances = (slopes * np.tensordot(uncertainty.covariance, slopes, 1)).sum(axis=0)
        halves = quantile(estimate.dof) * np.sqrt(np.abs(variances))
        bands = [
            _possible_band(values, half, ceiling_of(system, estimate, like, name), system.model.has_flows)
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


def ceiling_of(system: System, estimate: Estimate, like: Observations, name: str) -> Any:
    """The most that a curve can be."""
    if name in like.trials:
        return like.trials[name]
    model = system.model
    if name not in like.values or not model.shares_population or not derivation_of(model).is_closed:
        return math.inf
    if model.people != model.compartments:
        return math.inf
    stream = system.stream(name)
    is_people = derivation_of(model).measure(stream.formula).is_plain and not (
        stream.counts and derivation_of(model).has_cycle
    )
    if not is_people or (stream.fraction and system.bounds(stream.fraction)[1] > 1):
        return math.inf
    population = system.values.get("N") or estimate.intervals.get("N", (0, math.inf))[1]
    return population + like.baseline.get(name, 0.0)
