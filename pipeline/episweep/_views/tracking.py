"""Makes MLflow show what an output folder holds. Doing it again, or after a crash, adds nothing twice."""

import csv
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from episweep._files import cache_folder, digest
from episweep._results.folder import Folder
from episweep._results.record import CellName, Record, describe_cells
from episweep._secrets import redacted, scrubbed
from episweep._text import printable
from episweep._views.own_runs import KEY_TAG, own_runs, ownership_tags
from episweep._views.run_contents import fill, shows_the_same_numbers, upload
from episweep._views.store import opened

_CONTENT_TAG, _PARENT_TAG, _NAME_TAG = "episweep.content", "mlflow.parentRunId", "mlflow.runName"
_DESCRIPTION_TAG = "mlflow.note.content"
_PARENT_KEY = "sweep"
# MLflow's limits.
_LONGEST_NAME, _LONGEST_TAG = 250, 5000
_LONGEST_REASON = 200


@contextmanager
def _store(folder: Folder, uri: str, experiment: str) -> Iterator[tuple[Any, str]]:
    from filelock import FileLock

    with (
        FileLock(cache_folder() / f"sync-{digest(folder.manifest().study)[:2]}.lock"),
        opened(uri, experiment) as pair,
    ):
        yield pair


def try_sync(folder: Folder, uri: str, experiment: str, warn: Callable[[str], None]) -> str | None:
    """What went wrong, or None."""
    try:
        with _store(folder, uri, experiment) as (client, experiment_id):
            if (used := client.get_experiment(experiment_id).name) != experiment:
                warn(f"The MLflow experiment '{experiment}' has been deleted, so the runs go to '{used}'.")
            _Upload(client, experiment_id, folder).run()
    except Exception as error:  # MLflow passes on whatever its stores and transports raise.
        text = " ".join(scrubbed(str(error), [uri]).split())
        is_silent = "Max retries" in text or "timed out" in text
        reason = "the server does not answer" if is_silent else text[:_LONGEST_REASON]
        return f"MLflow at {redacted(uri)} could not be updated: {reason.rstrip('.')}"
    return None


class LiveTracking:
    """Uploads a sweep's cells as they finish. After a fault it rests, and leaves all to `try_sync`."""

    def __init__(self, folder: Folder, uri: str, experiment: str, is_wanted: bool) -> None:
        self._folder, self._address, self._is_working = folder, (uri, experiment), is_wanted
        self._upload: _Upload | None = None
        self._names: dict[str, CellName] = {}

    def expect(self, coming: Iterable[Record]) -> None:
        """Only these will be uploaded. They need no more than their settings, from which all get names."""

        def begin(client: Any, experiment_id: str) -> None:
            records = {record.cell: record for record in coming}
            names = describe_cells(list(({r.cell: r for r in self._folder.records()} | records).values()))
            self._names = {cell: names[cell] for cell in records}
            if self._upload is None:
                self._upload = _Upload(client, experiment_id, self._folder)
                self._upload.begin()

        self._try(begin)

    def add(self, record: Record) -> None:
        if (upload := self._upload) and record.cell in self._names:
            self._try(lambda client, experiment_id: upload.add(record, self._names[record.cell]))

    def __enter__(self) -> "LiveTracking":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error and (upload := self._upload):
            self._try(lambda client, experiment_id: upload.break_off())

    def _try(self, action: Callable[[Any, str], None]) -> None:
        if self._is_working:
            try:
                with _store(self._folder, *self._address) as pair:
                    action(*pair)
            except Exception:
                self._is_working = False


def _key(record: Record) -> str:
    return f"{record.cell}/{record.attempt}"


