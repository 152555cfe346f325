"""The calls that upload a new study to an SQLite store, made on its tables.

Importing MLflow takes as long as fifty cells, and its client needs five transactions for each. Any other
call, and any store whose tables differ from those below, is left to that client.
"""

import sqlite3
import sys
import time
import uuid
import weakref
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from episweep._views.run_contents import INPUT_TAG, NAME_TAG, Contents, upload

_COLUMNS = {
    "experiments": "experiment_id name artifact_location lifecycle_stage creation_time last_update_time "
    "workspace",
    "experiment_tags": "key value experiment_id",
    "runs": "run_uuid name source_type source_name entry_point_name user_id status start_time end_time "
    "source_version lifecycle_stage artifact_uri experiment_id deleted_time",
    "tags": "key value run_uuid",
    "params": "key value run_uuid",
    "metrics": "key value timestamp run_uuid step is_nan",
    "latest_metrics": "key value timestamp run_uuid step is_nan",
    "datasets": "dataset_uuid experiment_id name digest dataset_source_type dataset_source dataset_schema "
    "dataset_profile",
    "inputs": "input_uuid source_type source_id destination_type destination_id step",
    "input_tags": "input_uuid name value",
}
_WORKSPACE, _LONGEST_EXPERIMENT_NAME = "default", 256
_PATIENCE = 20  # Seconds, for a server that is reading the store.
_LARGEST = sys.float_info.max  # MLflow's stand-in for infinity.


class SqliteClient:
    """Its methods and their results are named as MLflow's. A run comes without its metrics and parameters."""

    def __init__(self, database: Path, full_client: Callable[[], Any]) -> None:
        # The thread that watches a launcher uploads too, though never at the same time.
        self._tables = sqlite3.connect(database, _PATIENCE, check_same_thread=False)
        weakref.finalize(self, self._tables.close)
        self._full_client = cache(full_client)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._full_client(), name)

    @property
    def knows_the_tables(self) -> bool:
        return all(
            {column[1] for column in self._tables.execute(f"PRAGMA table_info({table})")}
            == set(names.split())
            for table, names in _COLUMNS.items()
        )

    def get_experiment(self, experiment_id: str) -> Any:
        return self._experiment("experiment_id", experiment_id)

    def get_experiment_by_name(self, name: str) -> Any:
        return self._experiment("name", name)

    def _experiment(self, column: str, value: str) -> Any:
        fields = ("experiment_id", "name", "artifact_location", "lifecycle_stage")
        query = f"SELECT {', '.join(fields)} FROM experiments WHERE {column} = ? AND workspace = ?"
        if not (row := self._tables.execute(query, (value, _WORKSPACE)).fetchone()):
            return None
        tags = self._tables.execute("SELECT key, value FROM experiment_tags WHERE experiment_id = ?", row[:1])
        return SimpleNamespace(**dict(zip(fields, row, strict=True)), tags=dict(tags))

    def create_experiment(self, name: str, artifacts: str) -> None:
        if not 0 < len(name) <= _LONGEST_EXPERIMENT_NAME:
            self._full_client().create_experiment(name, artifacts)  # Which says what is wrong.
            return
        with self._tables:
            self._insert("experiments", [(None, name, artifacts, "active", _now(), _now(), _WORKSPACE)])

    def set_experiment_tag(self, experiment_id: str, key: str, value: str) -> None:
        with self._tables:
            self._insert("experiment_tags", [(key, value, experiment_id)], "REPLACE")

    def runs_tagged(self, experiment_id: str, key: str, value: str) -> list[Any]:
        rows = self._tables.execute(
            "SELECT run_uuid, status, artifact_uri FROM runs JOIN tags USING (run_uuid) WHERE "
            "experiment_id = ? "
            "AND lifecycle_stage = 'active' AND key = ? AND value = ? ORDER BY start_time DESC, run_uuid",
            (experiment_id, key, value),
        ).fetchall()
        tags = "SELECT key, value FROM tags WHERE run_uuid = ?"
        return [
            _run(run, status, place, dict(self._tables.execute(tags, [run]))) for run, status, place in rows
        ]

    def create_run(
        self,
        experiment_id: str,
        began: int,
        tags: Mapping[str, str],
        name: str,
        contents: Contents | None = None,
    ) -> Any:
        """With `contents`, the run is finished, and appears whole or not at all."""
        location = self.get_experiment(experiment_id).artifact_location
        run_id = uuid.uuid4().hex
        status, ended = (contents.status, contents.ended) if contents else ("RUNNING", None)
        run = _run(run_id, status, f"{location.rstrip('/')}/{run_id}/artifacts", dict(tags))
        about = (
            name,
            "UNKNOWN",
            "",
            "",
            "unknown",
            status,
            began,
            ended,
            "",
            "active",
            run.info.artifact_uri,
        )
        if contents:
            upload(self, run, contents.files)
        with self._tables:
            self._insert("runs", [(run_id, *about, experiment_id, None)])
            self._insert("tags", [(*tag, run_id) for tag in tags.items()])
            if contents:
                self._fill(experiment_id, run_id, contents)
        return run

    def _fill(self, experiment_id: str, run_id: str, contents: Contents) -> None:
        metrics = [
            (key, max(-_LARGEST, min(value, _LARGEST)), contents.ended, run_id, step, 0)
            for key, value, step in sorted(contents.metrics, key=lambda metric: metric[2])
        ]
        self._insert("params", [(*param, run_id) for param in contents.params.items()])
        self._insert("metrics", metrics, "IGNORE")
        self._insert("latest_metrics", list({metric[0]: metric for metric in metrics}.values()))
        if data := contents.data_set:
            self._insert("datasets", [(uuid.uuid4().hex, experiment_id, *data, None, None)], "IGNORE")
            (data_id,) = self._tables.execute(
                "SELECT dataset_uuid FROM datasets WHERE experiment_id = ? AND name = ? AND digest = ?",
                (experiment_id, data.name, data.digest),
            ).fetchone()
            link = uuid.uuid4().hex
            self._insert("inputs", [(link, "DATASET", data_id, "RUN", run_id, 0)])
            self._insert("input_tags", [(link, *INPUT_TAG)])

    def set_tag(self, run_id: str, key: str, value: str) -> None:
        with self._tables:
            self._insert("tags", [(key, value, run_id)], "REPLACE")
            if key == NAME_TAG:
                self._tables.execute("UPDATE runs SET name = ? WHERE run_uuid = ?", (value, run_id))

    def update_run(self, run_id: str, status: str) -> None:
        with self._tables:
            self._tables.execute("UPDATE runs SET status = ? WHERE run_uuid = ?", (status, run_id))

    def set_terminated(self, run_id: str, status: str, ended: int | None = None) -> None:
        with self._tables:
            change = "UPDATE runs SET status = ?, end_time = ? WHERE run_uuid = ?"
            self._tables.execute(change, (status, ended or _now(), run_id))

    def _insert(self, table: str, rows: list[tuple[Any, ...]], on_conflict: str = "ABORT") -> None:
        columns = _COLUMNS[table].split()
        names, places = ", ".join(f'"{column}"' for column in columns), ", ".join("?" * len(columns))
        self._tables.executemany(f"INSERT OR {on_conflict} INTO {table} ({names}) VALUES ({places})", rows)


def _run(run_id: str, status: str, artifacts: str, tags: dict[str, str]) -> Any:
    info = SimpleNamespace(run_id=run_id, status=status, artifact_uri=artifacts)
    return SimpleNamespace(info=info, data=SimpleNamespace(tags=tags))


def _now() -> int:
    return int(1000 * time.time())
