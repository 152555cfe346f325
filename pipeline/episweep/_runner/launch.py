"""Runs the missing cells, in this process or through one of Hydra's launchers."""

import os
import shutil
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from episweep._results.record import Record
from episweep._runner import slurm
from episweep._runner.cell import Cell
from episweep._runner.executors import run_with_hydra, run_with_submitit
from episweep._runner.interrupts import one_interrupt, remembered_interrupt
from episweep._runner.job import Job, run_and_store, store_loss
from episweep._runner.orders import Finished, Orders
from episweep._runner.plan import Plan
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

    with reporter.running(len(cells), sum(cell.settings.replicates for cell in cells)):
        if plan.launcher == "BasicLauncher":
            _in_this_process(plan, cells, attempt, reporter, announce, answered)
            return
        finished = _new_results(plan, cells, attempt)
        with one_interrupt(), _watching(cells, finished, reporter, announce):
            if plan.launcher == "SlurmLauncher":
                slurm.Sweep(plan, attempt, finished, reporter).run(cells)
            else:
                _in_batches(plan, cells, attempt, finished)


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
            announce(run_and_store(cell, plan.folder, attempt, plan.hooks, advance=advance, answered=answer))
            stop_if_interrupted()


def _new_results(plan: Plan, cells: Sequence[Cell], attempt: str) -> Finished:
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


def _in_batches(plan: Plan, cells: Sequence[Cell], attempt: str, finished: Finished) -> None:
    """A worker that dies can take its pool along. The cells that were running then get a turn alone."""
    home = plan.folder.jobs / "local"
    shutil.rmtree(home, ignore_errors=True)  # This also ends the workers that a killed command left.
    orders = Orders(home / attempt)
    orders.write(cells)
    job = Job(plan.folder, orders, attempt, plan.hooks)
    if plan.launcher == "LocalLauncher":  # It starts all that it is given at once.
        run, size = run_with_submitit, os.cpu_count() or 1
    else:
        run, size = run_with_hydra, len(cells)
    batches = [list(cells[first : first + size]) for first in range(0, len(cells), size)][::-1]
    keep_logs = False
    try:
        while batches:
            batch = batches.pop()
            reason = run(plan, job, batch)
            left = [cell for cell in batch if not finished(cell)]
            keep_logs = keep_logs or bool(left)
            started = [cell for cell in left if orders.worker(cell.id)]
            if started and len(batch) > 1:
                batches += filter(
                    None, [[cell for cell in left if cell not in started], *([cell] for cell in started)]
                )
            else:
                for cell in left:
                    store_loss(cell, plan.folder, attempt, reason)
    finally:
        orders.withdraw()
        if not keep_logs:
            shutil.rmtree(home, ignore_errors=True)


@contextmanager
def _watching(
    cells: Sequence[Cell], finished: Finished, reporter: Reporter, announce: Callable[[Record], None]
) -> Iterator[None]:
    """Launchers tell nothing until the end, so progress is read from the folder."""
    waiting, stop = list(cells), threading.Event()

    def watch() -> None:
        last = False
        while not last:
            last = stop.wait(0.5)
            for cell in list(waiting):
                if record := finished(cell):
                    waiting.remove(cell)
                    reporter.fitted(cell.settings.replicates)
                    announce(record)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
