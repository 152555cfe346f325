"""Fills a cell's folder from its outcome."""

import json
import math
import platform
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from episweep._analysis.curves import fitted_curves
from episweep._data.observations import Observations
from episweep._files import replacing
from episweep._problem.estimate import Curve, Estimate
from episweep._problem.outcome import Fit, Outcome
from episweep._results.record import Record
from episweep._results.tables import COLUMNS, write_table
from episweep._runner.cell import Cell, own_code
from episweep._runner.forecasts import forecast_rows
from episweep._runner.guard import FAULTS
from episweep._runner.scoring import Scored
from episweep._views.cell_figures import fit_figure, loss_figure
from episweep._views.drawing import render

_LIBRARIES = ("episweep", "numpy", "scipy", "numba", "sympy", "torch", "emcee", "pandas", "hydra-core")
_NO_INTERVAL = (math.nan, math.nan)


def write_cell(folder: Path, cell: Cell, scored: Scored, record: Record) -> None:
    outcome, fits = scored.outcome, scored.outcome.fits
    series: list[list[Any]] = []
    figures = {}
    with np.errstate(all="ignore"):
        try:
            for replicate, fit in enumerate(fits[: 0 if cell.unmet else cell.settings.series_replicates]):
                series += (
                    [cell.id, cell.estimator.name, replicate, *row] for row in _series_rows(outcome, fit)
                )
            if fits[0].estimate.nowcast or fits[0].estimate.forecast:
                write_table(folder / "forecasts.csv", COLUMNS["forecasts"], forecast_rows(cell, fits[0]))
            _write_columns(folder / "losses.csv", "step", fits[0].estimate.traces)
            _write_columns(folder / "scores.csv", "replicate", scored.scores)
            _write_columns(folder / "draws.csv", "draw", fits[0].estimate.draws)
        except OSError:
            raise
        except FAULTS as error:
            scored.note_fault("series", error)
        if not cell.unmet:
            figures["fit"] = fit_figure(outcome, record.colour)
        if fits[0].estimate.traces:
            figures["loss"] = loss_figure(fits[0].estimate.traces, record.colour)
        for name, drawing in (figures | scored.figures).items():
            try:
                image = render(drawing)
            except FAULTS as error:
                scored.note_fault(f"figure {name}", error)
            else:
                (folder / f"{name}.png").write_bytes(image)

    statuses = Counter(fit.estimate.status for fit in fits)
    usual = next(status for status in ("ok", "not_converged", "failed", "skipped") if statuses[status])
    record.status = "failed" if scored.faults else usual
    record.statuses = {str(status): count for status, count in statuses.items()}
    messages = Counter(fit.estimate.message for fit in fits if fit.estimate.message)
    record.messages = dict.fromkeys(scored.faults, 1) | dict(messages.most_common(5))
    record.fingerprint, record.data_hash = cell.fingerprint, cell.data_hash
    record.region, record.notes = cell.dataset.region, list(cell.dataset.notes)
    record.unknowns = list(cell.problem.unknowns)
    flagged = Counter(name for fit in fits for name in fit.undetermined)
    record.undetermined = [name for name, count in flagged.items() if 2 * count >= len(fits)]
    record.summary, record.metrics = _summary(outcome), scored.metrics
    _write_common(folder, cell, record, _result_rows(cell, scored), series, scored.faults)


def write_crashed_cell(folder: Path, cell: Cell, record: Record, message: str, trace: str) -> None:
    """For a cell that produced no outcome: its replicates keep their rows."""
    replicates = cell.settings.replicates
    record.status, record.statuses, record.messages = "failed", {"failed": replicates}, {message: replicates}
    record.metrics = {"failure_rate": 1.0}
    names = cell.problem.unknowns if hasattr(cell, "problem") else ()
    rows = (
        [*_scenario(cell), r, "failed", message, name, *[""] * 8]
        for r in range(replicates)
        for name in names or [""]
    )
    _write_common(folder, cell, record, rows, [], {message: trace})


def _write_common(
    folder: Path,
    cell: Cell,
    record: Record,
    results: Iterator[list[Any]],
    series: list[list[Any]],
    faults: Mapping[str, str],
) -> None:
    record.versions = _versions() | {plugin.package: plugin.version for plugin in cell.plugins}
    record.code, record.model_file = own_code(), cell.model_file
    version = record.version
    write_table(folder / "results.csv", COLUMNS["results"], ([*row, version] for row in results))
    metrics = ([cell.id, record.estimator, name, value] for name, value in record.metrics.items())
    write_table(folder / "metrics.csv", COLUMNS["metrics"], metrics)
    write_table(folder / "series.csv", COLUMNS["series"], series)
    with replacing(folder / "config.yaml") as file:
        yaml.safe_dump(
            json.loads(json.dumps(cell.config, default=str)), file, sort_keys=False, allow_unicode=True
        )
    if faults:
        with replacing(folder / "errors.txt") as file:
            file.write("\n".join(f"{message}\n{trace}" for message, trace in faults.items()))
    record.write(folder)


