import os
import re
import signal
import socket
import subprocess
import time
from dataclasses import dataclass

import pytest

from episweep import Estimate, Estimator, Study
from episweep._views import sqlite_client
from episweep._views.store import opened, tracking_uri
from helpers import COMMAND, mlflow_runs


def wait_for(port):
    for _ in range(600):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                break
        time.sleep(0.2)


def test_a_sweep_is_a_parent_with_one_readable_child_per_cell(cli):
    status, said = cli(
        *("-m", "experiment=lockdown", "estimator=gauss_newton,centered_difference"),
        *("noise.level=1e4,1e5", "lockdown.window=[80,130],[120,170]", "output=out"),
    )
    cells = Study("out").results.drop_duplicates("cell")
    assert status == 0 and cells.status.value_counts().to_dict() == {"ok": 4, "skipped": 4}
    assert all(
        "S and R are not observed" in message for message in cells.query("status == 'skipped'").message
    )
    assert "INFO" not in said and os.environ["MLFLOW_DISABLE_TELEMETRY"] == "true"

    with opened(tracking_uri(None), "episweep") as (client, experiment):
        runs = client.search_runs([experiment])
        (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
        children = {
            r.info.run_name: r for r in runs if r.data.tags.get("mlflow.parentRunId") == parent.info.run_id
        }
        assert len(children) == 8 and len({name[:2] for name in children}) == 8
        statuses = {(run.data.tags["status"], run.info.status) for run in children.values()}
        assert statuses == {("ok", "FINISHED"), ("skipped", "SCHEDULED")}
        child = children["2 gauss_newton 10000 [120,170]"]
        assert (
            child.data.params["noise.level"] == "10000"
            and abs(child.data.metrics["estimate.f"] - 0.11) < 1e-3
        )
        assert len(client.get_metric_history(child.info.run_id, "loss")) > 2
        assert {"fit.png", "loss.png"} <= {item.path for item in client.list_artifacts(child.info.run_id)}


def test_several_processes_start_at_once_on_a_new_store():
    count = int(os.environ.get("EPISWEEP_TEST_PROCESSES", 3))
    command = [*COMMAND, "estimator=ols", "metrics=[summary]"]
    processes = [
        subprocess.Popen(
            [*command, f"seed={seed}"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        for seed in range(count)
    ]
    said = [process.communicate()[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * count and not any(
        "Warning" in text for text in said
    )
    assert sorted(int(run.data.params["seed"]) for run in mlflow_runs()) == list(range(count))


def test_a_single_run_gains_a_parent_when_its_study_grows(cli):
    cli("output=out")
    assert len(mlflow_runs()) == 1
    cli("output=out", "estimator=ols")
    cells = [run for run in mlflow_runs() if "mlflow.parentRunId" in run.data.tags]
    assert len(mlflow_runs()) == 3 and len(cells) == 2
    for part in ("params", "metrics", "tags"):
        first, second = (
            {key for key in getattr(run.data, part) if not key.startswith("options.")} for run in cells
        )
        assert (
            first == second
            if part != "metrics"
            else {"error", "rmse.beta", "seconds", "failure_rate"} <= first & second
        )


def test_an_absent_server_gets_the_study_later_and_once(cli):
    cli("output=first")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    uri = f"http://127.0.0.1:{port}"
    status, said = cli("-m", "estimator=gauss_newton,ols", f"tracking.uri={uri}", "output=out")
    assert (
        status == 0 and said.count("Warning") == 1 and "episweep sync" in said and cli("sync", "out")[0] == 1
    )

    server = subprocess.Popen(
        [*COMMAND, "ui", "--port", str(port)], stdout=subprocess.DEVNULL, start_new_session=True
    )
    try:
        wait_for(port)
        assert [cli("sync", "out")[0] for _ in range(2)] == [0, 0]
        runs = mlflow_runs(uri)
        (parent,) = [run for run in runs if run.data.tags["kind"] == "sweep"]
        with opened(uri, "episweep") as (client, _):
            assert len(runs) == 4 and "report.html" in {
                item.path for item in client.list_artifacts(parent.info.run_id)
            }
    finally:
        os.killpg(server.pid, signal.SIGTERM)
        server.wait()


def test_finished_cells_show_while_the_sweep_runs_and_the_parent_ends_with_the_ranking(cli, install):
    seen = []

    @dataclass
    class Watcher(Estimator):
        name = "watcher"

        def fit(self, problem, rng):
            seen.append({run.info.run_name: run.info.status for run in mlflow_runs()})
            return Estimate({"beta": 0.3, "gamma": 0.1})

    install("estimator", Watcher)
    assert cli("estimator=ols,watcher", "metrics=[summary,accuracy]", "output=out")[0] == 0
    assert seen == [{"sir (2 cells)": "RUNNING", "1 ols": "FINISHED"}]
    runs = {run.info.run_name: run for run in mlflow_runs()}
    assert len(runs) == 3 and {run.info.status for run in runs.values()} == {"FINISHED"}
    parent = runs["sir (2 cells)"]
    assert "1. ols" in parent.data.tags["mlflow.note.content"]
    with opened(tracking_uri(None), "episweep") as (client, _):
        assert {"ranking.csv", "report.html"} <= {x.path for x in client.list_artifacts(parent.info.run_id)}
        (data,) = client.get_run(runs["1 ols"].info.run_id).inputs.dataset_inputs
    assert runs["2 watcher"].data.tags["data_hash"].startswith(data.dataset.digest)


def test_each_region_of_a_joint_fit_has_its_metrics(cli):
    cli("data.regions=2", "data.end=30", "noise=poisson", "estimator=mle", "fit.shared=[gamma]", "output=out")
    (run,) = mlflow_runs()
    for row in Study("out").results.query("parameter == 'beta'").itertuples():
        assert run.data.metrics[f"region.{row.region}.estimate.beta"] == pytest.approx(row.estimate)


def test_runs_written_in_one_transaction_read_as_those_of_mlflows_client(cli, monkeypatch):
    windows = ("-m", "experiment=lockdown", "estimator=gauss_newton,ols", "figures=sketch", "replicates=2")
    cli(*windows, "tracking.uri=direct/mlflow.db", "output=out")
    monkeypatch.setitem(sqlite_client._COLUMNS, "tags", "key value run_uuid of_a_later_mlflow")
    assert cli("sync", "out", "--uri", "client/mlflow.db")[0] == 0

    def contents(store):
        with opened(tracking_uri(store), "episweep") as (client, experiment):
            found = {}
            for run in client.search_runs([experiment], "tags.kind = 'cell'"):
                info, tags = dict(run.info), run.data.tags | {"mlflow.parentRunId": None}
                found[info.pop("run_name")] = (
                    {key: value for key, value in info.items() if key not in ("run_id", "artifact_uri")},
                    (tags, run.data.params, run.data.metrics, run.inputs.to_dictionary()),
                    [(m.step, m.value) for m in client.get_metric_history(run.info.run_id, "loss_misfit")],
                    [(item.path, item.file_size) for item in client.list_artifacts(run.info.run_id)],
                )
            return found

    direct = contents("direct/mlflow.db")
    assert direct == contents("client/mlflow.db")
    assert len(direct["1 gauss_newton"][2]) > 2


@pytest.mark.slow
def test_the_printed_address_opens_on_the_cells_with_their_error_and_coverage(cli, browser):
    cli("estimator=ols", "output=earlier")
    sweep = ("-m", "experiment=lockdown", "estimator=gauss_newton,centered_difference", "noise.level=1e4,1e5")
    cli(*sweep, "replicates=10", "figures=sketch", "output=out")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [*COMMAND, "ui", "--port", str(port)]
    server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True)
    try:
        address = server.stdout.readline().split()[-1]
        wait_for(port)
        page = browser(address, "--virtual-time-budget=20000", "--window-size=1900,900").stdout
    finally:
        os.killpg(server.pid, signal.SIGTERM)
        server.wait()
    texts = set(re.findall(r">([^<>]+)<", page))
    assert {"1 gauss_newton 10000", "4 centered_difference 100000", "skipped"} <= texts
    assert {"error", "coverage", "seconds", "status", "noise.level"} <= texts
    assert "ols | sir" not in texts
    for row in Study("out").metrics.query("metric in ['error', 'coverage']").itertuples():
        assert any(text.startswith(f"{row.value:.12g}"[:7]) for text in texts)
