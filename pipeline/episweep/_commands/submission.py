"""`episweep export --hub`: one forecast's rows as the hub's rules allow them."""

import datetime
from collections.abc import Callable
from pathlib import Path
from typing import Any

from episweep._commands.hub_rules import HubTask
from episweep._errors import ConfigError
from episweep._results.record import Record
from episweep._results.tables import read_table

_SHARES = ("proportion", "fraction", "share")


def tasks_for(tasks: list[HubTask], target: str | None, record: Record, rows: Any) -> list[HubTask]:
    """Those of the target that was named or read; else of the only one in the forecast's units."""
    target = target or record.config["data"].get("where", {}).get("target")
    is_a_share = rows.value.max() <= 1 and (rows.value % 1 > 0).any()
    if not isinstance(target, str):
        fitting = {task.target for task in tasks if (task.units in _SHARES) == is_a_share}
        if len(fitting) != 1:
            listed = ", ".join(dict.fromkeys(f"'{task.target}'" for task in tasks))
            raise ConfigError(f"Say with --target which of the hub's targets this is: {listed}.")
        target = fitting.pop()
    if not (chosen := [task for task in tasks if task.target == target]):
        raise ConfigError.unknown("target of this hub:", target, [task.target for task in tasks])
    if (chosen[0].units in _SHARES and rows.value.median() > 1) or (chosen[0].is_whole and is_a_share):
        raise ConfigError(f"'{target}' is a {chosen[0].units}, and this forecast is not. Check --target.")
    return chosen


def first_unseen(cell: Path, rows: Any) -> datetime.date:
    """The end of the first row that no region's data held.

    Earlier rows of a forecast are nowcasts, or late.
    """
    series = read_table(cell / "series.csv")
    ahead = series[series.flag == "forecast"] if len(series) else rows
    first = ahead.groupby("region").date.min().max() if "region" in ahead else ahead.date.min()
    return datetime.date.fromisoformat(rows.end_date[rows.date >= first].min())


def submission(
    tasks: list[HubTask],
    rows: Any,
    unseen: datetime.date,
    first_horizon: int | None,
    note: Callable[[str], None],
) -> tuple[str, Any] | None:
    """The round's date and its table; None if the hub has no round for this origin.

    The round is the first that falls on or after the origin, and whose own week the data did not yet hold.
    """
    import pandas as pd

    origin = datetime.date.fromisoformat(rows.origin.iloc[0])
    earliest = origin if first_horizon is not None else max(origin, unseen)
    open_rounds = [
        (day, task) for task in tasks for day in task.rounds if 0 <= (day - earliest).days < task.step
    ]
    if not open_rounds:
        note(f"The hub has no round for the origin {origin}, which is left out.")
        return None
    reference, task = open_rounds[0]
    start, first = (reference, 0) if first_horizon is None else (unseen, first_horizon)
    days = (pd.to_datetime(rows.end_date) - pd.Timestamp(start)).dt.days
    if (days % task.step).any():
        raise ConfigError(
            f"The forecast's rows do not end whole steps of {task.step} days from the round {reference}. "
            "Add up days with forecast.sum_days, or say with --first-horizon which horizon the first "
            "new row has."
        )
    known = set(map(str, task.allowed.get("location", [])))
    table = rows.assign(
        **{task.round_column: reference.isoformat()},
        **task.constants,
        target=task.target,
        horizon=first + days // task.step,
        target_end_date=rows.end_date,
        location=rows.region.where(rows.region.isin(known), rows.region.str.zfill(2)),
        output_type="quantile",
        output_type_id=rows["quantile"].round(4),
        value=rows.value.clip(*task.limits),
    )
    if unknown := sorted(set(rows.region[~table.location.isin(known)]) if known else ()):
        note(f"The hub does not know the locations {', '.join(unknown)}, which are left out.")
    for name in ("horizon", "target_end_date", "location"):
        if task.allowed.get(name):
            table = table[table[name].astype(str).isin(list(map(str, task.allowed[name])))]
    table = table[table.output_type_id.isin(task.levels)]
    _check_is_complete(table, task, reference)
    if task.is_whole:
        table = table.assign(value=table.value.round().astype(int))
    return reference.isoformat(), table[[*task.allowed, "output_type", "output_type_id", "value"]]


def _check_is_complete(table: Any, task: HubTask, reference: datetime.date) -> None:
    if table.empty:
        raise ConfigError(
            f"The hub allows none of the rows for {reference}. Check the regions' names, --location "
            "and forecast.ahead."
        )
    wanted = {"output_type_id": task.levels} | {n: task.required.get(n, []) for n in ("horizon", "location")}
    for name, values in wanted.items():
        if lacking := [str(value) for value in values if str(value) not in set(table[name].astype(str))]:
            raise ConfigError(
                f"The hub requires the {name} {', '.join(lacking[:12])}, which the forecast for "
                f"{reference} lacks. "
                "Check the regions and forecast.ahead."
            )
