"""if2 on its defaults, on measles in small towns where R0 and the share of susceptibles lie on a ridge."""

from pathlib import Path

import numpy as np
import pandas as pd

from episweep.stats import Likelihood
from episweep.stochastic import ParticleFilter
from helpers import fit, problem

MODEL = """
compartments: [S, I, R]
parameters: {beta: , susceptible: {bounds: [0, 1], search: [0.02, 0.9]}}
flows: [{from: S, to: I, rate: beta * S * I / N}, {from: I, to: R, rate: 2 * I}]
population: 40000
initial: {I: 1, R: (1 - susceptible) * N}
lockdown: beta
"""
BETA, SUSCEPTIBLE, FRACTION, SIZE, WEEKS = 3.8, 0.5875, 0.06, 10, 42
SETTINGS = (
    *("model.path=town.yaml", "data.path=town.csv", "data.t0=0", "data.observe.new_R=cases", "estimator=if2"),
    *(
        f"fit.fixed.size={SIZE}",
        "process.step=0.142857",
        "reporting.fraction=0.5",
        "fit.also=[reporting_fraction]",
    ),
)


def outbreak(rng):
    """Weekly reports of one that takes off."""
    while True:
        s, i, recovered = round(40_000 * SUSCEPTIBLE) - 1, 1, np.zeros(WEEKS)
        for day in range(7 * WEEKS):
            infected, over = rng.binomial([s, i], -np.expm1(-np.array([BETA * i / 40_000, 2]) / 7))
            s, i = s - infected, i + infected - over
            recovered[day // 7] += over
        if recovered.sum() > 1000:
            return rng.negative_binomial(SIZE, SIZE / (SIZE + FRACTION * recovered))


def test_if2_reaches_the_truths_likelihood_and_covers_r0():
    Path("town.yaml").write_text(MODEL)
    rng, reached, covered = np.random.default_rng(0), 0, 0
    for _ in range(20):
        pd.DataFrame({"week": np.arange(WEEKS) + 1, "cases": outbreak(rng)}).to_csv("town.csv", index=False)
        found, particles = fit(*SETTINGS), ParticleFilter(Likelihood(problem(*SETTINGS)))
        truth = particles.run(np.array([BETA, SUSCEPTIBLE, FRACTION]), 4096, rng).log_likelihoods.sum()
        low, high = found.intervals.get("R0", (np.nan, np.nan))
        print(found.status, truth, found.diagnostics, low, high, flush=True)
        reached += found.diagnostics.get("log_likelihood", -np.inf) > truth - 1
        covered += low < BETA / 2 < high
    assert reached >= 19
    assert covered >= 17
