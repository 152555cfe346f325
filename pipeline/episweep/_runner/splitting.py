"""Shares the replicates of long cells among a launcher's workers."""

import math
import os
from collections.abc import Iterator, Sequence

from episweep._results.folder import Folder
from episweep._runner.blocks import Blocks, Task
from episweep._runner.cell import Cell
from episweep._runner.joint import JointCell
from episweep._runner.orders import Finished
from episweep._runner.plan import Plan

# Seconds that a block should take. A worker on a cluster starts anew for each, and a local one lives on.
_SHORTEST, _SHORTEST_IF_STARTED_ANEW, _LONGEST = 5.0, 20.0, 300.0
_BLOCKS_PER_WORKER = 6  # Of local ones, so that none waits long for the last.
_FEWEST_IN_A_BLOCK = 3


def rounds(plan: Plan, cells: Sequence[Cell], finished: Finished) -> Iterator[list[Task]]:
    """Each must have run before the next is taken.

    First the cells, of which the long ones stop early; then the blocks of those; then these cells again.
    """
    workers = _workers(plan)
    splits = {cell.id: _can_split(cell) for cell in cells}
    starts_anew = plan.launcher in ("SlurmLauncher", "LocalLauncher")
    # Workers that would only wait for the first fits are better put to work at once.
    has_idle_workers = len(cells) < workers and not starts_anew
    sizes = {
        cell.id: _size_without_timing(cell, workers, has_idle_workers) for cell in cells if splits[cell.id]
    }
    first = [
        Task(cell, may_split=splits[cell.id] and workers > 1) for cell in cells if not sizes.get(cell.id)
    ]
    if first := [task for task in first if not finished(task)]:
        yield first
    left = [cell for cell in cells if not finished(Task(cell))]
    paces = {cell.id: Blocks(plan.folder, Task(cell)).seconds_per_fit() or 0.0 for cell in left}
    work = sum(paces[cell.id] * cell.settings.replicates for cell in left)
    if starts_anew:
        seconds = min(max(work / workers, _SHORTEST_IF_STARTED_ANEW), _LONGEST)
    else:
        seconds = min(max(work / (workers * _BLOCKS_PER_WORKER), _SHORTEST), _LONGEST)
    blocks = []
    for cell in sorted(left, key=lambda cell: -paces[cell.id]):
        total = cell.settings.replicates
        size = sizes.get(cell.id) or math.ceil(seconds / (paces[cell.id] or seconds))
        blocks += [Task(cell, range(start, min(start + size, total))) for start in range(1, total, size)]
    if blocks := [task for task in blocks if not finished(task)]:
        yield blocks
    if left:
        yield [Task(cell) for cell in left]


def has_done_its_share(folder: Folder, task: Task) -> bool:
    blocks = Blocks(folder, task)
    if task.block:
        return set(task.block) <= {replicate for block in blocks.stored() for replicate in block}
    return task.may_split and blocks.seconds_per_fit() is not None


def _size_without_timing(cell: Cell, workers: int, has_idle_workers: bool) -> int | None:
    blocks, total = workers * _BLOCKS_PER_WORKER, cell.settings.replicates
    is_worth_it = has_idle_workers and total >= _FEWEST_IN_A_BLOCK * blocks
    return cell.settings.block_size or (math.ceil(total / blocks) if is_worth_it else None)


def _can_split(cell: Cell) -> bool:
    if getattr(cell, "unmet", True):  # Without the attribute, its check has crashed.
        return False
    return cell.settings.replicates > 1 and (not isinstance(cell, JointCell) or cell.is_fitted_jointly)


def _workers(plan: Plan) -> int:
    launcher, cores = plan.hydra.hydra.launcher, os.cpu_count() or 1
    count = int(launcher.get("array_parallelism") or launcher.get("n_jobs") or cores)
    return count if count > 0 else max(cores + 1 + count, 1)  # For joblib, -1 is all cores.
