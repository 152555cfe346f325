"""Lets an SQLite store's artifacts follow it when its project folder is moved or copied.

MLflow records absolute locations and has no call that changes them, so this edits its tables.
"""

import os
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

ARTIFACTS = "mlartifacts"  # The folder beside the store.
STUDY_TAG, OUTPUT_TAG = "episweep.study", "output"


def local_path(uri: str) -> Path | None:
    return Path(url2pathname(urlsplit(uri).path)) if uri.startswith("file:") else None


def follow_store(database: Path) -> None:
    here = (database.parent / ARTIFACTS).as_uri()
    with closing(sqlite3.connect(database)) as tables, tables:
        if not tables.execute("SELECT 1 FROM sqlite_master WHERE name = 'experiments'").fetchone():
            return
        elsewhere = tables.execute(
            "SELECT experiment_id, artifact_location FROM experiments "
            "WHERE artifact_location LIKE ? AND artifact_location != ?",
            (f"file:%/{ARTIFACTS}", here),
        ).fetchall()
        for experiment, location in elsewhere:
            runs = tables.execute(
                "SELECT run_uuid, artifact_uri FROM runs JOIN tags USING (run_uuid) "
                "WHERE experiment_id = ? AND key = ?",
                (experiment, STUDY_TAG),
            ).fetchall()
            former = local_path(location)
            if not (runs and former):  # It is not episweep's.
                continue
            tables.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", (here, experiment)
            )
            for run, artifacts in runs:
                if artifacts.startswith(f"{location}/"):
                    within = artifacts.removeprefix(f"{location}/")
                    _move_run(tables, run, within, former.parent, database.parent)


def _move_run(tables: sqlite3.Connection, run: str, artifacts: str, former: Path, present: Path) -> None:
    """Point a run at what has come along with the store: its artifacts, and its output folder."""
    if (present / ARTIFACTS / artifacts).exists() or not (former / ARTIFACTS / artifacts).exists():
        tables.execute(
            "UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?",
            (f"{(present / ARTIFACTS).as_uri()}/{artifacts}", run),
        )
    tag = (run, OUTPUT_TAG)
    for (output,) in tables.execute("SELECT value FROM tags WHERE run_uuid = ? AND key = ?", tag).fetchall():
        moved = os.path.normpath(present / os.path.relpath(output, former))
        if (Path(moved) / "manifest.json").exists():
            tables.execute("UPDATE tags SET value = ? WHERE run_uuid = ? AND key = ?", (moved, *tag))
