"""The adjoint equations, integrated backwards along a recorded forward solution.

For a cost whose derivative by the state at grid time k is g_k, the costate obeys l' = -l df/dx and
jumps by g_k at that time. Then dJ/dparameter is the integral of l df/dparameter, dJ/dx(t0) is l(t0),
dJ/dt0 is -l(t0) f(t0), and an event contributes l (f before - f after).
"""

import numpy as np

from episweep._arrays import TINY, Array, Indices
from episweep._solver.forcing import (
    NO_EVENT,
    argument_buffer,
    edge_count,
    event_jump,
    is_locked_down,
    is_sudden_at,
    lockdown_factor,
    lockdown_slope,
    next_breakpoint,
    set_arguments,
    spline_of,
    state_slope,
)
from episweep._solver.jit import call, inner, jit, lean
from episweep._solver.layout import (
    COMPARTMENTS,
    EDGES,
    FACTORS,
    INITIAL,
    IS_SMOOTH,
    NO_SPLINE,
    PARAMETERS,
    RAMP,
    SHARES_POPULATION,
    START,
    STATES,
)
from episweep._solver.tableau import ERROR, MAX_STEPS, NODES, STAGES, interpolate, step_factor

_FIRST_STEP = 0.02  # Of the whole span.
_STRETCH = 1.01
# A component that has only begun to move is judged against what it would reach in this share of the span.
_REACH = 0.01


@inner
def _state_at(t: float, tape: Array, steps: int, n: int, cursor: int, y: Array) -> int:
    """Write x(t) to y[:n], and return the step that holds t, searching from `cursor`."""
    width = 2 + 5 * n
    while cursor > 0 and t < tape[cursor * width]:
        cursor -= 1
    while cursor < steps - 1 and t > tape[(cursor + 1) * width]:
        cursor += 1
    fraction = (t - tape[cursor * width]) / tape[cursor * width + 1]
    for i in range(n):
        y[i] = interpolate(tape, cursor * width + 2 + 5 * i, fraction)
    return cursor


@lean
def _spread(
    t: float, begin: float, q: int, amount: float, layout: Indices, values: Array, gradient: Array
) -> None:
    """Pass a derivative by the current value of parameter q (or N) on to the values that make it up."""
    if q == layout[PARAMETERS]:
        gradient[q] += amount
        return
    bend, spline, weights = spline_of(q, t, layout, values)
    amount *= bend
    if is_locked_down(q, layout):
        for position in range(layout[FACTORS], layout[EDGES] + edge_count(layout)):
            gradient[position] += amount * values[q] * lockdown_slope(position, t, begin, layout, values)
        gradient[layout[RAMP]] += amount * values[q] * lockdown_slope(layout[RAMP], t, begin, layout, values)
        amount *= lockdown_factor(t, begin, NO_EVENT, layout, values)
    gradient[q] += amount
    if spline != NO_SPLINE:
        for b in range(4):
            gradient[spline + b] += amount * values[q] * weights[b]


@inner
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@jit
def pull_back(
    forward: int,
    adjoint: int,
    layout: Indices,
    values: Array,
    table: Array,
    wrt: Indices,
    grid: Array,
    tolerance: float,
    tape: Array,
    steps: int,
    jumps: Array,
    gradient: Array,
) -> bool:
    """Add dJ/dvalues[wrt] to `gradient`, for `jumps` of shape (grid * states). False when too stiff."""
    n, constants, t0 = layout[STATES], layout[PARAMETERS] + 1, values[layout[START]]
    size, span = n + constants, grid[-1] - t0
    costate, largest = np.zeros(n), np.zeros(size)
    y, k = np.empty(2 * n), np.zeros((7, size))
    p, nothing = argument_buffer(layout, 0), np.empty(0, np.int64)
    t, h, cursor, attempts, row = grid[-1], _FIRST_STEP * span, steps - 1, 0, grid.size - 1

    while t > t0:
        while row >= 0 and grid[row] >= t:
            for i in range(n):
                costate[i] += jumps[row * n + i]
            row -= 1
        begin = next_breakpoint(t, t0, layout, values, table)
        end = max(begin, grid[row]) if row >= 0 else begin
        set_arguments(t, begin, NO_EVENT, layout, values, table, nothing, p)
        while t > end:
            attempts += 1
            if attempts > MAX_STEPS + grid.size + len(table) or not t - h < t:
                return False
            last = t - _STRETCH * h <= end
            step = t - end if last else h
            for stage in range(7):
                at = t - NODES[stage] * step
                cursor = _state_at(at, tape, steps, n, cursor, y)
                for i in range(n):
                    slope = 0.0
                    for before in range(stage):
                        slope += STAGES[stage, before] * k[before, i]
                    y[n + i] = costate[i] + step * slope
                if layout[IS_SMOOTH]:
                    set_arguments(at, begin, NO_EVENT, layout, values, table, nothing, p)
                call(adjoint, at, y, p, k, stage * size)

            error = 0.0
            for i in range(size):
                estimate, moved = 0.0, 0.0
                for stage in range(7):
                    estimate += ERROR[stage] * k[stage, i]
                    moved = max(moved, abs(k[stage, i]))
                scale = max(largest[i], moved * max(step, _REACH * span)) + TINY
                share = abs(estimate) * step / (scale * tolerance)
                error = max(error, share) if np.isfinite(estimate) else np.inf
            if error > 1.0 or not last:
                h = step * step_factor(error)
            if error > 1.0:
                continue

            for i in range(n):
                costate[i] = y[n + i]
                largest[i] = max(largest[i], abs(costate[i]))
            for q in range(constants):
                total = 0.0
                for stage in range(6):
                    amount = step * STAGES[6, stage] * k[stage, n + q]
                    total += amount
                    if layout[IS_SMOOTH]:
                        _spread(t - NODES[stage] * step, begin, q, amount, layout, values, gradient)
                if not layout[IS_SMOOTH]:
                    _spread(t, begin, q, total, layout, values, gradient)
                largest[n + q] += abs(total)
            t = end if last else t - step

        for position in wrt:
            if is_sudden_at(position, t, layout, values):
                cursor = _state_at(t, tape, steps, n, cursor, y)
                gradient[position] += _dot(costate, event_jump(forward, position, layout, values, table, y))

    if span > 0:
        _state_at(t0, tape, steps, n, cursor, y)
        gradient[layout[START]] = -_dot(costate, state_slope(forward, t0, NO_EVENT, layout, values, table, y))
    for early in range(row + 1):  # These rows hold the initial state.
        for i in range(n):
            costate[i] += jumps[early * n + i]
    for i in range(layout[COMPARTMENTS]):
        gradient[layout[INITIAL] + i] = costate[i] - layout[SHARES_POPULATION] * costate[0]
    gradient[layout[PARAMETERS]] += layout[SHARES_POPULATION] * costate[0]
    return True
