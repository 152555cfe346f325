"""Binomial and Poisson counts for a block of particles at once.

Small means are drawn by inversion, with all lanes taking the same steps, so that the loops use the
processor's vector units. The few lanes with a large mean fall back on NumPy's samplers.
"""

import numpy as np

from episweep._arrays import Array
from episweep._solver.jit import inner, jit, lean

LANES = 64
_LARGEST_MEAN = 35.0
_SERIES_RANGE = 0.55  # Up to here the series below is exact to rounding.
_SQUARINGS = 6  # 2^6 times that range reaches the largest mean.
_TERMS_PER_PASS, _MOST_TERMS = 4, 128
WORK_ROWS = 3


@inner
def _expm1(x: float) -> float:
    """Taylor's series, which vectorises where a call of the library would not."""
    total = 1.0
    for k in range(13, 1, -1):
        total = 1.0 + total * x * (1.0 / k)
    return total * x


@lean
def _invert(trials: Array, used_up: float, work: Array, out: Array) -> None:
    """Count how many terms of each lane's distribution fit below its uniform number.

    A term is the one before times odds * (trials - used_up * k) / (k + 1).
    """
    left, term, odds = work[0], work[1], work[2]
    for first in range(0, _MOST_TERMS, _TERMS_PER_PASS):
        pending = 0
        for j in range(LANES):
            rest, probability, count = left[j], term[j], out[j]
            for k in range(_TERMS_PER_PASS):
                rest -= probability
                count += 1.0 if rest > 0 else 0.0
                probability *= odds[j] * (trials[j] - used_up * (first + k)) * (1.0 / (first + k + 1))
            left[j], term[j], out[j] = rest, probability, count
            pending += rest > 0
        if not pending:
            break


@lean
def _first_terms(
    trials: Array, hazard: Array, is_binomial: np.bool_, work: Array, out: Array
) -> tuple[int, int]:
    """Set up the inversion, and count the lanes that can move at all and those too large for it."""
    moving = large = 0
    for j in range(LANES):
        mean = trials[j] * hazard[j]
        is_small = (mean <= _LARGEST_MEAN) & ((hazard[j] <= _SERIES_RANGE) | (not is_binomial))
        none = 1.0 + _expm1(-(mean if is_small else 0.0) / 2**_SQUARINGS)
        for _ in range(_SQUARINGS):
            none *= none
        odds = _expm1(hazard[j]) if is_binomial else hazard[j]
        work[1, j], work[2, j], out[j] = none, odds if is_small else 0.0, 0.0
        moving += mean > 0
        large += (not is_small) & (mean > 0)
    return moving, large


@jit
def draw_counts(
    trials: Array, hazard: Array, is_binomial: np.bool_, work: Array, out: Array, rng: np.random.Generator
) -> None:
    """Binomial with the probability 1 - exp(-hazard), or else Poisson with the mean trials * hazard.

    A plain True or False would be compiled twice, as a constant.
    """
    moving, large = _first_terms(trials, hazard, is_binomial, work, out)
    if moving > large:
        for j in range(LANES):
            work[0, j] = rng.random()
        _invert(trials, 1.0 if is_binomial else 0.0, work, out)
    if large:
        for j in range(LANES):
            if work[2, j] == 0 and trials[j] * hazard[j] > 0:
                if is_binomial:
                    out[j] = rng.binomial(int(trials[j]), -np.expm1(-hazard[j]))
                else:
                    out[j] = rng.poisson(min(trials[j] * hazard[j], 1e15))
