"""`episweep export`: a study's forecasts as the model-output files of a hubverse hub."""

import datetime
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from episweep._commands.hub_rules import HubTask, read_tasks
from episweep._commands.submission import first_unseen, submission, tasks_for
from episweep._errors import ConfigError
from episweep._files import replacing
from episweep._results.folder import Folder
from episweep._results.record import Record, describe_cells
from episweep._results.tables import read_table, spreadsheet_safe

_COLUMNS = (
    "reference_date",
    "target",
    "horizon",
    "target_end_date",
    "location",
    "output_type",
    "output_type_id",
    "value",
)
_TEAM = "episweep"


@dataclass(frozen=True)
class Request:
    to: Path
    target: str | None
    location: str
    first_horizon: int | None
    team: str | None
    hub: Path | None


def export(folder: Folder, request: Request, note: Callable[[str], None]) -> list[Path]:
    """A file for each method and origin. No file is written if one that differs is in the way."""
    import pandas as pd

    records = [record for record in folder.records() if record.has_forecasts]
    if not records:
        raise ConfigError(f"{folder.path} holds no forecasts. Run it with forecast.ahead=DAYS.")
    if request.hub and not request.team:
        raise ConfigError("A submission needs your team's name in the hub. Give it with --team.")
    tasks, names = read_tasks(request.hub) if request.hub else None, describe_cells(records)
    tables: dict[Path, list[Any]] = {}
    for record in records:
        model = _model_id(request.team or _TEAM, names[record.cell].method)
        for date, table in _tables(folder.cell(record.cell), record, request, tasks, note):
            tables.setdefault(request.to / model / f"{date}-{model}.csv", []).append(table)
    if not tables and tasks:
        raise ConfigError("The hub has no round for any origin of this study. Check its tasks.json.")
    texts = {}
    for path, parts in tables.items():
        table = pd.concat(parts)
        if table.duplicated(list(table.columns[:-1])).any():
            raise ConfigError(
                f"Several forecasts would share the rows of {path.name}. Export a study with one data "
                "set and one origin a round, "
                "and leave out --target if it has several observables."
            )
        texts[path] = table.to_csv(index=False, lineterminator="\n")
        if path.exists() and path.read_bytes() != texts[path].encode():
            raise ConfigError(f"{path} exists, and differs. Remove it, or choose another folder with --to.")
    for path, text in texts.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(text)
    return list(texts)


def _model_id(team: str, method: str) -> str:
    """TEAM-MODEL. A team's name may bring the model's with it."""
    if not re.fullmatch(r"[A-Za-z0-9_+]+(-[A-Za-z0-9_+]+)?", team):
        raise ConfigError("--team takes TEAM or TEAM-MODEL, each of letters, digits and underscores.")
    return team if "-" in team else f"{team}-{re.sub(r'[^A-Za-z0-9]+', '_', method).strip('_')}"


def _tables(
    cell: Path, record: Record, request: Request, tasks: list[HubTask] | None, note: Callable[[str], None]
) -> Iterator[tuple[str, Any]]:
    """With the date of each one's round."""
    forecasts, sum_days = read_table(cell / "forecasts.csv"), record.config["forecast"].get("sum_days")
    if not forecasts.date.all():
        raise ConfigError("A hub needs dates, but these data have numbers for times. Give the file dates.")
    if "end_date" not in forecasts:  # An earlier release did not store them.
        forecasts["end_date"] = forecasts.date
    if tasks is None:
        for _, rows in forecasts.groupby(["origin", "name", "region"]):
            table = _hub_rows(rows, request.target, request.location, request.first_horizon or 0, sum_days)
            if len(table):
                yield table.reference_date.iloc[0], table
        return
    for _, rows in forecasts.groupby("name"):
        rows = rows.assign(region=rows.region.replace("", request.location), origin=rows.origin.max())
        own = tasks_for(tasks, request.target, record, rows)
        unseen = first_unseen(cell, rows)
        if sum_days:  # There is a sum for every day, of which the hub takes those that end on its weekday.
            ends = rows.end_date.map(datetime.date.fromisoformat)
            rows = rows[ends.map(lambda end, day=own[0].rounds[0]: (end - day).days) % own[0].step == 0]
        elif own[0].step > 1 and _are_days(rows):
            raise ConfigError("This hub asks for weeks, and these are days. Run it with forecast.sum_days=7.")
        if found := submission(own, rows, unseen, request.first_horizon, note):
            yield found


def _are_days(rows: Any) -> bool:
    days = sorted(datetime.date.fromisoformat(date).toordinal() for date in set(rows.end_date))
    return len(days) > 1 and days[1] - days[0] == 1


def _hub_rows(
    rows: Any, target: str | None, location: str, first_horizon: int, sum_days: float | None
) -> Any:
    """A horizon counts rows, or sums, from the reference date."""
    origin = datetime.date.fromisoformat(rows.origin.iloc[0])
    ends = rows.end_date
    days = ends.map(lambda date: (datetime.date.fromisoformat(date) - origin).days)
    distinct = sorted(set(days))
    step = int(sum_days or (distinct[1] - distinct[0] if distinct[1:] else distinct[0]) or 1)
    ahead = days[rows.date > origin.isoformat()]
    first = step if sum_days else int(ahead.min()) if len(ahead) else step
    reference = first - first_horizon * step
    table = rows.assign(
        reference_date=(origin + datetime.timedelta(days=reference)).isoformat(),
        target=spreadsheet_safe(target or rows["name"].iloc[0]),
        horizon=((days - reference) / step).round().astype(int),
        target_end_date=ends,
        location=spreadsheet_safe(rows.region.iloc[0] or location),
        output_type="quantile",
        output_type_id=rows["quantile"],
    )
    return table.loc[((days - reference) % step == 0) | (not sum_days), list(_COLUMNS)]
