"""if2 on its defaults, on measles in small towns where R0 and the share of susceptibles lie on a ridge.

python benchmarks/towns.py
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from episweep._runner.plan import make_plan
from episweep._runner.replicates import run_cell
from episweep.stats import Likelihood
from episweep.stochastic import ParticleFilter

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


def outbreak(rng: np.random.Generator) -> np.ndarray:
    """Weekly reports of one that takes off."""
    while True:
        s, i, recovered = round(40_000 * SUSCEPTIBLE) - 1, 1, np.zeros(WEEKS)
        for day in range(7 * WEEKS):
            infected, over = rng.binomial([s, i], -np.expm1(-np.array([BETA * i / 40_000, 2]) / 7))
            s, i = s - infected, i + infected - over
            recovered[day // 7] += over
        if recovered.sum() > 1000:
            return rng.negative_binomial(SIZE, SIZE / (SIZE + FRACTION * recovered))


def town(rng: np.random.Generator) -> dict[str, float]:
    """It writes its two files to the working folder."""
    Path("town.yaml").write_text(MODEL)
    pd.DataFrame({"week": np.arange(WEEKS) + 1, "cases": outbreak(rng)}).to_csv("town.csv", index=False)
    (cell,) = make_plan([*SETTINGS, "metrics=[]"], multirun=False, config_dir=None).cells
    fit, particles = run_cell(cell).outcome.fits[0], ParticleFilter(Likelihood(cell.problem))
    truth = particles.run(np.array([BETA, SUSCEPTIBLE, FRACTION]), 4096, rng).log_likelihoods.sum()
    low, high = fit.estimate.intervals.get("R0", (np.nan, np.nan))
    above = fit.estimate.diagnostics.get("log_likelihood", -np.inf) - truth
    return {"above the truth": above, "covers": low < BETA / 2 < high, "seconds": fit.seconds}


if __name__ == "__main__":
    os.chdir(tempfile.mkdtemp(prefix="episweep-"))
    generator = np.random.default_rng(0)
    found = pd.DataFrame([town(generator) for _ in range(20)])
    print(
        f"{(found['above the truth'] > -1).sum()} of 20 end within 1 of the truth's log-likelihood or "
        "above it, "
        f"and {found.covers.sum()} cover R0. The slowest takes {found.seconds.max():.0f} s."
    )
