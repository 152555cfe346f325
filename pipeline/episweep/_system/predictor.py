"""Expected observations as a function of the unknowns, with everything else prepared once."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from episweep._arrays import Array
from episweep._data.observations import Observations
from episweep._solver.solver import NOTHING
from episweep._system.readout import Readout
from episweep._system.system import FRACTION, WEEKDAYS, System


class Predictor:
    """`unknowns` must be in the order of `system.names`."""

    def __init__(
        self,
        system: System,
        like: Observations,
        unknowns: Sequence[str],
        rows: Mapping[str, NDArray[np.bool_]] | None = None,
    ) -> None:
        self.readout = Readout(system, like, rows, daily=any(day in unknowns for day in WEEKDAYS))
        self._solver = system._solver(self.readout.counted, self.readout.grid)
        self._values = system._vector()
        self._positions = np.array([system.names.index(name) for name in unknowns], np.int64)
        self._reporting = system.names.index(FRACTION)
        self._dynamic = self._positions[self._positions < self._reporting]
        self._reported = self._positions[self._positions >= self._reporting] - self._reporting

    def _complete(self, point: Array) -> tuple[Array, Array]:
        values = self._values.copy()
        values[self._positions] = point
        return values, values[self._reporting :, None]

    def predict(self, point: Array, tolerance: float) -> Array:
        if point.ndim == 2:
            rows = np.tile(self._values, (len(point), 1))
            rows[:, self._positions] = point
            return self.readout.read(self._solver.solve_many(rows, tolerance), rows[:, self._reporting :].T).T
        values, reporting = self._complete(point)
        return self.readout.read(self._solver.solve(values, NOTHING, tolerance), reporting)[:, 0]

    def linearise(self, point: Array, tolerance: float) -> tuple[Array, Array]:
        values, reporting = self._complete(point)
        solution = self._solver.solve(values, self._dynamic, tolerance)
        both = self.readout.read(solution, reporting, sensitivities=True)
        if self._reported.size:
            both = np.hstack(
                [both, self.readout.by_reporting(solution[:, 0], reporting[:, 0])[:, self._reported]]
            )
        return both[:, 0], both[:, 1:]

    def pullback(self, point: Array, tolerance: float) -> tuple[Array, Callable[[Array], Array]]:
        values, reporting = self._complete(point)
        solution, through_dynamics = self._solver.record(values, self._dynamic, tolerance)

        def gradient(weights: Array) -> Array:
            dynamic = through_dynamics(self.readout.transpose(weights, reporting))
            if not self._reported.size:
                return dynamic
            slopes = self.readout.by_reporting(solution[:, 0], reporting[:, 0])
            return np.append(dynamic, weights @ slopes[:, self._reported])

        return self.readout.read(solution, reporting)[:, 0], gradient
