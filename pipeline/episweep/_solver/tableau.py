"""The Dormand-Prince 5(4) pair and its fourth-order interpolant."""

import numpy as np

from episweep._arrays import TINY, Array
from episweep._solver.jit import inner, jit

NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
DENSE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)

SOLVED, TOO_MANY_STEPS, NO_SOLUTION = range(3)
# Beyond this, the implicit method is quicker.
MAX_STEPS = 50_000
# The step's control, as in Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, II.4.
_SAFETY, _MOST_SHRINK, _MOST_GROWTH, _ORDER = 0.9, 0.2, 8.0, 5


@jit
def step_factor(error: float) -> float:
    """By how much to change the step after an error of `error` times the tolerance."""
    if not error < np.inf:
        return _MOST_SHRINK
    return float(min(_MOST_GROWTH, max(_MOST_SHRINK, _SAFETY * (error + TINY) ** (-1 / _ORDER))))


@inner
def interpolate(piece: Array, first: int, fraction: float) -> float:
    """One component within a step, from its five coefficients at piece[first:]."""
    rest = 1.0 - fraction
    nested = piece[first + 2] + fraction * (piece[first + 3] + rest * piece[first + 4])
    return float(piece[first] + fraction * (piece[first + 1] + rest * nested))
