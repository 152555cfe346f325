"""Slurm's commands, apart from sbatch. Any of them may be missing, fail, or give no usable answer."""

import os
import re
import subprocess
from typing import NamedTuple

_SECONDS_TO_ANSWER = 60
_USUAL_ARRAY_SIZE = 1000
_ENDED = re.compile(
    "BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|REVOKED|TIMEOUT"
)


class Entry(NamedTuple):
    """A job or an array that is queued or running."""

    id: str
    name: str | None  # None if Slurm did not say.


class Scheduler:
    def __init__(self, cluster: str | None) -> None:
        # A user's defaults, such as SQUEUE_PARTITION, would hide jobs.
        self._environment = {
            key: value for key, value in os.environ.items() if not key.startswith(("SQUEUE_", "SCANCEL_"))
        }
        if cluster:
            self._environment["SLURM_CLUSTERS"] = cluster

    def array_size(self) -> int:
        limit = re.search(r"MaxArraySize\s*=\s*(\d+)", self._ask("scontrol", "show", "config") or "")
        return max(1, min(int(limit[1]), _USUAL_ARRAY_SIZE)) if limit else _USUAL_ARRAY_SIZE

    def queue(self) -> set[Entry] | None:
        """This user's live jobs, or None without an answer."""
        answer = self._ask("squeue", "-h", "-a", "-u", str(os.getuid()), "-o", "%i|%T|%j")
        if answer is None:
            return None
        rows = [line.split("|", maxsplit=2) for line in answer.splitlines() if not line.startswith("CLUSTER")]
        return _live(rows) if any(map(_job_id, rows)) or not rows else None

    def account(self, job_id: str) -> set[Entry] | None:
        """What accounting holds to be live under this id, or None if it does not know the id."""
        answer = self._ask("sacct", "-o", "JobID,State,JobName", "--parsable2", "-j", job_id) or ""
        rows = [line.split("|", maxsplit=2) for line in answer.splitlines()]
        has_names = bool(rows) and rows[0][-1] == "JobName"
        rows = [row if has_names else row[:2] for row in rows if _job_id(row) == job_id and "." not in row[0]]
        return _live(rows) if rows else None

    def cancel(self, job_id: str) -> bool:
        return self._ask("scancel", job_id) is not None

    def _ask(self, *command: str) -> str | None:
        try:
            return subprocess.run(
                command,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_SECONDS_TO_ANSWER,
                check=True,
                start_new_session=True,  # A second Ctrl-C must not stop scancel.
            ).stdout.strip()
        except (OSError, subprocess.SubprocessError):
            return None


def _job_id(row: list[str]) -> str | None:
    """Of the whole array, from 12, 12_3 or 12_[4-9%2]."""
    number = re.match(r"\s*(\d+)", row[0])
    return number[1] if number else None


def _live(rows: list[list[str]]) -> set[Entry]:
    """Each row is an id, then perhaps a state, then perhaps a name."""
    entries = set()
    for row in rows:
        _, state, name = [*row, "", ""][:3]
        if (job_id := _job_id(row)) and not _ENDED.match(state.strip()):
            entries.add(Entry(job_id, name.strip() or None))
    return entries
