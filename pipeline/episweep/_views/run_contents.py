"""What a cell's MLflow run holds: parameters, metrics, losses and files."""

import csv
import json
import math
import re
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from episweep._files import digest
from episweep._problem.estimate import is_loss
from episweep._results.record import Record, shown
from episweep._views.relocation import local_path

NAME_TAG = "mlflow.runName"
INPUT_TAG = ("mlflow.data.context", "training")
# MLflow draws a cross for FAILED and KILLED, and a tick for FINISHED. SCHEDULED, a clock, is neither.
_STATUSES = {"failed": "FAILED", "skipped": "SCHEDULED"}
_MOST_STEPS = 500
# MLflow's limits.
_LONGEST_KEY, _LONGEST_PARAMETER = 250, 6000
_SAME_ESTIMATE, _SAME_SCORE = 1e-6, 1e-2
_WITHIN_THE_INTERVAL = 1e-3  # Of its width.
_HASH_LENGTH, _DIGEST_LENGTH = 6, 16
_OF_A_REGION = re.compile(r"(?P<metric>(estimate|rmse)\.\w+|wis|relative_wis)\[(?P<region>.*)\]", re.DOTALL)


class DataSet(NamedTuple):
    name: str
    digest: str
    source_type: str
    source: str


@dataclass(frozen=True)
class Contents:
    """`ended` is in milliseconds, and a metric is a key, a value and a step."""

    status: str
    ended: int
    params: dict[str, str]
    metrics: list[tuple[str, float, int]]
    data_set: DataSet | None
    files: list[Path]


def contents_of(record: Record, folder: Path) -> Contents:
    # A skipped cell has no fits, so its failure rate would only make it look like a failure.
    points = [(name, value, 0) for name, value in record.metrics.items() if record.status != "skipped"]
    points += [*_regional(folder / "metrics.csv", record), *_traces(folder / "losses.csv")]
    keys, settings = distinct_keys(name for name, _, _ in points), run_settings(record)
    return Contents(
        status=_STATUSES.get(record.status, "FINISHED"),
        ended=int(1000 * record.ended),
        params={
            key: shown(settings[name])[:_LONGEST_PARAMETER] for name, key in distinct_keys(settings).items()
        },
        metrics=[(keys[name], value, step) for name, value, step in points if not math.isnan(value)],
        data_set=_data_set(record) if record.data_hash else None,
        files=record.own_files(folder),
    )


def fill(client: Any, run_id: str, contents: Contents) -> None:
    """The run ends last, so one that is still running is known to be incomplete."""
    from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param

    run = client.get_run(run_id)
    uploaded = {(key, m.step) for key in run.data.metrics for m in client.get_metric_history(run_id, key)}
    client.log_batch(
        run_id,
        metrics=[
            Metric(key, value, contents.ended, step)
            for key, value, step in contents.metrics
            if (key, step) not in uploaded
        ],
        params=[Param(key, value) for key, value in contents.params.items() if key not in run.data.params],
    )
    if contents.data_set and not (run.inputs and run.inputs.dataset_inputs):
        client.log_inputs(run_id, [DatasetInput(Dataset(*contents.data_set), [InputTag(*INPUT_TAG)])])
    upload(client, run, contents.files)
    client.set_terminated(run_id, contents.status, contents.ended)


def _data_set(record: Record) -> DataSet:
    data, short = record.config["data"], record.data_hash[:_DIGEST_LENGTH]
    if path := data.get("path"):
        return DataSet(Path(str(path)).name, short, "local", json.dumps({"uri": str(path)}))
    return DataSet(data["name"], short, "code", json.dumps({"tags": {"generator": data["name"]}}))


def _regional(path: Path, record: Record) -> Iterator[tuple[str, float, int]]:
    """A cell of several regions has each one's main metrics too, as region.NAME.METRIC."""
    if not record.regions:
        return
    with path.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            if (found := _OF_A_REGION.fullmatch(row["metric"])) and row["value"]:
                yield f"region.{found['region']}.{found['metric']}", float(row["value"]), 0


def upload(client: Any, run: Any, files: Iterable[Path]) -> None:
    """Local artifacts are copied here, as MLflow would go on using a run's place from before a move."""
    local = local_path(run.info.artifact_uri)
    for path in files:
        if local:
            local.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, local / path.name)
        else:
            client.log_artifact(run.info.run_id, str(path))


def shows_the_same_numbers(run: Any, record: Record, earlier: Record | None) -> bool:
    """Whether a cell that has run again, as after an upgrade, came out as its earlier run shows it."""
    if record.status == "skipped":
        return bool(run.data.tags.get("status") == "skipped")
    keys = distinct_keys(record.metrics)
    # An optimiser stops a little short, which shows in the later digits of an error or a bias.
    tolerance = _SAME_SCORE if earlier and _has_the_same_estimates(record, earlier) else _SAME_ESTIMATE
    compared = [
        math.isclose(run.data.metrics[keys[name]], value, rel_tol=tolerance, abs_tol=_SAME_ESTIMATE**2)
        for name, value in record.metrics.items()
        if name != "seconds" and keys[name] in run.data.metrics and math.isfinite(value)
    ]
    return run.data.tags.get("status") == record.status != "failed" and bool(compared) and all(compared)


def _has_the_same_estimates(record: Record, earlier: Record) -> bool:
    def is_same(name: str, entry: dict[str, Any]) -> bool:
        now = record.summary.get(name, {})
        if None in (now.get("estimate"), entry.get("lower"), entry.get("upper")):
            return False
        width = entry["upper"] - entry["lower"]
        return (
            math.isfinite(width) and abs(now["estimate"] - entry["estimate"]) <= _WITHIN_THE_INTERVAL * width
        )

    return bool(earlier.summary) and all(is_same(*item) for item in earlier.summary.items())


def run_settings(record: Record) -> dict[str, Any]:
    # Under `options`, what only one method has sorts after the keys that the interface offers first.
    own = f"options.{record.estimator}."
    settings = {re.sub(r"^estimator\.", own, key): value for key, value in record.settings.items()}
    window = record.config["lockdown"]["window"] or [None]
    return settings | {"lockdown.start": window[0], "lockdown.end": window[-1]}


def distinct_keys(names: Iterable[str]) -> dict[str, str]:
    """Per name a key that MLflow accepts. Names that would share one, as A/B and A&B, get a suffix."""
    sharing: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        key = re.sub(r"[^\w\-. ]|^\.|\.(?=\.)", "_", name)[:_LONGEST_KEY]
        sharing.setdefault(key, []).append(name)
    keys = {}
    for key, group in sharing.items():
        for name in group:
            if len(group) == 1 or name == key:
                keys[name] = key
            else:
                suffix = f"-{digest(name)[:_HASH_LENGTH]}"
                keys[name] = key[: _LONGEST_KEY - len(suffix)] + suffix
    return keys


def _traces(path: Path) -> Iterator[tuple[str, float, int]]:
    if not path.exists():
        return
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    for column, name in enumerate(header[1:], 1):
        points = [(float(row[column]), step) for step, row in enumerate(rows) if row[column]]
        stride = math.ceil(len(points) / _MOST_STEPS) or 1
        for value, step in dict.fromkeys([*points[::stride], *points[-1:]]):
            yield name if is_loss(name) else f"path.{name}", value, step
