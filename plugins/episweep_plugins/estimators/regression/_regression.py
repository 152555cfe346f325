"""The regression behind every linear method: differences of the state against the model's regressors.

The right-hand side is a sum of coefficients times regressors, where each coefficient is a product of
unknowns, such as epsilon * beta or f * beta. Methods estimate the coefficients; `_coefficients`
turns them into parameters.
"""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from episweep import ConfigError, Kind, Problem
from episweep_plugins.annotations import Array

Scheme = Literal["forward", "backward", "centered"]
_CANCELLED = 1e-12  # A sum of terms this small, relative to the terms, is zero but for rounding.


class Unsolvable(Exception):
    """The data cannot give an estimate. The message says what to change."""


@dataclass(frozen=True)
class Regression:
    """target (steps, equations) = regressors (steps, equations, coefficients) @ coefficients + error.

    coefficients = prod(values of `names` ** `exponents`, axis=1). Rows with a missing value are zero.
    """

    times: Array
    target: Array
    regressors: Array
    exponents: Array
    names: tuple[str, ...]
    usable: Array

    @property
    def design(self) -> Array:
        return self.regressors.reshape(-1, self.regressors.shape[-1])

    @property
    def moments(self) -> Array:
        return self.design.T @ self.design

    def residuals(self, coefficients: Array) -> Array:
        return self.target - self.regressors @ coefficients

    def weighted(self, weights: Array) -> "Regression":
        """With each step's squared error multiplied by its weight."""
        root = np.sqrt(weights)[:, None]
        return dataclasses.replace(
            self, target=self.target * root, regressors=self.regressors * root[..., None]
        )

    def coefficients(self, values: Array) -> Array:
        """For values (..., names)."""
        products: Array = np.prod(values[..., None, :] ** self.exponents, axis=-1)
        return products


def equation_weights(problem: Problem, equations: Sequence[str] | None) -> Array:
    """(equations, compartments), from sums such as "S+I". Default: each compartment's own."""
    compartments = problem.model.compartments
    weights = np.zeros((len(equations or ()), len(compartments)))
    for row, text in enumerate(equations or ()):
        for name in re.split(r"\s*\+\s*", text.strip()):
            if name not in compartments:
                raise ConfigError.unknown("compartment in estimator.equations", name, compartments)
            weights[row, compartments.index(name)] += 1
    return weights if equations else np.eye(len(compartments))


def observed_states(problem: Problem) -> Array:
    """(rows, compartments), with NaN for what is not observed."""
    observations = problem.observations
    missing = np.full(observations.times.size, np.nan)
    return np.column_stack([observations.values.get(name, missing) for name in problem.model.compartments])


def build(
    problem: Problem,
    scheme: Scheme = "forward",
    equations: Sequence[str] | None = None,
    states: Array | None = None,
) -> Regression:
    """The regression on the observed states, or on other `states` at the same times."""
    times, x = problem.observations.times, observed_states(problem) if states is None else states
    if times.size < (3 if scheme == "centered" else 2):
        raise Unsolvable("there are too few rows to take differences; give more data")
    h = np.diff(times)[:, None]
    slopes, begin, end = np.diff(x, axis=0) / h, times[:-1], times[1:]
    if scheme == "centered":  # The slope of the parabola through three points, which suits uneven steps too.
        slopes = (h[1:] * slopes[:-1] + h[:-1] * slopes[1:]) / (h[1:] + h[:-1])
        begin, end = times[:-2], times[2:]
    at = {"forward": slice(None, -1), "backward": slice(1, None), "centered": slice(1, -1)}[scheme]

    system, weights = problem.system, equation_weights(problem, equations)
    rates = [name for name, quantity in problem.quantities.items() if quantity.kind is Kind.PARAMETER]
    exponents, columns, names = _columns(problem, rates, times[at], (begin + end) / 2, x[at])
    # Which terms cancel in a sum of equations is decided on a generic state, not on these data.
    probe = np.random.default_rng(0).uniform(1, 2, x[at].shape)
    generic = _columns(problem, rates, times[at], (begin + end) / 2, probe)[1]
    largest_sums = np.abs(np.einsum("ec,sck->sek", weights, generic)).max(axis=0)
    present = largest_sums > _CANCELLED * np.abs(generic).max(axis=(0, 1))
    gaps = np.einsum("ec,sck->sek", weights, np.isnan(columns)) * present
    columns = np.einsum("ec,sck->sek", weights, np.nan_to_num(columns)) * present

    constant = ~exponents.any(axis=1)
    target = np.nan_to_num(slopes) @ weights.T - columns[..., constant].sum(axis=-1)
    usable = ~(gaps.any(axis=-1) | (np.isnan(slopes) @ weights.T > 0))
    for edge in system.edges:  # The rates jump inside such a step.
        usable &= ~((begin < system.values[edge]) & (system.values[edge] < end))[:, None]
    kept = ~constant & present.any(axis=0)
    involved = exponents[kept].any(axis=0)
    if not kept.any():
        raise Unsolvable("no unknown is left in these equations; change estimator.equations or fit.fixed")
    return Regression(
        times=end,
        target=target * usable,
        regressors=columns[..., kept] * usable[..., None],
        exponents=exponents[kept][:, involved],
        names=tuple(name for name, used in zip(names, involved, strict=True) if used),
        usable=usable.astype(float),
    )


def _columns(
    problem: Problem, rates: list[str], times: Array, middles: Array, x: Array
) -> tuple[Array, Array, list[str]]:
    """The model's regressors, with those of the locked-down parameter split by phase."""
    system, scaled = problem.system, problem.model.scaled_by_lockdown
    factors = [name for name in system.factors if name in problem.unknowns]
    symbols = list(dict.fromkeys([*rates, *([scaled] if scaled and system.phases else [])]))
    exponents, columns = problem.model.regressors(symbols, times, x, system.values)
    if not system.phases or scaled is None:
        return exponents, columns, rates
    powers, phase = exponents[:, symbols.index(scaled)], system.phase_at(middles)
    base = 1.0 if scaled in rates else system.values[scaled]
    terms: dict[tuple[float, ...], Array] = {}
    for k, factor in enumerate([None, *system.factors]):
        known = base * (system.values.get(factor, 1.0) if factor else 1.0)
        for term, power in enumerate(powers):
            key = (*exponents[term, : len(rates)], *(power if name == factor else 0.0 for name in factors))
            terms[key] = terms.get(key, 0.0) + np.where(
                (phase == k)[:, None], columns[..., term] * known**power, 0.0
            )
    return (
        np.array(list(terms)).reshape(len(terms), -1),
        np.stack(list(terms.values()), axis=-1),
        [*rates, *factors],
    )


def unmet_equations(problem: Problem, equations: Sequence[str] | None) -> str | None:
    """Why the observed compartments do not suffice for these equations, or None."""
    hidden = [name for name in problem.model.compartments if name not in problem.observations.values]
    states = np.where(
        [name in hidden for name in problem.model.compartments],
        np.nan,
        np.ones_like(observed_states(problem)),
    )
    try:
        enough = not hidden or build(problem, "forward", equations, states).usable.any(axis=0).all()
    except Unsolvable:
        return None
    return None if enough else f"needs the compartments in its equations, and lacks {', '.join(hidden)}"