@cache
def _versions() -> dict[str, str]:
    found = {name: next(iter(metadata.distributions(name=name)), None) for name in _LIBRARIES}
    return {"python": platform.python_version()} | {
        name: dist.version for name, dist in found.items() if dist
    }


def _scenario(cell: Cell) -> list[Any]:
    window = cell.settings.lockdown.window or [None]
    model = cell.settings.model.declaration.get("name", "model")
    noise = cell.config["noise"]
    return [
        cell.id,
        model,
        cell.generator.name,
        noise["name"],
        noise["level"],
        window[0],
        window[-1],
        cell.estimator.name,
    ]


def _result_rows(cell: Cell, scored: Scored) -> Iterator[list[Any]]:
    outcome, scenario = scored.outcome, _scenario(cell)
    # Fits without estimates get the rows that their siblings have.
    usual = next((fit.estimate.parameters for fit in outcome.fits if fit.estimate.parameters), scored.names)
    for replicate, fit in enumerate(outcome.fits):
        estimate = fit.estimate
        names = estimate.parameters or (estimate.curves if estimate.status == "ok" else usual) or [""]
        for name in names:
            value = estimate.parameters.get(name, math.nan)
            yield [
                *scenario,
                *(replicate, estimate.status, estimate.message, name, outcome.truth.get(name), value),
                *estimate.intervals.get(name, _NO_INTERVAL),
                *(
                    fit.seconds,
                    estimate.spread.get(name),
                    outcome.dataset.region,
                    _date(outcome, estimate, name, value),
                ),
            ]


def _date(outcome: Outcome, estimate: Estimate, name: str, value: float) -> str:
    if name in estimate.times:
        return outcome.dataset.observations.date(estimate.times[name])
    quantity = outcome.problem.system.quantities.get(name)
    return outcome.dataset.observations.date(value) if quantity and quantity.is_time else ""


def _summary(outcome: Outcome) -> dict[str, dict[str, Any]]:
    estimates = [fit.estimate for fit in outcome.ok or outcome.fits]
    quantities = outcome.problem.system.quantities
    summary: dict[str, dict[str, Any]] = {}
    for name in dict.fromkeys(name for estimate in estimates for name in estimate.parameters):
        table = np.array(
            [
                [e.parameters[name], *e.intervals.get(name, _NO_INTERVAL), e.spread.get(name, math.nan)]
                for e in estimates
                if name in e.parameters
            ]
        )
        medians = [None if math.isnan(value) else value for value in np.median(table, axis=0).tolist()]
        summary[name] = dict(zip(("estimate", "lower", "upper", "spread"), medians, strict=True))
        summary[name] |= {
            "truth": outcome.truth.get(name),
            "label": quantities[name].label if name in quantities else "",
            "date": _date(outcome, estimates[0], name, summary[name]["estimate"]),
        }
    return summary


def _series_rows(outcome: Outcome, fit: Fit) -> Iterator[list[Any]]:
    data: Observations = fit.observations
    clean = outcome.dataset.observations.values if outcome.dataset.truth else {}
    truths = {**clean, **outcome.true_curves}
    row_of = {time: row for row, time in enumerate(data.times.tolist())}
    blank = np.full(data.times.size, np.nan)
    curves = {name: Curve(data.times, blank) for name in data.values} | fitted_curves(
        outcome.problem, fit.estimate, data
    )
    for name, curve in curves.items():
        columns = [
            [None] * len(curve.times) if part is None else np.asarray(part).tolist()
            for part in (curve.values, curve.lower, curve.upper, curve.flags, curve.spread)
        ]
        for time, value, lower, upper, flag, spread in zip(
            np.asarray(curve.times, float).tolist(), *columns, strict=True
        ):
            row = row_of.get(time)
            known = [
                None if row is None or name not in source else source[name][row]
                for source in (truths, data.values)
            ]
            yield [name, time, data.date(time), value, lower, upper, *known, flag, spread]


def _write_columns(path: Path, index: str, columns: Mapping[str, Any]) -> None:
    if columns:
        lists = [np.asarray(column, float).tolist() for column in columns.values()]
        steps = range(max(map(len, lists)))
        write_table(
            path, [index, *columns], ([i, *(c[i] if i < len(c) else None for c in lists)] for i in steps)
        )
