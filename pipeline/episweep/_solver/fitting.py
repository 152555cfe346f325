"""A whole least-squares fit in compiled code, on the steps of `unrolled`.

It takes the easy way only: forcing that is constant between breakpoints, data that are linear in the states,
and an optimum inside the bounds. Anything else it declines, and the general optimiser takes over.
"""

from typing import NamedTuple

import numpy as np

from episweep._arrays import Array, Indices
from episweep._solver.forcing import NO_EVENT, argument_buffer, next_breakpoint, set_arguments
from episweep._solver.initial import error_floors, start
from episweep._solver.jit import call, inner, jit, lean, summing
from episweep._solver.layout import INPUTS, PARAMETERS, START, STATES
from episweep._solver.tableau import step_factor
from episweep._solver.unrolled import PIECES

_ROUGH, _FINER, _ACCURATE = 5e-4, 1e-6, 1e-9  # Tolerances of the solver.
_ENOUGH = 1e-5  # The solver's tolerance, as a share of the data's relative noise.
_LOOSEST = 1e-7
_ROUGH_STOP = 4.0  # Standard errors. From so near, one step at each finer tolerance arrives.
_UNRESOLVED = 10  # A step below so many times the tolerance is the solver's own error.
_MOST_STEPS, _FIRST_STEP, _LONGEST_STEP, _STRETCH = 5000, 1e-3, 1 / 8, 1.01
_STEADY = 0.15  # From this share of the tolerance on, a step is not lengthened.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING, _RELAX, _TIGHTEN = 0.01, 1e-9, 1e4, 30.0, 10.0
_LONGEST_MOVE = 1.5
# An error in the Jacobian moves the estimate by that share of a standard error, so it may be larger.
_SLACK_OF_SLOPES = 30.0


class Task(NamedTuple):
    """What stays the same from replicate to replicate."""

    step: int  # The addresses of the unrolled step and its interpolation.
    interpolation: int
    width: int
    seen: int  # How many of `states` the data see.
    states: Indices
    layout: Indices
    values: Array
    table: Array
    wrt: Indices
    grid: Array
    # The sparse matrix from the solution to the data, row by row.
    starts: Indices
    entries: Indices
    weights: Array
    is_one_per_row: bool
    # Per unknown, x = exp(z) - shift. Then the bounds on z, and whether a step follows a line in x.
    coordinates: Array


_SHIFT, _LOWER, _UPPER, _STRAIGHT = range(4)


@inner
def _set_arguments(task: Task, p: Array, wide: Array) -> None:
    """From the general solver's buffer to that of the step."""
    constants = task.layout[PARAMETERS] + 1
    arguments = constants + task.layout[INPUTS]
    for k in range(arguments):
        wide[2 + k] = p[k]
    for q in range(constants):
        for j in range(task.wrt.size):
            wide[2 + arguments + (q + 1) * task.width + j + 1] = p[arguments + 1 + j * constants + q]


@jit
def _integrate(task: Task, values: Array, tolerance: float, solution: Array) -> bool:
    """Fill `solution`, which is (grid, seen states, width) in one vector."""
    layout, wrt, width = task.layout, task.wrt, task.width
    n, arguments = layout[STATES], layout[PARAMETERS] + 1 + layout[INPUTS]
    first, p = np.empty(n * (wrt.size + 1)), argument_buffer(layout, wrt.size)
    if not start(layout, values, wrt, first):
        return False
    y = np.zeros((2 * task.states.size + PIECES * task.seen) * width + 1)
    out, wide = np.empty(y.size), np.zeros(2 + arguments + (layout[PARAMETERS] + 2) * width)
    wide[1], sizes = error_floors(layout, values, wrt, first)
    for j in range(width):
        wide[2 + arguments + j] = _SLACK_OF_SLOPES * sizes[j] if 0 < j <= wrt.size else 1.0
    for i in range(task.states.size):
        for j in range(wrt.size + 1):
            y[i * width + j] = first[j * n + task.states[i]]
    return _run(task, values, tolerance, (y, out, p, wide), solution)


@lean
def _run(
    task: Task, values: Array, tolerance: float, buffers: tuple[Array, Array, Array, Array], solution: Array
) -> bool:
    layout, grid, table = task.layout, task.grid, task.table
    y, out, p, wide = buffers
    t, row, attempts = values[layout[START]], 0, 0
    h, longest = _FIRST_STEP * (grid[-1] - t), _LONGEST_STEP * (grid[-1] - t)
    while t < grid[-1]:
        end = next_breakpoint(t, grid[-1], layout, values, table)
        set_arguments(t, t, NO_EVENT, layout, values, table, task.wrt, p)
        _set_arguments(task, p, wide)
        wide[0] = 0.0  # A step of no length gives the slopes.
        call(task.step, t, y, wide, out, 0)
        y, out = out, y
        while t < end:
            attempts += 1
            is_last = t + _STRETCH * min(h, longest) >= end
            wide[0] = step = end - t if is_last else min(h, longest)
            if attempts > _MOST_STEPS + len(table) or not t + step > t:
                return False
            call(task.step, t, y, wide, out, 0)
            error = out[out.size - 1] / tolerance
            if error <= 1.0:
                reached = end if is_last else t + step
                while row < grid.size and grid[row] <= reached:
                    share = max((grid[row] - t) / step, 0.0)
                    call(task.interpolation, share, out, wide, solution, row * task.seen * task.width)
                    row += 1
                y, out, t = out, y, reached
            # While the step stays as it is, the processor begins the next before this one's error is known.
            if not (_STEADY < error <= 1.0 or (is_last and error <= 1.0)):
                h = step * step_factor(error)
    return row == grid.size


