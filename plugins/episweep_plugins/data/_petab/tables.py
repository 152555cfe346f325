"""The files of a PEtab problem."""

import csv
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from episweep import ConfigError
from episweep_plugins.data._petab.formulas import unsupported

Row = dict[str, str]
_COLUMNS = {
    "parameter": ("parameterId", "estimate"),
    "condition": ("conditionId",),
    "observable": ("observableId", "observableFormula", "noiseFormula"),
    "measurement": ("observableId", "simulationConditionId", "time", "measurement"),
}


@dataclass(frozen=True)
class Tables:
    """A row holds only the cells that have a value."""

    sbml: Path
    parameters: dict[str, Row]
    conditions: dict[str, Row]
    observables: dict[str, Row]
    measurements: list[Row]


def read_tables(path: Path) -> Tables:
    try:
        index = yaml.safe_load(path.read_text(encoding="utf-8-sig"))
        version, problems = str(index["format_version"]), index.get("problems")
        if version.split(".")[0] != "1":
            raise unsupported(f"format version {version}")
        if len(problems) != 1 or len(problems[0]["sbml_files"]) != 1:
            raise unsupported("several models")
        names: dict[str, Any] = {
            kind: problems[0].get(f"{kind}_files") or index[f"{kind}_file"] for kind in _COLUMNS
        }
        rows = {
            kind: [
                row
                for name in ([given] if isinstance(given, str) else given)
                for row in _rows(path.parent / name, kind)
            ]
            for kind, given in names.items()
        }
        sbml = path.parent / problems[0]["sbml_files"][0]
        sbml.stat()
    except OSError as error:
        raise ConfigError(f"Cannot read '{error.filename}' of the PEtab problem: {error.strerror}.") from None
    except (yaml.YAMLError, UnicodeDecodeError, KeyError, TypeError, AttributeError, csv.Error):
        raise ConfigError(
            f"'{path}' is no PEtab problem. Name its YAML file, which lists the others."
        ) from None
    by_id = [
        {row[f"{kind}Id"]: row for row in rows[kind]} for kind in ("parameter", "condition", "observable")
    ]
    return Tables(sbml, by_id[0], by_id[1], by_id[2], rows["measurement"])


def _rows(path: Path, kind: str) -> list[Row]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        reader, rows = csv.DictReader(file, delimiter="\t", restval=""), []
        for cells in reader:
            row = {
                key.strip(): text.strip()
                for key, text in cells.items()
                if key and text.strip().lower() not in ("", "nan")
            }
            missing = [column for column in _COLUMNS[kind] if column not in row]
            if row and missing:
                raise ConfigError(f"'{path}', line {reader.line_num}: {missing[0]} has no value. Fill it in.")
            rows += [row] if row else []
    return rows


def number(row: Row, column: str) -> float:
    try:
        value = float(row.get(column, "nan"))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ConfigError(
            f"The PEtab row of {next(iter(row.values()))} needs a number under {column}. Fill it in."
        )
    return value
