"""Rt by date of infection, on simulated epidemics whose cases are reported a mean of 7 days late.

Infections are a Poisson branching process. Rt falls to half on one day, and otherwise either stays as it is
or drifts. Each case has its own delay, and the daily counts get negative-binomial noise.
"""

import sys

import numpy as np
from joblib import Parallel, delayed

import episweep
from episweep_plugins.estimators.renewal.smoothed import Renewal

REPLICATES = int(sys.argv[1]) if sys.argv[1:] else 200
DAYS, FIRST_RT, NOISE, SETTLING = 90, 1.5, 0.01, 14
GENERATION, DELAY = {"mean": 5, "sd": 2.5}, {"mean": 7, "sd": 3.5}


def epidemic(drift: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, int]:
    """The counts, the true Rt, and the first day after the fall."""
    generation = episweep.lag_distribution(GENERATION, "", shortest=1)
    delay = episweep.lag_distribution(DELAY, "")
    fall, lead = int(rng.integers(35, 60)), generation.size
    rt = FIRST_RT * np.exp(rng.normal(0, drift, DAYS).cumsum()) * np.where(np.arange(DAYS) < fall, 1, 0.5)
    infections = list(rng.poisson(60 * np.exp(0.085 * np.arange(-lead, 0))))
    for value in rt:
        infections.append(rng.poisson(value * generation[1:] @ infections[:-lead:-1]))
    reported = np.zeros(len(infections) + delay.size)
    for day, count in enumerate(infections):
        reported[day : day + delay.size] += rng.multinomial(count, delay)
    counts = rng.poisson(reported[lead : lead + DAYS] * rng.gamma(1 / NOISE, NOISE, DAYS))
    return counts.astype(float), rt, fall


def problem_of(counts: np.ndarray) -> episweep.Problem:
    model = episweep.Model({"compartments": ["I"], "parameters": ["a"], "flows": [{"to": "I", "rate": "a"}]})
    system = episweep.System(model, delay=tuple(episweep.lag_distribution(DELAY, "")))
    return episweep.Problem(system, episweep.Observations(np.arange(float(DAYS)), {"new_I": counts}), {})


def replicate(drift: float, seed: int) -> tuple[int, np.ndarray, float]:
    """How many days off the steepest fall is, which days the band covers, and the mean absolute error."""
    rng = np.random.default_rng(seed)
    counts, rt, fall = epidemic(drift, rng)
    curve = Renewal(generation_interval=GENERATION).fit(problem_of(counts), rng).curves["Rt"]
    kept = curve.times >= SETTLING
    days = curve.times[kept].astype(int)
    return (
        days[1 + np.diff(np.log(curve.values[kept])).argmin()] - fall,
        (curve.lower[kept] <= rt[days]) & (rt[days] <= curve.upper[kept]),
        np.abs(curve.values[kept] - rt[days]).mean(),
    )


def study(drift: float) -> None:
    results = Parallel(n_jobs=-1)(delayed(replicate)(drift, seed) for seed in range(REPLICATES))
    offsets, covered, errors = zip(*results, strict=True)
    print(
        f"Drift {drift}: the steepest fall is within 2 days in {np.mean(np.abs(offsets) <= 2):.1%}; "
        f"bands cover {np.mean(covered):.1%}, and {np.mean(np.array(covered)[:, -7:]):.1%} in the last week; "
        f"mean absolute error {np.mean(errors):.3f}",
        flush=True,
    )


if __name__ == "__main__":
    for each in (0.0, 0.02):
        study(each)
