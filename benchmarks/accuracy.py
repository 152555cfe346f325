"""Accuracy and coverage on the reference studies, and on the real files in EPISWEEP_TEST_DATA."""

import os
from pathlib import Path

import numpy as np
from _common import run

SIRC = ("nu", "mu", "beta", "epsilon", "gamma", "q", "gamma_c")
COUNTS = (
    *(
        "estimator=mle",
        "model.population=1e6",
        "model.initial.I=20",
        "data.truth={beta:0.45,f:0.35}",
        "fit.fixed.gamma=0.2",
    ),
    *("lockdown.window=[25,60]", "data.end=70", "data.observe=[new_I]", "reporting.delay={mean:5,sd:2}"),
    *("noise=negative_binomial", "fit.also=[I_0]", "fit.start.I_0=100"),
)


def show(title: str, kind: str, names: tuple[str, ...], *overrides: str) -> None:
    metrics = run(*overrides).metrics.set_index("metric").value
    figures = ", ".join(f"{name} {metrics[f'{kind}.{name}']:.3g}" for name in names)
    print(f"{title}: {figures}; failures {metrics['failure_rate']:.1%}", flush=True)


def simulated() -> None:
    lockdown = ("experiment=lockdown", "replicates=1000")
    show("lockdown, RMSE / bound", "rmse_over_crb", ("tau", "nu", "f"), *lockdown)
    near, searched = (
        run(*lockdown, f"data.guess_within={within}").results.query("parameter == 'f'").estimate
        for within in (0.2, "null")
    )
    print(f"lockdown, searches that reach the optimum: {np.isclose(near, searched, rtol=1e-4).mean():.1%}")
    edges = run(
        *lockdown, "lockdown.window=[120,170]", "fit.also=[t1,t2]", "fit.start={t1:110,t2:180}"
    ).results.query("parameter in ('t1', 't2')")
    print(
        "edges found within half a day: "
        f"{((edges.estimate - edges.truth).abs() < 0.5).groupby(edges.replicate).all().mean():.1%}"
    )
    show(
        "assimilation, RMSE / bound",
        "rmse_over_crb",
        ("beta", "gamma", "I_0", "R_0"),
        "experiment=assimilation",
        "replicates=300",
    )
    for noise in (["noise=flow_multiplicative"], ["noise=gaussian", "noise.level=7"]):
        for name in ("ols", "iv", "chain"):
            show(
                f"sirc, {noise[0]}, {name}, median error",
                "median_error",
                SIRC,
                "experiment=sirc",
                f"estimator={name}",
                "replicates=200",
                *noise,
            )
    show("mle, coverage", "coverage", ("beta", "f", "I_0"), *COUNTS, "replicates=500")


def real(folder: Path) -> None:
    gostic = (
        "data=file",
        f"data.path={folder}/gostic_seir_true_rt.csv",
        "data.time=time",
        "data.truth.Rt=true_rt",
    )
    for column in ("incidence", "obs_incidence"):
        study = run(
            *gostic,
            f"data.observe.new_I={column}",
            "estimator=cori,renewal",
            f"estimator.generation_interval={folder}/gostic_generation_interval.csv",
        )
        for name, rt in study.series.query("name == 'Rt' and 21 <= time <= 280").groupby("estimator"):
            covered = ((rt.lower <= rt.truth) & (rt.truth <= rt.upper)).mean()
            print(
                f"Gostic, {column}, {name}: mean absolute error {(rt.estimate - rt.truth).abs().mean():.3f}, "
                f"coverage {covered:.0%}"
            )

    study = run(
        *(
            "model=reduced_sir",
            "estimator=rt_pinn",
            "fit.fixed.gamma=0.25",
            "data=file",
            f"data.path={folder}/Nowcast_R_aktuell.csv",
        ),
        *("data.time=Datum", "data.observe.new_I=PS_COVID_Faelle", "data.truth.Rt=PS_7_Tage_R_Wert"),
    )
    rt, cases = (study.series[study.series["name"] == name].reset_index() for name in ("Rt", "new_I"))
    week = cases.estimate.rolling(7).sum()
    differences = [
        (ours - rt.truth).abs().mean()
        for ours in (rt.estimate, rt.estimate.shift(1), week.shift(-1) / week.shift(3))
    ]
    print(
        "RKI in {:.0f} s: differs by {:.3f}; a day later, {:.3f}; RKI's formula on our cases, {:.3f}".format(
            study.results.seconds[0], *differences
        )
    )


if __name__ == "__main__":
    simulated()
    if os.environ.get("EPISWEEP_TEST_DATA"):
        real(Path(os.environ["EPISWEEP_TEST_DATA"]))
