"""What a hubverse hub's tasks.json allows in a submission."""

import datetime
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from episweep._errors import ConfigError

_DAYS = {"day": 1, "week": 7}
_KNOWN_IDS = ("target", "horizon", "location", "target_end_date")


@dataclass(frozen=True)
class HubTask:
    """One target whose quantiles are asked for, step by step ahead.

    allowed, required: by the task's column, in their order. A column that allows none is left empty.
    """

    target: str
    units: str
    step: int  # Days.
    round_column: str
    allowed: dict[str, list[Any]]
    required: dict[str, list[Any]]
    levels: list[float]
    is_whole: bool
    limits: tuple[float | None, float | None]

    @property
    def rounds(self) -> list[datetime.date]:
        return sorted(map(datetime.date.fromisoformat, self.allowed[self.round_column]))

    @property
    def constants(self) -> dict[str, Any]:
        """The columns that episweep knows nothing of, and which must therefore have one value at most."""
        others = {
            name: own for name, own in self.allowed.items() if name not in (*_KNOWN_IDS, self.round_column)
        }
        if several := [name for name, own in others.items() if len(own) > 1]:
            raise ConfigError(f"This hub asks for forecasts by {several[0]}, which episweep cannot write.")
        return {name: next(iter(own), None) for name, own in others.items()}


def read_tasks(path: Path) -> list[HubTask]:
    """`path` is tasks.json, or a folder of the hub that holds it."""
    file = next((p for p in (path / "hub-config/tasks.json", path / "tasks.json") if p.is_file()), path)
    try:
        rounds = json.loads(file.read_text(encoding="utf-8"))["rounds"]
        tasks = [task for each in rounds for model in each["model_tasks"] for task in _tasks_of(each, model)]
        for task in tasks:
            _ = task.rounds
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise ConfigError(f"{path} is no readable tasks.json. Name that file, or the hub's folder.") from None
    if not tasks:
        raise ConfigError(f"{file} asks for no quantiles by day or by week, and episweep writes only those.")
    return tasks


def _tasks_of(hub_round: dict[str, Any], model_task: dict[str, Any]) -> list[HubTask]:
    def values(entry: dict[str, Any]) -> list[Any]:
        return [*(entry.get("required") or []), *(entry.get("optional") or [])]

    quantile, ids = model_task["output_type"].get("quantile"), model_task["task_ids"]
    if not (quantile and hub_round["round_id_from_variable"]):
        return []
    value = quantile.get("value", {})
    return [
        HubTask(
            target=(about.get("target_keys") or {}).get("target", about["target_id"]),
            units=about.get("target_units", ""),
            step=_DAYS[about["time_unit"]],
            round_column=hub_round["round_id"],
            allowed={name: values(entry) for name, entry in ids.items()},
            required={name: entry.get("required") or [] for name, entry in ids.items()},
            levels=sorted(values(quantile["output_type_id"])),
            is_whole=value.get("type") == "integer" or about.get("target_units") == "count",
            limits=(value.get("minimum"), value.get("maximum")),
        )
        for about in model_task["target_metadata"]
        if about.get("is_step_ahead") and about.get("time_unit") in _DAYS
    ]
