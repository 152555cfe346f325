from dataclasses import dataclass

from episweep import Estimate, Problem
from episweep_plugins.estimators.regression._coefficients import fit_least_squares
from episweep_plugins.estimators.regression._linear import EquationEstimator
from episweep_plugins.estimators.regression._regression import build


@dataclass
class OrdinaryLeastSquares(EquationEstimator):
    """Least squares on the one-step equations.

    equations: sums of compartments, such as [S+I,C]. Default: every compartment's own, stacked.
    """

    name = "ols"

    def solve(self, problem: Problem) -> Estimate:
        return fit_least_squares(problem, build(problem, "forward", self.equations))
