"""The state and its sensitivities where an integration, or one of its segments, begins."""

import numpy as np

from episweep._arrays import Array, Indices
from episweep._solver.forcing import NO_EVENT, edge_count, event_jump, is_sudden_at, state_slope
from episweep._solver.jit import jit
from episweep._solver.layout import (
    COMPARTMENTS,
    EDGES,
    INITIAL,
    PARAMETERS,
    SHARES_POPULATION,
    START,
    STATES,
)

_ROUNDING = 1e-9  # Of N, by which the other compartments may exceed it.
_FLOOR = 1e-9  # Of the smallest initial size.


@jit
def start(layout: Indices, values: Array, wrt: Indices, y: Array) -> bool:
    """Write the initial state and its sensitivities. False when the values describe no system."""
    n, first, population = layout[STATES], layout[INITIAL], layout[PARAMETERS]
    y[:] = 0.0
    for i in range(layout[COMPARTMENTS]):
        y[i] = values[first + i]
    if layout[SHARES_POPULATION]:
        y[0] = values[population]
        for i in range(1, layout[COMPARTMENTS]):
            y[0] -= y[i]
        if not y[0] >= -_ROUNDING * values[population]:
            return False
    for j in range(wrt.size):
        if 0 <= wrt[j] - first < layout[COMPARTMENTS]:
            y[n * (j + 1) + wrt[j] - first] = 1.0
            y[n * (j + 1)] -= layout[SHARES_POPULATION]
        elif wrt[j] == population:
            y[n * (j + 1)] = layout[SHARES_POPULATION]
    is_ordered = bool(np.isfinite(values[layout[START]]))
    for k in range(layout[EDGES] + 1, layout[EDGES] + edge_count(layout)):
        is_ordered = is_ordered and values[k - 1] <= values[k]
    return is_ordered


@jit
def enter_segment(
    address: int, t: float, layout: Indices, values: Array, table: Array, wrt: Indices, y: Array
) -> None:
    """Give the sensitivities their jumps at t: by the time of an event there, and by the start itself."""
    n = layout[STATES]
    for j in range(wrt.size):
        if is_sudden_at(wrt[j], t, layout, values):
            jump, sign = event_jump(address, wrt[j], layout, values, table, y), 1.0
        elif wrt[j] == layout[START] and values[wrt[j]] == t:
            jump, sign = state_slope(address, t, NO_EVENT, layout, values, table, y), -1.0
        else:
            continue
        for i in range(n):
            y[n * (j + 1) + i] += sign * jump[i]


@jit
def error_floors(layout: Indices, values: Array, wrt: Indices, y: Array) -> tuple[float, Array]:
    """The size below which a state counts as zero, and each block's size relative to the state's.

    The floor lies far below the smallest initial value: one case in 6e7 must keep its relative accuracy,
    also after a lockdown has pushed it down.
    """
    smallest = np.inf
    for i in range(layout[STATES]):
        if y[i] != 0.0:
            smallest = min(smallest, abs(y[i]))
    factors = np.ones(wrt.size + 1)
    for j in range(wrt.size):
        is_size = wrt[j] < layout[EDGES] or 0 <= wrt[j] - layout[INITIAL] < layout[COMPARTMENTS]
        if is_size and values[wrt[j]] != 0.0:
            factors[j + 1] = 1.0 / abs(values[wrt[j]])
    return _FLOOR * (smallest if smallest < np.inf else 1.0), factors
