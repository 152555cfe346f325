import errno
import json
import os
import random
import re
import shutil
import signal
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

from episweep import Estimate, Estimator, Study
from helpers import COMMAND, ROOT, comparable, mlflow_runs

SWEEP = ["-m", "noise=gaussian", "replicates=3", "output=out", "tracking.enabled=false"]


def attempts(output="out"):
    return {
        path.parent.name: json.loads(path.read_text())["attempt"]
        for path in Path(output).glob("cells/*/cell.json")
    }


def test_only_what_is_missing_is_run_and_a_study_grows(cli):
    cli(*SWEEP, "noise.level=1,2", "estimator=gauss_newton")
    before = attempts()
    assert "2 of 2 cells are done already" in cli(*SWEEP, "noise.level=1.0,2e0", "estimator=gauss_newton")[1]
    cli(*SWEEP, "noise.level=2,3", "estimator=gauss_newton,ols")
    assert before.items() < attempts().items() and Study("out").results.cell.nunique() == 5
    cli(*SWEEP, "noise.level=1", "estimator=gauss_newton", "replicates=4")
    assert Study("out").results.query("noise_level == 1 and parameter == 'beta'").replicate.tolist() == [
        0,
        1,
        2,
        3,
    ]


def test_changed_data_or_model_never_give_stale_results(cli):
    def beta(*more):
        cli(
            "experiment=boarding_school",
            "data.path=in.csv",
            "model.path=m.yaml",
            "output=out",
            "tracking.enabled=false",
            *more,
        )
        return Study("out").results.query("parameter == 'beta'").estimate.tolist()

    data, model = (
        Path(shutil.copy(ROOT / "conf/examples/boarding_school.csv", "in.csv")),
        Path(shutil.copy(ROOT / "conf/model/sir.yaml", "m.yaml")),
    )
    (first,), _ = beta(), beta("estimator=adjoint")
    data.write_text(data.read_text().replace("298", "398"))
    second, by_adjoint = beta()
    assert second != first and Study("out/superseded").results.estimate[0] == first
    assert len(set(re.findall(r"contents=\w+", repr(Study("out"))))) == 2  # They are not one scenario.
    model.write_text(model.read_text().replace("rate: beta", "rate: 2 * beta"))
    assert beta() == pytest.approx([by_adjoint, second / 2], rel=1e-4)


def test_an_edited_plugin_runs_again_and_so_does_a_failed_cell(cli, install):
    answers = [None, 0.3, 0.4, 0.5]

    @dataclass
    class Fickle(Estimator):
        name = "fickle"

        def fit(self, problem, rng):
            return Estimate({"beta": answers.pop(0)})

    def again(code):
        install("estimator", Fickle, code)
        return cli("estimator=fickle", "output=out", "tracking.enabled=false")[0], Study(
            "out"
        ).results.estimate[0]

    assert again("a")[0] == 1
    assert [again("a"), again("a"), again("b")] == [(0, 0.3), (0, 0.3), (0, 0.4)]


def test_a_full_disk_is_explained_and_corrupts_nothing(cli, monkeypatch):
    cli(*SWEEP, "noise.level=1")
    before, fsync, calls = Path("out/results.csv").read_bytes(), os.fsync, []

    def filling_up(descriptor):
        calls.append(descriptor)
        if len(calls) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling_up)
        status, said = cli(*SWEEP, "noise.level=1,2")
    assert (
        status == 1
        and "disk is full" in said
        and Path("out/results.csv").read_bytes() == before
        and len(attempts()) == 1
    )
    assert cli(*SWEEP, "noise.level=1,2")[0] == 0 and len(attempts()) == 2


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)


@dataclass
class Wrapping(Estimator):
    """Treats a signal as Numba's compiled functions do."""

    name = "wrapping"
    sends: str = "SIGINT"

    def fit(self, problem, rng):
        try:
            if self.sends == "SIGINT":
                signal.raise_signal(signal.SIGINT)
            time.sleep(5)
        except BaseException as error:
            raise SystemError("returned a result with an exception set") from error


def test_ctrl_c_inside_compiled_code_is_not_taken_for_a_failed_fit(cli, install):
    install("estimator", Wrapping)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        status, said = cli(*SWEEP, "estimator=wrapping")
    finally:
        signal.signal(signal.SIGINT, before)
    assert status == 130 and "Finished cells are kept" in said and not attempts()


def test_the_time_limit_inside_compiled_code_is_named(run, install):
    install("estimator", Wrapping)
    study = run("estimator=wrapping", "estimator.sends=nothing", "fit.time_limit=0.05")
    assert study.results.message.str.contains("time limit").all()


@pytest.mark.parametrize("launcher", ["basic", "joblib"])
def test_ctrl_c_stops_and_keeps_what_is_done(launcher):
    command = [*COMMAND, *SWEEP, "replicates=2,3000000", f"hydra/launcher={launcher}"]
    process = subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_for(attempts, process)
        os.killpg(process.pid, signal.SIGINT)
        said = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert process.returncode == 130 and "Traceback" not in said and "Finished cells are kept" in said
    assert set(Study("out").results.replicate) == {0, 1}


@pytest.mark.slow
def test_a_sweep_that_is_killed_again_and_again_ends_as_an_undisturbed_one(run):
    """Half of the kills come while cells are written, and half while MLflow is."""
    kills, rng = int(os.environ.get("EPISWEEP_TEST_KILLS", 2)), random.Random(0)
    sweep = ["-m", "noise=gaussian", "replicates=20", f"noise.level=range(1,{2 * kills + 2})"]
    command = [*COMMAND, *sweep, "hydra/launcher=joblib", "output=out"]
    report = Path("out/report.html")
    for kill in range(kills):
        done = len(attempts())
        report.unlink(missing_ok=True)
        process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, start_new_session=True
        )
        early = kill < kills / 2
        wait_for(
            lambda done=done, early=early: report.exists() or (early and len(attempts()) > done), process
        )
        time.sleep(rng.uniform(0, 0.6 if early else 4))
        if (
            process.poll() is None
        ):  # Sometimes the main process alone, whose workers must then end by themselves.
            (os.kill if kill % 3 == 1 else os.killpg)(process.pid, signal.SIGKILL)
        process.communicate(timeout=60)
    subprocess.run(command, check=True, capture_output=True)
    pd.testing.assert_frame_equal(comparable(Study("out")), comparable(run(*sweep)))
    runs = mlflow_runs()
    assert len(runs) == len({each.data.tags["episweep.key"] for each in runs}) == 2 * kills + 2
    assert {each.info.status for each in runs} == {"FINISHED"}
    assert all("rmse.beta" in each.data.metrics for each in runs if each.data.tags["kind"] == "cell")
