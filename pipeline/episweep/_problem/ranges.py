"""Where to look for each unknown when nobody says, from the model and the times alone."""

import math
from typing import TYPE_CHECKING

import numpy as np

from episweep._system.system import FRACTION, WEEKDAYS

if TYPE_CHECKING:
    from episweep._problem.problem import Problem


def search_ranges(problem: "Problem") -> dict[str, tuple[float, float]]:
    system, model, times = problem.system, problem.model, problem.observations.times
    duration = float(times[-1] - min(system.t0, times[0])) or 1.0
    known = [abs(value) for name, value in system.values.items() if name in system.initial]
    size = system.values.get("N") or max(known, default=0.0) or 1.0

    # A rate is plausible when its flow turns over between once in three spans and twice per row.
    slowest, fastest = 0.3 / duration, max(100.0, min(2.0 * times.size, 600.0)) / duration
    values = dict.fromkeys(model.parameters, 1.0) | dict(system.values) | {"N": size}
    with np.errstate(all="ignore"):
        slopes = model.jacobians(system.t0, np.full(len(model.compartments), size / 2), values)[1]
    turnover = dict(zip(model.parameters, np.abs(slopes).max(axis=0) / (size / 2), strict=True))

    ranges = {}
    for name, (lower, upper) in problem.bounds.items():
        if name in model.parameters:
            unit = float(turnover[name]) if 0 < turnover[name] < math.inf else 1.0
            low, high = model._declaration.parameters[name].search or (slowest / unit, fastest / unit)
            if lower < 0 and not model._declaration.parameters[name].search:
                low = -high
        elif name in system.edges:
            centre = problem.start.get(name, system.t0 + duration / 2)
            low, high = centre - duration / 10, centre + duration / 10
        elif name in system.initial and not model.has_flows:
            low, high = -2 * size, 2 * size
        elif name in system.initial:
            seeds = [value for other, value in problem.start.items() if other in system.initial and value > 0]
            centre = problem.start.get(name) or min(seeds, default=1e-4 * size)
            low, high = centre / 30, min(centre * 30, upper / 2)
        elif name in system.factors or name == FRACTION:
            low, high = 0.05, 1.0
        else:
            low, high = (0.7, 1.4) if name in WEEKDAYS else (-1.0, 1.0)
        ranges[name] = _within(low, high, lower, upper)
    return ranges


def _within(low: float, high: float, lower: float, upper: float) -> tuple[float, float]:
    """The overlap of a guess with the bounds. When it is slim, the bounds know better."""
    a, b = max(low, lower), min(high, upper)
    if a < b and not (a > 0 and b < min(10 * a, high) and a > lower):
        return a, b
    if math.isfinite(upper):
        return (max(lower, upper / 1000) if upper > 0 <= lower else max(lower, upper - (high - low))), upper
    return lower, lower + max(99 * abs(lower), high - low)
