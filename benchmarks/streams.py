"""Coverage with several streams, R0 from early growth alone, and what an input costs."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from _common import run

import episweep

THREE_STREAMS = (
    *("model.population=1e6", "model.initial.I=20", "fit.fixed.gamma=0.2", "lockdown.window=[30,null]"),
    "streams.cases={formula:new_I,fraction:0.3,delay:{mean:6,sd:3},likelihood:negative_binomial}",
    "streams.deaths={formula:new_I,fraction:0.01,delay:{mean:18,sd:9},likelihood:negative_binomial}",
    "streams.ww={formula:I,fraction:37000,likelihood:lognormal}",
    *("data.end=120", "data.truth={beta:0.45,f:0.35,size:30,sd:0.3}", "noise=likelihood"),
    *("fit.also=[fraction_deaths,delay_deaths,fraction_ww]", "estimator=mle", "estimator.search=auto"),
)
EARLY_GROWTH = (
    *("model.population=5e8", "model.initial.I=30", "data.truth={beta:0.6,gamma:0.2}", "data.end=11"),
    *("data.observe=[I]", "noise=poisson", "estimator=mle"),
)
DAYS = np.arange(1001.0)


def coverage() -> None:
    metrics = (
        run(*THREE_STREAMS, "replicates=300", "metrics=[accuracy,summary]").metrics.set_index("metric").value
    )
    covered = metrics.filter(like="coverage.")
    print(
        "Three streams:", ", ".join(f"{key.partition('.')[2]} {share:.1%}" for key, share in covered.items())
    )
    print(f"  failures {metrics['failure_rate']:.1%}, {metrics['seconds']:.2f} s a fit", flush=True)


def early_growth() -> None:
    r0 = run(*EARLY_GROWTH, "replicates=100", "metrics=[]").results.query("parameter == 'R0'")
    missed = ~((r0.lower <= r0.truth) & (r0.truth <= r0.upper))
    print(f"Early growth: {missed.sum()} of 100 rule out the true R0; {np.isinf(r0.upper).sum()} are open")


def driven_problem(is_driven: bool) -> episweep.Problem:
    """1,000 days of an SIRS epidemic's counts, with beta constant or multiplied by a daily column."""
    flows = [("S", "I", "beta * contact * S * I / N" if is_driven else "beta * S * I / N")]
    flows += [("I", "R", "gamma * I"), ("R", "S", "R / 200")]
    model = episweep.Model(
        {
            "compartments": ["S", "I", "R"],
            "parameters": ["beta", "gamma"],
            "inputs": ["contact"] if is_driven else [],
            "flows": [{"from": source, "to": target, "rate": rate} for source, target, rate in flows],
        }
    )
    rng = np.random.default_rng(0)
    inputs = {"contact": episweep.Input.column(DAYS, rng.uniform(0.8, 1.2, DAYS.size))} if is_driven else {}
    system = episweep.System(model, {"N": 1e6, "I_0": 20}, inputs=inputs)
    clean = system.with_values({"beta": 0.3, "gamma": 0.15}).observe(
        episweep.Observations(DAYS[1:], {"new_I": DAYS[1:]})
    )
    return episweep.Problem(
        system, clean.with_values({"new_I": rng.poisson(clean.values["new_I"])}), model.bounds
    )


def least_cpu_time(action: Callable[[], object]) -> float:
    seconds = []
    for _ in range(5):
        began = time.process_time()
        action()
        seconds.append(time.process_time() - began)
    return min(seconds)


def input_cost() -> None:
    rng = np.random.default_rng(0)
    for name in ("gauss_newton", "mle"):
        fits = [
            partial(episweep.create_estimator(name).fit, driven_problem(driven), rng)
            for driven in (False, True)
        ]
        constant, driven = map(least_cpu_time, fits)
        found = ", ".join(f"{fit().parameters['beta']:.4f}" for fit in fits)
        print(
            f"{name}: {1e3 * constant:.0f} ms, and {driven / constant:.1f} times that with an input (beta "
            f"{found})"
        )


if __name__ == "__main__":
    input_cost()
    early_growth()
    coverage()
