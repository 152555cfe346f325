"""An output folder: its manifest, its cells and the tables over all of them."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

from episweep._errors import ConfigError
from episweep._files import replacing
from episweep._results.record import Record
from episweep._results.tables import COLUMNS

FORMAT_VERSION = 1


@dataclass
class Manifest:
    format_version: int = FORMAT_VERSION
    study: str = field(default_factory=lambda: uuid.uuid4().hex)
    name: str = "episweep"
    commands: list[str] = field(default_factory=list)
    tracking: dict[str, str | None] = field(default_factory=dict)
    cells: list[str] = field(default_factory=list)


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        self._private = self.path / ".episweep"
        self.work = self._private / "work"  # Scratch, for the length of one command.
        self.jobs = self._private / "jobs"  # For launchers, whose jobs may outlive the command.
        self._manifest = self.path / "manifest.json"

    def cell(self, name: str) -> Path:
        return self.path / "cells" / name

    def check_usable(self) -> None:
        """Refuse to write over files that are not a study's."""
        if self._manifest.exists():
            self.manifest()
        elif any(part.is_file() for part in (self.path, *self.path.parents)):
            raise ConfigError(f"output={self.path} is a file, or lies below one. Name a folder.")
        elif taken := [
            n for n in ("cells", "report.html", *(f"{t}.csv" for t in COLUMNS)) if (self.path / n).exists()
        ]:
            raise ConfigError(
                f"{self.path} already holds {taken[0]} but no manifest.json. Choose another output."
            )

    def manifest(self, create: bool = False) -> Manifest:
        if create and not self._manifest.exists():
            return Manifest()
        try:
            stored = json.loads(self._manifest.read_text(encoding="utf-8"))
            if stored["format_version"] > FORMAT_VERSION:
                raise ConfigError(
                    f"{self.path} has format version {stored['format_version']}. Upgrade episweep."
                )
            return Manifest(**{key: stored[key] for key in Manifest.__dataclass_fields__})
        except (OSError, ValueError, TypeError, KeyError):
            raise ConfigError(
                f"{self.path} has no readable manifest.json. Name the output folder of a run."
            ) from None

    def save(self, manifest: Manifest) -> None:
        with replacing(self._manifest) as file:
            json.dump(asdict(manifest), file, indent=1, ensure_ascii=False)

    def records(self) -> list[Record]:
        """The finished cells, in the order of the manifest."""
        return [record for name in self.manifest().cells if (record := Record.read(self.cell(name)))]

    @contextmanager
    def locked(self) -> Iterator[None]:
        from filelock import FileLock, Timeout

        self._private.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self._private / "lock")
        try:
            lock.acquire(timeout=3)
        except Timeout:
            raise ConfigError(
                f"Another run is writing to {self.path}. Wait for it, or choose another output."
            ) from None
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def staging(self, name: str, within: Path | None = None) -> Iterator[Path]:
        """A folder to fill, which then becomes the cell in one step."""
        staged = (within or self.work) / f"{name}-{uuid.uuid4().hex[:8]}"
        staged.mkdir(parents=True)
        try:
            yield staged
            self.cell(name).parent.mkdir(exist_ok=True)
            if self.cell(name).exists():  # An earlier attempt that failed.
                self.cell(name).rename(f"{staged}-old")
            staged.rename(self.cell(name))
        finally:
            shutil.rmtree(staged, ignore_errors=True)

    def set_aside(self, record: Record) -> None:
        """Take a stale cell out of the study without destroying it."""
        target = self.path / "superseded" / f"{record.cell}-{record.attempt}"
        target.parent.mkdir(exist_ok=True)
        shutil.rmtree(target, ignore_errors=True)
        self.cell(record.cell).rename(target)

    def gather(self) -> None:
        """Join the cells' tables, without holding more than a buffer of them in memory."""
        records = self.records()
        for table, columns in COLUMNS.items():
            with replacing(self.path / f"{table}.csv") as joined:
                joined.write(",".join(columns) + "\n")
                for record in records:
                    with (self.cell(record.cell) / f"{table}.csv").open(encoding="utf-8", newline="") as part:
                        part.readline()
                        shutil.copyfileobj(part, joined)

    def tidy(self) -> None:
        """Remove what an interrupted run left behind."""
        shutil.rmtree(self.work, ignore_errors=True)
        for partial in self.path.glob(".*.partial"):
            partial.unlink(missing_ok=True)
