"""One loss that means the same for every method: how far the model lies from the data at each iteration."""

import numpy as np

from episweep._arrays import Array
from episweep._problem.estimate import Estimate
from episweep._problem.problem import Problem

COMMON_LOSS = "loss_misfit"
_MOST_SOLVES = 60
_TOLERANCE = 1e-7  # Of the solver.


def misfit_by_iteration(problem: Problem, estimate: Estimate) -> dict[str, Array]:
    """The root mean square of the solved model less the data, as a share of each observable's peak.

    It needs the path of every unknown: in `traces`, or as the first chain of a sampler. Long paths are
    solved at some of their steps, and are NaN at the others.
    """
    paths = _paths(problem, estimate)
    if paths is None or COMMON_LOSS in estimate.traces:
        return {}
    steps = np.unique(np.geomspace(1, len(paths), _MOST_SOLVES).round().astype(int)) - 1
    steps = np.arange(len(paths)) if len(paths) <= _MOST_SOLVES else steps
    steps = steps[np.isfinite(paths[steps]).all(axis=1)]
    if not steps.size:
        return {}
    seen = [problem.observations.values[name][keep] for name, keep in problem.rows.items()]
    peaks = np.concatenate([np.full(each.size, np.abs(each).max(initial=0) or 1.0) for each in seen])
    misses = (problem.predict(paths[steps], _TOLERANCE) - problem.observed) / peaks
    misfit = np.full(len(paths), np.nan)
    misfit[steps] = np.sqrt(np.mean(misses**2, axis=1))
    return {COMMON_LOSS: misfit}


def _paths(problem: Problem, estimate: Estimate) -> Array | None:
    """(iterations, unknowns)"""
    for source, chains in ((estimate.traces, 1), (estimate.draws, estimate.chains)):
        columns = [np.asarray(source[name], float) for name in problem.unknowns if name in source]
        if len(columns) == len(problem.unknowns) and len({column.size for column in columns}) == 1:
            return np.column_stack(columns)[: columns[0].size // chains] if columns[0].size else None
    return None