class _Upload:
    def __init__(self, client: Any, experiment_id: str, folder: Folder) -> None:
        self._client, self._experiment_id, self._folder = client, experiment_id, folder
        self._manifest, self._records = folder.manifest(), folder.records()
        self._runs: dict[str, Any] = {}
        self._parent_id: str | None = None

    def run(self) -> None:
        self._match_runs()
        parent = self._parent(is_needed=len(self._manifest.cells) > 1 and bool(self._records))
        names = describe_cells(self._records)
        for record in self._records:
            self.add(record, names[record.cell])
        if parent:
            self._finish_parent(parent)

    def begin(self) -> None:
        """Before cells run: the parent run shows that they do."""
        self._match_runs()
        parent = self._parent(is_needed=True)
        self._client.update_run(parent.info.run_id, status="RUNNING")
        self._client.set_tag(parent.info.run_id, _CONTENT_TAG, "")
        for run in self._runs.values():  # If the folder has moved, these must stay its own beside the new.
            self._tag(run, ownership_tags(self._folder, self._manifest.study))

    def break_off(self) -> None:
        self._client.set_terminated(self._parent_id, "KILLED")

    def add(self, record: Record, name: CellName) -> None:
        tags = {
            _NAME_TAG: f"{name.method} | {name.scenario or self._manifest.name}"[:_LONGEST_NAME],
            "kind": "cell",
            "cell": record.cell,
            "method": name.method,
            "scenario": name.scenario,
            "region": record.region,
            "origin": str(record.origin or ""),
            "status": record.status,
            "message": "; ".join(record.messages),
            "answer": " ".join(record.answers),
            "not_identifiable": ", ".join(record.undetermined),
            "data_hash": record.data_hash,
            "version": record.version,
        }
        if self._parent_id:
            tags[_PARENT_TAG] = self._parent_id
        run = self._ensure(_key(record), record.began, tags)
        if run.info.status == "RUNNING":
            fill(self._client, run, record, self._folder.cell(record.cell))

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
        self._tag(self._runs[key], tags)
        return self._runs[key]

    def _tag(self, run: Any, tags: dict[str, str]) -> None:
        for name, value in tags.items():
            if run.data.tags.get(name) != value:
                self._client.set_tag(run.info.run_id, name, value)

    def _parent(self, is_needed: bool) -> Any:
        """None for a study of one cell."""
        manifest = self._manifest
        if not is_needed and _PARENT_KEY not in self._runs:
            return None
        tags = {
            _NAME_TAG: f"{manifest.name} ({len(manifest.cells)} cells)",
            "kind": "sweep",
            "command": manifest.commands[-1],
            "tuning": manifest.tuning,
        }
        began = min((record.began for record in self._records), default=time.time())
        parent = self._ensure(_PARENT_KEY, began, tags)
        self._parent_id = parent.info.run_id
        return parent

    def _finish_parent(self, parent: Any) -> None:
        client, records, run_id = self._client, self._records, parent.info.run_id
        files = [
            path for name in ("report.html", "metrics.csv") if (path := self._folder.path / name).exists()
        ]
        files += [*self._folder.figures(), *filter(Path.exists, [self._folder.ranking])]
        content = digest([[path.name for path in files], *map(_key, records)])
        if parent.data.tags.get(_CONTENT_TAG) == content and parent.info.status != "RUNNING":
            return
        with tempfile.TemporaryDirectory() as scratch:  # The stored one may be old enough to hold a secret.
            self._manifest.write(manifest := Path(scratch, "manifest.json"))
            upload(client, parent, [*files, manifest])
        if self._folder.ranking.exists():
            client.set_tag(run_id, _DESCRIPTION_TAG, _as_description(self._folder.ranking))
        status = "FAILED" if any(record.status == "failed" for record in records) else "FINISHED"
        client.set_terminated(run_id, status, int(1000 * max((r.ended for r in records), default=0)))
        client.set_tag(run_id, _CONTENT_TAG, content)


def _as_description(ranking: Path) -> str:
    """Markdown in which every line is indented as code, so that users' text stays text."""
    with ranking.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    lines = []
    for row in rows:
        if row["rank"] == "1":
            lines.append(f"{row['scenario'] or 'Ranking'}, by {row['measure']}")
        lines.append(f"  {row['rank']}. {row['method']}: {row['value']}")
    return "\n".join(f"    {printable(line)}" for line in lines)[:_LONGEST_TAG]
