"""The names X, new_X and cum_X. This is the one place that makes or parses them."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

from episweep._models.declaration import Declaration


class Accumulation(enum.Enum):
    """How an observable relates to time."""

    LEVEL = "level"  # A value at the row's time, such as a compartment's size.
    COUNT = "count"  # What happened during the row's period.
    TOTAL = "total"  # What has happened up to the end of that period.


class Variable(NamedTuple):
    """A compartment's size, its inflow during a period, or its inflow so far."""

    accumulation: Accumulation
    compartment: int


_PREFIXES = {Accumulation.COUNT: "new_", Accumulation.TOTAL: "cum_"}


def inflow_name(compartment: str, accumulation: Accumulation) -> str:
    return _PREFIXES[accumulation] + compartment


def split_name(name: str, compartments: Sequence[str] = ()) -> tuple[Accumulation, str]:
    """What a name measures, and of which compartment. A compartment's own name wins, however it is spelt."""
    if name not in compartments:
        for accumulation, prefix in _PREFIXES.items():
            if name.startswith(prefix):
                return accumulation, name.removeprefix(prefix)
    return Accumulation.LEVEL, name


def variables_of(declaration: Declaration) -> dict[str, Variable]:
    """Every observable that needs no formula."""
    entered = {flow.get("to") for flow in declaration.flows}
    sizes = {name: Variable(Accumulation.LEVEL, i) for i, name in enumerate(declaration.compartments)}
    inflows = {
        inflow_name(name, accumulation): Variable(accumulation, i)
        for accumulation in (Accumulation.COUNT, Accumulation.TOTAL)
        for i, name in enumerate(declaration.compartments)
        if name in entered
    }
    return sizes | {name: variable for name, variable in inflows.items() if name not in sizes}
