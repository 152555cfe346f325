from dataclasses import dataclass

import numpy as np

from episweep import Estimate, Needs, Problem
from episweep_plugins.annotations import TINY, Positive
from episweep_plugins.estimators.regression._coefficients import to_values
from episweep_plugins.estimators.regression._linear import LinearEstimator
from episweep_plugins.estimators.regression._regression import Unsolvable, build, unmet_equations


@dataclass
class InitialRate(LinearEstimator):
    """The textbook baseline: transmission from the first step of the first compartment.

    For SIR, beta = -S'(0) N / (S I).

    infectious_period: d, which gives the one other rate as 1 / d. Without it, that rate comes from the
        first step too.
    """

    name = "initial_rate"
    needs = Needs(linear_rates=True, known_window=True)
    tolerance = 0.1
    infectious_period: Positive | None = None

    def _equations(self, problem: Problem) -> list[str]:
        model = problem.model
        others = [
            name for name in problem.unknowns if name in model.parameters and name != model.scaled_by_lockdown
        ]
        if self.infectious_period or not others:
            return [model.compartments[0]]
        return list(model.compartments)

    def unmet(self, problem: Problem) -> str | None:
        model = problem.model
        if model.scaled_by_lockdown is None or len(set(problem.unknowns) - {model.scaled_by_lockdown}) > 1:
            return "needs a transmission rate and at most one other unknown"
        if set(problem.unknowns) - set(model.parameters):
            return "sees the first step alone, and so estimates rates alone"
        return super().unmet(problem) or unmet_equations(problem, self._equations(problem))

    def solve(self, problem: Problem) -> Estimate:
        others = [name for name in problem.unknowns if name != problem.model.scaled_by_lockdown]
        given = dict.fromkeys(others, 1 / self.infectious_period) if self.infectious_period else {}
        assumed = "".join(f"{name} is assumed to be 1 / estimator.infectious_period" for name in given)
        if len(given) == len(problem.unknowns):
            return Estimate(given, message=assumed)
        regression = build(problem.fixing(given), "forward", self._equations(problem))
        first = regression.regressors[0]
        if np.linalg.matrix_rank(first / (np.linalg.norm(first, axis=0) + TINY)) < first.shape[1]:
            raise Unsolvable("the first row has no cases, or a value is missing; begin later with data.start")
        values = to_values(regression, np.linalg.lstsq(first, regression.target[0])[0], first.T @ first)[0]
        return Estimate(dict(zip(regression.names, values.tolist(), strict=True)) | given, message=assumed)
