"""CPU time until the rates are right: our networks (Levenberg-Marquardt, and Adam) beside DeepXDE on torch.

All get the same noise-free data of S, I and R and the same start, in float64 on one thread. DeepXDE has time
scaled to [-1, 1], each state scaled by its peak, log rates, 3 x 32 tanh units, and the best of several
numbers of Adam steps before L-BFGS. Writes outputs/networks.png.

The argument `compare` or `scaling` runs that part alone.
"""

import argparse
import contextlib
import dataclasses
import io
import os
import resource
import time
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from _common import replicate_problems, timed
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import episweep
from episweep_plugins.estimators.neural._training import Trainer

TARGET = 1e-3
# A slow training ends once its error has stayed below the target for this share of the steps that it took
# to get there. Our default training runs to its end, and must stay below the target until then.
HOLD = 0.1
TIME_LIMIT = 30.0  # Seconds, for one training.
START = {"beta": 0.3, "gamma": 0.3}
ADAM_STEPS = (0, 200, 1000, 3000)  # A likely winner comes first, so that the others can be cut short.
SEEDS = 5
CASES = {
    "N = 1": (["experiment=finite_differences", "estimator=pinn", "data.integrator=accurate"], (0.25, 0.1)),
    "N = 7.9e6": (
        ["experiment=dinn", "data.truth.beta=0.5", "data.truth.gamma=0.35", "data.end=200"],
        (0.5, 0.35),
    ),
}


class Finished(Exception):
    """Ends a training from within."""


class Progress:
    """The larger relative error of the two rates at each step of a training, against CPU time."""

    def __init__(self, truth: tuple[float, float], limit: float = TIME_LIMIT, stop_at_target: bool = True):
        self.truth, self.limit, self.stop_at_target = truth, limit, stop_at_target
        self.seconds: list[float] = []
        self.errors: list[float] = []
        self.arrival: int | None = None  # The step since which the error has been below the target.

    def start_clock(self) -> None:
        self.began = time.process_time()

    def record(self, beta: float, gamma: float) -> None:
        step = len(self.errors)
        self.seconds.append(time.process_time() - self.began)
        self.errors.append(np.abs(np.divide((beta, gamma), self.truth) - 1).max())
        if self.errors[-1] < TARGET:
            self.arrival = step if self.arrival is None else self.arrival
        else:
            self.arrival = None
        held = self.arrival is not None and step - self.arrival >= max(HOLD * self.arrival, 3)
        out_of_time = self.arrival is None and self.seconds[-1] > self.limit
        if out_of_time or (held and self.stop_at_target):
            raise Finished

    @property
    def time_to_target(self) -> float:
        return np.inf if self.arrival is None else self.seconds[self.arrival]

    def __str__(self) -> str:
        if self.arrival is None:
            return f"not within {self.seconds[-1]:.1f} s, where the error is {self.errors[-1]:.1e}"
        return f"{self.time_to_target:.2f} s"


def ours(problem: episweep.Problem, progress: Progress, seed: int = 0, **options: object) -> Progress:
    estimator = episweep.create_estimator("pinn", **options)
    estimator.prepare(problem)
    record = Trainer._record

    def stamped(trainer: Trainer, *arguments: object) -> float:
        loss = record(trainer, *arguments)
        progress.record(trainer.traces["beta"][-1], trainer.traces["gamma"][-1])
        return loss

    with mock.patch.object(Trainer, "_record", stamped), contextlib.suppress(Finished):
        progress.start_clock()
        estimator.fit(problem, np.random.default_rng(seed))
    return progress


