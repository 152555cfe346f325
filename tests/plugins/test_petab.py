import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.stats import norm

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


def changed(real_data, case="0001", **files):
    """A copy of a case of the suite. Each file is new text, or pairs of old and new."""
    shutil.copytree(real_data / f"petab/suite/{case}", "p", copy_function=shutil.copyfile)
    for name, change in files.items():
        (path,) = Path("p").glob(f"_{name}.*")
        text = change if isinstance(change, str) else path.read_text()
        for old, new in [] if isinstance(change, str) else change:
            assert old in text
            text = text.replace(old, new)
        path.write_text(text.replace(" | ", "\t"))
    return Path(f"p/_{case}.yaml")


def observing(*formulas):
    return "observableId | observableFormula | noiseFormula\n" + "\n".join(formulas)


SETTLED = 0.6 / 1.4  # A turns into B at the rate 0.8, and back at 0.6.


@pytest.mark.parametrize("name", ["PI", "Time", "A_c1"])
def test_an_id_wins_over_our_own_names(real_data, name):
    model = [('"B"', f'"{name}"'), ("> B <", f"> {name} <")]
    path = changed(real_data, model=model, observables=observing(f"obs_a | {name} | 0.5"))
    assert at_nominal(path)[1].predict([]) == pytest.approx([0, 1 - SETTLED], abs=1e-5)


def test_the_base_of_a_logarithm_comes_second(real_data):
    path = changed(real_data, observables=observing("obs_a | log(7 + A, 2) | 0.5"))
    assert at_nominal(path)[1].predict([]) == pytest.approx(np.log2([8, 7 + SETTLED]), abs=1e-5)


def test_a_large_species_does_not_hide_a_slow_pre_equilibration(real_data):
    large = '<species id="Pop" compartment="compartment" initialConcentration="1e6"/></listOfSpecies>'
    path = changed(
        real_data,
        model=[("</listOfSpecies>", large)],
        conditions="conditionId | k1 | k2\npre | 1e-6 | 1e-6\nc0 | 0 | 0",
        measurements="observableId | preequilibrationConditionId | simulationConditionId | time | "
        "measurement\nobs_a | pre | c0 | 10 | 0.1",
        parameters="parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate\n"
        "b0 | lin | 0 | 10 | 0 | 1",
    )
    assert at_nominal(path)[1].predict([]) == pytest.approx([0.5], abs=1e-5)


@pytest.mark.parametrize(("scale", "kind"), [("lin", "uniform"), ("log10", "loguniform")])
def test_the_default_prior_is_flat_on_the_parameters_scale(real_data, scale, kind):
    path = changed(real_data, parameters=[("k1\tlin\t0\t", f"k1\t{scale}\t0.001\t")])
    prior = cell(f"petab={path}", "estimator=nuts").problem.priors["k1"]
    assert (prior.kind, *prior.arguments) == (kind, 0.001, 10)


def test_a_condition_may_name_a_parameter_of_the_model_alone(real_data):
    parameters = "parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate\n"
    path = changed(
        real_data,
        conditions="conditionId | k1 | k2\nc0 | a0 | 1",
        parameters=parameters + "b0 | lin | 0 | 1 | 0 | 1",
    )
    assert at_nominal(path)[1].predict([]) == pytest.approx([1, 0.5], abs=1e-5)


def test_a_parameter_that_a_condition_multiplies_by_zero(real_data):
    path = changed(
        real_data,
        conditions="conditionId | compartment2\nc0 | 0",
        model=[
            ("<ci> k1 </ci>", "<ci> k1 </ci><ci> compartment2 </ci>"),
            ("</listOfParameters>", '<parameter id="compartment2" value="1"/></listOfParameters>'),
        ],
    )
    assert fit(f"petab={path}", "estimator.intervals=wald").status == "ok"
    assert at_nominal(path)[1].predict([]) == pytest.approx([1, 1])


def test_observables_that_share_their_noise_need_not_be_neighbours(real_data):
    rows = [f"{name} | c0 | {time} | 0.4" for name in "abc" for time in (0, 10)]
    path = changed(
        real_data,
        observables=observing("a | A | s", "b | B | 0.5", "c | A + B | s"),
        measurements="observableId | simulationConditionId | time | measurement\n" + "\n".join(rows),
        parameters=[("k2\tlin", "s\tlin\t0.01\t10\t2\t1\nk2\tlin")],
    )
    expected = norm.logpdf(0.4, [1, SETTLED, 0, 1 - SETTLED, 1, 1], [2, 2, 0.5, 0.5, 2, 2]).sum()
    assert at_nominal(path)[0] == pytest.approx(expected, abs=1e-4)
