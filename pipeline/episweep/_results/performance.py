"""The performance measures of a simulation study, each with its Monte Carlo standard error.

The definitions are those of Morris, White and Crowther (2019), Statistics in Medicine 38, 2074, table 6.
"""

import csv
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from episweep._arrays import Array
from episweep._results.record import Record
from episweep._results.tables import unguarded

PERFORMANCE_COLUMNS = ("cell", "estimator", "parameter", "measure", "value", "mcse", "replicates")
_OF_CURVES = {"curve_error": "mean_absolute_error", "curve_coverage": "coverage"}


class Measure(NamedTuple):
    value: float
    mcse: float
    replicates: int


@dataclass(frozen=True, eq=False)
class Replicates:
    """One quantity in a cell. The arrays hold the fits that are ok, out of `fits`."""

    truth: float
    fits: int
    estimates: Array
    lower: Array
    upper: Array


def replicates_in(cell: Path, record: Record) -> dict[str, Replicates]:
    """The quantities whose truth is known. A region's own is named like f[Lazio]."""
    found: dict[str, tuple[float, list[list[float]]]] = {}
    with (cell / "results.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            if row["truth"] and row["status"] != "skipped":
                name = unguarded(row["parameter"])
                name += f"[{unguarded(row['region'])}]" if record.regions and row["region"] else ""
                rows = found.setdefault(name, (float(row["truth"]), []))[1]
                if row["status"] == "ok" and row["estimate"]:
                    rows.append([float(row[part] or "nan") for part in ("estimate", "lower", "upper")])
    fits = sum(record.statuses.values())
    return {
        name: Replicates(truth, fits, *np.reshape(rows, (-1, 3)).T) for name, (truth, rows) in found.items()
    }


def mean_of(values: Array) -> Measure:
    count = values.size
    spread = float(values.std(ddof=1)) if count > 1 else math.nan
    return Measure(float(values.mean()) if count else math.nan, spread / math.sqrt(max(count, 1)), count)


def share_of(hits: float, count: int) -> Measure:
    share = hits / count
    return Measure(share, math.sqrt(share * (1 - share) / count) if count > 1 else math.nan, count)


@np.errstate(all="ignore")
def measures(quantity: Replicates) -> dict[str, Measure]:
    """All but the failure rate are over the fits that are ok."""
    found: dict[str, Measure] = {}
    errors, count = quantity.estimates - quantity.truth, quantity.estimates.size
    if count:
        found["bias"], found["mse"] = mean_of(errors), mean_of(errors**2)
        if quantity.truth:
            found["relative_bias"] = mean_of(errors / quantity.truth)
        root = math.sqrt(found["mse"].value)
        found["rmse"] = Measure(root, found["mse"].mcse / (2 * root or 1), count)  # By the delta method.
    if count > 1:
        spread = float(errors.std(ddof=1))
        found["empirical_se"] = Measure(spread, spread / math.sqrt(2 * (count - 1)), count)
    has_interval = ~np.isnan(quantity.lower) & ~np.isnan(quantity.upper)
    if has_interval.any():
        lower, upper = quantity.lower[has_interval], quantity.upper[has_interval]
        for name, target in (
            ("coverage", quantity.truth),
            ("bias_eliminated_coverage", quantity.estimates.mean()),
        ):
            found[name] = share_of(int(((lower <= target) & (target <= upper)).sum()), lower.size)
        found["interval_width"] = mean_of(upper - lower)
    return found | {"failure_rate": share_of(quantity.fits - count, quantity.fits)}


def performance_of(cell: Path, record: Record) -> dict[str, dict[str, Measure]]:
    """By quantity, and then by measure. A curve such as Rt has the means of its scores."""
    found = {name: measures(quantity) for name, quantity in replicates_in(cell, record).items()}
    for key, scores in scores_in(cell).items():
        kind, _, curve = key.partition(".")
        if kind in _OF_CURVES:
            found.setdefault(f"{curve}(t)", {})[_OF_CURVES[kind]] = mean_of(scores[~np.isnan(scores)])
    return found


def scores_in(cell: Path) -> dict[str, Array]:
    """By metric, a score for each replicate, or NaN."""
    try:
        with (cell / "scores.csv").open(encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
    except (OSError, ValueError):
        return {}
    return {name: np.array([float(row[i] or "nan") for row in rows]) for i, name in enumerate(header) if i}


def performance_rows(cells: list[tuple[Path, Record]]) -> Iterator[list[object]]:
    for path, record in cells:
        if has_truth(record):
            for quantity, found in performance_of(path, record).items():
                yield from (
                    [record.cell, record.estimator, quantity, name, *each] for name, each in found.items()
                )


def has_truth(record: Record) -> bool:
    """Also true of a cell in which every fit failed, as its record cannot tell."""
    summaries = [record.summary, *record.regions.values()]
    is_known = any(entry["truth"] is not None for summary in summaries for entry in summary.values())
    return (
        is_known or record.status == "failed" or any(key.startswith("curve_error") for key in record.metrics)
    )


def replicates_needed(measure: Measure, wanted_mcse: float) -> float:
    """A Monte Carlo error falls with the square root of the replicates."""
    needed = measure.replicates * (measure.mcse / wanted_mcse) ** 2 if wanted_mcse else math.nan
    return max(math.ceil(needed), 2) if math.isfinite(needed) else math.nan
