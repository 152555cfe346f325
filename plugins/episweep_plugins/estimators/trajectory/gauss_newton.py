from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from episweep import Estimate, Estimator, Problem
from episweep_plugins._types import Array, Count, Positive
from episweep_plugins.estimators._coordinates import Coordinates
from episweep_plugins.estimators._descent import ACCURATE, Descent, Linearisation, descend, squared_error
from episweep_plugins.estimators._search import (
    SEARCH_POINTS,
    SEARCH_STARTS,
    best_descent,
    is_patterned,
    sobol,
)
from episweep_plugins.estimators.trajectory._least_squares import least_squares_estimate


@dataclass
class GaussNewton(Estimator):
    """Least squares on the solution, with forward sensitivities and intervals from the Fisher information.

    iterations: the most that one local fit may take.
    step: null controls the step (Levenberg-Marquardt). A number takes that share of each Gauss-Newton
        step, for exactly `iterations` steps.
    stop: converged when a full step would move the estimate by fewer standard errors than this.
    search: auto searches when no start is given or the fit from it looks wrong; or always; or never.
    search_points, search_starts: how many Sobol points are screened, and how many of them refined.
    intervals: fisher assumes independent noise of one size; robust lets its size vary; auto looks at the
        residuals.
    """

    name = "gauss_newton"
    tolerance = 1e-6
    iterations: Count = 100
    step: Positive | None = None
    stop: Positive = 1e-4
    search: Literal["auto", "always", "never"] = "auto"
    search_points: Count = SEARCH_POINTS
    search_starts: Count = SEARCH_STARTS
    intervals: Literal["auto", "fisher", "robust"] = "auto"

    def prepare(self, problem: Problem) -> None:
        sobol(len(problem.unknowns), self.search_points)

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        coordinates = Coordinates(problem)
        linearise = squared_error(problem, coordinates)

        def refine(z: Array) -> Descent:
            if self.step is not None:
                return self._fixed_steps(linearise, z, coordinates, self.step)
            return descend(linearise, z, coordinates.box, self.iterations, self.stop)

        search = "never" if self.step and self.search == "auto" and problem.start else self.search
        best = best_descent(
            problem,
            coordinates,
            refine,
            lambda descent: is_patterned(descent.residuals, problem.observed),
            search,
            self.search_points,
            self.search_starts,
        )
        jacobian = best.jacobian / coordinates.decode(best.z)[1]
        advice = None if best.converged else "raise estimator.iterations, or give fit.start or fit.bounds"
        return least_squares_estimate(
            problem,
            coordinates.point(best.z),
            best.residuals,
            jacobian,
            best.costs,
            advice,
            self.intervals,
            rng,
        )

    def objective(self, problem: Problem) -> Callable[[Array], tuple[float, Array]]:
        def cost(point: Array) -> tuple[float, Array]:
            predicted, jacobian = problem.linearise(point)
            residuals = predicted - problem.observed
            return 0.5 * float(residuals @ residuals), residuals @ jacobian

        return cost

    def _fixed_steps(
        self, linearise: Linearisation, z: Array, coordinates: Coordinates, share: float
    ) -> Descent:
        cost, residuals, jacobian = linearise(z, ACCURATE)
        costs, step = [cost], np.full(z.size, np.inf)
        while len(costs) <= self.iterations and np.isfinite(cost):
            step = np.linalg.lstsq(jacobian, residuals)[0]
            z = coordinates.box.move(z, -share * step / max(1.0, np.abs(step).max()))[0]
            cost, residuals, jacobian = linearise(z, ACCURATE)
            costs.append(cost)
        # A fixed share closes in only geometrically, so ask for no more than a standard error or 0.1%.
        near = np.sum((jacobian @ step) ** 2) < np.mean(residuals**2) or np.abs(step).max() < 1e-3
        return Descent(z, costs, bool(near and np.isfinite(cost)), residuals, jacobian)
