"""A model together with its lockdown, inputs, initial state and streams."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from episweep._arrays import Array, FrozenDict, settle
from episweep._data.observations import Observations
from episweep._errors import ConfigError
from episweep._models.model import Model
from episweep._models.observables import Accumulation
from episweep._system.inputs import Column, Input, Spline, spline_basis
from episweep._system.quantities import Kind, Quantity
from episweep._system.streams import Stream
from episweep._system.structure import START, Structure, shared_structure

if TYPE_CHECKING:
    from episweep._system.stepping import Step

TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class System:
    """Everything that turns named numbers into expected observations.

    values: numbers for some or all of `names`.
    t0: the time of the initial state, unless t0 is among the `extras` and has a value.
    phases: how many lockdown phases there are. Phase k scales transmission by `factors[k]` from
        `edges[k]` up to `edges[k + 1]`, which may be infinite.
    delay: the probability that a case is reported 0, 1, 2... days after it occurs.
    varying: parameters that are multiplied by exp(a cubic spline) with `coefficients` uniform
        B-splines on `span`. The coefficients of beta are named beta[0], beta[1]...
    inputs: the data behind each of the model's inputs, from `Input.column`.
    extras: the quantities that a system has only on request: t0, ramp, delay_mean and delay_sd, and a
        stream's own, such as fraction_NAME.
    differenced: for an observable that holds the differences of a running total, the total's name.
    step: the length of the stochastic model's Euler-multinomial steps, where the user has set one.
    """

    model: Model
    values: Mapping[str, float] = field(default_factory=dict)
    t0: float = 0.0
    phases: int = 0
    delay: tuple[float, ...] = (1.0,)
    varying: tuple[str, ...] = ()
    coefficients: int = 0
    span: tuple[float, float] = (0.0, 1.0)
    inputs: Mapping[str, Column] = field(default_factory=dict)
    extras: tuple[str, ...] = ()
    differenced: Mapping[str, str] = field(default_factory=dict)
    step: float | None = None

    def __post_init__(self) -> None:
        settle(self, values=FrozenDict(self.values))

    @cached_property
    def _structure(self) -> Structure:
        return shared_structure(
            self.model,
            self.phases,
            tuple(self.delay),
            tuple(self.varying),
            self.coefficients,
            tuple(self.extras),
        )

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        """Everything that has a value, in the solver's order."""
        return self._structure.quantities

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.quantities)

    @property
    def factors(self) -> tuple[str, ...]:
        """f, f2, f3..."""
        return self._structure.lockdown.factors

    @property
    def edges(self) -> tuple[str, ...]:
        """t1, t2, t3..."""
        return self._structure.lockdown.edges

    @property
    def initial(self) -> tuple[str, ...]:
        """S_0, I_0..."""
        return self._structure.initial

    @property
    def observables(self) -> tuple[str, ...]:
        """X, new_X and cum_X, and the declared streams."""
        return self._structure.observables

    def stream(self, name: str) -> Stream:
        """How an observable is measured."""
        if name not in self.differenced:
            return self._structure.stream(name)
        total = self._structure.stream(self.differenced[name])
        return dataclasses.replace(total, name=name, accumulation=Accumulation.COUNT)

    def with_values(self, values: Mapping[str, float]) -> "System":
        return dataclasses.replace(self, values={**self.values, **values})

    def bounds(self, name: str) -> tuple[float, float]:
        """The range in which a quantity has a meaning."""
        if name not in self.quantities:
            usual = [q.name for q in self.quantities.values() if q.kind is not Kind.WEEKDAY]
            raise ConfigError.unknown("parameter", name, usual)
        quantity = self.quantities[name]
        if quantity.kind is Kind.INITIAL and self.model.shares_population:
            return 0.0, self.values.get("N", math.inf)
        return quantity.bounds

    def initial_state(self) -> Array:
        return np.array(self._initial_sizes(self.values), dtype=float)

    def phase_at(self, times: ArrayLike) -> Any:
        """0 outside the lockdown, k during its k-th phase."""
        passed = np.searchsorted([self.values[name] for name in self.edges], times, side="right")
        return np.where(passed > self.phases, 0, passed)

    def parameters_at(self, times: ArrayLike) -> dict[str, Any]:
        """The parameters, N and the inputs in force at `times`, for the methods of `Model`."""
        return {name: self._in_force(name, times, self.values) for name in self.model._arguments}

    def spline_basis(self, times: ArrayLike) -> Array:
        """(times, coefficients): the B-splines of the varying parameters, constant outside `span`."""
        return spline_basis(times, self.span, self.coefficients)

    def solve(self, times: ArrayLike) -> Array:
        """The state at increasing `times`, (times, compartments)."""
        from episweep._system.dynamics import Dynamics

        grid = np.asarray(times, dtype=float)
        return Dynamics(self, (), grid, ()).solve(np.empty(0), TOLERANCE).reshape(grid.size, -1)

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
        at every row and at every breakpoint of the forcing, and are at most `longest`.
        """
        from episweep._system.stepping import observe_steps

        return observe_steps(self, like, step, longest)

    @property
    def _start(self) -> float:
        return self.values.get(START, self.t0) if START in self.extras else self.t0

    def _filled(self) -> dict[str, float]:
        """A value for every quantity: the given one, its default, or NaN."""
        defaults = {name: quantity.default for name, quantity in self.quantities.items()}
        return defaults | ({START: self.t0} if START in self.extras else {}) | dict(self.values)

    def _drivers(self, parameter: str) -> list[Input]:
        """The functions of time that multiply a parameter."""
        structure = self._structure
        drivers: list[Input] = []
        if self.phases and parameter in self.model.locked_down:
            drivers.append(structure.lockdown)
        if parameter in structure.splines:
            drivers.append(Spline(structure.splines[parameter], self.span))
        return drivers

    def _in_force(self, name: str, times: ArrayLike, values: Mapping[str, Any]) -> Any:
        if name in self.model.inputs:
            return self._column(name).at(times, values)
        current = values.get(name, np.nan)
        for driver in self._drivers(name):
            current = current * driver.at(times, values)
        return current

    def _column(self, name: str) -> Column:
        if name not in self.inputs:
            raise ConfigError(f"The model's input {name} has no values. Set data.inputs.{name}=COLUMN.")
        return self.inputs[name]

    def _breakpoints(self) -> list[float]:
        drivers = [driver for name in self.model.parameters for driver in self._drivers(name)]
        drivers += map(self._column, self.model.inputs)
        return [time for driver in drivers for time in driver.breakpoints(self.values)]

    def _initial_sizes(self, values: Mapping[str, Any]) -> list[Any]:
        """A size that `values` holds overrules the model's formula for it. They may be arrays."""
        model = self.model
        sizes = [values.get(name, 0.0) for name in self.initial]
        if model._declaration.initial_formulas:
            formulas = model._symbolic.initial
            compute = model._once(
                "initial", lambda: model._symbolic.function(list(formulas.values()), "numpy")
            )
            arguments = [values.get(name, np.nan) for name in model._arguments]
            for i, size in zip(formulas, compute(0.0, list(sizes), arguments), strict=True):
                sizes[i] = values.get(self.initial[i], size)
        if model.shares_population:
            sizes[0] = values.get("N", np.nan) - sum(sizes[1:])
        return sizes
