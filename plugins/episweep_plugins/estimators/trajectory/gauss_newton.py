from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from episweep import Estimate, Estimator, Problem
from episweep.stats import Descent, Squares, Transform, is_patterned, search
from episweep_plugins.annotations import Array, Count, Positive
from episweep_plugins.estimators.trajectory._least_squares import least_squares_estimate

_ACCURATE = 1e-9
_NEAR = 1e-3  # A fixed share closes in only geometrically, so a step this short counts as converged.

Linearisation = Callable[[Array, float], tuple[float, Array, Array]]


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
    recommended_for = ("curves",)
    is_deterministic = True
    tolerance = 1e-6
    iterations: Count = 100
    step: Positive | None = None
    stop: Positive = 1e-4
    search: Literal["auto", "always", "never"] = "auto"
    search_points: Count = 256
    search_starts: Count = 6
    intervals: Literal["auto", "fisher", "robust"] = "auto"

    def prepare(self, problem: Problem) -> None:
        squares = Squares(problem)
        squares.descend(squares.transform.start(), iterations=1)
        if len(problem.start) < len(problem.unknowns):
            squares.transform.spread(self.search_points)

    def for_refits(self) -> Estimator:
        return replace(self, step=None, search="never")

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        squares, observed = Squares(problem), problem.observed
        transform = squares.transform

        def refine(z: Array) -> Descent:
            if self.step is not None:
                return self._fixed_steps(squares.linearise, z, transform, self.step)
            return squares.descend(z, iterations=self.iterations, stop=self.stop)

        best = search(
            problem,
            transform,
            refine,
            is_suspicious=lambda descent: is_patterned(descent.residuals, observed),
            when="never" if self.step and self.search == "auto" and problem.start else self.search,
            points=self.search_points,
            starts=self.search_starts,
        )
        return least_squares_estimate(
            problem,
            point=transform.point(best.z),
            residuals=best.residuals,
            jacobian=best.jacobian / transform.decode(best.z)[1],
            traces=best.traces(transform),
            starts=best.starts,
            advice=None if best.converged else "raise estimator.iterations, or give fit.start or fit.bounds",
            intervals=self.intervals,
        )

    def objective(self, problem: Problem) -> Callable[[Array], tuple[float, Array]]:
        def cost(point: Array) -> tuple[float, Array]:
            predicted, jacobian = problem.linearise(point)
            residuals = predicted - problem.observed
            return 0.5 * float(residuals @ residuals), residuals @ jacobian

        return cost

    def _fixed_steps(self, linearise: Linearisation, z: Array, transform: Transform, share: float) -> Descent:
        cost, residuals, jacobian = linearise(z, _ACCURATE)
        path, costs, step = [z], [cost], np.full(z.size, np.inf)
        while len(costs) <= self.iterations and np.isfinite(cost):
            step = np.linalg.lstsq(jacobian, residuals)[0]
            z = transform.step(z, -share * step / max(1.0, np.abs(step).max()))
            cost, residuals, jacobian = linearise(z, _ACCURATE)
            path.append(z)
            costs.append(cost)
        is_within_an_error = np.sum((jacobian @ step) ** 2) < np.mean(residuals**2)
        is_near = is_within_an_error or np.abs(step).max() < _NEAR
        return Descent(z, costs, bool(is_near and np.isfinite(cost)), residuals, jacobian, path=path)
