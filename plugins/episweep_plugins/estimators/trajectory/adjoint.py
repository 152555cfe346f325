from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Le

from episweep import ConfigError, Estimate, Estimator, Kind, Problem
from episweep.stats import Descent, Transform, is_patterned, search
from episweep_plugins.annotations import Array, Count, Positive
from episweep_plugins.estimators.trajectory._costs import Cost, integral, summed
from episweep_plugins.estimators.trajectory._gradient_methods import minimise, remaining_gain
from episweep_plugins.estimators.trajectory._least_squares import least_squares_estimate
from episweep_plugins.estimators.trajectory._varying import VaryingRates

_RESTARTS = 8
_LEAST_ITERATIONS_PER_RESTART = 100
_NEGLIGIBLE_STEP = 1e-7
_EXACT_FIT = 1e-18  # The share of the squared data below which residuals are the solver's error.
_STALLED = 1e-9  # A restart that takes less than this share off the cost has stalled.


@dataclass
class Adjoint(Estimator):
    """Least squares with gradients from the adjoint equations; rates may vary in time.

    cost: sum over the observation times, or the integral over interpolated observations.
    optimiser: lbfgs (L-BFGS-B), or plain descent.
    iterations: the most that one local fit may take.
    search: as for gauss_newton.
    vary: the rates that vary in time, each as exp of a sum of `coefficients` basis functions.
    basis: spline (cubic), or fourier, which makes a rate periodic over the span of the data.
    roughness: the weight of the log rates' squared curvature, relative to the sum of the squared data.
        Default: chosen from the data.
    """

    name = "adjoint"
    is_deterministic = True
    tolerance = 1e-5
    cost: Literal["sum", "integral"] = "sum"
    optimiser: Literal["lbfgs", "descent"] = "lbfgs"
    iterations: Count = 2000
    search: Literal["auto", "always", "never"] = "auto"
    vary: list[str] = field(default_factory=list)
    basis: Literal["spline", "fourier"] = "spline"
    coefficients: Annotated[int, Ge(4), Le(500)] = 20
    roughness: Positive | None = None

    def unmet(self, problem: Problem) -> str | None:
        rates = [name for name, quantity in problem.quantities.items() if quantity.kind is Kind.PARAMETER]
        for name in self.vary:
            if name not in rates:
                raise ConfigError.unknown("rate in estimator.vary", name, rates)
        is_counted = any(stream.counts or stream.trials for stream in problem.streams.values())
        if self.cost == "integral" and is_counted:
            return (
                "interpolates compartment sizes for its integral cost; "
                "use estimator.cost=sum for new_X and cum_X"
            )
        return super().unmet(problem)

    def prepare(self, problem: Problem) -> None:
        import scipy.optimize  # noqa: F401

        transform = Transform(problem)
        transform.spread(1)
        self._cost(problem).gradient(transform.point(transform.start()))

    def objective(self, problem: Problem) -> Callable[[Array], tuple[float, Array]]:
        return self._cost(problem).gradient

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        transform, cost = Transform(problem), self._cost(problem)

        def misses(descent: Descent) -> bool:
            """Constant rates are only the start for varying ones, and are expected to miss."""
            residuals = problem.predict(transform.point(descent.z)) - problem.observed
            return not self.vary and is_patterned(residuals, problem.observed)

        best = search(
            problem, transform, partial(self._refine, cost, transform), is_suspicious=misses, when=self.search
        )
        point = transform.point(best.z)
        if self.vary and np.isfinite(best.cost):
            inside = transform.point(np.clip(best.z, *transform.ranges))
            start = problem.named(np.where(np.isin(problem.unknowns, self.vary), inside, point))
            rates = VaryingRates(
                problem, start, vary=list(dict.fromkeys(self.vary)), basis=self.basis, size=self.coefficients
            )
            return rates.fit(self._cost(rates.problem), self.roughness, self.optimiser, self.iterations)
        jacobian = best.jacobian / transform.decode(best.z)[1]
        return least_squares_estimate(
            problem,
            point=point,
            residuals=problem.predict(point) - problem.observed,
            jacobian=cost.by_observation(jacobian),
            traces=best.traces(transform),
            advice=None if best.converged else "raise estimator.iterations, or give fit.start or fit.bounds",
            intervals="auto",
            hessian=jacobian.T @ jacobian,
            starts=best.starts,
        )

    def _cost(self, problem: Problem) -> Cost:
        return integral(problem) if self.cost == "integral" else summed(problem)

    def _refine(self, cost: Cost, transform: Transform, z: Array) -> Descent:
        """The Jacobian only scales the unknowns and judges the result; every step uses the adjoint."""

        def objective(z: Array) -> tuple[float, Array]:
            point, slopes = transform.decode(z)
            value, gradient = cost.gradient(point)
            return value, gradient * slopes

        lower, upper = transform.lower, transform.upper
        costs: list[float] = []
        path, before = [z], np.inf
        for restart in range(_RESTARTS + 1):
            point, slopes = transform.decode(z)
            residuals, jacobian = cost.linearise(point)
            jacobian = jacobian * slopes
            squares = float(residuals @ residuals)
            if not np.isfinite(jacobian).all():
                return Descent(z, [np.inf], converged=False, residuals=residuals, jacobian=jacobian)
            gain, length = remaining_gain(z, lower, upper, residuals @ jacobian, jacobian.T @ jacobian)
            exact = length < _NEGLIGIBLE_STEP or squares < _EXACT_FIT * float(
                cost.weights @ cost.nodes.observed**2
            )
            stalled = squares > (1 - _STALLED) * before
            last = stalled or restart == _RESTARTS or len(costs) > self.iterations
            allowed = _allowed_distance(stalled=stalled, last=last)
            converged = exact or gain <= allowed * squares / residuals.size
            if converged or last:
                break
            before = squares
            budget = min(
                self.iterations + 1 - max(len(costs), 1),
                max(self.iterations // 4, _LEAST_ITERATIONS_PER_RESTART),
            )
            steps, more = minimise(
                objective,
                z,
                lower,
                upper,
                hessian=jacobian.T @ jacobian,
                method=self.optimiser,
                iterations=budget,
            )
            z, path = steps[-1], path + steps[1:]
            costs += more[1:] if costs else more  # A restart begins with the cost at which the last ended.
        return Descent(z, costs or [squares / 2], converged, residuals, jacobian, path=path)


def _allowed_distance(*, stalled: bool, last: bool) -> float:
    """The squared distance to the optimum, in standard errors, that counts as converged.

    It is strict while another restart can still get closer.
    """
    if stalled:
        return 1.0
    return 0.01 if last else 1e-6
