"""The cell ids, random draws and estimates of small runs, as the first release gave them.

`PYTHONPATH=tests python tests/released/test_pinned_results.py` adds the runs that pinned.json lacks.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

from helpers import ROOT, cell, problem, score

PINNED = Path(__file__).with_name("pinned.json")

SIZES = "model.population=1e4 model.initial.I=50 data.end=40 data.points=41 data.truth={beta:0.4,gamma:0.15}"
COUNTS = f"{SIZES} data.observe=[new_I] fit.fixed.gamma=0.15 noise=negative_binomial noise.level=0.02"
REPORTED = (
    f"{COUNTS} lockdown.window=[12,25] reporting.fraction=0.4 reporting.delay={{mean:3,sd:1.5}} "
    "reporting.weekday=[1,1.1,1,1,0.9,0.7,0.6]"
)
MEASURED = f"{SIZES} noise=gaussian noise.level=5"
RT = "model=reduced_sir model.initial.I=500 data.end=40 data.truth.Rt=1.3 fit.fixed.gamma=0.2"
INTERVAL = "estimator.generation_interval={mean:5,sd:3}"
ON_SIZES = (
    *("gauss_newton", "adjoint", "mle", "forward_difference", "backward_difference", "centered_difference"),
    *("initial_rate", "ols", "rls", "iv", "bayes_grid", "chain", "pinn", "dinn"),
)
FITS = {
    **{name: f"{MEASURED} estimator={name}" for name in ON_SIZES},
    "mcmc": f"{COUNTS} estimator=mcmc estimator.ess=2000",
    "cori": f"{COUNTS} estimator=cori {INTERVAL}",
    "renewal": f"{COUNTS} estimator=renewal {INTERVAL}",
    "rt_pinn": f"{RT} noise=proportional estimator=rt_pinn",
    "adjoint with a varying rate": f"{RT} noise=proportional estimator=adjoint estimator.vary=[Rt]",
    "mle on reports": f"{REPORTED} estimator=mle fit.also=[I_0,weekday]",
    "mle on totals": f"{COUNTS} data.observe=[cum_I,R] estimator=mle",
    "lockdown": "experiment=lockdown",
    "school": "experiment=boarding_school data.path=school.csv estimator=mle",
}
DRAWS = {
    **{
        name: f"{SIZES} data.observe=[I,new_I,cum_R] noise={name} seed=3"
        for name in (
            *("none", "gaussian", "proportional", "poisson", "negative_binomial", "demographic"),
            *("flow_multiplicative", "rate_jitter", "state_additive"),
        )
    },
    "reported counts": REPORTED,
    "reported process noise": f"{REPORTED} noise=flow_multiplicative noise.level=0.1",
    "lockdown": "experiment=lockdown data.points=20",
}
PREDICTIONS = {
    "sizes": f"{SIZES} data.points=6 lockdown.window=[10,20,30] fit.also=[t2,I_0,R_0]",
    "reports": f"{REPORTED} data.observe=[new_I,cum_R,I] data.points=6 fit.also=[reporting_fraction,weekday]",
}
# A sampler's path and a network's training magnify the last digit, which differs between processors.
TOLERANCES = {"mcmc": 0.02, "pinn": 2e-3, "dinn": 2e-3, "rt_pinn": 0.02}


def fitted(overrides):
    shutil.copy(ROOT / "conf/examples/boarding_school.csv", "school.csv")
    outcome = score("metrics=[]", *overrides.split()).outcome
    estimate = outcome.fits[0].estimate
    return {
        "id": cell(*overrides.split()).id,
        "status": estimate.status,
        "estimates": dict(estimate.parameters),
        "intervals": {
            name: list(map(float, estimate.intervals[name]))
            for name in (*outcome.problem.unknowns, "Rt_last")
            if name in estimate.intervals
        },
    }


def drawn(overrides):
    second = problem(*overrides.split(), replicate=1)
    return {
        "id": cell(*overrides.split()).id,
        "values": {name: column[::4].tolist() for name, column in second.observations.values.items()},
        "start": dict(second.start),
    }


def predicted(overrides):
    posed = problem(*overrides.split())
    point = posed.sample(2, np.random.default_rng(0))[1]
    mean, jacobian = posed.linearise(point)
    return {
        "names": list(posed.system.names),
        "bounds": {name: list(limits) for name, limits in posed.bounds.items()},
        "point": posed.named(point),
        "mean": mean.tolist(),
        "slopes": dict(zip(posed.unknowns, jacobian.T.tolist(), strict=True)),
    }


def pinned(kind, name):
    return json.loads(PINNED.read_text())[kind][name]


@pytest.mark.parametrize("name", FITS)
def test_an_estimator_gives_its_released_estimates(name):
    then, now = pinned("fits", name), fitted(FITS[name])
    assert (now["id"], now["status"]) == (then["id"], then["status"])
    if name == "renewal":  # Its model has been corrected, so its shape is pinned and not its values.
        assert now["estimates"].keys() >= then["estimates"].keys()
        for quantity, (lower, upper) in then["intervals"].items():
            assert lower < now["estimates"][quantity] < upper and quantity in now["intervals"]
        return
    for quantity, value in then["estimates"].items():
        if name != "mcmc" or quantity != "size":  # Its posterior is too wide for so short a chain to pin.
            assert now["estimates"][quantity] == pytest.approx(value, rel=TOLERANCES.get(name, 1e-4)), (
                quantity
            )
    for quantity, ends in then["intervals"].items():
        assert now["intervals"][quantity] == pytest.approx(ends, rel=TOLERANCES.get(name, 1e-3)), quantity


@pytest.mark.parametrize("name", DRAWS)
def test_a_noise_model_gives_its_released_draws(name):
    then, now = pinned("draws", name), drawn(DRAWS[name])
    assert now["id"] == then["id"] and now["start"] == pytest.approx(then["start"], rel=1e-12)
    for observable, values in then["values"].items():
        np.testing.assert_allclose(now["values"][observable], values, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", PREDICTIONS)
def test_a_problem_gives_its_released_predictions(name):
    then, now = pinned("predictions", name), predicted(PREDICTIONS[name])
    assert (now["names"], list(now["bounds"].items())) == (then["names"], list(then["bounds"].items()))
    assert now["point"] == pytest.approx(then["point"], rel=1e-9)
    np.testing.assert_allclose(now["mean"], then["mean"], rtol=1e-6, atol=1e-6)
    for unknown, slopes in then["slopes"].items():
        np.testing.assert_allclose(now["slopes"][unknown], slopes, atol=1e-6 * np.abs(slopes).max())


if __name__ == "__main__":
    stored = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    os.chdir(tempfile.mkdtemp())
    for kind, runs, measure in (
        ("fits", FITS, fitted),
        ("draws", DRAWS, drawn),
        ("predictions", PREDICTIONS, predicted),
    ):
        known = stored.setdefault(kind, {})
        known |= {name: measure(overrides) for name, overrides in runs.items() if name not in known}
    PINNED.write_text(json.dumps(stored, indent=1) + "\n")