@jit
def _linearise(
    task: Task, observed: Array, z: Array, tolerance: float, solution: Array, both: Array
) -> float:
    """Fill `both`, (1 + unknowns, rows), with the residuals and their slopes by z. Returns the cost."""
    values = task.values.copy()
    for j in range(z.size):
        values[task.wrt[j]] = np.exp(z[j]) - task.coordinates[_SHIFT, j]
    if not _integrate(task, values, tolerance, solution):
        return np.inf
    for j in range(z.size + 1):
        _read(task, solution[j:], np.exp(z[j - 1]) if j else 1.0, both[j])
    for row in range(observed.size):
        both[0, row] -= observed[row]
    return _dot(both[0], both[0]) / 2


@inner
def _read(task: Task, solution: Array, scale: float, column: Array) -> None:
    # Unsigned indices spare the check for negative ones.
    if task.is_one_per_row:
        for row in range(column.size):
            column[row] = scale * task.weights[row] * solution[np.uint64(task.entries[row])]
        return
    for row in range(column.size):
        total = 0.0
        for k in range(np.uint64(task.starts[row]), np.uint64(task.starts[row + 1])):
            total += task.weights[k] * solution[np.uint64(task.entries[k])]
        column[row] = scale * total


@summing
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(a.size):
        total += a[k] * b[k]
    return total


@lean
def _newton(moments: Array, damping: float, work: Array, step: Array) -> float:
    """Solves the damped normal equations by elimination. Returns the step's largest entry, or NaN."""
    count = step.size
    for i in range(count):
        step[i] = -moments[0, i + 1]
        for j in range(count):
            work[i, j] = moments[i + 1, j + 1] * (1 + damping * (i == j))
    for k in range(count):
        if not work[k, k] > 0:
            return np.nan
        for i in range(k + 1, count):
            ratio = work[i, k] / work[k, k]
            step[i] -= ratio * step[k]
            for j in range(k, count):
                work[i, j] -= ratio * work[k, j]
    longest = 0.0
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            step[i] -= work[i, j] * step[j]
        step[i] /= work[i, i]
        longest = max(longest, abs(step[i]))
    return longest


@lean
def _move(task: Task, z: Array, step: Array, length: float, trial: Array) -> bool:
    """False if that leaves the bounds."""
    for j in range(z.size):
        change = step[j] * min(1.0, _LONGEST_MOVE / length)
        if task.coordinates[_STRAIGHT, j]:
            change = np.log1p(change) if change > -0.5 else 2 * change + 1 - np.log(2.0)
        trial[j] = z[j] + change
        if not task.coordinates[_LOWER, j] < trial[j] < task.coordinates[_UPPER, j]:
            return False
    return True


@lean
def _moments(both: Array, moments: Array) -> None:
    for i in range(len(both)):
        for j in range(i + 1):
            moments[i, j] = moments[j, i] = _dot(both[i], both[j])


@jit
def fit(
    task: Task, observed: Array, first: Array, stop: float, costs: Array, path: Array
) -> tuple[int, Array, Array]:
    """Levenberg-Marquardt. The rows of `costs` and `path` filled, or 0 if it declines; z; `both` there."""
    count, z, trial = first.size, first.copy(), first.copy()
    both, other = np.empty((count + 1, observed.size)), np.empty((count + 1, observed.size))
    solution = np.empty(task.grid.size * task.seen * task.width)
    moments, work, step = np.empty((count + 1, count + 1)), np.empty((count, count)), np.empty(count)
    tolerance, damping, filled, last_gain = _ROUGH, _FIRST_DAMPING, 1, np.inf
    path[0] = z
    costs[0] = cost = _linearise(task, observed, z, tolerance, solution, both)
    while cost < np.inf and filled < costs.size:
        _moments(both, moments)
        length = _newton(moments, _LEAST_DAMPING, work, step)
        if not length < np.inf:
            break
        gain, variance = -_dot(step, moments[0, 1:]), 2 * cost / observed.size
        is_final = tolerance <= _LOOSEST
        enough = (stop if is_final else _ROUGH_STOP) ** 2 * variance
        has_settled = gain <= enough or length < _UNRESOLVED * tolerance
        if is_final and has_settled:
            return filled, z, both
        # The steps shrink about geometrically, so the last needs no check if the next would be negligible.
        if is_final and gain * min(gain / last_gain, 1.0) <= enough and _move(task, z, step, length, trial):
            for j in range(count):
                for row in range(observed.size):
                    both[0, row] += step[j] * both[j + 1, row]
            return filled, trial, both
        last_gain = gain
        if has_settled:
            if not _move(task, z, step, length, z):
                break
            # The solver need not be much finer than the noise.
            noise = np.sqrt(max(2 * cost - gain, 0.0) / _dot(observed, observed))
            finest = min(max(_ENOUGH * noise, _ACCURATE), _LOOSEST)
            tolerance, damping = _FINER if tolerance == _ROUGH else finest, _LEAST_DAMPING
            cost = _linearise(task, observed, z, tolerance, solution, both)
        else:
            attempt = np.inf
            while not attempt < cost:
                if damping > _MOST_DAMPING:
                    return 0, z, both
                if _move(task, z, step, _newton(moments, damping, work, step), trial):
                    attempt = _linearise(task, observed, trial, tolerance, solution, other)
                damping = damping / _RELAX if attempt < cost else max(damping * _TIGHTEN, _FIRST_DAMPING)
            z, trial, both, other, cost = trial, z, other, both, attempt
        costs[filled] = cost
        path[filled] = z
        filled += 1
    return 0, z, both
