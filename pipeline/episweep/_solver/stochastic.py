"""Moves whole people along a model's flows: in Euler-multinomial steps, or event by event.

Particles come in blocks of `LANES`. A block is (registers, LANES), and starts with the compartments.
`values` has one row of the solver's values for all lanes, or one for each.
"""

from typing import NamedTuple

import numpy as np

from episweep._arrays import TINY, Array, Indices
from episweep._solver.draws import LANES, WORK_ROWS, draw_counts
from episweep._solver.forcing import NO_EVENT, argument_buffer, next_breakpoint, set_arguments
from episweep._solver.jit import call, jit
from episweep._solver.layout import COMPARTMENTS, IS_SMOOTH

NO_SOURCE = -1
_LEAP_SHARE = 0.05  # The most that a leap may move into or out of a compartment, as a share of it.
_LEAP_EVENTS = 20  # A shorter leap saves nothing over single events.
_LONGEST_HOLD = 0.25  # Between events, a smooth or noisy rate is held for at most this long.
_STEP_SLACK = 0.01  # So that a step of 0.0833 makes twelve a day.


class Process(NamedTuple):
    rates: int  # The address of the flows' rates: for a block if there is a step, else for one state.
    layout: Indices
    table: Array
    sources: Indices  # Per flow, the compartment that it empties.
    changes: Array  # (flows, registers)
    step: float  # 0 for event by event.
    noisy: int  # The parameter that white noise multiplies.
    noise: float  # Its intensity: the sd of the factor's mean over one unit of time.


@jit
def _noise_factor(process: Process, length: float, rng: np.random.Generator) -> float:
    """Gamma noise, which keeps the rate positive (Bretó, He, Ionides and King 2009)."""
    variance = process.noise**2 / length
    return rng.gamma(1 / variance, variance)


@jit
def _draw_flows(
    process: Process, x: Array, rates: Array, h: float, work: Array, moved: Array, rng: np.random.Generator
) -> None:
    """Those who leave a compartment are drawn first, and then shared out among its flows."""
    total, hazard, left = work[WORK_ROWS], work[WORK_ROWS + 1], work[WORK_ROWS + 2]
    for source in range(NO_SOURCE, process.layout[COMPARTMENTS]):
        total[:], outflows = 0.0, 0
        for f in range(process.sources.size):
            if process.sources[f] == source:
                outflows += 1
                for j in range(LANES):
                    rates[f, j] = rates[f, j] if rates[f, j] > 0 else 0.0
                    total[j] += rates[f, j]
                if source == NO_SOURCE:
                    hazard[:] = h
                    draw_counts(rates[f], hazard, np.bool_(False), work, moved[f], rng)
        if source == NO_SOURCE or not outflows:
            continue
        for j in range(LANES):
            hazard[j] = total[j] * h / max(x[source, j], 1.0)
        draw_counts(x[source], hazard, np.bool_(True), work, left, rng)
        for f in range(process.sources.size):
            if process.sources[f] != source:
                continue
            outflows -= 1
            if outflows:
                for j in range(LANES):
                    hazard[j] = -np.log(max(1 - rates[f, j] / (total[j] + TINY), TINY))
                draw_counts(left, hazard, np.bool_(True), work, moved[f], rng)
            for j in range(LANES):
                moved[f, j] = moved[f, j] if outflows else left[j]
                left[j] -= moved[f, j]
                total[j] -= rates[f, j]


@jit
def lane_arguments(process: Process, t: float, values: Array, p: Array, arguments: Array) -> None:
    """Fill (arguments, LANES) with what is in force at t. `p` is scratch."""
    nothing = process.sources[:0]
    for j in range(LANES):
        if j < len(values):
            set_arguments(t, t, NO_EVENT, process.layout, values[j], process.table, nothing, p)
        for a in range(len(arguments)):
            arguments[a, j] = p[a]


