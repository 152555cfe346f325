"""Adds a finished run to an SQLite store in one transaction.

MLflow's client takes five transactions and an object per number, which is longer than a cell's fit. A store
whose tables differ from those below is left to the client.
"""

import shutil
import sqlite3
import sys
import uuid
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from episweep._views.relocation import local_path
from episweep._views.run_contents import INPUT_TAG, Contents

_COLUMNS = {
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
_PATIENCE = 20  # Seconds, for a server that is reading the store.
_LARGEST = sys.float_info.max  # MLflow's stand-in for infinity.


class SqliteRuns:
    def __init__(self, database: Path, experiment_id: str, artifacts: str) -> None:
        self._database, self._experiment, self._artifacts = database, int(experiment_id), artifacts
        with closing(sqlite3.connect(database, _PATIENCE)) as tables:
            self.is_usable = local_path(artifacts) is not None and all(
                {column[1] for column in tables.execute(f"PRAGMA table_info({table})")} == set(names.split())
                for table, names in _COLUMNS.items()
            )

    def add(self, name: str, began: int, tags: Mapping[str, str], contents: Contents) -> str:
        """Returns the run's id."""
        run, ended = uuid.uuid4().hex, contents.ended
        artifacts = f"{self._artifacts}/{run}/artifacts"
        place = local_path(artifacts)
        assert place is not None
        place.mkdir(parents=True)
        for path in contents.files:
            shutil.copyfile(path, place / path.name)
        metrics = [
            (key, max(-_LARGEST, min(value, _LARGEST)), ended, run, step, 0)
            for key, value, step in sorted(contents.metrics, key=lambda metric: metric[2])
        ]
        about = (name, "UNKNOWN", "", "", "unknown", contents.status, began, ended, "", "active", artifacts)
        with closing(sqlite3.connect(self._database, _PATIENCE)) as tables, tables:
            _insert(tables, "runs", [(run, *about, self._experiment, None)])
            _insert(tables, "tags", [(*tag, run) for tag in tags.items()])
            _insert(tables, "params", [(*param, run) for param in contents.params.items()])
            _insert(tables, "metrics", metrics)
            _insert(tables, "latest_metrics", list({metric[0]: metric for metric in metrics}.values()))
            if data := contents.data_set:
                _insert(tables, "datasets", [(uuid.uuid4().hex, self._experiment, *data, None, None)])
                (data_id,) = tables.execute(
                    "SELECT dataset_uuid FROM datasets WHERE experiment_id = ? AND name = ? AND digest = ?",
                    (self._experiment, data.name, data.digest),
                ).fetchone()
                link = uuid.uuid4().hex
                _insert(tables, "inputs", [(link, "DATASET", data_id, "RUN", run, 0)])
                _insert(tables, "input_tags", [(link, *INPUT_TAG)])
        return run


def _insert(tables: sqlite3.Connection, table: str, rows: list[tuple[Any, ...]]) -> None:
    """A row that is there already, as a data set that runs share, stays."""
    columns = _COLUMNS[table].split()
    names, places = ", ".join(f'"{column}"' for column in columns), ", ".join("?" * len(columns))
    tables.executemany(f"INSERT INTO {table} ({names}) VALUES ({places}) ON CONFLICT DO NOTHING", rows)