def deepxde(problem: episweep.Problem, progress: Progress, adam_steps: int) -> Progress:
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)
    times, states = problem.observations.times, np.column_stack(list(problem.observations.values.values()))
    half, peaks, population = times[-1] / 2, states.max(axis=0), states[0].sum()
    logs = [dde.Variable(np.log(problem.start[name])) for name in ("beta", "gamma")]

    def residuals(s: torch.Tensor, y: torch.Tensor) -> list[torch.Tensor]:
        beta, gamma = (torch.exp(value) for value in logs)
        progress.record(beta.item(), gamma.item())
        infected = y[:, 1:2] * peaks[1]
        infections, removals = beta * y[:, :1] * peaks[0] * infected / population, gamma * infected
        slopes = (-infections, infections - removals, removals)
        return [dde.grad.jacobian(y, s, i=i) - half * slopes[i] / peaks[i] for i in range(3)]

    points = (times / half - 1)[:, None]
    observed = dde.icbc.PointSetBC(points, states / peaks, component=[0, 1, 2])
    data = dde.data.PDE(dde.geometry.TimeDomain(-1, 1), residuals, [observed], num_domain=0, anchors=points)
    model = dde.Model(data, dde.nn.FNN([1, 32, 32, 32, 3], "tanh", "Glorot uniform"))
    dde.optimizers.set_LBFGS_options(maxiter=10**6, gtol=0)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(Finished):
        model.compile("adam", lr=1e-3, external_trainable_variables=logs)  # Loads torch.optim, off the clock.
        progress.start_clock()
        if adam_steps:
            model.train(iterations=adam_steps, display_every=10**6)
        model.compile("L-BFGS", external_trainable_variables=logs)
        model.train(display_every=10**6)
    return progress


def best_deepxde(problem: episweep.Problem, truth: tuple[float, float]) -> tuple[int, Progress]:
    """The quickest split. A training ends once it can no longer beat the best so far."""
    runs, limit = {}, TIME_LIMIT
    for adam_steps in ADAM_STEPS:
        runs[adam_steps] = progress = deepxde(problem, Progress(truth, limit), adam_steps)
        limit = min(limit, progress.time_to_target)
        print(f"  DeepXDE, {adam_steps} Adam steps and then L-BFGS: {progress}", flush=True)
    return min(runs.items(), key=lambda each: (each[1].time_to_target, each[1].errors[-1]))


def compare() -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (case, (overrides, truth)) in zip(figure.subplots(1, 2), CASES.items(), strict=True):
        print(f"{case}, until both rates stay within {TARGET:.1%}:")
        problem = dataclasses.replace(replicate_problems(1, *overrides)[0], start=START)
        seeds = [ours(problem, Progress(truth, stop_at_target=False), seed) for seed in range(SEEDS)]
        median = sorted(seeds, key=lambda progress: progress.time_to_target)[SEEDS // 2]
        whole = np.median([progress.seconds[-1] for progress in seeds])
        print(f"  episweep, median of {SEEDS} seeds: {median}; its whole training {whole:.2f} s")
        adam_steps, peer = best_deepxde(problem, truth)
        ratio = peer.time_to_target / median.time_to_target
        print(
            f"  DeepXDE at its best, {adam_steps} Adam steps: {peer}, {ratio:.0f} times ours, "
            f"{peer.time_to_target / whole:.1f} times our whole training"
        )
        adam = ours(problem, Progress(truth), optimiser="adam")
        print(f"  episweep with Adam: {adam}", flush=True)

        curves = {"episweep": median, "episweep, Adam": adam, f"DeepXDE, {adam_steps} Adam steps": peer}
        for name, progress in curves.items():
            axes.loglog(progress.seconds, progress.errors, label=name, lw=1)
        axes.axhline(TARGET, color="grey", ls=":")
        axes.set(title=case, xlabel="CPU seconds", ylabel="largest relative error")
        axes.legend(loc="lower left", fontsize="small")
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/networks.png", dpi=110)


def scaling() -> None:
    estimator, seconds = episweep.create_estimator("dinn"), []
    for points in (200, 2000, 20_000):
        (problem,) = replicate_problems(1, *CASES["N = 7.9e6"][0], f"data.points={points}")
        estimator.prepare(problem)
        seconds.append(
            np.median(
                [timed(lambda p=problem, s=s: estimator.fit(p, np.random.default_rng(s))) for s in range(3)]
            )
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{points:6} times: {seconds[-1]:5.1f} s, {seconds[-1] / seconds[-2:][0]:4.1f}x the size before, "
            f"peak {peak:.2f} GB"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["compare", "scaling"])
    part = parser.parse_args().part
    torch.set_num_threads(1)
    with threadpool_limits(1):
        if part != "compare":
            scaling()  # First, so that its peak memory is without DeepXDE's.
        if part != "scaling":
            compare()
