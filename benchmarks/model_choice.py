"""Which of three models the comparison prefers, on files that one of them made.

python benchmarks/model_choice.py
"""

import os
import tempfile
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from episweep._results.record import Record
from episweep._runner.job import blank_record
from episweep._runner.plan import make_plan
from episweep._runner.replicates import run_cell
from episweep._runner.summary import summarise
from episweep._views.comparison import comparison_of

N, SEEDS, DAYS = 100_000, 20, 150
QUICK = ("estimator.intervals=wald", "fit.sensitivity=false", "metrics=[summary]")


def prevalence(model: str) -> Any:
    def slopes(t: float, state: np.ndarray) -> list[float]:
        s, e, i, r = state
        infected, waned = 0.5 * s * i / N, 0.01 * r * (model == "sirs")
        ill = 0.3 * e if model == "seir" else infected
        return [waned - infected, infected - ill, ill - 0.2 * i, 0.2 * i - waned]

    return solve_ivp(slopes, (0, DAYS), [N - SEEDS, 0, SEEDS, 0], t_eval=np.arange(3, DAYS, 3), rtol=1e-9)


def main() -> None:
    rng, right = np.random.default_rng(0), []
    for k in range(102):
        truth = ("sir", "seir", "sirs")[k % 3]
        solved = prevalence(truth)
        pd.DataFrame({"day": solved.t, "I": rng.poisson(solved.y[2])}).to_csv("ill.csv", index=False)
        records = [
            summarised(f"model={model}", f"model.population={N}", f"model.initial.I={SEEDS}")
            for model in ("sir", "seir", "sirs")
        ]
        (preferred,) = comparison_of(records).preferred
        right.append(preferred.settings["model"] == truth)
    print(f"Right in {np.mean(right):.0%}; for sir, seir and sirs: {np.reshape(right, (-1, 3)).mean(axis=0)}")


def summarised(*overrides: str) -> Record:
    data = ("data.path=ill.csv", "data.t0=0", "data.observe.I=I", "estimator=mle")
    (own,) = make_plan([*overrides, *data, *QUICK], multirun=False, config_dir=None).cells
    record = blank_record(own, "test")
    summarise(own, run_cell(own), record)
    return record


if __name__ == "__main__":
    os.chdir(tempfile.mkdtemp(prefix="episweep-"))
    main()
