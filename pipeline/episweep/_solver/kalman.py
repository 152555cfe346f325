"""The Kalman filter of the linear noise approximation.

Between two times the mean obeys x' = A r(x), and a deviation from it is carried by Phi' = F Phi and gains
Q' = F Q + Q F^T + A diag(r) A^T, with the stoichiometry A, the flows' rates r and the Jacobian F. White noise
in a rate adds its own term. A varying parameter is multiplied by exp(z), where z is a random walk.

`P` has a column per register. Its first rows are their covariance; any further rows belong to the states at
earlier times, which each later row of data then corrects too. That is the smoother.
"""

from typing import NamedTuple

import numpy as np

from episweep._arrays import Array, Indices
from episweep._solver.forcing import NO_EVENT, argument_buffer, next_breakpoint, set_arguments
from episweep._solver.initial import start
from episweep._solver.jit import call, jit, lean
from episweep._solver.layout import COMPARTMENTS, IS_SMOOTH, PARAMETERS, START, STATES
from episweep._solver.schedule import NO_REGISTER, PLAIN, Schedule

TRANSMISSION, OTHER_FLOWS, FIRST_DRIFT = range(3)  # Entries of `noise`, all variances per unit of time.
SMOOTHING_LAG = 120  # Times of the grid, after which a state is no longer corrected.
_STEP_TIMES_PACE, _LONGEST_STEP, _MOST_STEPS = 0.5, 2.0, 5_000


class Linearised(NamedTuple):
    flows: int  # The address of the rates, their slopes by the compartments, and those by the parameters.
    layout: Indices
    table: Array
    changes: Array  # (flows, compartments and counters)
    transmission: int  # The parameter with white noise, or -1.
    is_other_flow: Array
    varying: Indices


@lean
def _slopes(
    model: Linearised,
    t: float,
    begin: float,
    values: Array,
    noise: Array,
    y: Array,
    out: Array,
    work: Array,
    p: Array,
    terms: Array,
) -> float:
    """y and out hold the mean in row 0, then Phi and then Q. Returns the fastest rate of change."""
    layout, changes, size = model.layout, model.changes, y.shape[1]
    n, count, (flows, states) = layout[COMPARTMENTS], layout[PARAMETERS], changes.shape
    if layout[IS_SMOOTH] or model.varying.size:
        set_arguments(t, begin, NO_EVENT, layout, values, model.table, model.varying[:0], p)
    for v in range(model.varying.size):
        p[model.varying[v]] *= np.exp(y[0, states + v])
    call(model.flows, t, y, p, terms, 0)
    jacobian, push, by_parameter = work, work[size], flows * (1 + n)
    work[:], out[:] = 0.0, 0.0
    for f in range(flows):
        rate = terms[f]
        variance = max(rate, 0.0) + noise[OTHER_FLOWS] * model.is_other_flow[f] * rate * rate
        for i in range(states):
            change = changes[f, i]
            if change != 0:
                out[0, i] += change * rate
                for j in range(n):
                    jacobian[i, j] += change * terms[flows + f * n + j]
                for v in range(model.varying.size):
                    q = model.varying[v]
                    jacobian[i, states + v] += change * p[q] * terms[by_parameter + f * count + q]
                if model.transmission >= 0:
                    push[i] += (
                        change * p[model.transmission] * terms[by_parameter + f * count + model.transmission]
                    )
                for j in range(states):
                    out[1 + size + i, j] += change * changes[f, j] * variance
    pace = 0.0
    for i in range(size):
        if i >= states:
            out[1 + size + i, i] += noise[FIRST_DRIFT + i - states]
        for k in range(size):
            out[1 + size + i, k] += noise[TRANSMISSION] * push[i] * push[k]
            slope = jacobian[i, k]
            if slope != 0:
                pace += slope * slope if max(i, k) < n else 0.0
                for j in range(size):
                    out[1 + i, j] += slope * y[1 + k, j]
                    carried = slope * y[1 + size + k, j]
                    out[1 + size + i, j] += carried
                    out[1 + size + j, i] += carried
    return float(np.sqrt(pace / 2))


