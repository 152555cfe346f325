"""The true values against which a cell's estimates are scored."""

import math

import numpy as np

from episweep._arrays import Array
from episweep._problem.dataset import Dataset
from episweep._problem.problem import Problem, derived_of


def true_values(dataset: Dataset, problem: Problem) -> tuple[dict[str, float], dict[str, Array]]:
    """Numbers by name, and curves at the data set's times. Both are empty where nothing is known."""
    system, given = dataset.truth, dict(dataset.true_curves)
    if system is None:
        return _last_values(given, problem), given
    # A parameter that the simulation lets vary has no single true value.
    constant = {name: value for name, value in system.values.items() if name not in given}
    with np.errstate(all="ignore"):
        derived = derived_of(problem)({name: np.float64(value) for name, value in constant.items()})
    truth = {name: float(value) for name, value in (constant | derived).items() if math.isfinite(value)}
    times = dataset.observations.times
    rates = system.parameters_at(times)
    paths = {name: rates[name] * given.get(name, np.ones(times.size)) for name in system.model.parameters}
    curves = {**given, **paths, **system.curves(times)}
    return truth | _last_values(curves, problem), curves


def _last_values(curves: dict[str, Array], problem: Problem) -> dict[str, float]:
    """Methods that estimate a curve report where it stands at the last row they saw, as Rt_last."""
    last = problem.observations.times.size - 1
    return {f"{name}_last": float(curve[last]) for name, curve in curves.items() if np.isfinite(curve[last])}
