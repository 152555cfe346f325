"""Pooling against separate fits, and how the cost of a joint fit grows with the regions."""

import sys
import time
import tracemalloc

import numpy as np
from joblib import Parallel, delayed

import episweep
from episweep._runner.plan import make_plan
from episweep._runner.regional import run_joint
from episweep._runner.replicates import pose_replicate, run_cell

REPLICATES = int(sys.argv[1]) if sys.argv[1:] else 100
SMALL = [
    *("model.population=20000", "model.initial.I=2", "data.truth={beta:0.33,gamma:0.2,f:0.5}", "data.end=28"),
    *("lockdown.window=[18,null]", "data.observe=[new_I]", "noise=poisson", "fit.fixed.gamma=0.2"),
    *("estimator=mle", "estimator.likelihood=poisson", "estimator.search=auto", "estimator.intervals=wald"),
    *("data.guess_within=0.3", "fit.pooled=[f]", "metrics=[accuracy]"),
]


def joint_cell(*more: str):
    return make_plan([*SMALL, *more], multirun=False, config_dir=None).cells[0]


def replicate(scatter: float, seed: int) -> list[float]:
    """Each seed draws the regions' truths anew."""
    cell = joint_cell("data.regions=30", f"data.scatter={{f:{scatter}}}", f"seed={seed}")
    pooled, alone = run_joint(cell).metrics, [run_cell(member).metrics for member in cell.members]
    return [
        pooled.get("rmse.f", np.nan) ** 2,
        np.mean([each["rmse.f"] ** 2 for each in alone if "rmse.f" in each]),
        pooled.get("coverage.f", np.nan),
        pooled.get("coverage.f_mean", np.nan),
    ]


def cost(regions: int) -> tuple[float, float]:
    """CPU seconds, and the peak of allocated memory."""
    cell = joint_cell(f"data.regions={regions}", "data.scatter={f:0.1}")

    def fit() -> None:
        problems = {member.dataset.region: pose_replicate(member, 0)[0] for member in cell.members}
        cell.estimator.fit_regions(episweep.Regions(problems, pooled=("f",)), np.random.default_rng(0))

    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    began = time.process_time()
    fit()
    return time.process_time() - began, peak


if __name__ == "__main__":
    for scatter, count in ((0.1, REPLICATES), (0.0, REPLICATES // 4), (0.7, REPLICATES // 4)):
        table = np.array(Parallel(n_jobs=-1)(delayed(replicate)(scatter, seed) for seed in range(count)))
        pooled, alone, of_regions, of_mean = np.nanmean(table, axis=0)
        print(
            f"Scatter {scatter}, {count} replicates ({np.isnan(table[:, 0]).sum()} not converged): RMSE of f "
            f"{pooled**0.5:.3f} pooled, {alone**0.5:.3f} alone; "
            f"coverage {of_regions:.1%}, of the mean {of_mean:.0%}",
            flush=True,
        )
    with np.errstate(all="ignore"):
        cost(3)
        few, many = cost(20), cost(200)
    print(
        f"200 regions over 20: {many[0] / few[0]:.1f} in time ({many[0]:.1f} s), {many[1] / few[1]:.1f} "
        "in memory"
    )
