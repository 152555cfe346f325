import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from episweep import ConfigError
from helpers import cell, fit, score

# The PEtab benchmark collection's negative log-likelihoods at the nominal values.
NOMINAL = {"Bertozzi": 158.8643, "Rahman": 21.1535, "Okuonghae": 470490.61, "Giordano": 287.6278}


def at_nominal(path):
    table = pd.read_csv(next(path.parent.glob("*parameters*.tsv")), sep="\t")
    fixed = [f"fit.fixed.{row.parameterId}={row.nominalValue}" for row in table.itertuples()]
    outcome = score(f"petab={path}", *fixed, "metrics=[]").outcome
    return outcome.fits[0].estimate.diagnostics["log_likelihood"], outcome.problem


def same_simulations(problem, path, tolerance):
    """Each measurement's simulation, matched by its value and time."""
    ours = pd.DataFrame(
        {
            "time": np.concatenate([problem.observations.times[keep] for keep in problem.rows.values()]),
            "measurement": problem.observed,
            "simulation": problem.predict([]),
        }
    )
    theirs = pd.read_csv(next(path.parent.glob("*measurement*.tsv")), sep="\t")
    theirs["simulation"] = pd.read_csv(next(path.parent.glob("*simulat*.tsv")), sep="\t").simulation
    ours, theirs = (each.sort_values(list(ours)).simulation for each in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, **tolerance)


@pytest.mark.parametrize("case", [f"{number:04}" for number in range(1, 21)])
def test_the_suite(real_data, case):
    path = real_data / f"petab/suite/{case}/_{case}.yaml"
    solution = yaml.safe_load(path.with_name(f"_{case}_solution.yaml").read_text())
    log_likelihood, problem = at_nominal(path)
    assert log_likelihood == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    same_simulations(problem, path, {"atol": solution["tol_simulations"]})


@pytest.mark.parametrize("name", NOMINAL)
def test_published_problems_give_their_nominal_values(real_data, name):
    (path,) = real_data.glob(f"petab/problems/{name}*/*.yaml")
    log_likelihood, problem = at_nominal(path)
    assert -log_likelihood == pytest.approx(NOMINAL[name], rel=1e-5)
    if name == "Giordano":
        same_simulations(problem, path, {"rtol": 1e-3, "atol": 1e-9})


def test_a_problem_is_fitted_with_its_noise_and_priors(real_data):
    shutil.copytree(next(real_data.glob("petab/problems/Bert*")), "p", copy_function=shutil.copyfile)
    found = fit("petab=p/problem.yaml", "estimator.intervals=wald")
    assert found.status == "ok" and -found.diagnostics["log_likelihood"] <= NOMINAL["Bertozzi"] + 1e-3
    assert 100 <= found.parameters["sd_I_NY"] <= 1000
    table = pd.read_csv("p/parameters.tsv", sep="\t")
    table.loc[0, ["objectivePriorType", "objectivePriorParameters"]] = ["parameterScaleNormal", "0.3;0.1"]
    table.to_csv("p/parameters.tsv", sep="\t", index=False)
    prior = cell("petab=p/problem.yaml", "estimator=nuts").problem.priors["R0_NY"]
    assert (prior.kind, *np.exp(prior.arguments)) == (
        "lognormal",
        pytest.approx(10**0.3),
        pytest.approx(10**0.1),
    )


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("_model.xml", "</model>", "<listOfEvents><event id='e'/></listOfEvents></model>", "uses events"),
        ("_observables.tsv", "\t0.5", "\tk1 * A", "noise that is more than"),
        ("_observables.tsv", "\tA\t", "\t__import__('os')\t", "cannot be read"),
        ("_observables.tsv", "\tA\t", "\tfloor(A)\t", "the function floor"),
        ("_measurements.tsv", "\t10\t", "\tinf\t", "steady state"),
        ("_0001.yaml", "version: 1", "version: 2", "format version 2"),
        ("_0001.yaml", "_conditions.tsv", "gone.tsv", "gone.tsv"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(real_data, file, old, new, cause):
    shutil.copytree(real_data / "petab/suite/0001", "p", copy_function=shutil.copyfile)
    Path("p", file).write_text(Path("p", file).read_text().replace(old, new))
    with pytest.raises(ConfigError, match=cause):
        cell("petab=p/_0001.yaml")
