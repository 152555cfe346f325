import time
from dataclasses import dataclass

import numpy as np
import pytest

from episweep import DataGenerator, Estimate, Estimator, Metric, Study
from episweep._runner.plan import make_plan
from helpers import problem


def test_every_method_gets_the_same_noisy_data():
    def data(*overrides, replicate=1):
        return problem("noise=gaussian", *overrides, replicate=replicate).observed

    np.testing.assert_array_equal(
        data(), data("estimator=centered_difference", "replicates=9", "data.guess_within=0.1")
    )
    np.testing.assert_array_equal(data("noise.level=10"), data("noise.level=1e1"))
    assert (data() != data(replicate=2)).all() and (data() != data("seed=1")).all()


def test_no_hook_of_an_estimator_sees_the_clean_data(run, install):
    seen = []

    @dataclass
    class Spy(Estimator):
        name = "spy"

        def unmet(self, problem):
            seen.append(problem.observed)

        prepare = unmet

        def fit(self, problem, rng):
            seen.append(problem.observed)
            return Estimate({"beta": 1, "gamma": 1})

    install("estimator", Spy)
    run("estimator=spy", "noise=gaussian")
    assert len(seen) > 2 and all((data != problem().observed).all() for data in seen)


def test_results_have_the_promised_columns(run):
    study = run("noise=gaussian", "replicates=4", "series_replicates=2", "lockdown.window=[10,20]")
    assert ",".join(study.results).startswith(
        "cell,model,data,noise,noise_level,lockdown_start,lockdown_end,estimator,replicate,status,message,"
        "parameter,truth,estimate,lower,upper,seconds"
    )
    assert ",".join(study.metrics) == "cell,estimator,metric,value"
    assert ",".join(study.series).startswith(
        "cell,estimator,replicate,name,time,date,estimate,lower,upper,truth"
    )
    assert set(study.series.replicate) == {0, 1} and set(study.series.name) == {"S", "I", "R", "Rt"}
    beta = study.results.query("parameter == 'beta'")
    metrics = study.metrics.set_index("metric").value
    assert metrics["rmse.beta"] == pytest.approx(np.sqrt(np.mean((beta.estimate - 0.25) ** 2)))
    assert metrics["bias.beta"] == pytest.approx(beta.estimate.mean() - 0.25)
    assert metrics["coverage.beta"] == ((beta.lower <= 0.25) & (beta.upper >= 0.25)).mean()
    curves = study.series.query("replicate == 0 and time == 15").set_index("name").truth
    assert curves["Rt"] == pytest.approx(0.5 * 2.5 * curves["S"] / 1000)
    (folder,) = (study.output / "cells").iterdir()
    assert {"config.yaml", "cell.json", "losses.csv", "fit.png", "loss.png"} <= {
        path.name for path in folder.iterdir()
    }


def swallow_everything():
    while True:
        try:  # noqa: SIM105
            time.sleep(9)
        except Exception:
            pass


@pytest.mark.parametrize(
    ("misbehave", "reason"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: exit(3), "SystemExit"),
        (lambda: {"beta": 1}, "returned dict"),
        (lambda: Estimate({"beta": np.nan}), "beta is NaN"),
        (lambda: Estimate({"beta": "high"}), "TypeError"),
        (lambda: Estimate({"beta": 1}, covariance=-np.eye(1)), "negative variance"),
        (lambda: Estimate({"beta": 1}, draws=np.ones((9, 1))), "Estimate.draws"),
        (swallow_everything, "fit.time_limit"),
    ],
)
def test_a_fault_costs_its_fit_alone(cli, install, misbehave, reason):
    calls = []

    @dataclass
    class Flaky(Estimator):
        name = "flaky"

        def fit(self, problem, rng):
            calls.append(1)
            return misbehave() if len(calls) == 2 else Estimate({"beta": 0.3, "gamma": 0.1})

    install("estimator", Flaky)
    status, said = cli(
        "-m",
        "estimator=flaky,forward_difference",
        "replicates=3",
        "fit.time_limit=0.5",
        "output=out",
        "tracking.enabled=false",
    )
    study = Study("out")
    assert status == 1 and reason in said and "Traceback" not in said
    assert list(study.results.query("parameter == 'beta'").status) == ["ok", "failed", "ok", "ok", "ok", "ok"]
    assert list(study.metrics.query("metric == 'failure_rate'").value) == pytest.approx([1 / 3, 0])


def test_a_crashing_generator_or_metric_costs_its_cell_alone(run, install):
    @dataclass
    class Broken(DataGenerator):
        name = "broken"

        def generate(self, system, rng):
            raise RuntimeError("no data today")

    @dataclass
    class Wrong(Metric):
        name = "wrong"

        def compute(self, outcome):
            return {"x": outcome.nothing}

    install("data", Broken)
    study = run("-m", "data=broken,simulate")
    assert (
        len(study.failed) == 1
        and "no data today" in study.results.message[0]
        and study.results.status.iloc[-1] == "ok"
    )
    install("metric", Wrong)
    study = run()
    assert "metric wrong" in repr(study) and "rmse.beta" in set(study.metrics.metric)


def test_a_method_neither_grades_itself_nor_drops_an_unknown_silently(run, install):
    @dataclass
    class Boastful(Estimator):
        name = "boastful"

        def fit(self, problem, rng):
            return Estimate({"beta": 0.5}, diagnostics={"rmse.beta": 0})

    install("estimator", Boastful)
    study = run("estimator=boastful")
    assert (
        study.metrics.set_index("metric").value["rmse.beta"] == 0.25
        and "not estimated: gamma" in study.results.message[0]
    )


def test_a_noise_level_that_is_idle_or_inherited_is_pointed_out(cli):
    assert "no effect" in cli("noise.level=5", "tracking.enabled=false")[1]
    assert (
        "noise.level=0.05"
        in cli("experiment=assimilation", "noise=negative_binomial", "tracking.enabled=false")[1]
    )


def test_an_option_reaches_one_method_of_a_sweep_and_the_command_line_wins(run):
    assert not run("estimator=ols,iv", "estimator.ar_order=1").failed
    preset = ["experiment=finite_differences", "estimator=initial_rate"]
    assert run(*preset).results.set_index("parameter").estimate["gamma"] == 0.1
    assert (
        run(*preset, "estimator.infectious_period=5").results.set_index("parameter").estimate["gamma"] == 0.2
    )


def test_one_cells_values_do_not_leak_into_the_next():
    cells = make_plan(["experiment=dinn"], False, None).cells
    assert [cell.config["data"]["end"] for cell in cells] == [200, 200, 400, 400, 200]


@pytest.mark.parametrize("credentials", ["user:s3cret", "s3cret"])
def test_credentials_stay_out_of_the_output_folder(run, credentials):
    study = run(f"tracking.uri=http://{credentials}@127.0.0.1:5000")
    assert not [path for path in study.output.rglob("*") if path.is_file() and b"s3cret" in path.read_bytes()]
