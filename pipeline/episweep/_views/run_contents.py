"""What a cell's MLflow run holds: parameters, metrics, losses and files."""

import csv
import json
import math
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from episweep._files import digest
from episweep._problem.estimate import is_loss
from episweep._results.record import Record, shown
from episweep._views.relocation import local_path

_MOST_STEPS = 500
# MLflow's limits.
_LONGEST_KEY, _LONGEST_PARAMETER = 250, 6000
_SAME_ESTIMATE, _SAME_SCORE = 1e-6, 1e-2
_WITHIN_THE_INTERVAL = 1e-3  # Of its width.
_HASH_LENGTH, _DIGEST_LENGTH = 6, 16
_OF_A_REGION = re.compile(r"(?P<metric>(estimate|rmse)\.\w+|wis|relative_wis)\[(?P<region>.*)\]", re.DOTALL)


def fill(client: Any, run: Any, record: Record, folder: Path) -> None:
    """The run ends last, so one that is still running is known to be incomplete."""
    from mlflow.entities import Metric, Param

    stamp, run_id = int(1000 * record.ended), run.info.run_id
    points = [(name, value, 0) for name, value in record.metrics.items()]
    points += [*_regional(folder / "metrics.csv", record), *_traces(folder / "losses.csv")]
    keys = _distinct_keys(name for name, _, _ in points)
    uploaded = {(key, m.step) for key in run.data.metrics for m in client.get_metric_history(run_id, key)}
    settings = _settings(record)
    client.log_batch(
        run_id,
        metrics=[
            Metric(keys[name], value, stamp, step)
            for name, value, step in points
            if not math.isnan(value) and (keys[name], step) not in uploaded
        ],
        params=[
            Param(key, shown(settings[name])[:_LONGEST_PARAMETER])
            for name, key in _distinct_keys(settings).items()
            if key not in run.data.params
        ],
    )
    if record.data_hash and not (run.inputs and run.inputs.dataset_inputs):
        client.log_inputs(run_id, [_data_set(record)])
    upload(client, run, record.own_files(folder))
    client.set_terminated(run_id, "FAILED" if record.status == "failed" else "FINISHED", stamp)


def _data_set(record: Record) -> Any:
    from mlflow.entities import Dataset, DatasetInput, InputTag

    data = record.config["data"]
    source: dict[str, Any]
    if path := data.get("path"):
        name, kind, source = Path(str(path)).name, "local", {"uri": str(path)}
    else:
        name, kind, source = data["name"], "code", {"tags": {"generator": data["name"]}}
    described = Dataset(name, record.data_hash[:_DIGEST_LENGTH], kind, json.dumps(source))
    return DatasetInput(described, [InputTag("mlflow.data.context", "training")])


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
    keys = _distinct_keys(record.metrics)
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


def _settings(record: Record) -> dict[str, Any]:
    # Under `options`, what only one method has sorts after the keys that the interface offers first.
    own = f"options.{record.estimator}."
    settings = {re.sub(r"^estimator\.", own, key): value for key, value in record.settings.items()}
    window = record.config["lockdown"]["window"] or [None]
    return settings | {"lockdown.start": window[0], "lockdown.end": window[-1]}


def _distinct_keys(names: Iterable[str]) -> dict[str, str]:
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
    stride = math.ceil(len(rows) / _MOST_STEPS) or 1
    for step in sorted({*range(0, len(rows), stride), len(rows) - 1} - {-1}):
        for name, value in zip(header[1:], rows[step][1:], strict=True):
            if value:
                yield name if is_loss(name) else f"path.{name}", float(value), step
