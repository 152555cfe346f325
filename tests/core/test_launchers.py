import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from episweep import Study
from episweep._runner.blocks import Task
from episweep._runner.orders import Orders
from helpers import COMMAND, cell, comparable, write_plugin

SWEEP = ["-m", "noise=gaussian", "replicates=3", "estimator=gauss_newton,iv,pinn", "options.pinn.steps=20"]


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_gives_the_serial_results(run, launcher):
    pd.testing.assert_frame_equal(
        comparable(run(*SWEEP, f"hydra/launcher={launcher}")), comparable(run(*SWEEP)), check_exact=True
    )


def test_a_worker_that_dies_costs_its_cell_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    write_plugin(tmp_path / "site", "episweep-deadly", "deadly", fit="__import__('os')._exit(9)")
    # Ctrl-C is the command's to handle: a worker that took it could cut its own message short.
    interrupting = "__import__('signal').raise_signal(2) or Estimate({'beta': 1.0})"
    write_plugin(tmp_path / "site", "episweep-interrupted", "interrupted", fit=interrupting)
    done = subprocess.run(
        [
            *COMMAND,
            "-m",
            "estimator=deadly,interrupted,gauss_newton",
            "hydra/launcher=joblib",
            "output=out",
            "tracking.enabled=false",
        ],
        capture_output=True,
        text=True,
    )
    cells = Study("out").results.drop_duplicates("cell")
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert cells.status.tolist() == ["failed", "ok", "ok"] and "worker ended" in cells.message[0]


def test_slurm_without_slurm_is_refused(cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    status, said = cli("-m", "hydra/launcher=submitit_slurm")
    assert status == 2 and "sbatch" in said and not list(Path().iterdir())


def test_the_check_that_an_estimator_travels_and_joblib_share_a_process():
    script = """
import episweep, episweep.testing
episweep.testing.check_estimator("gauss_newton", "travels")
study = episweep.run(
    ["-m", "estimator=ols", "seed=1,2", "hydra/launcher=joblib", "tracking.enabled=false", "output=out"]
)
assert set(study.results.status) == {"ok"}, study.results.message
episweep.testing.check_estimator("gauss_newton", "travels")
"""
    # In a new process: an earlier sweep in this one would hide the fault.
    subprocess.run([sys.executable, "-c", script], check=True)


def test_ctrl_c_leaves_no_worker_of_submitit_local(tmp_path, monkeypatch):
    fit = "(open('running', 'w'), __import__('time').sleep(100))"
    write_plugin(tmp_path / "site", "episweep-sleepy", "sleepy", fit=fit)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    command = subprocess.Popen(
        [*COMMAND, "-m", "estimator=sleepy", "hydra/launcher=submitit_local", "tracking.enabled=false"],
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while command.poll() is None and not Path("running").exists():
        time.sleep(0.05)
    command.send_signal(signal.SIGINT)
    assert command.wait(30) == 130
    with pytest.raises(ProcessLookupError):
        os.killpg(command.pid, signal.SIGKILL)


def test_a_worker_gets_the_whole_cell_unless_its_order_is_withdrawn(tmp_path):
    sent, orders = cell(), Orders(tmp_path)
    sent.model_file = "mine.yaml"
    orders.write([Task(sent)])
    received = orders.take(sent.id).cell
    assert (received.fingerprint, received.model_file) == (sent.fingerprint, "mine.yaml")
    orders.withdraw()
    assert orders.take(sent.id) is None
