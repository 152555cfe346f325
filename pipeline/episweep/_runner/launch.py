"""Runs the missing cells, in this process or through one of Hydra's launchers."""

import os
import shutil
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from episweep._results.folder import Folder
from episweep._results.record import Record, describe_cells
from episweep._runner import slurm
from episweep._runner.blocks import Blocks, Task
from episweep._runner.cell import Cell
from episweep._runner.executors import run_with_hydra, run_with_submitit
from episweep._runner.interrupts import one_interrupt, remembered_interrupt
from episweep._runner.job import Job, blank_record, run_and_store, store_loss
from episweep._runner.orders import Finished, Orders
from episweep._runner.plan import Plan
from episweep._runner.splitting import has_done_its_share, rounds
from episweep._views.terminal import Reporter


def launch(
    plan: Plan,
    cells: Sequence[Cell],
    reporter: Reporter,
    stored: Callable[[Record], object],
    answered: Callable[[Record], object],
) -> None:
    """`stored` gets each finished cell. `answered` gets one that runs in this process before it is drawn."""
    attempt = uuid.uuid4().hex[:8]

    def announce(record: Record) -> None:
        reporter.finished(record)
        stored(record)

    names = describe_cells([blank_record(cell, "") for cell in plan.cells])
    labels = {cell.id: " ".join(names[cell.id]).strip() for cell in cells}
    with reporter.running(labels, sum(cell.settings.replicates for cell in cells)):
        if plan.launcher == "BasicLauncher":
            _in_this_process(plan, cells, attempt, reporter, announce, answered)
            return
        delivered = _new_results(plan, cells, attempt)

        def finished(task: Task) -> bool:
            return bool(delivered(task.cell)) or has_done_its_share(plan.folder, task)

        with one_interrupt(), _watching(plan.folder, cells, delivered, reporter, announce):
            for tasks in rounds(plan, cells, finished):
                if plan.launcher == "SlurmLauncher":
                    slurm.Sweep(plan, attempt, finished, reporter).run(tasks)
                else:
                    _in_batches(plan, tasks, attempt, finished)


def _in_this_process(
    plan: Plan,
    cells: Sequence[Cell],
    attempt: str,
    reporter: Reporter,
    announce: Callable[[Record], object],
    answered: Callable[[Record], object],
) -> None:
    """The cells are composed and checked already; Hydra's loop would only do that again."""
    with remembered_interrupt() as stop_if_interrupted:

        def advance() -> None:
            stop_if_interrupted()
            reporter.fitted()

        def answer(record: Record) -> None:
            stop_if_interrupted()
            answered(record)

        for cell in cells:
            reporter.started(cell.id)
            record = run_and_store(
                Task(cell), plan.folder, attempt, plan.hooks, advance=advance, answered=answer
            )
            assert record is not None
            announce(record)
            stop_if_interrupted()


def _new_results(plan: Plan, cells: Sequence[Cell], attempt: str) -> Callable[[Cell], Record | None]:
    """Tells a cell's new record from the failed or outdated one that it is to replace."""
    before = {cell.id: record.attempt for cell in cells if (record := Record.read(plan.folder.cell(cell.id)))}
    on_cluster = {array.attempt for array in slurm.stored_arrays(plan.folder)}
    found: dict[str, Record] = {}

    def is_new(record: Record, cell: Cell) -> bool:
        if record.attempt == attempt:
            return True
        # A job of an earlier command may deliver at any moment, and may have run other code or data.
        arrived = record.attempt != before.get(cell.id)
        succeeded = record.attempt in on_cluster and record.status != "failed"
        return (arrived or succeeded) and bool(record.fingerprint) and record.fingerprint == cell.fingerprint

    def finished(cell: Cell) -> Record | None:
        if cell.id not in found:
            record = Record.read(plan.folder.cell(cell.id))
            if record and is_new(record, cell):
                found[cell.id] = record
        return found.get(cell.id)

    return finished


def _in_batches(plan: Plan, tasks: Sequence[Task], attempt: str, finished: Finished) -> None:
    """A worker that dies can take its pool along. The tasks that were running then get a turn alone."""
    home = plan.folder.jobs / "local"
    shutil.rmtree(home, ignore_errors=True)  # This also ends the workers that a killed command left.
    orders = Orders(home / uuid.uuid4().hex[:8])
    orders.write(tasks)
    job = Job(plan.folder, orders, attempt, plan.hooks)
    if plan.launcher == "LocalLauncher":  # It starts all that it is given at once.
        run, size = run_with_submitit, os.cpu_count() or 1
    else:
        run, size = run_with_hydra, len(tasks)
    batches = [list(tasks[first : first + size]) for first in range(0, len(tasks), size)][::-1]
    keep_logs = False
    try:
        while batches:
            batch = batches.pop()
            reason = run(plan, job, batch)
            left = [task for task in batch if not finished(task)]
            keep_logs = keep_logs or bool(left)
            started = [task for task in left if orders.worker(task.id)]
            if started and len(batch) > 1:
                batches += filter(
                    None, [[task for task in left if task not in started], *([task] for task in started)]
                )
            else:
                for task in left:
                    store_loss(task, plan.folder, attempt, reason)
    finally:
        orders.withdraw()
        if not keep_logs:
            shutil.rmtree(home, ignore_errors=True)


@contextmanager
def _watching(
    folder: Folder,
    cells: Sequence[Cell],
    delivered: Callable[[Cell], Record | None],
    reporter: Reporter,
    announce: Callable[[Record], None],
) -> Iterator[None]:
    """Launchers tell nothing until the end, so progress is read from the folder."""
    waiting, stop = list(cells), threading.Event()
    counted: Counter[str] = Counter()  # The fits that the reporter knows of.

    def watch() -> None:
        last = False
        while not last:
            last = stop.wait(0.5)
            for cell in list(waiting):
                record = delivered(cell)
                fits = (
                    cell.settings.replicates if record else sum(map(len, Blocks(folder, Task(cell)).stored()))
                )
                reporter.fitted(max(fits - counted[cell.id], 0))
                counted[cell.id] = max(fits, counted[cell.id])
                if record:
                    waiting.remove(cell)
                    announce(record)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
