"""Which MLflow runs an output folder made itself. A copy of a folder shares its study's id, but no run."""

import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from episweep._errors import ConfigError
from episweep._files import digest
from episweep._results.folder import Folder
from episweep._views.relocation import OUTPUT_TAG, STUDY_TAG
from episweep._views.sqlite_client import SqliteClient

KEY_TAG, _HOST_TAG = "episweep.key", "episweep.host"
_PAGE = 500


def ownership_tags(folder: Folder, study: str) -> dict[str, str]:
    return {STUDY_TAG: study, OUTPUT_TAG: str(folder.path), _HOST_TAG: _this_host()}


def own_runs(client: Any, experiment_id: str, folder: Folder, keys: set[str]) -> list[Any]:
    """The runs made from this folder; or, if there are none, those from where it was before it moved.

    `keys` are those of the folder's cells.
    """
    study = folder.manifest().study
    by_folder: dict[str, list[Any]] = {}
    for run in _runs_of(client, experiment_id, study):
        by_folder.setdefault(run.data.tags.get(OUTPUT_TAG, ""), []).append(run)
    here = [
        run
        for path, runs in by_folder.items()
        if Path(path).resolve() == folder.path.resolve()
        for run in runs
    ]
    if here:
        return here
    # A folder on another machine cannot be seen from here, and so is taken to be there still.
    abandoned = [
        runs
        for path, runs in by_folder.items()
        if not _holds(path, study) and runs[0].data.tags.get(_HOST_TAG, _this_host()) == _this_host()
    ]
    return min(abandoned, key=lambda runs: len(keys ^ {r.data.tags.get(KEY_TAG) for r in runs}), default=[])


def _this_host() -> str:
    return digest(platform.node())[:12]


def _holds(path: str, study: str) -> bool:
    try:
        return Folder(path).manifest().study == study
    except ConfigError:
        return False


def _runs_of(client: Any, experiment_id: str, study: str) -> Iterator[Any]:
    if not re.fullmatch(r"\w+", study):
        raise ValueError("the manifest's study id has been altered")
    if isinstance(client, SqliteClient):
        yield from client.runs_tagged(experiment_id, STUDY_TAG, study)
        return
    token = None
    while True:
        page = client.search_runs(
            [experiment_id], f"tags.`{STUDY_TAG}` = '{study}'", max_results=_PAGE, page_token=token
        )
        yield from page
        if not (token := page.token):
            return