@lean
def _integrate(
    model: Linearised,
    t: float,
    end: float,
    values: Array,
    noise: Array,
    stages: Array,
    work: Array,
    p: Array,
    terms: Array,
) -> bool:
    """The classical Runge-Kutta method on stages[0]. Its steps change smoothly with the parameters."""
    y, trial, slope, total = stages[0], stages[1], stages[2], stages[3]
    rows, size = y.shape
    begin = stop = t
    for _ in range(_MOST_STEPS):
        if t >= stop:
            if t >= end:
                return True
            begin, stop = t, next_breakpoint(t, end, model.layout, values, model.table)
            set_arguments(t, begin, NO_EVENT, model.layout, values, model.table, model.varying[:0], p)
        pace = _slopes(model, t, begin, values, noise, y, slope, work, p, terms)
        if not pace < np.inf:
            return False
        h = min(stop - t, _LONGEST_STEP, _STEP_TIMES_PACE / pace)
        total[:] = 0.0
        for stage in range(4):
            weight, ahead = (h / 6 if stage in (0, 3) else h / 3), (h if stage == 2 else h / 2)
            for i in range(rows):
                for j in range(size):
                    total[i, j] += weight * slope[i, j]
                    trial[i, j] = y[i, j] + ahead * slope[i, j]
            if stage < 3:
                _slopes(model, t + ahead, begin, values, noise, trial, slope, work, p, terms)
        for i in range(rows):
            for j in range(size):
                y[i, j] += total[i, j]
        t = stop if h == stop - t else t + h
    return False


@lean
def _carry(y: Array, P: Array, rows: int, scratch: Array) -> None:
    """P = Phi P Phi^T + Q, for the states that move."""
    size = y.shape[1]
    for r in range(rows):
        for i in range(size):
            scratch[i] = 0.0
            for k in range(size):
                scratch[i] += y[1 + i, k] * P[r, k]
        for i in range(size):
            P[r, i] = scratch[i]
    for c in range(P.shape[1]):
        for i in range(size):
            scratch[i] = y[1 + size + i, c] if c < size else 0.0
            for k in range(size):
                scratch[i] += y[1 + i, k] * P[k, c]
        for i in range(size):
            P[i, c] = scratch[i]


@lean
def _share_node(
    plan: Schedule,
    node: int,
    t: float,
    weights: Array,
    x: Array,
    P: Array,
    rows: int,
    p: Array,
    work: Array,
    scratch: Array,
) -> None:
    """Add a node's value, times each of its weights, to the sums of its rows."""
    variables, inputs, formula = plan.variables[node], work[0], work[1]
    for v in range(len(variables)):
        plus, minus = variables[v, 0], variables[v, 1]
        inputs[v] = (x[plus] if plus != NO_REGISTER else 0.0) - (x[minus] if minus != NO_REGISTER else 0.0)
    formula[:] = 0.0
    if plan.formulas[node] == PLAIN:
        formula[0], formula[1] = inputs[0], 1.0
    else:
        call(plan.formulas[node], t, inputs, p, formula, 0)
    shares = range(plan.first_share[node], plan.first_share[node + 1])
    for by_columns in (True, False):
        length = rows if by_columns else x.size
        scratch[:length] = 0.0
        for v in range(len(variables)):
            for side in range(2):
                register = variables[v, side]
                if register != NO_REGISTER:
                    slope = formula[1 + v] * (1 - 2 * side)
                    for r in range(length):
                        scratch[r] += slope * (P[r, register] if by_columns else P[register, r])
        if by_columns:
            for r in range(length):
                for share in shares:
                    P[r, plan.share_sums[share]] += weights[share] * scratch[r]
        else:
            for share in shares:
                x[plan.share_sums[share]] += weights[share] * formula[0]
                for r in range(length):
                    P[plan.share_sums[share], r] += weights[share] * scratch[r]


@lean
def _update(register: int, step: float, shrink: float, x: Array, P: Array, rows: int, scratch: Array) -> None:
    """Add `step` times a register's column of P to x, take `shrink` times its square off P, and free it."""
    for r in range(rows):
        scratch[r] = P[r, register]
    for i in range(x.size):
        x[i] += step * scratch[i]
    for r in range(rows):
        gain = shrink * scratch[r]
        for c in range(x.size):
            P[r, c] -= gain * scratch[c]
        P[r, register] = 0.0
    x[register], P[register] = 0.0, 0.0


