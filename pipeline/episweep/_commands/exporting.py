"""`episweep export`: a study's forecasts as the model-output files of a hubverse hub."""

import datetime
import re
from pathlib import Path
from typing import Any

from episweep._errors import ConfigError
from episweep._files import replacing
from episweep._results.folder import Folder
from episweep._results.record import describe_cells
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


def export(folder: Folder, to: Path, target: str | None, location: str, first_horizon: int) -> list[Path]:
    """A file for each method and origin. No file is written if one that differs is in the way."""
    import pandas as pd

    records = [record for record in folder.records() if record.has_forecasts]
    if not records:
        raise ConfigError(f"{folder.path} holds no forecasts. Run it with forecast.ahead=DAYS.")
    tables: dict[Path, list[Any]] = {}
    for record, (method, _) in zip(records, describe_cells(records).values(), strict=True):
        model = f"{_TEAM}-{re.sub(r'[^A-Za-z0-9]+', '_', method).strip('_')}"
        for _, rows in read_table(folder.cell(record.cell) / "forecasts.csv").groupby(
            ["origin", "name", "region"]
        ):
            table = _hub_rows(
                rows, target, location, first_horizon, record.config["forecast"].get("sum_days")
            )
            if len(table):
                tables.setdefault(to / model / f"{table.reference_date.iloc[0]}-{model}.csv", []).append(
                    table
                )
    texts = {}
    for path, parts in tables.items():
        table = pd.concat(parts)
        if table.duplicated(list(_COLUMNS[:-1])).any():
            raise ConfigError(
                f"Several forecasts would share the rows of {path.name}. Export a study with one data set, "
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


def _hub_rows(
    rows: Any, target: str | None, location: str, first_horizon: int, sum_days: float | None
) -> Any:
    """A horizon counts rows, or sums, from the reference date."""
    if not rows.date.all():
        raise ConfigError("A hub needs dates, but these data have numbers for times. Give the file dates.")
    origin = datetime.date.fromisoformat(rows.origin.iloc[0])
    ends = rows.end_date if "end_date" in rows else rows.date  # An earlier release did not store them.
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
