"""The bootstrap particle filter, and its form with wandering parameters for iterated filtering.

A row of `values` holds the solver's values, then each stream's scale, and then each stream's dispersion.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from episweep._arrays import TINY, Array, Indices
from episweep._solver.draws import LANES
from episweep._solver.forcing import argument_buffer
from episweep._solver.jit import call, jit, lean
from episweep._solver.layout import START
from episweep._solver.schedule import NO_REGISTER, PLAIN, Schedule
from episweep._solver.stochastic import Process, advance, lane_arguments

FAMILIES = ("gaussian", "lognormal", "student_t", "poisson", "negative_binomial", "binomial", "beta_binomial")
GAUSSIAN, LOGNORMAL, STUDENT_T, POISSON, NEGATIVE_BINOMIAL, BINOMIAL, BETA_BINOMIAL = range(7)
# Added to an expected count, so that a case after the outbreak has ended is improbable and not impossible.
BACKGROUND = 1e-6
LOG_LIKELIHOOD, EFFECTIVE_SIZE, PREDICTION = range(3)  # Per row.


class Rows(NamedTuple):
    observed: Array
    shapes: Array  # Per row its trials, or Student's degrees of freedom.
    families: Indices  # Per stream.


class Walk(NamedTuple):
    """Each parameter's coordinate z takes a normal step at each time that has rows."""

    z: Array  # (particles, parameters), or empty.
    steps: Array
    lower: Array
    upper: Array
    is_log: Array
    shifts: Array  # x is exp(z) - shift, or else z * shift.
    targets: Indices  # (pairs, 2): a parameter, and a column of `values` that holds it.


@lean
def _constant(family: int, y: float, shape: float, dispersion: float) -> float:
    """The part of the log density that does not depend on the mean."""
    if family in (GAUSSIAN, LOGNORMAL):
        return -math.log(dispersion * math.sqrt(2 * math.pi) * (y if family == LOGNORMAL else 1.0))
    if family == STUDENT_T:
        return (
            math.lgamma((shape + 1) / 2)
            - math.lgamma(shape / 2)
            - math.log(dispersion * math.sqrt(shape * math.pi))
        )
    if family == POISSON:
        return -math.lgamma(y + 1)
    if family == NEGATIVE_BINOMIAL:
        return math.lgamma(y + dispersion) - math.lgamma(dispersion) - math.lgamma(y + 1)
    choices = math.lgamma(shape + 1) - math.lgamma(y + 1) - math.lgamma(shape - y + 1)
    return (
        choices if family == BINOMIAL else choices + math.lgamma(dispersion) - math.lgamma(shape + dispersion)
    )


@lean
def _kernel(family: int, y: float, shape: float, dispersion: float, mean: float) -> float:
    if family == GAUSSIAN:
        return -0.5 * ((y - mean) / dispersion) ** 2
    if family == LOGNORMAL:
        return -0.5 * (math.log(y / max(mean, BACKGROUND * y)) / dispersion) ** 2
    if family == STUDENT_T:
        return -(shape + 1) / 2 * math.log1p(((y - mean) / dispersion) ** 2 / shape)
    mean = max(mean, 0.0) + BACKGROUND
    if family == POISSON:
        return y * math.log(mean) - mean
    if family == NEGATIVE_BINOMIAL:
        return y * math.log(mean / dispersion) - (y + dispersion) * math.log1p(mean / dispersion)
    share = min(mean, shape - BACKGROUND) / shape
    if family == BINOMIAL:
        return y * math.log(share) + (shape - y) * math.log1p(-share)
    a, b = share * dispersion, (1 - share) * dispersion
    return math.lgamma(y + a) - math.lgamma(a) + math.lgamma(shape - y + b) - math.lgamma(b)


