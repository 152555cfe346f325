"""How a command tells its workers what to run: one file for each task."""

import json
import os
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

from episweep._files import replacing
from episweep._runner.blocks import Task
from episweep._runner.cell import Cell
from episweep._runner.joint import JointCell

# Whether a worker has delivered what a task asks for.
Finished = Callable[[Task], bool]


class Orders:
    def __init__(self, home: Path) -> None:
        self.home = home  # The launcher's logs go here too, and can outlast the orders.
        self.path = home / "orders"

    def write(self, tasks: Sequence[Task]) -> None:
        self.path.mkdir(parents=True)
        for task in tasks:
            cell = task.cell
            with replacing(self.path / f"{task.id}.json") as file:
                order = {
                    "config": cell.config,
                    "model_file": cell.model_file,
                    "number": cell.number,
                    "overrides": cell.overrides,
                    "is_sketched": cell.is_sketched,
                    "is_joint": isinstance(cell, JointCell),
                    "block": task.block and [task.block.start, task.block.stop],
                    "may_split": task.may_split,
                }
                json.dump(order, file, default=str)

    def take(self, task_id: str) -> Task | None:
        """The task to run, unless its order has been withdrawn."""
        try:
            order = json.loads((self.path / f"{task_id}.json").read_text(encoding="utf-8"))
            with replacing(self.path / f"{task_id}.started") as file:
                file.write(str(os.getpid()))
        except FileNotFoundError:
            return None
        cell = (JointCell if order.get("is_joint") else Cell)(order["config"])
        cell.model_file = order["model_file"]
        cell.number, cell.overrides = order.get("number", 0), order.get("overrides", [])
        cell.is_sketched = order.get("is_sketched", False)
        return Task(
            cell, range(*order["block"]) if order.get("block") else None, order.get("may_split", False)
        )

    def worker(self, task_id: str) -> int | None:
        """The id of the process that took the order, if one did."""
        try:
            return int((self.path / f"{task_id}.started").read_text(encoding="utf-8"))
        except FileNotFoundError:
            return None

    def withdraw(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def withdrawn(self) -> bool:
        try:
            self.path.stat()
        except OSError as error:
            return isinstance(error, FileNotFoundError)  # Other errors of a network file system may pass.
        return False