@jit
def _filter(
    model: Linearised,
    plan: Schedule,
    values: Array,
    noise: Array,
    weights: Array,
    scales: Array,
    errors: Array,
    observed: Array,
    predictions: Array,
    path: Array,
    spread: Array,
) -> bool:
    layout, nothing, (flows, states) = model.layout, model.varying[:0], model.changes.shape
    n, size, registers = layout[COMPARTMENTS], states + model.varying.size, plan.registers
    kept = min(len(path), SMOOTHING_LAG)
    x, P = np.zeros(registers), np.zeros((registers + kept * size, registers))
    if not start(layout, values, nothing, x[: layout[STATES]]):
        return False
    stages, work = np.empty((4, 1 + 2 * size, size)), np.empty((size + 1, size))
    formula, scratch = np.empty((2, plan.variables.shape[1] + 1)), np.empty(len(P))
    p, terms = argument_buffer(layout, 0), np.empty(flows * (1 + n + layout[PARAMETERS]))
    t, y, rows = values[layout[START]], stages[0], registers

    for k, time in enumerate(plan.grid):
        if time > t:
            y[:] = 0.0
            for i in range(size):
                y[0, i], y[1 + i, i] = x[i], 1.0
            if not _integrate(model, t, time, values, noise, stages, work, p, terms):
                return False
            for i in range(size):
                x[i] = y[0, i]
            _carry(y, P, rows, scratch)
            t = time
        if kept:
            rows, first = registers + min(k + 1, kept) * size, registers + k % kept * size
            for i in range(size):
                path[k, i] = x[i]
                for c in range(registers):
                    P[first + i, c] = P[i, c]
                for c in range(size):
                    spread[k, i, c] = P[i, c]
        for copy in range(plan.first_copy[k], plan.first_copy[k + 1]):
            source, target = plan.copies[copy, 0], plan.copies[copy, 1]
            x[target] = x[source]
            for r in range(rows):
                P[r, target] = P[r, source]
            for c in range(registers):
                P[target, c] = P[source, c]
        for node in range(plan.first_node[k], plan.first_node[k + 1]):
            if plan.formulas[node] != PLAIN:
                set_arguments(time, time, NO_EVENT, layout, values, model.table, nothing, p)
                for v in range(model.varying.size):
                    p[model.varying[v]] *= np.exp(x[states + v])
            _share_node(plan, node, time, weights, x, P, rows, p, formula, scratch)
        for entry in range(plan.first_row[k], plan.first_row[k + 1]):
            row, register, scale = plan.rows[entry, 0], plan.rows[entry, 1], scales[plan.rows[entry, 2]]
            mean, uncertainty = scale * x[register], max(scale * scale * P[register, register], 0.0)
            level = max(mean, 0.0)
            own = errors[row, 1] * level + errors[row, 2] * (level * level + uncertainty)
            variance = uncertainty + errors[row, 0] + max(own, 0.0)
            predictions[0, row], predictions[1, row] = mean, variance
            step, shrink = scale * (observed[row] - mean) / variance, scale * scale / variance
            for earlier in range(max(k + 1 - kept, 0), k + 1):
                first = registers + earlier % kept * size
                for i in range(size):
                    path[earlier, i] += step * P[first + i, register]
                    for c in range(size):
                        spread[earlier, i, c] -= shrink * P[first + i, register] * P[first + c, register]
            _update(register, step, shrink, x, P, rows, scratch)
        for i in range(n):
            x[i] = max(x[i], 0.0)
    return True


@jit
def filter_many(
    model: Linearised,
    plan: Schedule,
    values: Array,
    noise: Array,
    weights: Array,
    scales: Array,
    errors: Array,
    observed: Array,
    paths: Array,
    spreads: Array,
) -> Array:
    """(sets, 2, rows): each row's predicted mean and variance, or NaN. All but `observed` have a row per set.

    scales: per stream. errors: (sets, rows, 3), the observation's variance as a polynomial in its mean.
    paths, spreads: receive the smoothed states and their covariances, unless they have no times.
    """
    predictions = np.empty((len(values), 2, observed.size))
    for s in range(len(values)):
        own = weights[min(s, len(weights) - 1)]
        if not _filter(
            model,
            plan,
            values[s],
            noise[s],
            own,
            scales[s],
            errors[s],
            observed,
            predictions[s],
            paths[s],
            spreads[s],
        ):
            predictions[s] = np.nan
    return predictions
