import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from episweep import Study
from episweep._runner.scheduler import Entry, Scheduler
from helpers import COMMAND, write_plugin

FAKE = Path(__file__).with_name("fake_slurm.py")
SWEEP = ["-m", "hydra/launcher=submitit_slurm", "tracking.enabled=false", "metrics=[]"]
TWO_CELLS = ["estimator=ols", "seed=1,2"]


def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


class Cluster:
    def __init__(self, home):
        self.home, self.commands = home, []
        (home / "bin").mkdir(parents=True)
        (home / "limit").write_text("1001")
        for name in ("sbatch", "srun", "squeue", "sacct", "scancel", "scontrol"):
            self.script(name, f'exec "{sys.executable}" -S "{FAKE}" "{home}" {name} "$@"')

    def script(self, name, line):
        (self.home / "bin" / name).write_text(f"#!/bin/sh\n{line}\n")
        (self.home / "bin" / name).chmod(0o755)

    def start(self, *overrides, output="out"):
        said = self.home / f"said{len(self.commands)}"
        with said.open("w") as file:
            command = subprocess.Popen(
                [*COMMAND, *SWEEP, f"output={output}", *overrides],
                stdout=file,
                stderr=file,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
            )
        command.said = said.read_text
        self.commands.append(command)
        return command

    def sizes(self):
        return [len(json.loads(path.read_text())["tasks"]) for path in sorted(self.home.glob("*.job"))]

    def live(self):
        answer = subprocess.check_output([sys.executable, FAKE, self.home, "squeue"], text=True)
        return [line.partition("|")[0] for line in answer.splitlines()]


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    cluster = Cluster(tmp_path / "slurm")
    monkeypatch.setenv("PATH", str(cluster.home / "bin"), prepend=os.pathsep)
    yield cluster
    for command in cluster.commands:
        if command.poll() is None:
            kill(command)
    for job in cluster.home.glob("*.job"):
        subprocess.run([sys.executable, FAKE, cluster.home, "scancel", job.stem], check=True)


def kill(command):
    os.killpg(command.pid, signal.SIGKILL)
    command.wait()


def statuses(output="out"):
    return Study(output).results.drop_duplicates("cell").status.tolist()


def test_a_killed_task_is_tried_again_alone_once_its_array_has_ended(cluster, monkeypatch, tmp_path):
    preamble = """import os, pathlib, time
from episweep import Estimate
def fit():
    if os.environ.get("SLURM_ARRAY_TASK_ID") == "0":
        os.kill(os.getpid(), 9)
    while os.environ.get("SLURM_ARRAY_TASK_ID") == "1" and not pathlib.Path("go").exists():
        time.sleep(0.05)
    return Estimate({"beta": 1.0})
"""
    write_plugin(tmp_path / "site", "episweep-mortal", "mortal", fit="fit()", preamble=preamble)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    cluster.script("sacct", "echo Slurm accounting storage is disabled >&2; exit 1")
    command = cluster.start("estimator=mortal", "seed=1,2")
    until((cluster.home / "100_0.ended").exists)
    time.sleep(4.5)  # Longer than the wait for a late result.
    assert cluster.sizes() == [2]
    Path("go").touch()
    assert command.wait(60) == 0, command.said()
    assert cluster.sizes() == [2, 1] and statuses() == ["ok", "ok"]


def test_ctrl_c_cancels_its_own_jobs_and_neither_a_copys_nor_a_strangers(cluster):
    (cluster.home / "hold").touch()
    original = cluster.start(*TWO_CELLS)
    until(lambda: list(Path("out").rglob("100_1_submitted.pkl")))
    time.sleep(0.3)
    shutil.copytree("out", "copy", symlinks=True)
    copy = cluster.start(*TWO_CELLS, output="copy")
    until(lambda: cluster.sizes() == [2, 2])
    for _ in range(2):
        copy.send_signal(signal.SIGINT)
        time.sleep(0.005)
    assert copy.wait(30) == 130 and cluster.live() == ["100_0", "100_1"]

    kill(original)
    (cluster.home / "100.job").write_text(json.dumps({"name": "same-id", "tasks": ["100_0", "100_1"]}))
    repeated = cluster.start(*TWO_CELLS)
    until(lambda: cluster.sizes() == [2, 2, 2])
    repeated.send_signal(signal.SIGINT)
    assert repeated.wait(30) == 130 and cluster.live() == ["100_0", "100_1"]


def test_a_command_that_is_killed_and_repeated_waits_for_its_jobs(cluster):
    (cluster.home / "hold").touch()
    (cluster.home / "slow").touch()  # The worst moment: Slurm has the job, and has not yet told its id.
    first = cluster.start(*TWO_CELLS)
    until(cluster.sizes)
    kill(first)
    (cluster.home / "slow").unlink()
    second = cluster.start(*TWO_CELLS)
    until(lambda: "Waiting for Slurm job 100" in second.said() or len(cluster.sizes()) > 1)
    (cluster.home / "hold").unlink()
    assert second.wait(60) == 0, second.said()
    assert cluster.sizes() == [2] and statuses() == ["ok", "ok"]
    assert not list(Path("out/.episweep/jobs").iterdir())


def test_arrays_fit_a_small_limit_that_only_sbatch_knows(cluster, cli):
    (cluster.home / "limit").write_text("1")
    cluster.script("scontrol", "echo who knows")
    cluster.script("squeue", "exit 127")
    status, said = cli(*SWEEP, *TWO_CELLS, "output=out")
    assert status == 0, said
    assert cluster.sizes() == [1, 1] and statuses() == ["ok", "ok"]


def test_a_refusal_by_sbatch_is_passed_on(cluster, cli):
    status, said = cli(*SWEEP, *TWO_CELLS, "output=out", "hydra.launcher.partition=nowhere")
    assert status == 2 and said.count("Invalid partition name") == 1 and "hydra.launcher" in said
    assert not list(Path("out").glob("cells/*"))


@pytest.mark.parametrize(("limit", "size"), [(4, 4), (0, 1), (4000001, 1000)])
def test_the_size_of_an_array_is_read_from_slurm(cluster, limit, size):
    (cluster.home / "limit").write_text(str(limit))
    assert Scheduler(cluster=None).array_size() == size


@pytest.mark.parametrize(
    ("answer", "live"),
    [
        ("7_[2-9%4]|PENDING|a|b\n8|CANCELLED|c", {Entry("7", "a|b")}),
        ("JOBID NAME\n  7_1 a", {Entry("7", None)}),
        ("", set()),
        ("slurm_load_jobs error", None),
    ],
)
def test_an_odd_answer_of_squeue_is_not_taken_for_an_empty_queue(cluster, answer, live):
    cluster.script("squeue", f"echo '{answer}'")
    assert Scheduler(cluster=None).queue() == live
