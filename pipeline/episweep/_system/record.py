"""A system as a plain record, and what follows from its fields without solving it.

The solver's side works on this record. `System` lies above it, and adds the methods that solve.
"""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from episweep._errors import ConfigError
from episweep._models.model import Model, derivation_of
from episweep._system.inputs import Column, Input, Spline
from episweep._system.quantities import Quantity
from episweep._system.streams import Stream
from episweep._system.structure import START, Structure, shared_structure

TOLERANCE = 1e-9  # The solver's usual relative error per step.


class SystemRecord(Protocol):
    """What `System` holds. Its docstring explains the fields."""

    @property
    def model(self) -> Model: ...
    @property
    def values(self) -> Mapping[str, float]: ...
    @property
    def t0(self) -> float: ...
    @property
    def phases(self) -> int: ...
    @property
    def delay(self) -> tuple[float, ...]: ...
    @property
    def varying(self) -> tuple[str, ...]: ...
    @property
    def coefficients(self) -> int: ...
    @property
    def span(self) -> tuple[float, float]: ...
    @property
    def inputs(self) -> Mapping[str, Column]: ...
    @property
    def extras(self) -> tuple[str, ...]: ...
    @property
    def differenced(self) -> Mapping[str, str]: ...
    @property
    def quantities(self) -> Mapping[str, Quantity]: ...
    @property
    def initial(self) -> tuple[str, ...]: ...
    @property
    def observables(self) -> tuple[str, ...]: ...
    def stream(self, name: str) -> Stream: ...


def structure_of(system: SystemRecord) -> Structure:
    return shared_structure(
        system.model,
        system.phases,
        tuple(system.delay),
        tuple(system.varying),
        system.coefficients,
        tuple(system.extras),
    )


def start_of(system: SystemRecord) -> float:
    """The time of the initial state."""
    return system.values.get(START, system.t0) if START in system.extras else system.t0


def all_values(system: SystemRecord) -> dict[str, float]:
    """A value for every quantity: the given one, its default, or NaN."""
    defaults = {name: quantity.default for name, quantity in system.quantities.items()}
    return defaults | ({START: system.t0} if START in system.extras else {}) | dict(system.values)


def column_of(system: SystemRecord, name: str) -> Column:
    if name not in system.inputs:
        raise ConfigError(f"The model's input {name} has no values. Set data.inputs.{name}=COLUMN.")
    return system.inputs[name]


def in_force(system: SystemRecord, name: str, times: ArrayLike, values: Mapping[str, Any]) -> Any:
    """A parameter or an input at `times`, with any lockdown and spline applied."""
    if name in system.model.inputs:
        return column_of(system, name).at(times, values)
    current = values.get(name, np.nan)
    for driver in _drivers(system, name):
        current = current * driver.at(times, values)
    return current


def arguments_at(system: SystemRecord, times: ArrayLike) -> dict[str, Any]:
    names = derivation_of(system.model).arguments
    return {name: in_force(system, name, times, system.values) for name in names}


def breakpoints(system: SystemRecord, end: float) -> list[float]:
    drivers = [driver for name in system.model.parameters for driver in _drivers(system, name)]
    drivers += (column_of(system, name) for name in system.model.inputs)
    drivers += calendar_columns(system, derivation_of(system.model).calendars, end)
    return [time for driver in drivers for time in driver.breakpoints(system.values)]


def initial_sizes(system: SystemRecord, values: Mapping[str, Any]) -> list[Any]:
    """A size that `values` holds overrules the model's formula for it. They may be arrays."""
    derivation = derivation_of(system.model)
    sizes = [values.get(name, 0.0) for name in system.initial]
    if derivation.declaration.initial_formulas:
        formulas = derivation.symbolic.initial
        compute = derivation.once(
            "initial", lambda: derivation.symbolic.function(list(formulas.values()), "numpy")
        )
        arguments = [values.get(name, np.nan) for name in derivation.arguments]
        for i, size in zip(formulas, compute(0.0, list(sizes), arguments), strict=True):
            sizes[i] = values.get(system.initial[i], size)
    if system.model.shares_population:
        sizes[0] = values.get("N", np.nan) - sum(sizes[i] for i in other_people(system.model))
    return sizes


def other_people(model: Model) -> list[int]:
    """The positions of the compartments that the first shares the population with."""
    return [i for i, name in enumerate(model.compartments) if i and name in model.people]


def calendar_columns(system: SystemRecord, calendars: Any, end: float) -> list[Column]:
    """The values that the steps in time take up to `end`, as columns like the inputs'."""
    if not calendars.symbols:
        return []
    start = start_of(system)
    reach = max(end - start, 1.0)
    times, levels = calendars.steps(start - reach, start + 2 * reach)  # A fit may move the start.
    return [Input.column(times, own) for own in levels]


def _drivers(system: SystemRecord, parameter: str) -> list[Input]:
    """The functions of time that multiply a parameter."""
    structure = structure_of(system)
    drivers: list[Input] = []
    if system.phases and parameter in system.model.locked_down:
        drivers.append(structure.lockdown)
    if parameter in structure.splines:
        drivers.append(Spline(structure.splines[parameter], system.span))
    return drivers