@jit
def _share_nodes(process: Process, plan: Schedule, k: int, weights: Array, values: Array, x: Array) -> None:
    """For one block: add each node that ends at the k-th time to the sums of its rows."""
    p, count = argument_buffer(process.layout, 0), plan.variables.shape[1]
    inputs, arguments, own = np.empty((count, LANES)), np.empty((p.size - 1, LANES)), np.empty((2, count + 1))
    for node in range(plan.first_node[k], plan.first_node[k + 1]):
        inputs[:] = 0.0
        for v in range(count):
            for side in range(2):
                register = plan.variables[node, v, side]
                if register != NO_REGISTER:
                    for j in range(LANES):
                        inputs[v, j] += (1 - 2 * side) * x[register, j]
        if plan.formulas[node] != PLAIN:
            lane_arguments(process, plan.grid[k], values, p, arguments)
            for j in range(LANES):
                for v in range(count):
                    own[0, v] = inputs[v, j]
                for a in range(len(arguments)):
                    p[a] = arguments[a, j]
                call(plan.formulas[node], plan.grid[k], own, p, own, count + 1)
                inputs[0, j] = own[1, 0]
        for share in range(plan.first_share[node], plan.first_share[node + 1]):
            for j in range(LANES):
                x[plan.share_sums[share], j] += weights[share] * inputs[0, j]


