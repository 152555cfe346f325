"""What drives the equations from outside: the lockdown, splines, columns of data and switches.

Between two breakpoints the forcing is smooth. The solver integrates one such segment at a time, and names
it by its `begin`: whatever happens at or before that time has happened. `table` has a row per time at which
an input changes: that time, and each input's value. `wrt` lists the positions to differentiate by.
"""

from typing import Any

import numpy as np

from episweep._arrays import Array, Indices
from episweep._solver.jit import call, inner, jit, lean
from episweep._solver.layout import (
    COEFFICIENTS,
    EDGES,
    FACTORS,
    INPUTS,
    IS_LOCKED_DOWN,
    NO_SPLINE,
    PARAMETERS,
    PER_PARAMETER,
    PHASES,
    RAMP,
    SPAN,
    SPLINE,
    STATES,
    SWITCH_TIMES,
    SWITCHES,
)

NO_EVENT: Any = np.int64(-1)  # For a plain -1, Numba would compile each function once more.
Weights = tuple[float, float, float, float]


@inner
def edge_count(layout: Indices) -> int:
    return int(layout[PHASES] + 1 if layout[PHASES] else 0)


@inner
def is_locked_down(q: int, layout: Indices) -> bool:
    return bool(layout[PER_PARAMETER + 2 * q + IS_LOCKED_DOWN])


@inner
def _rows_until(time: float, table: Array) -> int:
    """How many rows of the table lie at or before the time."""
    low, high = 0, len(table)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[middle, 0] <= time else (low, middle)
    return low


@inner
def _nearer(best: float, candidate: float, t: float, direction: int) -> float:
    return candidate if direction * (candidate - t) > 0 and direction * (candidate - best) < 0 else best


@lean
def next_breakpoint(t: float, limit: float, layout: Indices, values: Array, table: Array) -> float:
    """The first one beyond t on the way to `limit`, which may lie ahead or behind. Else `limit`."""
    direction, best = (1 if limit > t else -1), limit
    for k in range(edge_count(layout)):
        edge = values[layout[EDGES] + k]
        best = _nearer(_nearer(best, edge, t, direction), edge + values[layout[RAMP]], t, direction)
    for k in range(layout[SWITCHES]):
        best = _nearer(best, values[layout[SWITCH_TIMES] + k], t, direction)
    if layout[COEFFICIENTS]:
        first, pieces = values[layout[SPAN]], layout[COEFFICIENTS] - 3
        spacing = (values[layout[SPAN] + 1] - first) / pieces
        around = int(min(max((t - first) / spacing, 0.0), pieces))
        for knot in range(max(around - 1, 0), min(around + 2, pieces) + 1):
            best = _nearer(best, first + knot * spacing, t, direction)
    passed = _rows_until(t, table)
    for row in range(max(passed - 2, 0), min(passed + 1, len(table))):
        best = _nearer(best, table[row, 0], t, direction)
    return best


@inner
def _progress(k: int, t: float, begin: float, held: int, layout: Indices, values: Array) -> float:
    """How much of the change at edge k has happened, from 0 to 1.

    The event `held` counts as still to come.
    """
    edge, ramp = values[layout[EDGES] + k], values[layout[RAMP]]
    if edge > begin or layout[EDGES] + k == held:
        return 0.0
    return 1.0 if edge + ramp <= begin else float((t - edge) / ramp)


@inner
def lockdown_factor(t: float, begin: float, held: int, layout: Indices, values: Array) -> float:
    factor, entered = 0.0, 1.0
    for k in range(edge_count(layout)):
        left = _progress(k, t, begin, held, layout, values)
        factor += (entered - left) * (values[layout[FACTORS] + k - 1] if k else 1.0)
        entered = left
    return factor + entered


@lean
def lockdown_slope(position: int, t: float, begin: float, layout: Indices, values: Array) -> float:
    """The derivative of `lockdown_factor` by the value at `position`. A sudden change has none."""
    phases, ramp = layout[PHASES], values[layout[RAMP]]
    phase = position - layout[FACTORS]
    if 0 <= phase < phases:
        entered = _progress(phase, t, begin, NO_EVENT, layout, values)
        return entered - _progress(phase + 1, t, begin, NO_EVENT, layout, values)
    slope = 0.0
    for k in range(edge_count(layout) if ramp > 0 else 0):
        edge = values[layout[EDGES] + k]
        if edge <= begin < edge + ramp:
            after = values[layout[FACTORS] + k] if k < phases else 1.0
            change = after - (values[layout[FACTORS] + k - 1] if k else 1.0)
            if position == layout[EDGES] + k:
                slope -= change / ramp
            elif position == layout[RAMP]:
                slope -= change * (t - edge) / ramp**2
    return slope


