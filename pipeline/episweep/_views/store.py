"""Finds and opens the MLflow store."""

import logging
import os
import re
import shutil
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from functools import partial
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from episweep._errors import ConfigError
from episweep._files import PARTIAL, cache_folder
from episweep._results.manifest import address_entries
from episweep._secrets import redacted
from episweep._views.relocation import ARTIFACTS, follow_store
from episweep._views.sqlite_client import SqliteClient

_SQLITE = "sqlite:///"
_SERVER_WITHOUT_SCHEME = re.compile(
    r"(.*@)?(([\w.-]+|\[[0-9a-fA-F:]+\]):\d+|localhost|\d+(\.\d+){3})([/?#].*)?|[^/]*:.*@.*"
)
_SCHEME_WITHOUT_SLASHES = re.compile(r"[A-Za-z][\w+]+:(?!//)")
# Users' own settings win. MLflow would otherwise send telemetry, and retry a dead server for minutes.
_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_ALLOW_FILE_STORE": "true",  # It is used only where the user has named one.
}


def tracking_uri(configured: str | None, check: bool = True) -> str:
    """An absolute URI. A bare path names an SQLite file."""
    uri = configured or os.environ.get("MLFLOW_TRACKING_URI") or "outputs/mlflow.db"
    if uri.startswith("file:"):
        return Path(unquote(uri.removeprefix("file:").removeprefix("//"))).expanduser().absolute().as_uri()
    if uri == "databricks" or ("://" in uri and not uri.startswith(_SQLITE)):
        return uri
    if fault := None if uri.startswith(_SQLITE) else _not_a_path(uri):
        if check:
            raise ConfigError(f"The tracking address '{redacted(uri)}' {fault}.")
        return uri
    database = Path(uri.removeprefix(_SQLITE)).expanduser().absolute()
    if check and database.is_dir():
        raise ConfigError(
            f"The tracking address '{database}' is a folder. Name an SQLite file, as in "
            f"tracking.uri={database / 'mlflow.db'}, or a folder of MLflow's files as file:FOLDER."
        )
    return _SQLITE + database.as_posix()


def _not_a_path(text: str) -> str | None:
    if _SERVER_WITHOUT_SCHEME.fullmatch(text):
        return "looks like a server. Put http:// or https:// before it"
    if _SCHEME_WITHOUT_SLASHES.match(text):
        return "lacks the // after its scheme. Write it like http://HOST:5000 or sqlite:///FILE.db"
    return None


def database_of(uri: str) -> Path | None:
    return Path(uri.removeprefix(_SQLITE)) if uri.startswith(_SQLITE) else None


def is_server(uri: str) -> bool:
    return urlsplit(redacted(uri)).scheme in ("http", "https")


def remembered(uri: str, folder: Path) -> dict[str, str | None]:
    """What a manifest keeps of the store, for `recalled`."""
    database, entries = database_of(uri), address_entries(uri)
    if database and entries["uri"]:
        entries["beside"] = os.path.relpath(database, folder)
    return entries


def recalled(tracking: Mapping[str, str | None], folder: Path) -> str:
    """The store that the study in `folder` was meant for."""
    uri, beside = tracking.get("uri"), tracking.get("beside")
    if not uri:
        meant = f" ({tracking['redacted']})" if tracking.get("redacted") else ""
        raise ConfigError(
            f"The address of this study's tracker{meant} held a secret, and was not stored. "
            "Give it with --uri."
        )
    if beside and (moved_along := Path(os.path.normpath(folder / beside))).is_file():
        return _SQLITE + moved_along.as_posix()
    database = database_of(uri)
    if database and not database.parent.parent.exists():
        raise ConfigError(f"This study's store, {database}, is no longer there. Name one with --uri.")
    return uri


def quieten_mlflow() -> None:
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    for library in ("alembic", "urllib3"):
        logging.getLogger(library).setLevel(logging.ERROR)


def store_lock(uri: str) -> AbstractContextManager[object]:
    """An SQLite store has one user at a time."""
    from filelock import FileLock

    if database := database_of(uri):
        database.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(f"{database}.lock")
    return nullcontext()


@contextmanager
def opened(uri: str, experiment: str, is_direct: bool = False) -> Iterator[tuple[Any, str]]:
    """A client and the experiment's id. `is_direct` prefers a `SqliteClient` to MLflow's."""
    quieten_mlflow()
    database = database_of(uri)
    with store_lock(uri):
        if database and database.exists():
            follow_store(database)
        elif database:
            _create(database)
        direct = SqliteClient(database, partial(mlflow_client, uri)) if database and is_direct else None
        client = direct if direct and direct.knows_the_tables else mlflow_client(uri)
        artifacts = (database.parent / ARTIFACTS).as_uri() if database else None
        yield client, _live_experiment(client, experiment, artifacts)


def mlflow_client(uri: str) -> Any:
    quieten_mlflow()
    from mlflow import MlflowClient

    return MlflowClient(uri)


def _live_experiment(client: Any, name: str, artifacts: str | None) -> str:
    """A deleted experiment keeps its name, and restoring it would restore its runs. NAME-2 succeeds it."""
    for number in count(1):
        candidate = name if number == 1 else f"{name}-{number}"
        if client.get_experiment_by_name(candidate) is None:
            try:
                client.create_experiment(candidate, artifacts)
            except Exception:
                if client.get_experiment_by_name(candidate) is None:  # Else another process got there first.
                    raise
        found = client.get_experiment_by_name(candidate)
        if found.lifecycle_stage != "deleted":
            break
    return str(found.experiment_id)


def _create(database: Path) -> None:
    """A copy of an empty store, as MLflow's migrations take seconds. It gets its name once it is whole."""
    empty = cache_folder() / f"mlflow-{metadata.version('mlflow')}.db"
    for leftover in database.parent.glob(f".*{PARTIAL}*"):
        if leftover.name.startswith(f".{database.name}."):
            leftover.unlink()
    scratch = database.with_name(f".{database.name}.{os.urandom(4).hex()}{PARTIAL}")
    artifacts = (database.parent / ARTIFACTS).as_uri()
    try:
        shutil.copyfile(empty, scratch)
        with closing(sqlite3.connect(scratch)) as tables, tables:
            tables.execute(
                "UPDATE experiments SET artifact_location = ? || '/' || experiment_id", (artifacts,)
            )
    except (OSError, sqlite3.Error):  # There is none yet, or it is damaged.
        from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

        scratch.unlink(missing_ok=True)
        SqlAlchemyStore(_SQLITE + scratch.as_posix(), artifacts).engine.dispose()
        with suppress(OSError):
            Path(shutil.copyfile(scratch, empty.with_name(scratch.name))).replace(empty)
    scratch.replace(database)
