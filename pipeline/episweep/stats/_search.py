"""A global search: screen Sobol points, then refine the most promising."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from episweep._arrays import Array
from episweep._problem.problem import Problem
from episweep.stats._descent import ROUGH, Descent, descend_in
from episweep.stats._transform import Box, Transform

When = Literal["auto", "always", "never"]

_SCREENING = 1e-3  # The solver's tolerance.
_MOST_NUMBERS = 2_000_000  # In one batch of predictions.
_SOFTNESS = 0.01  # Of a series' peak. Below it the scale is linear.
# Further outside the search range, in z, lie stiff systems that take long to solve and lead nowhere.
_BELOW, _ABOVE = 7, 3
_SAME_PLACE, _SAME_COST, _EQUAL = 0.03, 1.0001, 1e-6
_PROMISING = 4  # Times the best rough cost.
_PLAUSIBLE = 2  # Times the upper end of the search range.
_MORE_POINTS, _MORE_STARTS = 4, 2  # Factors for a second search.


def search(
    problem: Problem,
    transform: Transform,
    refine: Callable[[Array], Descent],
    *,
    is_suspicious: Callable[[Descent], bool] = lambda descent: False,
    when: When = "always",
    points: int = 256,
    starts: int = 6,
) -> Descent:
    """The best of `refine(z)` from the given start and from the `starts` most promising of many `points`.

    With when="auto" it searches only if part of the start is missing or its result looks wrong, and then
    searches again, more widely, if that result looks wrong too.
    """
    descents = []
    if problem.start or when == "never" or not problem.unknowns:
        descents.append(first := refine(transform.start()))
        if when == "never" or not problem.unknowns:
            return first
        if when == "auto" and _is_plausible(problem, transform, first) and not is_suspicious(first):
            return first
    descents += map(refine, _candidates(problem, transform, points, starts))
    best = min(descents, key=lambda descent: descent.cost)
    if when == "auto" and (not best.converged or is_suspicious(best)):
        descents += map(refine, _candidates(problem, transform, _MORE_POINTS * points, _MORE_STARTS * starts))
    least = min(descent.cost for descent in descents)
    settled = [d for d in descents if d.converged and d.cost <= least + _EQUAL * abs(least)]
    return min(settled or descents, key=lambda descent: descent.cost)


def _is_plausible(problem: Problem, transform: Transform, descent: Descent) -> bool:
    if len(problem.start) < len(problem.unknowns) or not descent.converged:
        return False
    found = zip(transform.decode(descent.z)[0].tolist(), problem.search_ranges.values(), strict=False)
    return all(value <= _PLAUSIBLE * abs(high) for value, (_, high) in found)


def _root_scale(problem: Problem) -> Callable[[Array], tuple[Array, Array]]:
    """A square root of the values, with its slope.

    Plain least squares prefers no epidemic at all to one that peaks at the wrong time. On this scale the
    rise and the tail count too, which leads to the optimum from much further away.
    """
    columns = [problem.observations.values[name][keep] for name, keep in problem.rows.items()]
    softness = np.concatenate([np.full(c.size, _SOFTNESS * np.abs(c).max(initial=0) or 1.0) for c in columns])

    def scaled(values: Array) -> tuple[Array, Array]:
        root = np.sqrt(np.abs(values) / softness + 1)
        return np.sign(values) * (root - 1), 0.5 / (softness * root)

    return scaled


def _candidates(problem: Problem, full: Transform, points: int, starts: int) -> list[Array]:
    """Distinct rough optima, best first. Quantities that do not enter the prediction keep their start."""
    transform, scaled = Transform(problem), _root_scale(problem)
    target = scaled(problem.observed)[0]

    def linearise(z: Array, tolerance: float) -> tuple[float, Array, Array]:
        x, slope = transform.decode(z)
        predicted, jacobian = problem.linearise(x, tolerance)
        values, stretch = scaled(predicted)
        residuals = values - target
        return 0.5 * float(residuals @ residuals), residuals, jacobian * slope * stretch[:, None]

    sample = transform.spread(points)
    batches = np.array_split(transform.decode(sample)[0], 1 + points * target.size // _MOST_NUMBERS)
    misfit = np.concatenate(
        [((scaled(problem.predict(x, _SCREENING))[0] - target) ** 2).sum(axis=1) for x in batches]
    )
    low, high = transform.ranges
    box = Box(
        np.maximum(transform.lower, low - _BELOW),
        np.minimum(transform.upper, high + _ABOVE),
        transform._box.straight,
    )
    found = [
        descend_in(box, linearise, sample[i], tolerance=ROUGH, iterations=40, stop=0.3)
        for i in np.argsort(misfit)[:starts]
    ]
    distinct: list[Descent] = []
    for descent in sorted(found, key=lambda each: each.cost):
        if not any(_is_the_same(descent, other) for other in distinct):
            distinct.append(descent)
    worst, further = _PROMISING * distinct[0].cost + _EQUAL * target.size, full.start()[low.size :]
    return [np.append(descent.z, further) for descent in distinct if descent.cost <= worst]


def _is_the_same(descent: Descent, better: Descent) -> bool:
    return bool(np.abs(descent.z - better.z).max() < _SAME_PLACE or descent.cost < _SAME_COST * better.cost)
