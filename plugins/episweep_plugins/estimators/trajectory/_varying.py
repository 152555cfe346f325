"""Rates that vary in time: rate(t) = constant * exp(basis(t) @ weights), with a roughness penalty."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from episweep import Estimate, Kind, Problem, Remark
from episweep.stats import Transform, invert, sandwich
from episweep_plugins.annotations import TINY, Array
from episweep_plugins.estimators.trajectory._costs import Cost
from episweep_plugins.estimators.trajectory._gradient_methods import minimise, remaining_gain

_ROUNDS = 40
_ITERATIONS_PER_ROUND = 60
# The weight of the penalty, as a share of the squared data: the first, and the least.
_FIRST_ROUGHNESS = 1e-3
_LEAST_ROUGHNESS = 1e-14
_MOST_WEIGHT_CHANGE = 30  # The factor by which a round may move that weight.
_SETTLED_RATIO = 1.25  # A weight within this factor of the wanted one stays.
_LEAST_FLEXIBILITY = 1e-3  # Effective parameters in the penalised directions.
# The optimum is reached when the remaining gain is this share of the variance or of the squared data,
# or when the remaining step is this short.
_NEGLIGIBLE_GAIN = 0.05
_EXACT_FIT = 1e-14
_NEGLIGIBLE_STEP = 1e-6


class VaryingRates:
    """z holds the constant unknowns' coordinates, then each varying rate's basis weights."""

    def __init__(
        self, problem: Problem, constants: Mapping[str, float], vary: Sequence[str], basis: str, size: int
    ) -> None:
        self.steady = problem.fixing({name: constants[name] for name in vary})
        self.transform, self.count = Transform(self.steady), len(self.steady.unknowns)
        # The solver knows splines alone; a Fourier basis is laid on a much finer one.
        pieces = size if basis == "spline" else max(4 * size, 40)
        span = (problem.system.t0, float(problem.observations.periods[-1, 1]))
        system = dataclasses.replace(self.steady.system, varying=tuple(vary), coefficients=pieces, span=span)
        splines = [q.name for q in system.quantities.values() if q.kind is Kind.COEFFICIENT]
        bounds = {**self.steady.bounds, **dict.fromkeys(splines, (-np.inf, np.inf))}
        self.problem = dataclasses.replace(self.steady, system=system, bounds=bounds)

        expansion: Any = np.eye(size)
        if basis == "fourier":
            times = np.linspace(*span, 8 * pieces)
            angles = 2 * np.pi * np.outer(np.linspace(0, 1, times.size), (np.arange(size) + 1) // 2)
            expansion = np.linalg.lstsq(
                system.spline_basis(times), np.where(np.arange(size) % 2, np.sin(angles), np.cos(angles))
            )[0]
        in_splines = np.isin(self.problem.unknowns, splines)
        # `embedding` turns (values of the constants, weights) into the problem's unknowns.
        self.embedding = np.zeros((in_splines.size, self.count + len(vary) * size))
        self.embedding[~in_splines, : self.count] = np.eye(self.count)
        self.embedding[in_splines, self.count :] = np.kron(np.eye(len(vary)), expansion)
        # The integral of the squared second derivative of each log rate, over a span of length 1.
        curvature = (
            np.kron(np.eye(len(vary)), np.diff(np.eye(pieces), 2, axis=0)) @ self.embedding[in_splines]
        )
        self.penalty = curvature.T @ curvature * (pieces - 3) ** 3
        weights = np.zeros(len(vary) * size)
        self.start = np.append(
            self.transform.encode(np.array([constants[n] for n in self.steady.unknowns])), weights
        )
        self.lower = np.append(self.transform.lower, weights - np.inf)
        self.upper = np.append(self.transform.upper, weights + np.inf)

    def decode(self, z: Array) -> tuple[Array, Array]:
        """The problem's unknowns, and their Jacobian by z."""
        constants, slopes = self.transform.decode(z[: self.count])
        return self.embedding @ np.append(constants, z[self.count :]), self.embedding * np.append(
            slopes, np.ones(z.size - self.count)
        )

    def objective(self, cost: Cost, weight: float) -> Callable[[Array], tuple[float, Array]]:
        def penalised(z: Array) -> tuple[float, Array]:
            point, slopes = self.decode(z)
            value, gradient = cost.gradient(point)
            pull = weight * (self.penalty @ z)
            return value + 0.5 * float(z @ pull), gradient @ slopes + pull

        return penalised

    def fit(self, cost: Cost, roughness: float | None, method: str, iterations: int) -> Estimate:
        """From stiff to flexible, which avoids false optima. `roughness` or the data say where to stop."""
        size = float(cost.weights @ cost.nodes.observed**2)
        z, weight, settled = self.start, _FIRST_ROUGHNESS * size, False
        costs: list[float] = []
        rank, rows = np.linalg.matrix_rank(self.penalty), self.problem.observed.size
        for _ in range(_ROUNDS):
            point, slopes = self.decode(z)
            residuals, jacobian = cost.linearise(point)
            if not np.isfinite(jacobian).all():
                return Estimate(
                    status="failed", message="the varying rates lead to no solution; set estimator.roughness"
                )
            jacobian = jacobian @ slopes
            information = jacobian.T @ jacobian
            hessian = information + weight * self.penalty
            inverse = invert(hessian)
            used = float(np.sum(np.where(np.isinf(inverse), 0.0, inverse) * information))
            misfit = self.problem.predict(point) - self.problem.observed
            noise = float(misfit @ misfit) / max(rows - used, 1)
            variance = noise * cost.weights.sum() / rows
            if costs:
                # Fellner and Schall's update, whose fixed point maximises the marginal likelihood.
                supported = (
                    max(used - (z.size - rank), _LEAST_FLEXIBILITY)
                    * variance
                    / (float(z @ self.penalty @ z) + TINY)
                )
                wanted = (
                    np.clip(supported, _LEAST_ROUGHNESS * size, size)
                    if roughness is None
                    else roughness * size
                )
                gain, length = remaining_gain(
                    z, self.lower, self.upper, residuals @ jacobian + weight * self.penalty @ z, hessian
                )
                if roughness is None:
                    weight_stays = 1 / _SETTLED_RATIO < wanted / weight < _SETTLED_RATIO
                else:
                    weight_stays = wanted == weight
                negligible = max(_NEGLIGIBLE_GAIN * variance, _EXACT_FIT * size)
                settled = bool(weight_stays and (gain <= negligible or length < _NEGLIGIBLE_STEP))
                if settled or len(costs) > iterations:
                    break
                weight = float(np.clip(wanted, weight / _MOST_WEIGHT_CHANGE, weight * _MOST_WEIGHT_CHANGE))
            hessian = information + weight * self.penalty
            path, more = minimise(
                self.objective(cost, weight),
                z,
                self.lower,
                self.upper,
                hessian=hessian,
                method=method,
                iterations=_ITERATIONS_PER_ROUND,
            )
            z = path[-1]
            costs += more

        lost = np.isinf(inverse.diagonal()).any()
        covariance = (
            np.diag(np.full(point.size, np.inf)) if lost else slopes @ sandwich(inverse, variance) @ slopes.T
        )
        full = Estimate(self.problem.named(point), covariance=covariance, dof=max(round(rows - used), 1))
        at = [self.problem.unknowns.index(name) for name in self.steady.unknowns]
        remarks = []
        if not settled:
            advice = "raise estimator.iterations, or set estimator.roughness"
            remarks.append(Remark("not_converged", "did not converge", advice))
        if lost:
            advice = "shorten estimator.vary or set fit.fixed"
            remarks.append(
                Remark("not_identifiable", "the data cannot determine these varying rates", advice)
            )
        curves = self.problem.curves(full)
        last = {
            f"{name}_last": curve
            for name, curve in curves.items()
            if name not in self.problem.observations.values
        }
        return Estimate(
            {name: full.parameters[name] for name in self.steady.unknowns}
            | {name: curve.values[-1] for name, curve in last.items()},
            status="ok" if settled and not lost else "not_converged",
            remarks=remarks,
            intervals={
                name: (-np.inf, np.inf) if c.lower is None or c.upper is None else (c.lower[-1], c.upper[-1])
                for name, c in last.items()
            },
            covariance=np.pad(covariance[np.ix_(at, at)], (0, len(last))),
            dof=full.dof,
            curves=curves,
            traces={"loss": costs},
            diagnostics={
                "sse": float(misfit @ misfit),
                "roughness": weight / size,
                "effective_parameters": used,
            },
        )
