"""Twelve years of weekly counts from seasonal SIRS epidemics with random truths, fitted with no start.

A fit has arrived if it is no more than 0.5 below the log-likelihood of a fit that starts at the truth.
"""

import sys
import time

import numpy as np
from joblib import Parallel, delayed

import episweep
from episweep.stats import Likelihood, maximise

CASES = 20
FIRST_SEED = int(sys.argv[1]) if sys.argv[1:] else 0
WEEKS = 7.0 * np.arange(1, 627)
MODEL = {
    "compartments": ["S", "I", "R"],
    "parameters": {"beta": None, "gamma": None, "omega": None, "a": [0, 1], "phi": [-183, 183]},
    "flows": [
        {"from": "S", "to": "I", "rate": "beta * (1 + a * cos(2 * pi * (t - phi) / 365.25)) * S * I / N"},
        {"from": "I", "to": "R", "rate": "gamma * I"},
        {"from": "R", "to": "S", "rate": "omega * R"},
    ],
}


def case(seed: int) -> tuple[float, float]:
    """How far the fit falls short, and its seconds."""
    rng, system = (
        np.random.default_rng(seed),
        episweep.System(episweep.Model(MODEL), {"N": 1e6, "gamma": 0.25}),
    )
    truth = {
        "beta": rng.uniform(0.35, 0.6),
        "omega": 1 / rng.uniform(300, 1000),
        "a": rng.uniform(0.05, 0.25),
        "phi": rng.uniform(-90, 90),
        "I_0": rng.uniform(50, 500),
        "R_0": rng.uniform(1e5, 4e5),
        "reporting_fraction": rng.uniform(0.03, 0.2),
    }
    rows = episweep.Observations(WEEKS, {"new_I": WEEKS})
    means = np.maximum(system.with_values(truth).observe(rows).values["new_I"], 0)
    data = rows.with_values({"new_I": rng.poisson(means * rng.gamma(20, 1 / 20, means.size))})
    bounds = {name: system.bounds(name) for name in truth}
    usual = {"I_0": 100, "R_0": 2e5, "reporting_fraction": 0.1}
    with np.errstate(all="ignore"):
        reference = maximise(
            Likelihood(episweep.Problem(system, data, bounds, truth)), profiles=False, when="never"
        )
        began = time.process_time()
        found = maximise(Likelihood(episweep.Problem(system, data, bounds, usual)), profiles=False)
    return reference.log_likelihood - found.log_likelihood, time.process_time() - began


if __name__ == "__main__":
    short, seconds = np.array(
        Parallel(n_jobs=-1)(delayed(case)(seed) for seed in range(FIRST_SEED, FIRST_SEED + CASES))
    ).T
    print(
        f"{(short < 0.5).sum()} of {CASES} arrived, in {np.median(seconds):.0f} s (at most "
        f"{seconds.max():.0f})"
    )
    print("Short by", short.round(1), "after", seconds.round())
