"""Adaptive integration of the state together with its forward sensitivities."""

import numpy as np

from episweep._arrays import Array, Indices
from episweep._solver.forcing import NO_EVENT, argument_buffer, next_breakpoint, set_arguments
from episweep._solver.initial import enter_segment, error_floors, start
from episweep._solver.jit import call, inner, jit
from episweep._solver.layout import IS_SMOOTH, START, STATES
from episweep._solver.tableau import (
    DENSE,
    ERROR,
    MAX_STEPS,
    NO_SOLUTION,
    NODES,
    SOLVED,
    STAGES,
    TOO_MANY_STEPS,
    interpolate,
    step_factor,
)

# As shares of the whole span. A longer step could pass over a short pulse in a formula unseen.
_FIRST_STEP, _LONGEST_STEP = 1e-3, 1 / 8
_LOOK_EVERY = 2048  # Steps, at whether the rest will fit into the limit.
# The step times the fastest rate, from which stability and not accuracy holds it back (Hairer et al., IV.2).
_STABILITY_LIMIT, _TEST_EVERY = 2.0, 32
_IMPLICIT_COST, _IMPLICIT_STEPS = 8, 50  # One implicit step in explicit ones; and its steps beyond the rows.
_STRETCH = 1.01  # A step grows by this much rather than leave a sliver before a breakpoint.


@inner
def _stage_point(stage: int, step: float, y: Array, k: Array, trial: Array) -> None:
    """Written out for six slopes, with zero weights for those to come: a loop over them takes longer."""
    a0, a1, a2 = step * STAGES[stage, 0], step * STAGES[stage, 1], step * STAGES[stage, 2]
    a3, a4, a5 = step * STAGES[stage, 3], step * STAGES[stage, 4], step * STAGES[stage, 5]
    for i in range(y.size):
        trial[i] = (
            y[i] + (a0 * k[0, i] + a1 * k[1, i] + a2 * k[2, i]) + (a3 * k[3, i] + a4 * k[4, i] + a5 * k[5, i])
        )


@inner
def _is_stiff(k: Array, y: Array, floor: float) -> bool:
    """The last two stages share their time, so their slopes differ by the Jacobian times their distance."""
    slopes = distance = 0.0
    for i in range(y.size):
        apart, size = 0.0, abs(y[i]) + floor
        for stage in range(6):
            apart += (STAGES[6, stage] - STAGES[5, stage]) * k[stage, i]
        slopes, distance = slopes + ((k[6, i] - k[5, i]) / size) ** 2, distance + (apart / size) ** 2
    return slopes > _STABILITY_LIMIT**2 * distance


