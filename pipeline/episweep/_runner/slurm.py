"""Runs cells as Slurm arrays, and keeps a note of each so that a repeated command finds it again."""

import contextlib
import io
import json
import shutil
import time
import uuid
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from episweep._errors import ConfigError
from episweep._files import replacing
from episweep._results.folder import Folder
from episweep._runner.blocks import Task
from episweep._runner.executors import submitit_executor, submitit_options
from episweep._runner.job import Job, store_loss
from episweep._runner.orders import Finished, Orders
from episweep._runner.plan import Plan
from episweep._runner.scheduler import Entry, Scheduler
from episweep._views.terminal import Reporter

_TRIES = 2
_NOTE = "array.json"
# All in seconds.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.5, 20.0
_FILE_DELAY = 3.0  # A result may show on a network file system only after its job has left the queue.
_LONGEST_EXIT = 10.0  # From an array's last result to its leaving the queue.
_SILENCE_TO_WARN = 30.0


@dataclass
class Array:
    """The note of one submission. It is written before sbatch is called."""

    token: str  # It ends the job's name, since Slurm uses an id again sooner or later.
    output: str  # A copy of the folder holds the note too, but the jobs are not the copy's.
    attempt: str
    cells: list[str]  # The ids of its tasks.
    id: str | None = None
    handed_over: bool = False  # submitit gives the tasks their input only after sbatch.


@dataclass
class _Watch:
    """An array that this command waits for."""

    array: Array
    tasks: list[Task]
    adopted: bool = False
    seen_in_queue: bool = False
    last_alive: float = field(default_factory=time.monotonic)
    last_busy: float = field(default_factory=time.monotonic)


def stored_arrays(folder: Folder) -> list[Array]:
    arrays = []
    for note in sorted((folder.jobs / "slurm").glob(f"*/{_NOTE}")):
        with contextlib.suppress(OSError, ValueError, TypeError):
            array = Array(**json.loads(note.read_text(encoding="utf-8")))
            if array.token == note.parent.name and folder.path.samefile(array.output):
                arrays.append(array)
    return arrays


