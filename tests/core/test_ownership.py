"""A study changes, removes and uploads only what it made, and outlives upgrades."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from episweep import Estimate, Estimator, Metric, Study
from episweep._views.store import opened, tracking_uri
from helpers import ROOT, mlflow_runs

SMALL = ["noise=gaussian", "data.end=20", "data.points=6", "metrics=[summary,accuracy]"]
UNTRACKED = [*SMALL, "tracking.enabled=false", "output=out"]
USERS_FILES = (
    *("launcher/notes.txt", ".work/draft.txt", ".lock", ".thesis.partial", "scan.png"),
    *("lockdown_windows_mine.png", "lockdown_windows_1.png", "superseded/mine.txt", "inputs/mine.csv"),
)


def active_runs():
    return {run.info.run_id: run for run in mlflow_runs() if run.info.lifecycle_stage == "active"}


def uploaded():
    return [path.read_bytes() for path in Path("outputs/mlartifacts").rglob("*") if path.is_file()]


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_users_files_in_the_output_folder_stay_and_are_not_uploaded(cli, launcher):
    for name in USERS_FILES:
        Path("out", name).parent.mkdir(parents=True, exist_ok=True)
        Path("out", name).write_text(f"private {name}")
    windows = "lockdown.window=[4,10],[6,12]" + (",[8,14]" if launcher == "basic" else "")
    assert cli("-m", *SMALL, windows, f"hydra/launcher={launcher}", "output=out")[0] == 0
    assert cli("report", "out")[0] == cli("sync", "out")[0] == 0
    assert [Path("out", name).read_text() for name in USERS_FILES] == [f"private {n}" for n in USERS_FILES]
    assert uploaded() and not any(content.startswith(b"private") for content in uploaded())
    assert Path("out/lockdown_windows_2.png").exists() == (launcher == "basic")


def test_a_users_file_in_a_cell_stays_when_the_cell_runs_again(cli, install):
    @dataclass
    class Constant(Estimator):
        name = "constant"

        def fit(self, problem, rng):
            return Estimate({"beta": 0.3})

    install("estimator", Constant, "first")
    cli(*UNTRACKED, "estimator=constant")
    (cell,) = Path("out/cells").iterdir()
    (cell / "scan.png").write_text("private")
    assert cli("sync", "out")[0] == 0 and b"private" not in uploaded()
    install("estimator", Constant, "edited")
    assert "1 stored cells" in cli(*UNTRACKED, "estimator=constant")[1]
    assert (cell / "scan.png").read_text() == "private"
    assert "cHJpdmF0ZQ" not in Path("out/report.html").read_text()


def test_cells_that_a_command_does_not_include_stay(cli, install):
    @dataclass
    class Extra(Metric):
        name = "extra"

        def compute(self, outcome):
            return {"extra": 1.0}

    common = ["data.end=20", "tracking.enabled=false", "output=out"]
    cli(*common)
    first = Study("out").results
    install("metric", Extra)
    cli(*common, "estimator=ols")
    cli(*common, "model.example.parameters.beta=0.4")
    results = Study("out").results
    assert results.cell.nunique() == 3 and results[: len(first)].equals(first)
    assert not Path("out/superseded").exists()


def test_what_was_replaced_can_be_opened(cli):
    cli(*UNTRACKED)
    first = Study("out").results
    cli(*UNTRACKED, "replicates=2")
    (folder,) = Path("out/superseded").iterdir()
    assert Study("out/superseded").results.equals(first) and Study(folder).results.equals(first)
    assert len(Study("out").results) == 2 * len(first) and "beta" in repr(Study("out/superseded"))


def test_a_cell_stays_until_its_replacement_has_finished(cli, install):
    @dataclass
    class Slow(Estimator):
        name = "slow"
        interrupted = False

        def fit(self, problem, rng):
            if Slow.interrupted:
                raise KeyboardInterrupt
            return Estimate({"beta": 0.3})

    install("estimator", Slow, "first")
    cli(*UNTRACKED, "estimator=slow")
    before, Slow.interrupted = Study("out").results, True
    install("estimator", Slow, "edited")
    for more in ([], ["replicates=2"]):
        assert cli(*UNTRACKED, "estimator=slow", *more)[0] == 130
        assert Study("out").results.equals(before)


def test_a_file_that_has_only_moved_gives_no_second_copy_of_its_cell(cli):
    for folder in ("old", "new"):
        Path(folder).mkdir()
        path = shutil.copy(ROOT / "conf/examples/boarding_school.csv", folder)
        cli("experiment=boarding_school", f"data.path={path}", "output=out")
    assert Study("out").results.cell.nunique() == len(mlflow_runs()) == 1


def test_a_study_opens_after_a_kill(cli):
    cli(*UNTRACKED)
    whole = Study("out").results
    Path("out/results.csv").unlink()  # As after a first run that was killed.
    assert Study("out").results.equals(whole)
    shutil.rmtree("out/cells")
    assert Study("out").results.empty and "estimate" in Study("out").results


def test_a_copy_of_a_folder_leaves_the_runs_of_the_original_alone(cli):
    cli("-m", *SMALL, "noise.level=1,2", "output=first")
    shutil.copytree("first", "second")
    cli(*SMALL, "noise.level=3", "output=first")
    originals = active_runs()
    cli("-m", *SMALL, "noise.level=1,4", "replicates=2", "output=second")
    cli("sync", "first")
    runs = active_runs()
    assert len(originals) == 4 and len(runs) == 8
    assert all(runs[name].data.tags == run.data.tags for name, run in originals.items())


@pytest.mark.parametrize("transfer", [shutil.move, shutil.copytree])
def test_runs_and_artifacts_follow_the_project_folder(cli, tmp_path, monkeypatch, transfer):
    Path("before").mkdir()
    monkeypatch.chdir("before")
    cli("-m", *SMALL, "noise.level=1,2", "output=out")
    runs, files = active_runs(), len(uploaded())
    monkeypatch.chdir(tmp_path)
    transfer("before", "after")
    monkeypatch.chdir("after")
    assert str(tmp_path / "after/outputs/mlflow.db") in cli("sync", "out")[1]
    cli(*SMALL, "noise.level=3", "output=out")
    now = active_runs()
    assert runs.keys() < now.keys() and len(now) == 4 and len(uploaded()) > files
    assert all(run.info.artifact_uri.startswith((tmp_path / "after").as_uri()) for run in now.values())
    monkeypatch.chdir(tmp_path)
    left_behind = [path for path in Path("before").rglob("mlartifacts/**/*") if path.is_file()]
    assert len(left_behind) == (files if transfer is shutil.copytree else 0)


def test_the_runs_of_a_deleted_experiment_stay_deleted(cli):
    cli(*SMALL, "output=first")
    (run,) = active_runs()
    with opened(tracking_uri(None), "episweep") as (client, experiment):
        client.delete_experiment(experiment)
    status, said = cli(*SMALL, "output=second")
    assert status == 0 and "'episweep-2'" in said
    assert client.get_run(run).info.lifecycle_stage == "deleted" and len(active_runs()) == 1


def test_a_tracked_study_of_the_first_release_is_extended_and_repeated(cli):
    released = ROOT / "tests/released"
    shutil.copytree(released / "format_1_sweep", "out")
    with opened(tracking_uri(None), "episweep") as (client, experiment):
        for stored in json.loads((released / "format_1_sweep_runs.json").read_text()):
            tags = stored["tags"] | {"output": str(Path("out").absolute())}
            run = client.create_run(experiment, tags=tags).info.run_id
            for name, value in stored["metrics"].items():
                client.log_metric(run, name, value)
            client.set_terminated(run)
    rows, runs = Study("out").results, active_runs()
    assert (rows.cell.nunique(), len(runs), Study("out/superseded").results.cell.nunique()) == (2, 3, 2)

    status, said = cli(*SMALL, "replicates=2", "noise.level=3", "output=out")
    results = Study("out").results
    assert status == 0 and "2 by 0.1.0, 1 by" in said and runs.keys() < active_runs().keys()
    assert results[rows.columns][: len(rows)].equals(rows) and set(results.version[: len(rows)]) == {"0.1.0"}

    cli("-m", *SMALL, "replicates=2", "noise.level=1,2", "output=out")
    assert Study("out").results.cell.tolist() == results.cell.tolist()
    assert runs.keys() < active_runs().keys() and len(active_runs()) == 4
    assert Study("out/superseded").results.cell.nunique() == 4
