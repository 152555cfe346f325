"""A stand-in for Slurm's commands: `python fake_slurm.py FOLDER COMMAND ...`. Its state is in FOLDER.

Tasks stay queued while FOLDER/hold exists. FOLDER/limit holds MaxArraySize.
"""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

HOME = Path(sys.argv[1])


def jobs():
    return {path.stem: json.loads(path.read_text()) for path in sorted(HOME.glob("*.job"))}


def state(task):
    if (HOME / f"{task}.ended").exists():
        return "COMPLETED"
    return "RUNNING" if (HOME / f"{task}.pid").exists() else "PENDING"


def limit():
    return int((HOME / "limit").read_text())


def sbatch(path):
    script = Path(path).read_text()
    options = dict(re.findall(r"#SBATCH --([\w-]+)=(.*)", script))
    size = int(re.match(r"0-(\d+)", options["array"])[1]) + 1 if "array" in options else None
    if options.get("partition", "main") != "main":
        sys.exit("sbatch: error: Batch job submission failed: Invalid partition name specified")
    if size and size > limit():
        sys.exit("sbatch: error: Batch job submission failed: Invalid job array specification")
    job = str(100 + len(jobs()))
    tasks = [f"{job}_{index}" for index in range(size)] if size else [job]
    (HOME / f"{job}.sh").write_text(script)
    (HOME / f"{job}.new").write_text(json.dumps({"name": options["job-name"], "tasks": tasks}))
    (HOME / f"{job}.new").rename(HOME / f"{job}.job")
    for task in tasks:
        with (HOME / f"{task}.log").open("w") as log:
            command = [sys.executable, __file__, HOME, "node", task]
            subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
    while (HOME / "slow").exists():
        time.sleep(0.05)
    print(f"Submitted batch job {job}")


def node(task):
    while (HOME / "hold").exists() and state(task) == "PENDING":
        time.sleep(0.05)
    if state(task) == "PENDING":
        job, _, index = task.partition("_")
        array = {"SLURM_ARRAY_JOB_ID": job, "SLURM_ARRAY_TASK_ID": index} if index else {}
        environment = {**os.environ, "SLURM_JOB_ID": job, **array}
        process = subprocess.Popen(["bash", HOME / f"{job}.sh"], env=environment, start_new_session=True)
        (HOME / f"{task}.pid").write_text(str(process.pid))
        process.wait()
        (HOME / f"{task}.ended").touch()


def srun(*arguments):
    command = arguments[arguments.index("-u") - 1 :]
    os.execv(command[0], command)


def squeue(*_):
    for job in jobs().values():
        for task in job["tasks"]:
            if state(task) != "COMPLETED":
                print(f"{task}|{state(task)}|{job['name']}")


def sacct(_, columns, *__):
    print(columns.replace(",", "|"))
    for job in jobs().values():
        for task in job["tasks"]:
            print(f"{task}|{state(task)}|{job['name']}")


def scancel(job):
    for task in jobs()[job]["tasks"]:
        if state(task) == "RUNNING":
            with suppress(ProcessLookupError):
                os.killpg(int((HOME / f"{task}.pid").read_text()), signal.SIGKILL)
        (HOME / f"{task}.ended").touch()


def scontrol(*_):
    print(f"MaxArraySize            = {limit()}")


if __name__ == "__main__":
    commands = (sbatch, node, srun, squeue, sacct, scancel, scontrol)
    {command.__name__: command for command in commands}[sys.argv[2]](*sys.argv[3:])