class Sweep:
    def __init__(self, plan: Plan, attempt: str, finished: Finished, reporter: Reporter) -> None:
        self._plan, self._attempt, self._finished, self._reporter = plan, attempt, finished, reporter
        self._home = plan.folder.jobs / "slurm"
        options = submitit_options(plan, self._home)
        self._parallelism = options["array_parallelism"]
        self._scheduler = Scheduler(cluster=options["additional_parameters"].get("clusters"))
        self._size = self._scheduler.array_size()
        self._pending: list[Task] = []
        self._watches: list[_Watch] = []
        self._tries: Counter[str] = Counter()
        self._queue_is_full = False
        self._warned = False

    def run(self, tasks: Sequence[Task]) -> None:
        began = time.monotonic()
        try:
            self._adopt(tasks)
            while self._pending or self._watches:
                self._submit_what_fits()
                # The scheduler serves everyone, so a long sweep asks it less often.
                time.sleep(min(_SHORTEST_PAUSE + (time.monotonic() - began) / 50, _LONGEST_PAUSE))
                self._collect()
        except KeyboardInterrupt:
            self._cancel()
            raise
        with contextlib.suppress(OSError):
            self._home.rmdir()

    def _adopt(self, tasks: Sequence[Task]) -> None:
        """Takes over the live arrays of earlier commands, and clears away what the others left."""
        unclaimed, queue, live = {task.id: task for task in tasks}, self._scheduler.queue(), set()
        for array in stored_arrays(self._plan.folder):
            watch = _Watch(array, tasks=[], adopted=True)
            array.id = array.id or _id_by_name(array, queue)
            if array.id is None or self._is_alive(watch, queue) is False:
                continue
            live.add(array.token)
            if not array.handed_over:
                self._finish_handing_over(array)
            watch.tasks = [unclaimed.pop(task_id) for task_id in array.cells if task_id in unclaimed]
            if watch.tasks:
                self._watches.append(watch)
                self._reporter.note(f"Waiting for Slurm job {array.id}, which an earlier command submitted.")
        for home in self._home.glob("*"):
            if home.name not in live:
                shutil.rmtree(home, ignore_errors=True)
        self._pending = [task for task in unclaimed.values() if not self._finished(task)]

    def _submit_what_fits(self) -> None:
        from submitit.core.utils import FailedJobError

        while self._pending and not self._queue_is_full:
            tasks = self._pending[: self._size]
            # Slurm applies array_parallelism to each array alone.
            in_flight = sum(len(watch.tasks) for watch in self._watches)
            if in_flight and in_flight + len(tasks) > self._parallelism:
                return
            try:
                self._submit(tasks)
            except FailedJobError as refusal:
                self._discard(self._watches[-1])
                if self._watches:
                    self._queue_is_full = True
                elif len(tasks) > 1:
                    self._size = len(tasks) // 2
                else:
                    raise ConfigError(
                        f"Slurm refused the job: {' '.join(str(refusal).split()).rstrip('.')}. "
                        "Check the settings under hydra.launcher, such as partition, account and timeout_min."
                    ) from None
            else:
                del self._pending[: len(tasks)]
                self._tries.update(task.id for task in tasks)

    def _submit(self, tasks: list[Task]) -> None:
        output = str(self._plan.folder.path.resolve())
        array = Array(uuid.uuid4().hex[:12], output, self._attempt, cells=[task.id for task in tasks])
        job = self._job(array)
        try:
            executor = submitit_executor("slurm", self._options(array))
        except (RuntimeError, ValueError) as error:
            raise ConfigError(f"hydra/launcher=submitit_slurm cannot start: {error}") from None
        self._watches.append(_Watch(array, tasks))
        job.orders.write(tasks)
        self._save(array)
        with contextlib.redirect_stderr(io.StringIO()):  # submitit prints a refusal, and raises it too.
            jobs = executor.map_array(job, array.cells)
        array.id, array.handed_over = jobs[0].job_id.partition("_")[0], True
        self._save(array)

    def _finish_handing_over(self, array: Array) -> None:
        """For a command that was killed just after sbatch. The tasks wait a minute for their input."""
        from submitit.core.utils import DelayedSubmission, JobPaths, temporary_save_path

        options = self._options(array)
        for index, task_id in enumerate(array.cells):
            job_id = f"{array.id}_{index}" if len(array.cells) > 1 else array.id
            target = JobPaths(options["submitit_folder"], job_id=job_id).submitted_pickle
            if not target.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                call = DelayedSubmission(self._job(array), task_id)
                call.set_timeout(options["timeout_min"], options["max_num_timeout"])
                with temporary_save_path(target) as partial:
                    call.dump(partial)
        array.handed_over = True
        self._save(array)

    def _collect(self) -> None:
        queue = self._scheduler.queue()
        for watch in list(self._watches):
            alive, now = self._is_alive(watch, queue), time.monotonic()
            missing = [task for task in watch.tasks if not self._finished(task)]
            if alive:
                watch.last_alive = now
            if missing:
                watch.last_busy = now
                if alive is False and now - watch.last_alive > _FILE_DELAY:
                    self._retry_or_fail(watch, missing)
                elif alive is None and now - watch.last_alive > _SILENCE_TO_WARN:
                    self._warn_of_silence()
            elif not alive:
                self._discard(watch)
            elif now - watch.last_busy > _LONGEST_EXIT:
                self._watches.remove(watch)  # Its files stay: it may hold cells of another command.
            if watch not in self._watches:
                self._queue_is_full = False

    def _is_alive(self, watch: _Watch, queue: set[Entry] | None) -> bool | None:
        """None if Slurm does not say."""
        array = watch.array

        def is_in(entries: set[Entry]) -> bool:
            # An id that this command was given cannot have passed to another job yet.
            names = [entry.name for entry in entries if entry.id == array.id]
            return any(not watch.adopted or name is None or name.endswith(array.token) for name in names)

        if queue is not None and is_in(queue):
            watch.seen_in_queue = True
            return True
        if queue is not None and watch.seen_in_queue:
            return False
        if array.id and (account := self._scheduler.account(array.id)) is not None:
            return is_in(account)
        return None if queue is None else False

    def _retry_or_fail(self, watch: _Watch, missing: list[Task]) -> None:
        orders = self._job(watch.array).orders
        orders.withdraw()
        self._watches.remove(watch)
        (orders.home / _NOTE).unlink(missing_ok=True)
        logs = Path(self._options(watch.array)["submitit_folder"].partition("%")[0])
        again = [task for task in missing if self._tries[task.id] < _TRIES]
        if again:
            self._pending += again
            self._reporter.warn(
                f"Slurm job {watch.array.id} ended without {len(again)} of its cells, which get another try. "
                f"Its logs are in {logs}."
            )
        for task in missing:
            if self._tries[task.id] >= _TRIES:
                reason = f"see the logs of Slurm job {watch.array.id} in {logs}"
                store_loss(task, self._plan.folder, self._attempt, reason)

    def _warn_of_silence(self) -> None:
        if not self._warned:
            self._reporter.warn(
                "Neither squeue nor sacct answers, so a job that dies goes unnoticed. Still waiting."
            )
        self._warned = True

    def _cancel(self) -> None:
        # First, as it is quick and stops the work even if scancel fails or Ctrl-C comes again.
        for watch in self._watches:
            self._job(watch.array).orders.withdraw()
            (self._home / watch.array.token / _NOTE).unlink(missing_ok=True)
        in_doubt = any(watch.adopted or not watch.array.id for watch in self._watches)
        queue = self._scheduler.queue() if in_doubt else None
        for watch in list(self._watches):
            array = watch.array
            array.id = array.id or _id_by_name(array, queue)
            ours = not watch.adopted or self._is_alive(watch, queue)
            if array.id and ours and not self._scheduler.cancel(array.id):
                self._reporter.warn(f"scancel {array.id} failed. Its tasks will end without doing any work.")
            self._discard(watch)

    def _discard(self, watch: _Watch) -> None:
        self._watches.remove(watch)
        shutil.rmtree(self._home / watch.array.token, ignore_errors=True)

    def _job(self, array: Array) -> Job:
        return Job(self._plan.folder, Orders(self._home / array.token), array.attempt, self._plan.hooks)

    def _options(self, array: Array) -> dict[str, Any]:
        options = submitit_options(self._plan, self._home / array.token)
        extra = options["additional_parameters"]
        name = extra.pop("job-name", None) or extra.pop("job_name", None) or options["name"]
        return {**options, "name": f"{name}-{array.token}"}

    def _save(self, array: Array) -> None:
        with replacing(self._home / array.token / _NOTE) as file:
            json.dump(asdict(array), file)


def _id_by_name(array: Array, queue: set[Entry] | None) -> str | None:
    return next((entry.id for entry in queue or () if entry.name and entry.name.endswith(array.token)), None)
