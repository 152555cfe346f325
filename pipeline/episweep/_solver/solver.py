"""The kernels bound to one model and time grid, with the fall-back for stiff systems."""

from collections.abc import Callable

import numpy as np

from episweep._arrays import Array, Indices
from episweep._solver.forward import integrate, integrate_many
from episweep._solver.layout import STATES, Layout
from episweep._solver.native import Equations
from episweep._solver.tableau import MAX_STEPS, SOLVED, TOO_MANY_STEPS

NOTHING: Indices = np.empty(0, np.int64)
_NO_TAPE = np.empty(0)


class Solver:
    """Solutions have shape (grid * states, 1 + wrt), and are NaN where the values allow none."""

    def __init__(self, equations: Equations, layout: Layout, table: Array, grid: Array) -> None:
        self._equations, self._address = equations, int(equations.forward.address)
        # Writable copies: Numba would compile again for read-only arrays.
        self._layout, self._table, self._grid = layout.encoded(), np.array(table, order="C"), np.array(grid)
        self._rows = int(grid.size * self._layout[STATES])

    def solve(self, values: Array, wrt: Indices, tolerance: float) -> Array:
        out = np.empty((self._rows, wrt.size + 1))
        arguments = (self._address, self._layout, values, self._table, wrt, self._grid, tolerance)
        status, _ = integrate(*arguments, out, _NO_TAPE)
        if status == TOO_MANY_STEPS:
            from episweep._solver.stiff import integrate_stiff

            status = SOLVED if integrate_stiff(*arguments, out) else status
        if status != SOLVED:
            out.fill(np.nan)
        return out

    def solve_many(self, rows: Array, tolerance: float) -> Array:
        """(grid * states, rows): the state alone, for each row of values."""
        out, statuses = integrate_many(self._address, self._layout, rows, self._table, self._grid, tolerance)
        for r in np.flatnonzero(statuses):
            out[r] = self.solve(rows[r], NOTHING, tolerance)
        return out[:, :, 0].T

    def record(self, values: Array, wrt: Indices, tolerance: float) -> tuple[Array, Callable[[Array], Array]]:
        """The state, and the function from dJ/dstate to dJ/dvalues[wrt]."""
        from episweep._solver.adjoint import pull_back

        out = np.empty((self._rows, 1))
        # Only the pages that the steps touch are ever allocated.
        tape = np.empty((MAX_STEPS + len(self._table)) * (2 + 5 * self._layout[STATES]))
        system = (self._layout, values, self._table)
        status, steps = integrate(self._address, *system, NOTHING, self._grid, tolerance, out, tape)
        adjoint = int(self._equations.adjoint.address)

        def gradient(jumps: Array) -> Array:
            total = np.zeros(values.size)
            if status == SOLVED and pull_back(
                self._address, adjoint, *system, wrt, self._grid, tolerance, tape, steps, jumps, total
            ):
                return total[wrt]
            return jumps @ self.solve(values, wrt, tolerance)[:, 1:]

        return (out if status == SOLVED else self.solve(values, NOTHING, tolerance)), gradient
