"""Paths made of discrete steps: explicit Euler, and the frame for process noise."""

from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np

from episweep._arrays import Array
from episweep._data.observations import Observations
from episweep._system.readout import Readout
from episweep._system.record import (
    SystemRecord,
    all_values,
    arguments_at,
    breakpoints,
    initial_sizes,
    start_of,
)

Step = Callable[[float, float, Array, Mapping[str, float]], tuple[Array, Array]]


def observe_steps(
    system: SystemRecord, like: Observations, step: Step | None, longest: float | None
) -> Observations:
    model = system.model

    def euler(t: float, h: float, state: Array, parameters: Mapping[str, float]) -> tuple[Array, Array]:
        moved = h * model.rates(t, state, parameters)
        return state + model.stoichiometry @ moved, moved

    readout = Readout(system, like)
    start, end = start_of(system), max(start_of(system), readout.grid[-1])
    stops = np.unique(np.clip([start, *readout.grid, *breakpoints(system, end)], start, end))
    if longest is not None and stops.size > 1:
        parts = [
            np.linspace(a, b, max(1, int(np.ceil((b - a) / longest - 1e-9))) + 1) for a, b in pairwise(stops)
        ]
        stops = np.unique(np.concatenate(parts))

    columns = {
        name: np.broadcast_to(value, stops.shape) for name, value in arguments_at(system, stops).items()
    }
    states, moved = (
        np.empty((stops.size, len(model.compartments))),
        np.zeros((stops.size, model.stoichiometry.shape[1])),
    )
    states[0] = initial_sizes(system, system.values)
    for j, current in enumerate(np.column_stack(list(columns.values()))[:-1].tolist()):
        parameters = dict(zip(columns, current, strict=True))
        states[j + 1], moved[j + 1] = (step or euler)(
            stops[j], stops[j + 1] - stops[j], states[j].copy(), parameters
        )

    inflows = moved.cumsum(axis=0) @ np.maximum(model.stoichiometry[list(readout.counted)], 0).T
    solution = np.hstack([states, inflows])[np.searchsorted(stops, readout.grid)]
    return readout.unstack(readout.read(solution.reshape(-1, 1), all_values(system))[:, 0])