@jit
def integrate(
    address: int,
    layout: Indices,
    values: Array,
    table: Array,
    wrt: Indices,
    grid: Array,
    tolerance: float,
    out: Array,
    tape: Array,
) -> tuple[int, int]:
    """Fill `out`, (grid * states, 1 + wrt), and return the status and the number of steps.

    Times up to t0 get the initial state. A `tape` that is not empty receives each step's start, length
    and interpolant, for the adjoint.
    """
    n, blocks = layout[STATES], wrt.size + 1
    size = n * blocks
    y, trial, k, piece = np.empty(size), np.empty(size), np.zeros((7, size)), np.empty(5 * size)
    p, t0 = argument_buffer(layout, wrt.size), values[layout[START]]
    if not start(layout, values, wrt, y):
        return NO_SOLUTION, 0
    floor, factors = error_floors(layout, values, wrt, y)
    longest = _LONGEST_STEP * (grid[-1] - t0)

    row = 0
    while row < grid.size and grid[row] <= t0:
        for j in range(blocks):
            for i in range(n):
                out[row * n + i, j] = y[j * n + i]
        row += 1

    t, h, attempts, steps, was_stiff = t0, _FIRST_STEP * (grid[-1] - t0), 0, 0, False
    while t < grid[-1]:
        begin, end = t, next_breakpoint(t, grid[-1], layout, values, table)
        enter_segment(address, t, layout, values, table, wrt, y)
        set_arguments(t, begin, NO_EVENT, layout, values, table, wrt, p)
        call(address, t, y, p, k, 0)
        while t < end:
            attempts += 1
            if attempts > MAX_STEPS + len(table):
                return TOO_MANY_STEPS, steps
            is_far_behind = attempts % _LOOK_EVERY == 0 and attempts * (grid[-1] - t0) > MAX_STEPS * (t - t0)
            if is_far_behind and attempts > len(table):
                return TOO_MANY_STEPS, steps
            if not t + h > t:
                return NO_SOLUTION, steps
            h = min(h, longest)
            last = t + _STRETCH * h >= end
            step = end - t if last else h
            for stage in range(1, 7):
                _stage_point(stage, step, y, k, trial)
                if layout[IS_SMOOTH]:
                    set_arguments(t + NODES[stage] * step, begin, NO_EVENT, layout, values, table, wrt, p)
                call(address, t + NODES[stage] * step, trial, p, k, stage * size)

            error, total = 0.0, 0.0
            for j in range(blocks):
                for i in range(n):
                    at = j * n + i
                    estimate = 0.0
                    for stage in range(7):
                        estimate += ERROR[stage] * k[stage, at]
                    scale = abs(trial[at]) + factors[j] * (abs(y[i]) + floor)
                    error = max(error, abs(estimate) / scale)
                    total += estimate + scale
            error = error * step / tolerance if np.isfinite(total) else np.inf
            if error > 1.0:
                h = step * step_factor(error)
                k[1:] = 0.0  # A zero weight does not cancel an overflow.
                continue

            if steps % _TEST_EVERY == 0 and not tape.size:
                implicit_work = _IMPLICIT_COST * (_IMPLICIT_STEPS + grid.size - row + len(table))
                is_stiff = grid[-1] - t > implicit_work * h and _is_stiff(k, y[:n], floor)
                if is_stiff and was_stiff:
                    return TOO_MANY_STEPS, steps
                was_stiff = is_stiff

            reached = end if last else t + step
            if tape.size or (row < grid.size and grid[row] <= reached):
                for i in range(size):
                    change, bulge = trial[i] - y[i], 0.0
                    for stage in range(7):
                        bulge += DENSE[stage] * k[stage, i]
                    piece[5 * i], piece[5 * i + 1] = y[i], change
                    piece[5 * i + 2] = step * k[0, i] - change
                    piece[5 * i + 3] = 2 * change - step * (k[0, i] + k[6, i])
                    piece[5 * i + 4] = step * bulge
            while row < grid.size and grid[row] <= reached:
                fraction = (grid[row] - t) / step
                for j in range(blocks):
                    for i in range(n):
                        out[row * n + i, j] = interpolate(piece, 5 * (j * n + i), fraction)
                row += 1
            if tape.size:
                at = steps * (2 + 5 * n)
                tape[at], tape[at + 1] = t, step
                for i in range(5 * n):
                    tape[at + 2 + i] = piece[i]
            for i in range(size):
                y[i], k[0, i] = trial[i], k[6, i]
            t, steps = reached, steps + 1
            if not last:
                h = step * step_factor(error)
    return SOLVED, steps


@jit
def integrate_many(
    address: int, layout: Indices, rows: Array, table: Array, grid: Array, tolerance: float
) -> tuple[Array, Indices]:
    """The solutions for each row of values, (rows, grid * states, 1), and their statuses."""
    out, statuses = np.empty((len(rows), grid.size * layout[STATES], 1)), np.empty(len(rows), np.int64)
    none, tape = np.empty(0, np.int64), np.empty(0)
    for r in range(len(rows)):
        statuses[r] = integrate(address, layout, rows[r], table, none, grid, tolerance, out[r], tape)[0]
    return out, statuses
