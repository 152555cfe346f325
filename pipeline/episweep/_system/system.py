"""A model together with its lockdown, initial state and reporting."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from episweep._arrays import Array, FrozenDict
from episweep._data.observations import Observations
from episweep._errors import ConfigError
from episweep._models.model import Model

if TYPE_CHECKING:
    from episweep._solver.solver import Solver
    from episweep._system.stepping import Step

TOLERANCE = 1e-9
FRACTION = "reporting_fraction"
# Relative to Monday's. The seven are scaled to a mean of 1, so that they only move counts within a week.
WEEKDAYS = tuple(f"weekday_{day}" for day in ("tue", "wed", "thu", "fri", "sat", "sun"))


@dataclass(frozen=True, eq=False)
class System:
    """Everything that turns named numbers into expected observations.

    values: numbers for some or all of `names`.
    phases: how many lockdown phases there are. Phase k scales transmission by `factors[k]` from
        `edges[k]` up to `edges[k + 1]`, which may be infinite.
    delay: the probability that a case is reported 0, 1, 2... days after it occurs.
    varying: parameters that are multiplied by exp(a cubic spline) with `coefficients` uniform
        B-splines on `span`. The coefficients of beta are named beta[0], beta[1]...
    """

    model: Model
    values: Mapping[str, float] = field(default_factory=dict)
    t0: float = 0.0
    phases: int = 0
    delay: tuple[float, ...] = (1.0,)
    varying: tuple[str, ...] = ()
    coefficients: int = 0
    span: tuple[float, float] = (0.0, 1.0)

    def __post_init__(self) -> None:
        vars(self)["values"] = FrozenDict(self.values)

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """f, f2, f3..."""
        return tuple("f" if k == 0 else f"f{k + 1}" for k in range(self.phases))

    @cached_property
    def edges(self) -> tuple[str, ...]:
        """t1, t2, t3..."""
        return tuple(f"t{k + 1}" for k in range(self.phases + 1)) if self.phases else ()

    @cached_property
    def initial(self) -> tuple[str, ...]:
        """S_0, I_0..."""
        return tuple(f"{name}_0" for name in self.model.compartments)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every quantity that has a value, in the solver's order."""
        splines = [f"{name}[{k}]" for name in self.varying for k in range(self.coefficients)]
        dynamic = [*self.model.parameters, "N", *self.factors, *self.edges, *self.initial, *splines]
        return (*dynamic, FRACTION, *WEEKDAYS)

    def with_values(self, values: Mapping[str, float]) -> "System":
        return dataclasses.replace(self, values={**self.values, **values})

    def bounds(self, name: str) -> tuple[float, float]:
        """The range in which a quantity has a meaning."""
        if name in self.model.bounds:
            return self.model.bounds[name]
        if name not in self.names:
            raise ConfigError.unknown("parameter", name, [n for n in self.names if n not in (*WEEKDAYS, "N")])
        if name in self.initial and self.model.has_flows:
            return 0.0, self.values.get("N", math.inf) if self.model.shares_population else math.inf
        if name in self.edges or name in self.initial or name.endswith("]"):
            return -math.inf, math.inf
        if name in self.factors:  # Above 1, so that a lockdown without effect is not held on a bound.
            return 0.0, 10.0
        return 0.0, 1.0 if name == FRACTION else math.inf

    def initial_state(self) -> Array:
        state = np.array([self.values.get(name, 0.0) for name in self.initial])
        if self.model.shares_population:
            state[0] = self.values.get("N", np.nan) - state[1:].sum()
        return state

    def phase_at(self, times: ArrayLike) -> Any:
        """0 outside the lockdown, k during its k-th phase."""
        passed = np.searchsorted([self.values[name] for name in self.edges], times, side="right")
        return np.where(passed > self.phases, 0, passed)

    def parameters_at(self, times: ArrayLike) -> dict[str, Any]:
        """The parameters (and N) in force at `times`, for the methods of `Model`."""
        current: dict[str, Any] = {
            name: self.values.get(name, np.nan) for name in (*self.model.parameters, "N")
        }
        if self.phases and self.model.scaled_by_lockdown:
            factors = np.array([1.0, *(self.values.get(name, np.nan) for name in self.factors)])
            current[self.model.scaled_by_lockdown] *= factors[self.phase_at(times)]
        for name in self.varying:
            spline = [self.values[f"{name}[{k}]"] for k in range(self.coefficients)]
            current[name] = current[name] * np.exp(self.spline_basis(times) @ spline)
        return current

    def spline_basis(self, times: ArrayLike) -> Array:
        """(times, coefficients): the B-splines of the varying parameters, constant outside `span`."""
        from scipy.interpolate import BSpline

        position = np.interp(np.atleast_1d(times), self.span, (0, self.coefficients - 3))
        basis: Array = BSpline.design_matrix(position, np.arange(-3.0, self.coefficients + 1), 3).toarray()
        return basis

    def solve(self, times: ArrayLike) -> Array:
        """The state at increasing `times`, (times, compartments)."""
        grid = np.asarray(times, dtype=float)
        solution = self._solver((), grid).solve(self._vector(), np.empty(0, np.int64), TOLERANCE)
        return solution.reshape(grid.size, -1)

    def curves(self, times: ArrayLike) -> dict[str, Array]:
        """The model's declared curves, such as Rt, at `times`."""
        times = np.asarray(times, dtype=float)
        return self.model.curves(times, self.solve(times), self.parameters_at(times))

    def observe(self, like: Observations) -> Observations:
        """The expected value of each observable of `like`, at its times."""
        from episweep._system.predictor import Predictor

        predictor = Predictor(self, like, ())
        return predictor.readout.unstack(predictor.predict(np.empty(0), TOLERANCE))

    def observe_steps(
        self, like: Observations, step: "Step | None" = None, longest: float | None = None
    ) -> Observations:
        """As `observe`, for a path made of discrete steps: explicit Euler, unless `step` is given.

        `step(t, h, state, parameters)` returns the next state and the amount that each flow moved. Steps end
        at every row and window edge, and are at most `longest`.
        """
        from episweep._system.stepping import observe_steps

        return observe_steps(self, like, step, longest)

    def _vector(self) -> Array:
        neutral = dict.fromkeys(self.initial, 0.0) | dict.fromkeys((FRACTION, *WEEKDAYS), 1.0)
        return np.array(
            [self.values.get(name, neutral.get(name, np.nan)) for name in self.names], dtype=float
        )

    def _solver(self, counted: Sequence[int], grid: Array) -> "Solver":
        from episweep._solver.solver import Solver

        model = self.model
        sizes = [len(model.parameters) + 1, self.phases, len(self.edges), len(self.initial)]
        layout = [
            len(model.compartments) + len(counted),
            model.parameters.index(model.scaled_by_lockdown) if model.scaled_by_lockdown else -1,
            model.shares_population,
            *np.cumsum(sizes),
            self.coefficients,
            *map(model.parameters.index, self.varying),
        ]
        return Solver(
            model, tuple(counted), np.array(layout, np.int64), np.array(self.span, float), self.t0, grid
        )
