"""The same integration as `forward`, for systems too stiff for an explicit method.

It extrapolates the linearly implicit Euler method (Hairer and Wanner, Solving Ordinary Differential
Equations II, IV.9). Each substep moves the state first, and then the sensitivities at the new state, so
that the state's Jacobian serves both. Steps end on every time of the grid.
"""

import numpy as np

from episweep._arrays import Array, Indices
from episweep._solver.forcing import NO_EVENT, argument_buffer, next_breakpoint, set_arguments
from episweep._solver.initial import enter_segment, error_floors, start
from episweep._solver.jit import call, jit, lean
from episweep._solver.layout import IS_SMOOTH, START, STATES
from episweep._solver.tableau import step_factor

_SUBSTEPS = np.array([2, 3, 4, 5, 6])
_LOOSE, _LOOSE_ORDER = 1e-4, 3  # From this tolerance on, so few of those will do.
_MOST_STEPS = 5_000
_FIRST_STEP = 1e-6  # Of the whole span.
_STRICTEST = 1e-11  # Extrapolation magnifies rounding errors to about this.
_FLOOR_FACTOR = 1e3  # What decays for good need not be followed as far down as the explicit method does.


@lean
def _invert(jacobian: Array, h: float, work: Array, inverse: Array) -> None:
    """Of 1 - h * jacobian, by Gauss-Jordan with row pivots. Multiplying by it is quicker than solving."""
    n = len(jacobian)
    for i in range(n):
        for j in range(n):
            work[i, j], inverse[i, j] = (i == j) - h * jacobian[i, j], i == j
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(work[i, k]) > abs(work[pivot, k]):
                pivot = i
        scale = 1 / work[pivot, k]
        for j in range(n):
            work[pivot, j], work[k, j] = work[k, j], scale * work[pivot, j]
            inverse[pivot, j], inverse[k, j] = inverse[k, j], scale * inverse[pivot, j]
        for i in range(n):
            ratio = work[i, k]
            if i != k and ratio != 0:
                for j in range(n):
                    work[i, j] -= ratio * work[k, j]
                    inverse[i, j] -= ratio * inverse[k, j]


@jit
def _jacobian(address: int, t: float, y: Array, plain: Array, layout: Indices) -> Array:
    """The slopes of sensitivities that start as unit vectors. `plain` asks for no sensitivities."""
    n = layout[STATES]
    p, seeds, slopes = argument_buffer(layout, n), np.zeros(n * (n + 1)), np.empty((n + 1, n))
    for k in range(plain.size):
        p[k] = plain[k]
    p[plain.size - 1] = n
    for i in range(n):
        seeds[i], seeds[n * (i + 1) + i] = y[i], 1.0
    call(address, t, seeds, p, slopes, 0)
    return slopes[1:].T


@lean
def _advance(x: Array, slope: Array, length: float, inverse: Array) -> None:
    """Both hold one block of the state's size, or several."""
    n = len(inverse)
    for i in range(n):
        for j in range(n):
            weight = length * inverse[i, j]
            if weight != 0:
                for first in range(0, x.size, n):
                    x[np.uint64(first + i)] += weight * slope[np.uint64(first + j)]


@jit
def integrate_stiff(
    address: int,
    layout: Indices,
    values: Array,
    table: Array,
    wrt: Indices,
    grid: Array,
    tolerance: float,
    out: Array,
) -> bool:
    """Fill `out`, (grid * states, 1 + wrt). False when this method fails too."""
    n, blocks = layout[STATES], wrt.size + 1
    last = _SUBSTEPS.size - 1 if tolerance < _LOOSE else _LOOSE_ORDER - 1
    y, slope, rows = np.empty(n * blocks), np.empty(n * blocks), np.empty((last + 1, n * blocks))
    work, inverse = np.empty((n, n)), np.empty((n, n))
    p, plain, none = argument_buffer(layout, wrt.size), argument_buffer(layout, 0), np.empty(0, np.int64)
    start(layout, values, wrt, y)
    floor, factors = error_floors(layout, values, wrt, y)
    floor, tolerance = _FLOOR_FACTOR * floor, max(tolerance, _STRICTEST)
    t = begin = end = values[layout[START]]
    h, attempts = _FIRST_STEP * (grid[-1] - t), 0
    for row in range(grid.size):
        while t < grid[row]:
            if t >= end:
                begin, end = t, next_breakpoint(t, grid[-1], layout, values, table)
                enter_segment(address, t, layout, values, table, wrt, y)
            attempts += 1
            if attempts > _MOST_STEPS + 4 * (grid.size + len(table)) or not t + h > t:
                return False
            goal = min(end, grid[row])
            step = min(h, goal - t)
            set_arguments(t, begin, NO_EVENT, layout, values, table, none, plain)
            set_arguments(t, begin, NO_EVENT, layout, values, table, wrt, p)
            jacobian = _jacobian(address, t, y, plain, layout)
            for k in range(last + 1):
                short, x = step / _SUBSTEPS[k], rows[k]
                _invert(jacobian, short, work, inverse)
                for i in range(y.size):
                    x[i] = y[i]
                for substep in range(_SUBSTEPS[k]):
                    now = t + (substep + 1) * short  # At its end, the method also follows a moving forcing.
                    if layout[IS_SMOOTH]:
                        set_arguments(now, begin, NO_EVENT, layout, values, table, none, plain)
                        set_arguments(now, begin, NO_EVENT, layout, values, table, wrt, p)
                    call(address, now, x, plain, slope, 0)
                    _advance(x[:n], slope[:n], short, inverse)
                    if wrt.size:
                        call(address, now, x, p, slope, 0)
                        _advance(x[n:], slope[n:], short, inverse)
                for j in range(k - 1, -1, -1):  # Neville's scheme, which leaves the best in rows[0].
                    for i in range(y.size):
                        rows[j, i] = rows[j + 1, i] + (rows[j + 1, i] - rows[j, i]) / (
                            _SUBSTEPS[k] / _SUBSTEPS[j] - 1
                        )
            error = total = 0.0
            for i in range(y.size):
                scale = abs(rows[0, i]) + factors[i // n] * (abs(y[i % n]) + floor)
                error, total = (
                    max(error, abs(rows[0, i] - rows[1, i]) / scale / tolerance),
                    total + rows[0, i],
                )
            error = error if np.isfinite(total) else np.inf
            if error <= 1:
                t = goal if step == goal - t else t + step
                for i in range(y.size):
                    y[i] = rows[0, i]
            if error > 1 or step == h:
                h = step * step_factor(error)
        for i in range(y.size):
            out[row * n + i % n, i // n] = y[i]
    return True
