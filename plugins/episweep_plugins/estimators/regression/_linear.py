"""The frame that the linear methods share."""

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from episweep import Estimate, Estimator, Needs, Problem, Remark
from episweep_plugins.estimators.regression._regression import (
    Scheme,
    Unsolvable,
    observed_states,
    unmet_equations,
)

# The "change" of a step is its length times the model's fastest rate.
_FAST_QUANTILE = 0.9  # The step at this quantile of change stands for all.
_MOST_CHANGE = 1.5  # Beyond this, a difference says little about the derivative.
_LARGE_CHANGE = 0.5  # Beyond this, even an exact fit gets a remark.
_EXACT_REACH = 1e-7  # Intervals this narrow, relative to the estimates, show that the data are Euler steps.


@dataclass
class LinearEstimator(Estimator):
    needs = Needs(all_compartments=True, linear_rates=True, known_window=True)
    # The error of a daily difference, not of the method.
    tolerance = 0.05
    scheme: ClassVar[Scheme] = "forward"

    @abstractmethod
    def solve(self, problem: Problem) -> Estimate:
        """May raise Unsolvable."""

    def prepare(self, problem: Problem) -> None:
        self.fit(problem, np.random.default_rng(0))  # Derives the regressors.

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        try:
            return self._with_step_error(problem, self.solve(problem))
        except Unsolvable as reason:
            return Estimate(status="failed", message=str(reason))

    def _with_step_error(self, problem: Problem, estimate: Estimate) -> Estimate:
        """Says so when a difference may be further from the derivative than the intervals reach."""
        found, times = estimate.parameters, problem.observations.times
        if estimate.status != "ok" or estimate.covariance is None:
            return estimate
        # What is neither observed nor estimated is taken as 0, and so adds no speed.
        system = problem.system.with_values(dict.fromkeys(problem.unknowns, 0.0) | dict(found))
        slopes = problem.model.jacobians(
            times, np.nan_to_num(observed_states(problem)), system.parameters_at(times)
        )[0]
        speeds = np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max(axis=1)
        change = float(np.quantile(speeds[:-1] * np.diff(times), _FAST_QUANTILE))
        error = change**2 / 6 if self.scheme == "centered" else change / 2
        reach = float(
            np.median(2 * np.sqrt(np.abs(estimate.covariance.diagonal())) / np.abs(list(found.values())))
        )
        if change > _MOST_CHANGE:
            message = (
                "the rows are too far apart for differences to follow these rates; use estimator=gauss_newton"
            )
            return dataclasses.replace(estimate, status="not_converged", message=message)
        are_euler_steps = reach <= _EXACT_REACH and change <= _LARGE_CHANGE
        if error > reach and not are_euler_steps:
            text = (
                "unless the process moves in whole steps, the rows' spacing may bias this beyond its "
                "intervals"
            )
            return estimate.with_remarks(Remark("bias", text))
        return estimate


@dataclass
class EquationEstimator(LinearEstimator):
    """Works on the one-step equations, all of them or chosen sums, and needs only their compartments."""

    needs = Needs(sizes=True, linear_rates=True, known_window=True)
    equations: list[str] | None = None

    def unmet(self, problem: Problem) -> str | None:
        return super().unmet(problem) or unmet_equations(problem, self.equations)
