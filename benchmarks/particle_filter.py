"""Our particle filter against pypomp's on the boarding-school model, its scaling, and if2 on the same data.

The model and the counts are those of King and Ionides' course on simulation-based inference.
"""

import itertools
import os
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import episweep
from episweep.stats import Likelihood
from episweep.stochastic import ParticleFilter

IN_BED = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4], float)
DAYS = np.arange(1.0, IN_BED.size + 1)
BETA, MU, RHO, RECOVERY, PUPILS = 0.004466, 1.740, 0.9045, 0.33247, 763
STEPS_A_DAY = 12
SIZES = (2048, 16_384)
WORK = 16_384 * 4  # Particles in one timing, whatever the size of a filter.

Filter = Callable[[int, int], np.ndarray]  # From particles and repeats to the log-likelihoods.


def our_problem() -> episweep.Problem:
    flows = [("S", "I", "beta * S * I"), ("I", "B", "mu * I"), ("B", "C", f"{RECOVERY} * B")]
    model = episweep.Model(
        {
            "compartments": ["S", "I", "B", "C"],
            "parameters": ["beta", "mu"],
            "flows": [{"from": source, "to": target, "rate": rate} for source, target, rate in flows],
            "streams": {"B": {"fraction": RHO, "likelihood": "poisson"}},
        }
    )
    system = episweep.System(model, {"N": PUPILS, "I_0": 1}, step=1 / STEPS_A_DAY)
    return episweep.Problem(system, episweep.Observations(DAYS, {"B": IN_BED}), model.bounds)


def ours(problem: episweep.Problem, point: list[float]) -> Filter:
    particle_filter, rng = ParticleFilter(Likelihood(problem)), np.random.default_rng(0)

    def run(particles: int, repeats: int) -> np.ndarray:
        runs = [particle_filter.run(np.array(point), particles, rng) for _ in range(repeats)]
        return np.array([each.log_likelihoods.sum() for each in runs])

    return run


def pypomp_filters() -> dict[str, Filter]:
    """In single precision, on one thread, vectorised by hand, without the unobserved last compartment."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    import jax
    import jax.numpy as jnp
    import pypomp

    def with_sampler(binomial: Callable, generator: str) -> Filter:
        def rinit(theta_, key, covars, t0):
            return {"S": PUPILS - 1.0, "I": 1.0, "B": 0.0}

        @pypomp.vectorized
        def rproc(X_, theta_, key, covars, t, dt):
            rates = (theta_["beta"] * X_["I"], theta_["mu"], RECOVERY)
            infected, in_bed, recovered = (
                binomial(own, X_[source], -jnp.expm1(-rate * dt)).astype(jnp.float32)
                for own, source, rate in zip(jax.random.split(key, 3), "SIB", rates, strict=True)
            )
            return {
                "S": X_["S"] - infected,
                "I": X_["I"] + infected - in_bed,
                "B": X_["B"] + in_bed - recovered,
            }

        def dmeas(Y_, X_, theta_, covars, t):
            return jax.scipy.stats.poisson.logpmf(Y_["B"], RHO * X_["B"] + 1e-6)

        model = pypomp.Pomp(
            pd.DataFrame({"B": IN_BED}, index=DAYS),
            pypomp.PompParameters({"beta": BETA, "mu": MU}),
            statenames=["S", "I", "B"],
            t0=0.0,
            rinit=rinit,
            rproc=rproc,
            dmeas=dmeas,
            nstep=STEPS_A_DAY,
        )
        seeds = itertools.count()

        def run(particles: int, repeats: int) -> np.ndarray:
            model.pfilter(particles, key=jax.random.key(next(seeds), impl=generator), reps=repeats)
            return np.ravel(model.results_history[-1].logLiks)

        return run

    fast = pypomp.random.fast_binomial
    return {
        "pypomp, fast_binomial": with_sampler(fast, "threefry2x32"),
        "pypomp, fast_binomial of order 0": with_sampler(partial(fast, order=0), "threefry2x32"),
        "pypomp, the same with the rbg generator": with_sampler(partial(fast, order=0), "rbg"),
    }


def least_cpu_time(action: Callable[[], object]) -> float:
    seconds = []
    for _ in range(4):  # The first may compile.
        began = time.process_time()
        action()
        seconds.append(time.process_time() - began)
    return min(seconds)


def against_pypomp() -> None:
    for name, run in ({"episweep": ours(our_problem(), [BETA, MU])} | pypomp_filters()).items():
        seconds = {size: least_cpu_time(partial(run, size, WORK // size)) for size in SIZES}
        size = min(seconds, key=seconds.get)
        heights = np.concatenate([run(SIZES[-1], WORK // SIZES[-1]) for _ in range(8)])
        print(
            f"{name}: {WORK * STEPS_A_DAY * DAYS.size / seconds[size] / 1e6:.1f} million particle steps a "
            "second, "
            f"with {size} particles; log-likelihood {logsumexp(heights) - np.log(heights.size):.1f}",
            flush=True,
        )


def endemic_problem(rows: int) -> episweep.Problem:
    flows = [("S", "I", "beta * S * I / N"), ("I", "S", "I / 5")]
    model = episweep.Model(
        {
            "compartments": ["S", "I"],
            "parameters": ["beta"],
            "flows": [{"from": source, "to": target, "rate": rate} for source, target, rate in flows],
            "streams": {"I": {"likelihood": "poisson"}},
        }
    )
    counts = episweep.Observations(
        np.arange(1.0, rows + 1), {"I": np.random.default_rng(0).poisson(500, rows)}
    )
    return episweep.Problem(episweep.System(model, {"N": 1000, "I_0": 500}, step=0.25), counts, model.bounds)


def scaling() -> None:
    short, long = (ours(endemic_problem(rows), [0.4]) for rows in (100, 1000))
    base = least_cpu_time(partial(short, 2048, 1))
    print(f"Ten times the particles: {least_cpu_time(partial(short, 20_480, 1)) / base:.1f} times the time")
    print(
        f"Ten times the rows: {least_cpu_time(partial(long, 2048, 1)) / base:.1f} times the time", flush=True
    )


def iterated_filtering() -> None:
    problem, method = our_problem(), episweep.create_estimator("if2")
    method.prepare(problem)
    for seed in range(3):
        began = time.perf_counter()
        estimate = method.fit(problem, np.random.default_rng(seed))
        seconds = time.perf_counter() - began
        heights = ours(problem, [estimate.parameters[name] for name in problem.unknowns])(SIZES[-1], 32)
        print(
            f"if2, no start: log-likelihood {logsumexp(heights) - np.log(heights.size):.1f} after "
            f"{seconds:.0f} s, "
            f"at {estimate.parameters}",
            flush=True,
        )


if __name__ == "__main__":
    against_pypomp()
    scaling()
    iterated_filtering()
