"""What the last Rt means for growth, by the Euler-Lotka equation: 1 / Rt = sum(w[k] exp(-r k))."""

import math
from collections.abc import Sequence

import numpy as np

from episweep_plugins.annotations import Array

_FASTEST = 50.0  # Per day.


def growth_rate(rt: float, generation: Array) -> float:
    from scipy.optimize import brentq
    from scipy.special import logsumexp

    if not 0 < rt < math.inf:
        return math.inf if rt > 0 else -math.inf
    lags = np.flatnonzero(generation)
    logs = np.log(rt * generation[lags])
    return float(brentq(lambda rate: logsumexp(logs - rate * lags), -_FASTEST, _FASTEST))


def growth_figures(rt: Sequence[float], generation: Array) -> dict[str, tuple[float, float, float]]:
    """From the estimate of Rt and the ends of its interval, the same for what follows from it."""
    rate, low, high = (growth_rate(value, generation) for value in rt)
    figures = {"Rt_last": (rt[0], rt[1], rt[2]), "growth_rate_last": (rate, low, high)}
    if rate:
        slowest, fastest = (low, high) if rate > 0 else (-high, -low)
        figures["doubling_time_last" if rate > 0 else "halving_time_last"] = (
            math.log(2) / abs(rate),
            math.log(2) / fastest if fastest > 0 else 0.0,
            math.log(2) / slowest if slowest > 0 else math.inf,
        )
    return figures
