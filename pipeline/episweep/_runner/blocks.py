"""The finished replicates of a cell that is not finished yet, kept in blocks.

A replicate depends on its number alone, so blocks are a mere cache: whoever finishes the cell fits what is
missing. That always includes the first replicate, whose figures cannot be stored.
"""

import io
import os
import pickle
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from episweep._arrays import FrozenDict, replaced
from episweep._data.observations import Observations
from episweep._files import PARTIAL, replacing
from episweep._problem.estimate import Curve, Estimate
from episweep._problem.outcome import Fit
from episweep._problem.remarks import Remark
from episweep._results.folder import Folder
from episweep._runner.cell import Cell
from episweep._system.quantities import Kind, Quantity

_SECONDS_BETWEEN_SAVES = 30.0
_LONG = 30.0  # Seconds of fits still to come, from which a cell is worth sharing among workers.
_SECONDS_TO_MEASURE = 1.0
# An output folder gets passed around, so a block may hold plain records and nothing that runs.
_RECORDS = {
    (kind.__module__, kind.__name__)
    for kind in (Fit, Estimate, Curve, Remark, Quantity, Kind, Observations, FrozenDict)
}
_PLAIN = {
    *(("datetime", name) for name in ("date", "datetime", "timedelta")),
    *(("numpy", name) for name in ("dtype", "ndarray")),
    *(("numpy._core.multiarray", name) for name in ("_reconstruct", "scalar")),
}
_PROTOCOL = 4  # The next stores arrays through other functions.
Result = TypeVar("Result")


class Unfinished(BaseException):
    """The job has done its share of the cell. Not an Exception, as that would be taken for a fault."""


@dataclass(frozen=True)
class Task:
    """What a worker is given: a cell, or one `block` of its replicates.

    A cell that `may_split` stops early if its first fits show it to be long.
    """

    cell: Cell
    block: range | None = None
    may_split: bool = False

    @property
    def id(self) -> str:
        return self.cell.id if self.block is None else f"{self.cell.id}.{_name(self.block)}"


class Blocks:
    def __init__(self, folder: Folder, task: Task) -> None:
        self._home, self._task = folder.blocks / task.cell.id, task

    @cached_property
    def _path(self) -> Path:
        return self._home / self._task.cell.fingerprint[:16]

    def stored(self) -> list[range]:
        names = [path.stem.split("-") for path in self._path.glob("*-*.block")] if self._home.exists() else []
        return sorted(
            (range(int(first), int(last) + 1) for first, last in names), key=lambda block: block.start
        )

    def seconds_per_fit(self) -> float | None:
        """Of a cell that has been found long."""
        try:
            return (
                float((self._path / "seconds").read_text(encoding="utf-8")) if self._home.exists() else None
            )
        except (OSError, ValueError):
            return None

    def discard(self) -> None:
        shutil.rmtree(self._home, ignore_errors=True)

    def each(self, fit: Callable[[int], Result], faults: dict[str, str]) -> Iterator[Result]:
        """Each replicate's result in order, read or fitted. `fit` adds to `faults`, and so do the blocks."""
        task, total = self._task, self._task.cell.settings.replicates
        wanted = task.block or range(total)
        known: dict[int, Any] = {}
        for block in self.stored():
            if block.start < wanted.stop and wanted.start < block.stop:
                known |= self._read(block)
        fresh: dict[int, Any] = {}
        can_store, began = True, time.monotonic()
        for replicate in wanted:
            if replicate in known:
                result, own_faults = known.pop(replicate)
                faults |= {message: trace for message, trace in own_faults.items() if message not in faults}
                can_store, fresh, began = can_store and self._write(fresh), {}, time.monotonic()
                yield result
                continue
            before = len(faults)
            result = fit(replicate)
            if replicate and can_store:
                fresh[replicate] = result, dict(list(faults.items())[before:])
            elif not replicate:
                began = time.monotonic()  # The first fit may import and compile.
            yield result
            seconds = time.monotonic() - began
            is_long = (
                bool(fresh)
                and seconds > _SECONDS_TO_MEASURE
                and seconds / len(fresh) * (total - replicate - 2) > _LONG
            )
            if task.may_split and is_long and (can_store := self._write(fresh)):
                with replacing(self._path / "seconds") as file:
                    file.write(str(seconds / len(fresh)))
                raise Unfinished
            if seconds > _SECONDS_BETWEEN_SAVES and replicate + 1 < wanted.stop:
                can_store, fresh, began = can_store and self._write(fresh), {}, time.monotonic()
        if task.block:
            self._write(fresh)
            raise Unfinished

    def _write(self, results: dict[int, Any]) -> bool:
        """False for results that hold more than plain records. They are then fitted again, or not split."""
        if not results:
            return True
        try:
            _Writer(buffer := io.BytesIO(), _PROTOCOL).dump(results)
            content = buffer.getvalue()
            _Reader(io.BytesIO(content)).load()
        except Exception:  # Pickling raises whatever the objects do.
            return False
        self._path.mkdir(parents=True, exist_ok=True)
        name = _name(range(min(results), max(results) + 1))
        (partial := self._path / f"{name}.{os.getpid()}{PARTIAL}").write_bytes(content)
        partial.replace(self._path / f"{name}.block")
        return True

    def _read(self, block: range) -> dict[int, Any]:
        try:
            with (self._path / f"{_name(block)}.block").open("rb") as file:
                return dict(_Reader(file).load())
        except Exception:  # A damaged block is fitted again.
            return {}


def _name(block: range) -> str:
    return f"{block.start}-{block.stop - 1}"


class _Writer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """An estimate without its functions, which only the first replicate needs."""
        if type(value) is not Estimate:
            return NotImplemented
        plain = replaced(value, figures={}, noise={}, message=str(value.message), remarks=(*value.remarks,))
        return plain.__reduce_ex__(_PROTOCOL)


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in _PLAIN | _RECORDS:
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"{module}.{name} is no plain record")


def fit_each(
    fit: Callable[[int], Result], cell: Cell, faults: dict[str, str], blocks: Blocks | None
) -> Iterator[Result]:
    return blocks.each(fit, faults) if blocks else map(fit, range(cell.settings.replicates))
