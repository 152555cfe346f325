"""Coverage of the 95% intervals when chance drives transmission.

The parts are chosen by name, as in `random_epidemics.py kalman guard`; all run by default.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
from _common import replicate_problems, run
from joblib import Parallel, delayed

import episweep

RATES = "model.initial.I=10 data.truth={beta:0.5,gamma:0.25} data.end=60 data.observe=[new_I]"
SIR = f"{RATES} fit.fixed.gamma=0.25 noise=demographic"
SMALL, LARGE, TINY = (f"{SIR} model.population={people}" for people in (2000, "1e5", 200))
GRAND = "model.population=1e5 model.initial.I=100 data.end=80 data.truth={beta:0.4,gamma:0.2}"
VARIANTS = {
    "gamma unknown": f"{RATES} noise=demographic model.population=1e5",
    "gamma unknown, N = 2,000": f"{RATES} noise=demographic model.population=2000",
    "seir": (
        "model=seir model.population=1e4 model.initial.I=10 data.truth={beta:0.6,sigma:0.4,gamma:0.25} "
        "fit.fixed={sigma:0.4,gamma:0.25} data.end=90 data.observe=[new_I] noise=demographic"
    ),
    "40% reported": f"{SMALL} reporting.fraction=0.4 noise.observation=thinning",
    "a lockdown": f"{LARGE} lockdown.window=[20,40] data.truth.f=0.4",
    "noise in transmission": f"{LARGE} noise.transmission_noise=0.2",
    "flow noise 0.05": f"{GRAND} noise=flow_multiplicative noise.level=0.05",
    "flow noise 0.3": f"{GRAND} noise=flow_multiplicative noise.level=0.3",
}
OBSERVATION_NOISE = {
    "every compartment, gaussian 1000": f"{GRAND} noise=gaussian noise.level=1000",
    "every compartment, proportional 0.2": f"{GRAND} noise=proportional noise.level=0.2",
    "cases, negative binomial 0.1": f"{GRAND} data.observe=[new_I] fit.fixed.gamma=0.2 "
    "noise=negative_binomial noise.level=0.1",
    "cases, Poisson, 10 first cases": f"{RATES} model.population=1e5 fit.fixed.gamma=0.25 noise=poisson",
}
SHARE = float(os.environ.get("EPISWEEP_BENCH_SHARE", "1"))  # Of the replicates, for a quick look.


def summary(label: str, overrides: str, replicates: int) -> str:
    count = round(replicates * SHARE)
    study = run(*overrides.split(), f"replicates={count}", "metrics=[]", "series_replicates=0")
    results = study.results
    first = results.groupby("replicate").first()
    line = (
        f"{label} ({count}, {first.seconds.median():.2g} s a fit, {(first.status != 'ok').mean():.1%} not ok)"
    )
    for name, rows in results.groupby("parameter"):
        if name in ("beta", "gamma", "f"):
            covered = ((rows.lower <= rows.truth) & (rows.truth <= rows.upper)).sum() / count
            rmse = np.sqrt(((rows.estimate - rows.truth) ** 2).mean())
            line += f"; {name} covered {covered:.1%}, RMSE {rmse:.2g}"
    return f"{line}; names kalman {first.message.fillna('').str.contains('who infects whom').mean():.0%}"


def report(studies: list[tuple[str, str, int]]) -> None:
    for line in Parallel(2, return_as="generator")(delayed(summary)(*study) for study in studies):
        print(line, flush=True)


def kalman() -> None:
    settings = {"N = 2,000": SMALL, "N = 100,000": LARGE}
    report([(f"kalman, {label}", f"{each} estimator=kalman", 500) for label, each in settings.items()])


def variants() -> None:
    report([(f"kalman, {label}", f"{each} estimator=kalman", 200) for label, each in VARIANTS.items()])


def observation() -> None:
    report(
        [
            (
                f"{name}, {label}{', I_0 estimated' * bool(more)}",
                f"{each} estimator={name} estimator.intervals=wald {more}",
                100,
            )
            for label, each in OBSERVATION_NOISE.items()
            for more in ("", "fit.also=[I_0]")
            for name in ("mle", "kalman")
        ]
    )


def guard() -> None:
    report(
        [
            ("mle, N = 2,000", f"{SMALL} estimator=mle", 500),
            ("mle, N = 100,000", f"{LARGE} estimator=mle", 500),
        ]
    )


def particles() -> None:
    options = {"pmcmc": "estimator.ess=200", "if2": "", "kalman": ""}
    report([(f"{name}, N = 200", f"{TINY} estimator={name} {more}", 100) for name, more in options.items()])


def speed() -> None:
    problems, rng, seconds = replicate_problems(40, *SMALL.split()), np.random.default_rng(0), {}
    for name, options in (("gauss_newton", {}), ("kalman", {}), ("kalman", {"intervals": "wald"})):
        method = episweep.create_estimator(name, **options)
        method.fit(problems[0], rng)
        began = time.process_time()
        for problem in problems:
            method.fit(problem, rng)
        seconds[f"{name} {options or ''}"] = (time.process_time() - began) / len(problems)
    print({label: f"{1e3 * each:.1f} ms" for label, each in seconds.items()})


def eyam() -> None:
    if not (folder := os.environ.get("EPISWEEP_TEST_DATA")):
        return
    village = (
        "model=sir_mass_action model.population=261 model.initial.I=7 data.time=time data.observe={S:S,I:I}"
    )
    for name in ("kalman", "gauss_newton"):
        study = run(
            *village.split(), "data=file", f"data.path={Path(folder, 'eyam_1666.csv')}", f"estimator={name}"
        )
        print(
            name, study.results[["parameter", "estimate", "lower", "upper", "message"]].to_string(), sep="\n"
        )


PARTS = (speed, eyam, kalman, guard, variants, observation, particles)

if __name__ == "__main__":
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
