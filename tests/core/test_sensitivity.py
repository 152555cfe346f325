"""What a fit to a file rests on, and several such fits side by side."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

from episweep import ConfigError
from helpers import cell, estimates, problem

MODEL = ("model.population=1e5", "model.initial.I=50", "fit.fixed.gamma=0.2", "metrics=[summary]")
FILE = ("data.path=cases.csv", "data.t0=0", "data.observe.new_I=cases", *MODEL, "estimator=mle")


@pytest.fixture(autouse=True)
def cases():
    data = problem(
        *MODEL, "data.truth={beta:0.4,gamma:0.2}", "data.observe=[new_I]", "data.end=40", "noise=poisson"
    ).observations
    table = pd.DataFrame({"day": data.times, "cases": data.values["new_I"]}).dropna()
    table.to_csv("cases.csv", index=False)
    return table


def test_the_table_agrees_with_full_refits_and_the_answer_names_what_matters(run):
    study = run(*FILE, "fit.also=[I_0]", "fit.sensitivity={gamma:[0.167,0.3]}")
    table = pd.read_csv(study.output / "sensitivity.csv").query("parameter == 'R0'")
    assert set(table.assumption) == {"fit.fixed.gamma", "reporting.fraction", "model.population", "data.t0"}
    assert len(study.sensitivity.query("parameter == 'R0'")) == len(table)
    for row in table.iloc[[0, 2, 3]].itertuples():
        full = run(*FILE, "fit.also=[I_0]", "fit.sensitivity=false", f"{row.assumption}={row.value}")
        found = full.results.set_index("parameter").loc["R0", ["estimate", "lower", "upper"]]
        assert row.estimate == pytest.approx(found.estimate, rel=1e-3)
        if not full.results.remarks.str.contains("misfit|narrow").any():  # Else profiles and curvature part.
            assert [row.lower, row.upper] == pytest.approx([found.lower, found.upper], rel=0.02)
        assert not (full.output / "sensitivity.csv").exists()
    assert "R0 rests on the recovery rate gamma: with 0.167 (a mean of 6 days)" in repr(study)
    assert list(study.output.glob("cells/*/sensitivity.png"))


def test_rt_rests_on_the_generation_interval(run):
    study = run(*FILE[:3], "estimator=cori", "estimator.generation_interval={mean:5,sd:3}", "data.end=20")
    rows = study.sensitivity.query("parameter == 'Rt_last'")
    assert rows.value.tolist() == [3.57, 7]
    assert rows.estimate.iloc[0] < estimates(study)["Rt_last"] < rows.estimate.iloc[1]


def test_simulations_are_not_refitted_and_a_users_file_stays(run):
    assert not cell("estimator=mle", "fit.fixed.gamma=0.1").assumed
    Path("out").mkdir()
    Path("out/sensitivity.csv").write_text("mine")
    assert len(run(*FILE, "output=out").sensitivity)
    assert Path("out/sensitivity.csv").read_text() == "mine"


@pytest.mark.parametrize(("given", "cause"), [("{gama:[1]}", "gamma"), ("{gamma:1}", "needs a list")])
def test_a_wrong_range_is_refused(given, cause):
    with pytest.raises(ConfigError, match=cause):
        cell(*FILE, f"fit.sensitivity={given}")


def test_a_sweep_ends_in_a_comparison(cli):
    common = ("-m", *FILE, "fit.sensitivity=false", "tracking.enabled=false")
    said = cli(*common, "fit.fixed.gamma=0.05,0.2,0.6", "output=a")[1]
    assert "By AIC, the data prefer fit.fixed.gamma=0.2." in said
    assert said.count("one case infected") == 1
    assert "the data prefer fit.fixed.gamma=0.2." in Path("a/report.html").read_text()
    for differing in ("data.end=30,40", "estimator.likelihood=poisson,gaussian"):
        said = cli(*common, differing)[1]
        assert "cannot be ranked" in said
        assert "By AIC" not in said


def test_leave_one_out_agrees_with_the_exact_one(run, cases):
    """With one unknown, each row's probability given the others is a ratio of two integrals."""
    settings = (*FILE, "estimator=nuts", "estimator.likelihood=poisson", "fit.sensitivity=false")
    study = run(*settings)
    betas = estimates(study)["beta"] * np.linspace(0.99, 1.01, 801)
    logs = poisson.logpmf(cases.cases.to_numpy(), problem(*settings).predict(betas[:, None]))
    whole = logs.sum(axis=1, keepdims=True)
    exact = -2 * (np.logaddexp.reduce(whole) - np.logaddexp.reduce(whole - logs)).sum()
    assert study.metrics.set_index("metric").value["looic"] == pytest.approx(exact, abs=0.5)


def test_the_answer_gives_the_interval_with_process_noise(run):
    study = run(*FILE, "fit.sensitivity=false")
    sentence = next(line for line in repr(study).splitlines() if line.startswith("- With the chance"))
    low, high = map(float, sentence.rstrip(".").split("the interval of R0 would be ")[1].split(" to "))
    kalman = run(*FILE, "estimator=kalman").results.set_index("parameter").loc["R0"]
    own = study.results.set_index("parameter").loc["R0"]
    assert high - low > 2 * (own.upper - own.lower)
    assert low < kalman.estimate < high


def test_a_value_that_the_data_rule_out_gives_no_number(run):
    said = repr(run("experiment=boarding_school", "metrics=[summary]"))
    assert "The fit is much worse with model.population = 382 or data.t0 = 1978-01-14." in said
    assert "R0 rests on" not in said