@jit
def _by_steps(
    process: Process, begin: float, end: float, values: Array, x: Array, rng: np.random.Generator
) -> None:
    layout, table, flows = process.layout, process.table, process.sources.size
    p = argument_buffer(layout, 0)
    arguments, work = np.empty((p.size - 1, LANES)), np.empty((WORK_ROWS + 3, LANES))
    rates, moved = np.empty((flows, LANES)), np.empty((flows, LANES))
    while begin < end:
        # Steps end at the first lane's breakpoints. Other lanes' take effect from the nearest step.
        stop = next_breakpoint(begin, end, layout, values[0], table)
        changes_within = layout[IS_SMOOTH] != 0 or process.noise > 0
        for j in range(1, len(values)):
            changes_within = changes_within or next_breakpoint(begin, stop, layout, values[j], table) < stop
        count = max(int(np.ceil((stop - begin) / process.step - _STEP_SLACK)), 1)
        h = (stop - begin) / count
        for step in range(count):
            t = begin + (step + 0.5) * h
            if step == 0 or changes_within:
                lane_arguments(process, t, values, p, arguments)
            for j in range(LANES if process.noise > 0 else 0):
                arguments[process.noisy, j] *= _noise_factor(process, h, rng)
            call(process.rates, t, x, arguments, rates, 0)
            _draw_flows(process, x, rates, h, work, moved, rng)
            for f in range(flows):
                for register in range(process.changes.shape[1]):
                    change = process.changes[f, register]
                    if change != 0:
                        for j in range(LANES):
                            x[register, j] += change * moved[f, j]
        begin = stop


@jit
def _events_within(
    process: Process, t: float, end: float, p: Array, state: Array, rng: np.random.Generator
) -> None:
    """Gillespie's direct method, with Poisson leaps where events are many."""
    changes, compartments, flows = process.changes, process.layout[COMPARTMENTS], process.sources.size
    rates, events, trial = np.empty(flows), np.empty(flows), np.empty(state.size)
    while t < end:
        call(process.rates, t, state, p, rates, 0)
        total, pace = 0.0, 0.0
        for f in range(flows):
            rates[f] = max(rates[f], 0.0)
            total += rates[f]
        if not 0 < total < np.inf:
            break
        for i in range(compartments):
            traffic, drift = 0.0, 0.0
            for f in range(flows):
                traffic, drift = traffic + abs(changes[f, i]) * rates[f], drift + changes[f, i] * rates[f]
            pace, trial[i] = max(pace, traffic / (state[i] + 1)), drift
        leap = min(end - t, _LEAP_SHARE / pace)
        if total * leap > _LEAP_EVENTS:
            for i in range(compartments):  # Rates at the expected midpoint remove the bias of an Euler step.
                trial[i] = state[i] + trial[i] * leap / 2
            call(process.rates, t + leap / 2, trial, p, rates, 0)
            for f in range(flows):
                events[f] = rng.poisson(max(rates[f], 0.0) * leap)
        else:
            leap = rng.exponential(1 / total)
            if t + leap > end:
                break
            chosen, rest = 0, total * rng.random() - rates[0]
            while rest >= 0 and chosen < flows - 1:
                chosen += 1
                rest -= rates[chosen]
            events[:] = 0.0
            events[chosen] = 1.0
        t += leap
        is_possible = True
        for i in range(state.size):
            trial[i] = state[i]
            for f in range(flows):
                trial[i] += changes[f, i] * events[f]
            is_possible = is_possible and trial[i] >= 0
        for i in range(state.size if is_possible else 0):
            state[i] = trial[i]


@jit
def _by_events(
    process: Process, begin: float, end: float, values: Array, x: Array, lanes: int, rng: np.random.Generator
) -> None:
    layout, table = process.layout, process.table
    p, state = argument_buffer(layout, 0), np.empty(process.changes.shape[1])
    hold = _LONGEST_HOLD if layout[IS_SMOOTH] or process.noise > 0 else np.inf
    for j in range(lanes):
        own, t = values[min(j, len(values) - 1)], begin
        for i in range(state.size):
            state[i] = x[i, j]
        while t < end:
            stop = min(next_breakpoint(t, end, layout, own, table), t + hold)
            set_arguments((t + stop) / 2, t, NO_EVENT, layout, own, table, process.sources[:0], p)
            if process.noise > 0:
                p[process.noisy] *= _noise_factor(process, stop - t, rng)
            _events_within(process, t, stop, p, state, rng)
            t = stop
        for i in range(state.size):
            x[i, j] = state[i]


@jit
def advance(
    process: Process,
    begin: float,
    end: float,
    values: Array,
    blocks: Array,
    count: int,
    rng: np.random.Generator,
) -> None:
    """Take the first `count` particles of (blocks, registers, LANES) from `begin` to `end`."""
    for b in range(len(blocks)):
        own = values[b * LANES : (b + 1) * LANES] if len(values) > 1 else values
        if process.step > 0:
            _by_steps(process, begin, end, own, blocks[b], rng)
        else:
            _by_events(process, begin, end, own, blocks[b], min(LANES, count - b * LANES), rng)
