import contextlib
import dataclasses
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Ge

from episweep import Estimate, Needs, Problem, System
from episweep.stats import sandwich
from episweep_plugins.annotations import TINY, Array, Count
from episweep_plugins.estimators.regression._coefficients import (
    bread,
    least_squares,
    score_variance,
    to_estimate,
    to_values,
)
from episweep_plugins.estimators.regression._linear import EquationEstimator
from episweep_plugins.estimators.regression._regression import Regression, Unsolvable, build, observed_states

_STEPS_PER_LAG = 10  # The least data for each coefficient of the autoregression.
_WORST_CONDITION = 1e13  # Of the scaled Z'X. Beyond it, the solution is mostly rounding error.
# The filters that `_through_the_dynamics` tries.
_SHARES = np.array([0.0, 0.5, 0.8, 0.9, 0.95, 0.98, 1.0])
_WEAK = (
    "the fitted model does not resemble the data, so its instruments are too weak; "
    "give fit.start, or use estimator=gauss_newton"
)


@dataclass
class InstrumentalVariables(EquationEstimator):
    """The four-step instrumental-variable method, which observation noise does not bias.

    Least squares; instruments from a noise-free simulation of that fit; an autoregression of the
    residual; and instruments filtered by it.

    equations: as for ols.
    ar_order: the highest order of the residual's model, which AIC chooses. 0 leaves out the filter.
    refinements: how often the instruments are simulated again from the latest estimate.
    """

    name = "iv"
    needs = Needs(all_compartments=True, linear_rates=True, known_window=True)
    ar_order: Annotated[int, Ge(0)] = 10
    refinements: Count = 3

    def solve(self, problem: Problem) -> Estimate:
        # A simulation needs every parameter, also those that the chosen equations leave out.
        stacked = build(problem)
        values = dict(
            zip(stacked.names, to_values(stacked, least_squares(stacked)[0], stacked.moments)[0], strict=True)
        )
        values |= problem.start
        for _ in range(self.refinements):
            values |= self._instrumented(
                problem, stacked, build(problem, states=_simulate(problem, values))
            ).parameters

        regression = build(problem, "forward", self.equations, _anchored(problem))
        bread(regression)
        instruments = build(problem, "forward", self.equations, _simulate(problem, values))
        if self.ar_order and not self.equations:
            fitted, times = _fitted_system(problem, values), problem.observations.times
            regression, instruments = _through_the_dynamics(fitted, times, regression, instruments)
        residuals = regression.residuals(_solve(regression, instruments)[0])
        order = min(self.ar_order, len(residuals) // _STEPS_PER_LAG)
        filters = np.array([_whitening_filter(column, order) for column in residuals.T])
        return self._instrumented(problem, _filtered(regression, filters), _filtered(instruments, filters))

    def _instrumented(self, problem: Problem, regression: Regression, instruments: Regression) -> Estimate:
        coefficients, inverse, z = _solve(regression, instruments)
        covariance = sandwich(inverse, score_variance(regression, z, coefficients, inverse))
        return to_estimate(problem, regression, coefficients, covariance, instruments.moments)


def _anchored(problem: Problem) -> Array:
    """The observed states, beginning with the initial state where that is known.

    Noise in the first row is not cancelled by a row before it, and would weigh more than any other.
    """
    system, states = problem.system, observed_states(problem)
    if problem.observations.times[0] == system.t0 and not set(system.initial) & set(problem.unknowns):
        states[0] = system.initial_state()
    return states


def _fitted_system(problem: Problem, values: dict[str, float]) -> System:
    system, first_row = problem.system, np.nan_to_num(observed_states(problem)[0])
    guess = (
        dict(zip(system.initial, first_row.tolist(), strict=True))
        | dict.fromkeys(system.factors, 1.0)
        | values
    )
    # Least squares may give a rate the wrong sign; a simulation needs a possible one.
    inside = {}
    for name, (low, high) in problem.bounds.items():
        if name in guess:
            is_possible = low <= guess[name] <= high
            inside[name] = (
                guess[name] if is_possible else float(np.clip(guess[name], *problem.search_ranges[name]))
            )
    return system.with_values(inside)


def _simulate(problem: Problem, values: dict[str, float]) -> Array:
    states = _fitted_system(problem, values).solve(problem.observations.times)
    if not np.isfinite(states).all():
        raise Unsolvable(_WEAK)
    return states


def _solve(regression: Regression, instruments: Regression) -> tuple[Array, Array, Array]:
    """The coefficients, the inverse of Z'X, and Z."""
    z = instruments.regressors * regression.usable[..., None]
    flat = z.reshape(regression.design.shape)
    rows, columns = np.linalg.norm(flat, axis=0) + TINY, np.linalg.norm(regression.design, axis=0) + TINY
    cross = (flat / rows).T @ (regression.design / columns)
    if not (np.isfinite(cross).all() and np.linalg.cond(cross) < _WORST_CONDITION):
        raise Unsolvable(_WEAK)
    inverse = np.linalg.inv(cross) / rows / columns[:, None]
    return inverse @ (flat.T @ regression.target.ravel()), inverse, z


def _through_the_dynamics(
    system: System, times: Array, regression: Regression, instruments: Regression
) -> tuple[Regression, Regression]:
    """Both filtered by w[j] = v[j] + share * F[j] w[j-1], where F is the Jacobian of one step.

    Observation noise e leaves the residual h v[j] = e[j+1] - F[j] e[j]. No autoregression of finite order
    undoes that, but this filter with a share of 1 does. Process noise wants a share of 0. The share that
    leaves the smallest residual is taken.
    """
    h, at = np.diff(times), times[:-1]
    slopes = system.model.jacobians(at, system.solve(at), system.parameters_at(at))[0]
    step = (np.eye(slopes.shape[1]) + h[:, None, None] * slopes) * (np.append(0.0, h[:-1]) / h)[:, None, None]
    step *= regression.usable[..., None]
    columns = np.concatenate(
        [regression.target[..., None], regression.regressors, instruments.regressors], axis=-1
    )
    filtered = np.repeat(columns[None], _SHARES.size, axis=0)
    for j in range(1, h.size):
        filtered[:, j] += _SHARES[:, None, None] * (step[j] @ filtered[:, j - 1])

    best, least = (regression, instruments), np.inf
    for candidate in filtered:
        x, z = np.split(candidate[..., 1:], 2, axis=-1)
        pair = (
            dataclasses.replace(regression, target=candidate[..., 0], regressors=x),
            dataclasses.replace(instruments, regressors=z),
        )
        with contextlib.suppress(Unsolvable):
            if (squares := np.sum(pair[0].residuals(_solve(*pair)[0]) ** 2)) < least:
                best, least = pair, squares
    return best


def _whitening_filter(residuals: Array, order: int) -> Array:
    """1, -a1, -a2... by the Yule-Walker equations, whose solution is always stable."""
    covariances = np.array([residuals[lag:] @ residuals[: residuals.size - lag] for lag in range(order + 1)])
    best, least = np.eye(order + 1)[0], np.inf
    if not covariances[0] > 0:
        return np.asarray(best)
    for size in range(order + 1):
        lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
        weights = np.append(1.0, -np.linalg.solve(covariances[lags], covariances[1 : size + 1]))
        aic = residuals.size * np.log(abs(weights @ covariances[: size + 1]) + TINY) + 2 * size
        if aic < least:
            best, least = np.pad(weights, (0, order - size)), aic
    return np.asarray(best)


def _filtered(regression: Regression, filters: Array) -> Regression:
    both = np.concatenate([regression.target[..., None], regression.regressors], axis=-1)
    out = both.copy()
    for lag in range(1, filters.shape[1]):
        out[lag:] += filters[:, lag, None] * both[:-lag]
    out *= regression.usable[..., None]
    return dataclasses.replace(regression, target=out[..., 0], regressors=out[..., 1:])
