"""The cost of a study around its fits: start-up, overhead per cell, scaling, and two workers against one."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import episweep

LOCKDOWN = ["-m", "experiment=lockdown", "estimator=gauss_newton"]
JOBLIB = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
LIBRARIES = "numpy, scipy.stats, pandas, matplotlib.figure, numba, sympy, hydra"


def measure(*arguments: str, program: tuple[str, ...] = ("-m", "episweep")) -> tuple[float, float]:
    """The seconds and the peak GB of one command's largest process, with tracking, figures and report."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *program, *arguments],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0, arguments
        return time.perf_counter() - began, usage.ru_maxrss / 2**20


def until_it_prints(word: str, *arguments: str, folder: str) -> float:
    """Seconds from Python's start to the first line that holds the word."""
    began = time.perf_counter()
    command = [sys.executable, *arguments]
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        next(line for line in process.stdout if word in line)
        seconds = time.perf_counter() - began
        process.communicate()
    return seconds


def first_answer() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rounds = [
            (
                until_it_prints("gamma", "-m", "episweep", "experiment=boarding_school", folder=folder),
                until_it_prints(
                    "done", "-c", f"import {LIBRARIES}; print('done', flush=True)", folder=folder
                ),
            )
            for _ in range(7)
        ]
    ours, imports = map(statistics.median, zip(*rounds, strict=True))
    print(f"boarding_school's table: {ours:.1f} s, {ours / imports:.2f} of the imports' {imports:.1f} s")


def cells(count: int) -> str:
    return f"noise.level=range(10000,{10000 + 1000 * count},1000)"


def against_a_script() -> None:
    starts = range(40, 140, 2)
    grid = [*LOCKDOWN, "lockdown.window=" + ",".join(f"[{start},{start + 50}]" for start in starts)]
    ours, _ = measure(*grid, "noise.level=1e3,1e4,1e5")
    script = (str(Path(__file__).with_name("_plain_sweep.py").absolute()), "-m")
    theirs, _ = measure("+start=range(40,140,2)", "+level=1e3,1e4,1e5", program=script)
    print(f"150 cells: {ours:.1f} s, against the script's {theirs:.1f} s ({theirs / ours:.1f}x)", flush=True)
    many, memory = measure(*grid, cells(30))
    print(f"1,500 cells: {many:.0f} s ({many / ours:.1f}x, {memory:.2f} GB)", flush=True)


def one_long_cell() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cell = ["estimator=pinn", "noise=gaussian", "replicates=200"]
        (one, _), (two, _) = (
            measure(*cell, f"output={folder}/1"),
            measure(*cell, f"output={folder}/2", *JOBLIB),
        )
        first, second = (episweep.Study(f"{folder}/{workers}") for workers in (1, 2))
        assert first.results.drop(columns="seconds").equals(second.results.drop(columns="seconds"))
        assert first.series.equals(second.series)
    print(
        f"200 pinn replicates: {one:.0f} s on one worker, {two:.0f} s on two ({one / two:.2f}x)", flush=True
    )


def main() -> None:
    measure(*LOCKDOWN)  # Compiles, if nothing has yet.
    for command in ("--help", "list"):
        print(f"episweep {command}: {min(measure(command)[0] for _ in range(3)):.2f} s")
    first_answer()

    against_a_script()
    one_long_cell()
    (few, _), (many, memory) = (measure(*LOCKDOWN, f"replicates={count}") for count in (3000, 30_000))
    print(
        f"3,000 and 30,000 replicates: {few:.1f} s and {many:.1f} s ({many / few:.1f}x, {memory:.2f} GB)",
        flush=True,
    )

    study = [*LOCKDOWN, cells(100), "replicates=1000"]
    (serial, _), (parallel, memory) = measure(*study), measure(*study, *JOBLIB)
    print(
        f"100 cells of 1,000 fits: {serial:.0f} s on one worker, {parallel:.0f} s on two "
        f"({serial / parallel:.2f}x, {memory:.2f} GB)",
        flush=True,
    )


def many_fits(count: int) -> None:
    """Put another checkout on PYTHONPATH to time that release."""
    measure(*LOCKDOWN)
    seconds, memory = measure(*LOCKDOWN, cells(count // 10_000), "replicates=10000", *JOBLIB)
    print(
        f"{count:,} fits on two workers: {seconds:.0f} s, {1e3 * seconds / count:.2f} ms each, "
        f"{memory:.2f} GB"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        many_fits(int(sys.argv[1]))
    else:
        main()
