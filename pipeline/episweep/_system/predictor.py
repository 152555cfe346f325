"""Expected observations as a function of the unknowns, with everything else prepared once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from episweep._arrays import Array, Mask
from episweep._data.observations import Observations
from episweep._system.dynamics import Dynamics
from episweep._system.readout import Readout
from episweep._system.record import SystemRecord, all_values, structure_of

# For central differences: a relative step, the size below which a value counts as zero, and the tolerance.
_NUDGE, _NEARLY_ZERO, _SMOOTH_ENOUGH = 1e-5, 1e-3, 1e-11


class Predictor:
    """`unknowns` must be in the order of `system.names`.

    Derivatives through the state come from the solver. Where a stream depends on an unknown directly, as on
    its delay, that part comes from central differences, which need no further solution.
    """

    def __init__(
        self,
        system: SystemRecord,
        like: Observations,
        unknowns: Sequence[str],
        rows: Mapping[str, Mask] | None = None,
    ) -> None:
        self.readout = Readout(system, like, rows, unknowns)
        moving = {quantity.name for quantity in structure_of(system).dynamic}
        dynamic = [name for name in unknowns if name in moving]
        self.dynamics = Dynamics(system, self.readout.counted, self.readout.grid, dynamic)
        self._count, self._known = len(dynamic), all_values(system)
        direct = set().union(*(reader.direct for reader in self.readout.readers))
        self._direct = [i for i, name in enumerate(unknowns) if name in direct]
        self._direct_names = [unknowns[i] for i in self._direct]
        self._is_time = np.array([system.quantities[name].is_time for name in unknowns], bool)

    def predict(self, point: Array, tolerance: float) -> Array:
        if point.ndim == 2:
            solutions = self.dynamics.solve_many(point[:, : self._count], tolerance)
            return self.readout.read(solutions, self._values(point.T)).T
        solution = self.dynamics.solve(point[: self._count], tolerance)
        return self.readout.read(solution, self._values(point))[:, 0]

    def linearise(self, point: Array, tolerance: float) -> tuple[Array, Array]:
        if self.dynamics.equations.has_unforeseen_switches:
            return self._by_differences(point)
        solution = self.dynamics.linearise(point[: self._count], tolerance)
        both = self.readout.read_with_slopes(solution, self._values(point))
        if self._count == point.size and not self._direct:
            return both[:, 0], both[:, 1:]
        jacobian = self._direct_slopes(point, solution[:, :1])
        jacobian[:, : self._count] += both[:, 1:]
        return both[:, 0], jacobian

    def pullback(self, point: Array, tolerance: float) -> tuple[Array, Callable[[Array], Array]]:
        if self.dynamics.equations.has_unforeseen_switches:
            prediction, jacobian = self._by_differences(point)
            return prediction, lambda weights: weights @ jacobian
        solution, through_state = self.dynamics.record(point[: self._count], tolerance)
        values = self._values(point)

        def gradient(weights: Array) -> Array:
            total = weights @ self._direct_slopes(point, solution) if self._direct else np.zeros(point.size)
            total[: self._count] += through_state(self.readout.transpose(weights, solution, values))
            return total

        return self.readout.read(solution, values)[:, 0], gradient

    def _values(self, point: Array) -> Mapping[str, Any]:
        if not self._direct:
            return self._known
        return self._known | dict(zip(self._direct_names, point[self._direct], strict=True))

    def _nudged(self, point: Array, which: Sequence[int]) -> tuple[Array, Array]:
        """(unknowns, 2 * which): the point with each of them moved up, and then down.

        Also twice the steps.
        """
        steps = _NUDGE * np.where(self._is_time, 1.0, np.where(point == 0, _NEARLY_ZERO, np.abs(point)))
        moves = np.diag(steps)[:, which]
        return point[:, None] + np.hstack([moves, -moves]), 2 * steps[which]

    def _direct_slopes(self, point: Array, state: Array) -> Array:
        """(rows, unknowns), with the state held."""
        nudged, widths = self._nudged(point, self._direct)
        read = self.readout.read(state, self._values(nudged))
        slopes = np.zeros((len(read), point.size))
        if read.shape[1] == nudged.shape[1]:
            slopes[:, self._direct] = (read[:, : widths.size] - read[:, widths.size :]) / widths
        return slopes

    def _by_differences(self, point: Array) -> tuple[Array, Array]:
        """For a rate that jumps as the state crosses a threshold, which the sensitivities would miss."""
        nudged, widths = self._nudged(point, list(range(point.size)))
        predictions = self.predict(np.vstack([point, nudged.T]), _SMOOTH_ENOUGH)
        up, down = np.split(predictions[1:], 2)
        return predictions[0], (up - down).T / widths