@inner
def spline_of(q: int, t: float, layout: Indices, values: Array) -> tuple[float, int, Weights]:
    """The factor on parameter q at t, where its four uniform cubic B-splines begin, and their values."""
    first = layout[PER_PARAMETER + 2 * q + SPLINE]
    if first == NO_SPLINE:
        return 1.0, NO_SPLINE, (0.0, 0.0, 0.0, 0.0)
    begin, end, pieces = values[layout[SPAN]], values[layout[SPAN] + 1], layout[COEFFICIENTS] - 3
    position = min(max((t - begin) / (end - begin), 0.0), 1.0) * pieces
    piece = min(int(position), pieces - 1)
    u = position - piece
    w = 1.0 - u
    weights = (w * w * w / 6, 2 / 3 - u * u * (1 - u / 2), 2 / 3 - w * w * (1 - w / 2), u * u * u / 6)
    exponent = 0.0
    for b in range(4):
        exponent += weights[b] * values[first + piece + b]
    return np.exp(exponent), first + piece, weights


@jit
def argument_buffer(layout: Indices, columns: int) -> Array:
    """Room for what `native` describes as p."""
    constants = layout[PARAMETERS] + 1
    return np.zeros(constants + layout[INPUTS] + layout[SWITCHES] + 1 + columns * constants)


@inner
def set_inputs(
    t: float, begin: float, held: int, layout: Indices, values: Array, table: Array, p: Array
) -> None:
    """The inputs and switches in the callback's buffer."""
    at = layout[PARAMETERS] + 1
    passed = _rows_until(begin, table)
    row = max(passed - 1, 0)
    for i in range(layout[INPUTS]):
        p[at + i] = table[row, 1 + i]
        if layout[PER_PARAMETER + 2 * layout[PARAMETERS] + i] and 0 < passed < len(table):
            share = (t - table[row, 0]) / (table[row + 1, 0] - table[row, 0])
            p[at + i] += share * (table[row + 1, 1 + i] - table[row, 1 + i])
    for k in range(layout[SWITCHES]):
        position = layout[SWITCH_TIMES] + k
        p[at + layout[INPUTS] + k] = values[position] <= begin and position != held


@lean
def set_arguments(
    t: float, begin: float, held: int, layout: Indices, values: Array, table: Array, wrt: Indices, p: Array
) -> None:
    """Fill the callback's buffer for the time t, in the segment that starts at `begin`."""
    count = layout[PARAMETERS]
    slopes = count + 1 + layout[INPUTS] + layout[SWITCHES] + 1
    set_inputs(t, begin, held, layout, values, table, p)
    p[count], p[slopes - 1] = values[count], wrt.size
    for j in range(wrt.size):
        p[slopes + j * (count + 1) + count] = wrt[j] == count
    lockdown = lockdown_factor(t, begin, held, layout, values)
    for q in range(count):
        bend, spline, weights = spline_of(q, t, layout, values)
        multiplier = bend * lockdown if is_locked_down(q, layout) else bend
        p[q] = values[q] * multiplier
        for j in range(wrt.size):
            slope = 0.0
            if wrt[j] == q:
                slope = multiplier
            elif spline != NO_SPLINE and spline <= wrt[j] < spline + 4:
                slope = p[q] * weights[wrt[j] - spline]
            elif is_locked_down(q, layout):
                slope = values[q] * bend * lockdown_slope(wrt[j], t, begin, layout, values)
            p[slopes + j * (count + 1) + q] = slope


@inner
def is_sudden_at(position: int, t: float, layout: Indices, values: Array) -> bool:
    """Whether the value at `position` is the time of a jump in the forcing, and that time is t."""
    is_edge = 0 <= position - layout[EDGES] < edge_count(layout) and values[layout[RAMP]] == 0
    return bool(
        values[position] == t and (is_edge or 0 <= position - layout[SWITCH_TIMES] < layout[SWITCHES])
    )


@jit
def state_slope(
    address: int, t: float, held: int, layout: Indices, values: Array, table: Array, y: Array
) -> Array:
    """f just after t, with the event `held` still to come."""
    p, slope = argument_buffer(layout, 0), np.empty(layout[STATES])
    set_arguments(t, t, held, layout, values, table, np.empty(0, np.int64), p)
    call(address, t, y, p, slope, 0)
    return slope


@jit
def event_jump(address: int, position: int, layout: Indices, values: Array, table: Array, y: Array) -> Array:
    """f before an event minus f after it: how much the state gains per day that the event comes later."""
    t = values[position]
    jump = state_slope(address, t, position, layout, values, table, y)
    after = state_slope(address, t, NO_EVENT, layout, values, table, y)
    for i in range(jump.size):
        jump[i] -= after[i]
    return jump