@lean
def _weigh(
    data: Rows, entry: Indices, values: Array, blocks: Array, weights: Array, logs: Array, report: Array
) -> None:
    """Multiply the weights, which sum to 1 before and after, by one row's density."""
    row, register, stream = entry[0], entry[1], entry[2]
    y, shape, family = data.observed[row], data.shapes[row], data.families[stream]
    scales = values.shape[1] - 2 * data.families.size
    dispersion, constant, prediction, highest = np.nan, 0.0, 0.0, -np.inf
    for i in range(weights.size):
        own = i if len(values) > 1 else 0
        if values[own, scales + data.families.size + stream] != dispersion:
            dispersion = values[own, scales + data.families.size + stream]
            constant = _constant(family, y, shape, dispersion)
        mean = values[own, scales + stream] * blocks[i // LANES, register, i % LANES]
        blocks[i // LANES, register, i % LANES] = 0.0
        density = constant + _kernel(family, y, shape, dispersion, mean)
        logs[i] = density if weights[i] > 0 and density > -np.inf else -np.inf
        prediction, highest = prediction + weights[i] * mean, max(highest, logs[i])
    total = squares = 0.0
    for i in range(weights.size if highest > -np.inf else 0):
        weights[i] *= math.exp(logs[i] - highest)
        total += weights[i]
    for i in range(weights.size if total > 0 else 0):
        weights[i] /= total
        squares += weights[i] ** 2
    report[LOG_LIKELIHOOD, row] = highest + math.log(total + TINY)
    report[EFFECTIVE_SIZE, row], report[PREDICTION, row] = (1 / squares if squares else 0.0), prediction


@lean
def _resample(weights: Array, uniform: float, parents: Indices, blocks: Array, into: Array) -> None:
    """Systematically: one uniform number places evenly spaced pointers."""
    parent, reached = 0, weights[0]
    for i in range(weights.size):
        while reached < (i + uniform) / weights.size and parent < weights.size - 1:
            parent += 1
            reached += weights[parent]
        parents[i] = parent
        for register in range(blocks.shape[1]):
            into[i // LANES, register, i % LANES] = blocks[parent // LANES, register, parent % LANES]
    weights[:] = 1 / weights.size


@jit
def _wander(walk: Walk, parents: Indices, values: Array, rng: np.random.Generator) -> None:
    z, inherited = walk.z.copy(), values.copy()
    for i in range(len(z)):
        for column in range(values.shape[1]):
            values[i, column] = inherited[parents[i], column]
        for q in range(z.shape[1]):
            moved = z[parents[i], q] + walk.steps[q] * rng.standard_normal()
            walk.z[i, q] = min(max(moved, walk.lower[q]), walk.upper[q])
        for pair in range(len(walk.targets)):
            q, column = walk.targets[pair, 0], walk.targets[pair, 1]
            at = walk.z[i, q]
            values[i, column] = math.exp(at) - walk.shifts[q] if walk.is_log[q] else at * walk.shifts[q]


@jit
def _renew(
    weights: Array,
    parents: Indices,
    blocks: Array,
    into: Array,
    walk: Walk,
    values: Array,
    rng: np.random.Generator,
) -> None:
    _resample(weights, rng.random(), parents, blocks, into)
    if len(walk.z):
        _wander(walk, parents, values, rng)


@jit
def _reach(
    process: Process,
    plan: Schedule,
    k: int,
    shares: Array,
    values: Array,
    blocks: Array,
    rng: np.random.Generator,
) -> None:
    """Move the particles to the k-th time, and add what ends then to its rows."""
    start = values[0, process.layout[START]]
    t = max(start, plan.grid[k - 1]) if k else start
    if plan.grid[k] > t:
        advance(process, t, plan.grid[k], values, blocks, len(blocks) * LANES, rng)
    for b in range(len(blocks)):
        for copy in range(plan.first_copy[k], plan.first_copy[k + 1]):
            for j in range(LANES):
                blocks[b, plan.copies[copy, 1], j] = blocks[b, plan.copies[copy, 0], j]
        own = values[b * LANES : (b + 1) * LANES] if len(values) > 1 else values
        _share_nodes(process, plan, k, shares, own, blocks[b])


@jit
def filter_particles(
    process: Process,
    plan: Schedule,
    data: Rows,
    shares: Array,
    values: Array,
    blocks: Array,
    walk: Walk,
    rng: np.random.Generator,
) -> Array:
    """(3, rows): each row's log-likelihood given those before, effective sample size and prediction."""
    count = len(blocks) * LANES
    weights, logs, parents = np.full(count, 1 / count), np.empty(count), np.empty(count, np.int64)
    spare, report = np.empty(blocks.shape), np.empty((3, data.observed.size))
    for k in range(plan.grid.size):
        _reach(process, plan, k, shares, values, blocks, rng)
        for entry in range(plan.first_row[k], plan.first_row[k + 1]):
            _weigh(data, plan.rows[entry], values, blocks, weights, logs, report)
        if plan.first_row[k] < plan.first_row[k + 1]:
            _renew(weights, parents, blocks, spare, walk, values, rng)
            blocks, spare = spare, blocks
    return report


def filter_with_density(
    process: Process,
    plan: Schedule,
    log_density: Callable[[int, Array, Array, Array], Array],
    shares: Array,
    values: Array,
    blocks: Array,
    walk: Walk,
    rng: np.random.Generator,
) -> Array:
    """As `filter_particles`, for any likelihood: `log_density(row, means, dispersions, values)` is Python."""
    count, streams = len(blocks) * LANES, int(plan.rows[:, 2].max()) + 1
    weights, parents = np.full(count, 1 / count), np.empty(count, np.int64)
    spare, report = np.empty(blocks.shape), np.empty((3, len(plan.rows)))
    for k in range(plan.grid.size):
        _reach(process, plan, k, shares, values, blocks, rng)
        for row, register, stream in plan.rows[plan.first_row[k] : plan.first_row[k + 1]].tolist():
            means = values[:, stream - 2 * streams] * blocks[:, register].ravel()
            blocks[:, register] = 0.0
            logs = log_density(row, means, values[:, stream - streams], values)
            logs = np.where((weights > 0) & (logs > -np.inf), logs, -np.inf)
            report[:, row] = -np.inf, 0.0, weights @ means
            if logs.max() > -np.inf:
                weights *= np.exp(logs - logs.max())
                report[LOG_LIKELIHOOD, row] = logs.max() + math.log(weights.sum())
                weights /= weights.sum()
                report[EFFECTIVE_SIZE, row] = 1 / (weights @ weights)
        if plan.first_row[k] < plan.first_row[k + 1]:
            _renew(weights, parents, blocks, spare, walk, values, rng)
            blocks, spare = spare, blocks
    return report
