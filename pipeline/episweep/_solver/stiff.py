"""The same integration as `forward`, by SciPy's LSODA, for systems too stiff for an explicit method."""

import warnings

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from episweep._arrays import Array, Indices
from episweep._solver.forcing import NO_EVENT, argument_buffer, next_breakpoint, set_arguments
from episweep._solver.initial import enter_segment, error_floors, start
from episweep._solver.jit import call, jit
from episweep._solver.layout import START, STATES

_STRICTER, _STRICTEST = 100, 1e-12  # LSODA's error control is looser than the explicit pair's.
_SENSITIVITY_SLACK = 1e9  # Sensitivities cross zero, where a relative tolerance alone would stall.
_MOST_STEPS = 20_000


@jit
def _slope(
    y: Array, t: float, address: int, begin: float, layout: Indices, values: Array, table: Array, wrt: Indices
) -> Array:
    p, out = argument_buffer(layout, wrt.size), np.empty(y.size)
    set_arguments(t, begin, NO_EVENT, layout, values, table, wrt, p)
    call(address, t, y, p, out, 0)
    return out


def integrate_stiff(
    address: int, layout: Indices, values: Array, table: Array, wrt: Indices, grid: Array, tolerance: float
) -> Array:
    """The solution, (grid * states, 1 + wrt), or NaN when LSODA fails too."""
    n = layout[STATES]
    y = np.empty(n * (wrt.size + 1))
    start(layout, values, wrt, y)
    floor, factors = error_floors(layout, values, wrt, y)
    rtol = max(tolerance / _STRICTER, _STRICTEST)
    atol = np.repeat(factors, n) * floor * rtol
    atol[n:] *= _SENSITIVITY_SLACK
    path, t = np.tile(y, (grid.size, 1)), float(values[layout[START]])
    while t < grid[-1]:
        end = next_breakpoint(t, grid[-1], layout, values, table)
        enter_segment(address, t, layout, values, table, wrt, y)
        inside = (grid > t) & (grid <= end)
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                arguments = (address, t, layout, values, table, wrt)
                piece = odeint(
                    _slope, y, [t, *grid[inside], end], arguments, rtol=rtol, atol=atol, mxstep=_MOST_STEPS
                )
            except ODEintWarning:
                return np.full((grid.size * n, wrt.size + 1), np.nan)
        path[inside], y, t = piece[1:-1], piece[-1].copy(), end
    return path.reshape(grid.size, -1, n).transpose(0, 2, 1).reshape(grid.size * n, -1)
