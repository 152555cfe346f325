"""Fits a file again with each assumed value changed, starting from the optimum."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

from episweep._analysis.assumed import Assumption, Variation
from episweep._analysis.inference import Inference
from episweep._arrays import TINY, replaced
from episweep._errors import ConfigError
from episweep._problem.estimate import Estimate
from episweep._problem.problem import Problem
from episweep._problem.stages import Estimator
from episweep._runner.cell import FIT, Cell
from episweep._runner.guard import FAULTS, checked, time_limit
from episweep._system.quantities import Kind
from episweep.surveillance._estimation import counts_for

_RULED_OUT = 10.0  # In the log-likelihood: odds of over 20,000 to 1.
_SHOWN = (Kind.PARAMETER, Kind.DERIVED, Kind.FACTOR, Kind.FRACTION, Kind.INITIAL, Kind.LAST)


def variations(cell: Cell, estimate: Estimate, posed: Callable[[Cell], Problem]) -> list[Variation]:
    """The quick estimator may differ a little from the cell's own, so only its changes are used."""
    quick = cell.estimator.for_refits()
    if quick is None or estimate.status != "ok" or not cell.assumed:
        return []

    def refit(changes: Mapping[str, Any]) -> Estimate | None:
        try:
            return _refit(cell, _changed(cell, changes, quick), estimate, posed)
        except (*FAULTS, ConfigError):  # Such as a start that the inputs do not reach.
            return None

    if (base := refit({})) is None:
        return []

    def variation(each: Assumption, value: float | str) -> Variation:
        if (found := refit({each.through: value})) is None:
            return Variation(each, value, {})
        is_ruled_out = _fall(base, found, cell.problem.observed.size) > _RULED_OUT
        return Variation(each, value, _shifted(estimate, base, found), is_ruled_out)

    return [variation(each, value) for each in cell.assumed for value in each.others]


def _fall(base: Estimate, found: Estimate, rows: int) -> float:
    """In the log-likelihood. Least squares has that of normal errors."""
    if "log_likelihood" in base.diagnostics:
        return base.diagnostics["log_likelihood"] - found.diagnostics["log_likelihood"]
    if "loss" in base.traces and base.covariance is not None:
        return rows / 2 * math.log((found.traces["loss"][-1] + TINY) / (base.traces["loss"][-1] + TINY))
    return 0.0


def _changed(cell: Cell, changes: Mapping[str, Any], quick: Estimator) -> Cell:
    config: dict[str, Any] = copy.deepcopy(cell.config) | {"scenarios": {}, "metrics": []}
    config["forecast"].pop("ahead", None)
    config["fit"]["sensitivity"] = False
    for key, value in changes.items():
        *path, last = key.split(".")
        section = config
        for part in path:
            section = section[part]
        section[last] = value
    other = Cell(config)
    other.estimator = other.estimator.for_refits() or quick
    other.check()
    return other


def _refit(cell: Cell, other: Cell, estimate: Estimate, posed: Callable[[Cell], Problem]) -> Estimate | None:
    problem = counts_for(other.estimator, posed(other)).problem
    origins = cell.problem.observations.origin, problem.observations.origin
    shift = (origins[0] - origins[1]).days if origins[0] and origins[1] else 0  # Times count from data.t0.
    start = {
        name: min(max(estimate.parameters[name] + shift * problem.system.quantities[name].is_time, low), high)
        for name, (low, high) in problem.bounds.items()
        if name in estimate.parameters
    }
    problem = dataclasses.replace(problem, start=start)
    with time_limit(cell.settings.fit.time_limit):
        found = checked(other.estimator.fit(problem, cell.stream(0, FIT)), problem)
    if found.status != "ok":
        return None
    found, undetermined, _ = Inference(problem).complete(found)
    known = {name: value for name, value in found.parameters.items() if name not in undetermined}
    return replaced(found, parameters=known)


def _shifted(own: Estimate, base: Estimate, found: Estimate) -> dict[str, list[float | None]]:
    """Per quantity: its estimate and the ends of its interval."""

    def numbers(estimate: Estimate, name: str) -> list[float | None]:
        return [estimate.parameters[name], *estimate.intervals.get(name, (None, None))]

    def moved(mine: float | None, before: float | None, after: float | None) -> float | None:
        if mine is None or before is None or after is None:
            return None
        return mine * after / before if min(mine, before, after) > 0 else mine + after - before

    return {
        name: list(map(moved, *(numbers(each, name) for each in (own, base, found))))
        for name in own.parameters
        if name in base.parameters
        and name in found.parameters
        and (name not in own.quantities or own.quantities[name].kind in _SHOWN)
    }
