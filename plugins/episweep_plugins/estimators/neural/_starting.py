"""Starting values for a network's unknowns and hidden compartments, from a first smooth fit of the data."""

import numpy as np
from numpy.typing import NDArray

from episweep import Kind, Problem
from episweep.stats import Transform
from episweep_plugins.annotations import Array

_CANDIDATES = 256


def best_start(
    problem: Problem,
    *,
    times: Array,
    path: Array,
    rate: Array,
    scale: Array,
    hidden: NDArray[np.bool_],
    use_start: bool,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The candidate whose equations best match the `rate` of the observed `path`, and its full path.

    Under each candidate the hidden compartments follow their own equations, driven by the observed ones.
    Left at their initial size they would make the residual so large that training removes the epidemic.
    """
    model, system, transform = problem.model, problem.system, Transform(problem)
    low, high = transform.ranges
    given = [
        name in problem.start and (use_start or quantity.kind is Kind.INITIAL)
        for name, quantity in problem.quantities.items()
    ]
    z = np.where(given, transform.start(), rng.uniform(low, high, (_CANDIDATES, low.size)))
    points = transform.point(z)
    plain = {**system.values, **dict(zip(problem.unknowns, points.T, strict=True))}
    factors = [1.0, *(plain[name] for name in system.factors)]

    paths, misfit = np.tile(path, (_CANDIDATES, 1, 1)), np.zeros(_CANDIDATES)
    h, scaled = times[1] - times[0], model.scaled_by_lockdown
    for j, (t, phase) in enumerate(zip(times[:-1], system.phase_at(times), strict=False)):
        values = {**plain, scaled: plain[scaled] * factors[phase]} if scaled else plain
        slope = model.rhs(t, paths[:, j], values)
        misfit += (((slope - rate[j]) / scale[j])[:, ~hidden] ** 2).sum(axis=1)
        if hidden.any():  # A semi-implicit step, which stays stable however fast a candidate's rates are.
            decay = np.maximum(-np.einsum("cii->ci", model.jacobians(t, paths[:, j], values)[0]), 0)
            paths[:, j + 1, hidden] = (paths[:, j] + h * slope / (1 + h * decay))[:, hidden]
    best = np.argmin(np.nan_to_num(misfit, nan=np.inf))
    return points[best], np.nan_to_num(paths[best])
