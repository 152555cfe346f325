from dataclasses import dataclass

from episweep import Estimate, Problem
from episweep_plugins.estimators.regression._coefficients import fit_least_squares
from episweep_plugins.estimators.regression._linear import LinearEstimator
from episweep_plugins.estimators.regression._regression import build


@dataclass
class _FiniteDifference(LinearEstimator):
    def solve(self, problem: Problem) -> Estimate:
        lag = 2 if self.scheme == "centered" else 1  # Differences this far apart share an observation.
        return fit_least_squares(problem, build(problem, self.scheme), lag=lag)


@dataclass
class ForwardDifference(_FiniteDifference):
    """Closed-form least squares on (x[j+1] - x[j]) / h = f(x[j]). First order; exact on Euler data."""

    name = "forward_difference"
    scheme = "forward"


@dataclass
class BackwardDifference(_FiniteDifference):
    """Closed-form least squares on (x[j+1] - x[j]) / h = f(x[j+1]). First order."""

    name = "backward_difference"
    scheme = "backward"


@dataclass
class CenteredDifference(_FiniteDifference):
    """Closed-form least squares on (x[j+1] - x[j-1]) / 2h = f(x[j]). Second order."""

    name = "centered_difference"
    scheme = "centered"
    tolerance = 0.005
