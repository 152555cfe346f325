"""Makes MLflow show what an output folder holds. Doing it again, or after a crash, adds nothing twice."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from episweep._files import cache_folder, digest
from episweep._results.folder import Folder
from episweep._results.record import Record, describe_cells
from episweep._secrets import redacted, scrubbed
from episweep._views.own_runs import KEY_TAG, own_runs, ownership_tags
from episweep._views.run_contents import fill, shows_the_same_numbers, upload
from episweep._views.store import opened

_CONTENT_TAG, _PARENT_TAG, _NAME_TAG = "episweep.content", "mlflow.parentRunId", "mlflow.runName"
_PARENT_KEY = "sweep"
# MLflow's limits.
_LONGEST_NAME, _LONGEST_TAG = 250, 5000
_LONGEST_REASON = 200


def try_sync(folder: Folder, uri: str, experiment: str, warn: Callable[[str], None]) -> str | None:
    """What went wrong, or None."""
    from filelock import FileLock

    try:
        with (
            FileLock(cache_folder() / f"sync-{digest(folder.manifest().study)[:2]}.lock"),
            opened(uri, experiment) as (client, experiment_id),
        ):
            if (used := client.get_experiment(experiment_id).name) != experiment:
                warn(f"The MLflow experiment '{experiment}' has been deleted, so the runs go to '{used}'.")
            _Upload(client, experiment_id, folder).run()
    except Exception as error:  # MLflow passes on whatever its stores and transports raise.
        text = " ".join(scrubbed(str(error), [uri]).split())
        is_silent = "Max retries" in text or "timed out" in text
        reason = "the server does not answer" if is_silent else text[:_LONGEST_REASON]
        return f"MLflow at {redacted(uri)} could not be updated: {reason.rstrip('.')}"
    return None


def _key(record: Record) -> str:
    return f"{record.cell}/{record.attempt}"


class _Upload:
    def __init__(self, client: Any, experiment_id: str, folder: Folder) -> None:
        self._client, self._experiment_id, self._folder = client, experiment_id, folder
        self._manifest, self._records = folder.manifest(), folder.records()
        self._runs: dict[str, Any] = {}

    def run(self) -> None:
        self._match_runs()
        names, parent = describe_cells(self._records), self._parent()
        for record in self._records:
            method, scenario = names[record.cell]
            tags = {
                _NAME_TAG: f"{method} | {scenario or self._manifest.name}"[:_LONGEST_NAME],
                "kind": "cell",
                "cell": record.cell,
                "method": method,
                "scenario": scenario,
                "status": record.status,
                "message": "; ".join(record.messages),
                "not_identifiable": ", ".join(record.undetermined),
                "data_hash": record.data_hash,
                "version": record.version,
            }
            if parent:
                tags[_PARENT_TAG] = parent.info.run_id
            run = self._ensure(_key(record), record.began, tags)
            if run.info.status == "RUNNING":
                fill(self._client, run, record, self._folder.cell(record.cell))
        if parent:
            self._finish_parent(parent)

    def _match_runs(self) -> None:
        """Find each cell's run. The run of a replaced cell goes to MLflow's bin, unless it is still right."""
        current = {record.cell: record for record in self._records}
        wanted = {_PARENT_KEY, *map(_key, self._records)}
        superseded = {_key(record): record for _, record in self._folder.superseded_cells()}
        runs = own_runs(self._client, self._experiment_id, self._folder, wanted)
        for run in sorted(runs, key=lambda run: run.data.tags.get(KEY_TAG) not in wanted):
            key, record = run.data.tags.get(KEY_TAG), current.get(run.data.tags.get("cell"))
            if (
                record is None and key in superseded
            ):  # Its successor has another id, as when a file has moved.
                record = next((r for r in self._records if self._succeeds(r, superseded[key], run)), None)
            if key in wanted and key not in self._runs:
                self._runs[key] = run
            elif (
                record
                and _key(record) not in self._runs
                and shows_the_same_numbers(run, record, superseded.get(key))
            ):
                fill(self._client, run, record, self._folder.cell(record.cell))
                self._runs[_key(record)] = run
            elif record or key in wanted or key in superseded:
                if run.info.status == "RUNNING":
                    self._client.set_terminated(run.info.run_id, "KILLED")
                self._client.delete_run(run.info.run_id)

    def _succeeds(self, record: Record, earlier: Record, run: Any) -> bool:
        is_alike = record.config | {"data": record.data_hash} == earlier.config | {"data": earlier.data_hash}
        return is_alike and _key(record) not in self._runs and shows_the_same_numbers(run, record, earlier)

    def _ensure(self, key: str, began: float, tags: dict[str, str]) -> Any:
        tags = {name: value[:_LONGEST_TAG] for name, value in tags.items()}
        tags |= ownership_tags(self._folder, self._manifest.study) | {KEY_TAG: key}
        if key not in self._runs:
            return self._client.create_run(self._experiment_id, int(1000 * began), tags, tags[_NAME_TAG])
        run = self._runs[key]
        for name, value in tags.items():
            if run.data.tags.get(name) != value:
                self._client.set_tag(run.info.run_id, name, value)
        return run

    def _parent(self) -> Any:
        """None for a study of one cell."""
        manifest = self._manifest
        if not (len(manifest.cells) > 1 and self._records) and _PARENT_KEY not in self._runs:
            return None
        tags = {
            _NAME_TAG: f"{manifest.name} ({len(manifest.cells)} cells)",
            "kind": "sweep",
            "command": manifest.commands[-1],
        }
        return self._ensure(_PARENT_KEY, min((record.began for record in self._records), default=0), tags)

    def _finish_parent(self, parent: Any) -> None:
        client, records, run_id = self._client, self._records, parent.info.run_id
        files = [
            path for name in ("report.html", "metrics.csv") if (path := self._folder.path / name).exists()
        ]
        files += self._folder.figures()
        content = digest([[path.name for path in files], *map(_key, records)])
        if parent.data.tags.get(_CONTENT_TAG) == content and parent.info.status != "RUNNING":
            return
        with tempfile.TemporaryDirectory() as scratch:  # The stored one may be old enough to hold a secret.
            self._manifest.write(manifest := Path(scratch, "manifest.json"))
            upload(client, parent, [*files, manifest])
        status = "FAILED" if any(record.status == "failed" for record in records) else "FINISHED"
        client.set_terminated(run_id, status, int(1000 * max((r.ended for r in records), default=0)))
        client.set_tag(run_id, _CONTENT_TAG, content)
