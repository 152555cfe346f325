"""Fills a cell's folder from its outcome."""

import json
import math
import platform
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from importlib import metadata
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from episweep._analysis.curves import fitted_curves
from episweep._data.observations import Observations
from episweep._files import replacing
from episweep._problem.estimate import Curve, Drawing, Estimate
from episweep._problem.outcome import Fit, Outcome
from episweep._results.draws import write_draws
from episweep._results.record import Record, regional_names
from episweep._results.tables import COLUMNS, columns_of, write_table
from episweep._runner.cell import Cell, own_code
from episweep._runner.forecasts import forecast_rows
from episweep._runner.guard import FAULTS
from episweep._runner.scoring import Scored
from episweep._views.cell_figures import fit_figure, loss_figure
from episweep._views.drawing import render
from episweep._views.regional_figures import forest, multiples

_LIBRARIES = ("episweep", "numpy", "scipy", "numba", "sympy", "torch", "emcee", "pandas", "hydra-core")
_REGIONS_NAMED = 4
Curves = dict[str, tuple[Observations, Mapping[str, Curve]]]  # By region.
_NO_INTERVAL = (math.nan, math.nan)


def write_cell(folder: Path, cell: Cell, scored: Scored, record: Record) -> None:
    outcome, fits = scored.outcome, scored.outcome.fits
    record.summary = _summary(outcome)
    record.regions = {
        member.dataset.region: {n: e for n, e in _summary(part.outcome).items() if n not in record.summary}
        for member, part in scored.regions
    }
    series: list[list[Any]] = []
    curves: Curves = {}
    with np.errstate(all="ignore"):
        try:
            series = _series(cell, scored, curves)
            _write_samples(folder, cell, scored)
        except OSError:
            raise
        except FAULTS as error:
            scored.note_fault("series", error)
        for name, drawing in (_figures(cell, scored, record, curves) | scored.figures).items():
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
    record.messages = (
        dict.fromkeys(scored.faults, 1) | dict(messages.most_common(5)) | _regional_messages(cell, scored)
    )
    record.fingerprint, record.data_hash = cell.fingerprint, cell.data_hash
    record.region, record.notes = cell.dataset.region, list(cell.dataset.notes)
    record.unknowns = list(cell.problem.unknowns)
    flagged = Counter(name for fit in fits for name in fit.undetermined)
    record.undetermined = [name for name, count in flagged.items() if 2 * count >= len(fits)]
    record.metrics = scored.metrics
    results = chain(
        _result_rows(cell, scored) if record.summary or not scored.regions else (),
        *(_result_rows(cell, part, without=record.summary) for _, part in scored.regions),
    )
    by_region = {member.dataset.region: part.metrics for member, part in scored.regions}
    _write_common(folder, cell, record, results, series, scored.faults, by_region)


def _series(cell: Cell, scored: Scored, first_curves: Curves) -> list[list[Any]]:
    """The rows of series.csv. `first_curves` receives each region's first data and curves."""
    rows = []
    for member, part in scored.regions or [(cell, scored)]:
        region = member.dataset.region
        for replicate, fit in enumerate(
            part.outcome.fits[: 0 if member.unmet else cell.settings.series_replicates]
        ):
            curves = fitted_curves(part.outcome.problem, fit.estimate, fit.observations)
            first_curves.setdefault(region, (fit.observations, curves))
            own = _series_rows(part.outcome, fit, curves)
            rows += [
                [cell.id, cell.estimator.name, replicate, *row, *([region] if scored.regions else [])]
                for row in own
            ]
    return rows


def _write_samples(folder: Path, cell: Cell, scored: Scored) -> None:
    """The tables that only some cells have."""
    firsts = [(member, part.outcome.fits[0]) for member, part in scored.regions or [(cell, scored)]]
    if any(fit.estimate.nowcast or fit.estimate.forecast for _, fit in firsts):
        rows = ([cell.id, *row] for member, fit in firsts for row in forecast_rows(member, fit))
        write_table(folder / "forecasts.csv", COLUMNS["forecasts"], rows)
    estimate = scored.outcome.fits[0].estimate
    _write_columns(folder / "losses.csv", "step", estimate.traces)
    _write_columns(folder / "scores.csv", "replicate", scored.scores)
    draws = dict(estimate.draws)
    if draws and scored.regions:
        for member, fit in firsts:
            own = fit.estimate.draws
            draws |= {
                f"{name}[{member.dataset.region}]": own[name] for name in own if name not in estimate.draws
            }
    write_draws(folder, draws, estimate.chains)


def _figures(cell: Cell, scored: Scored, record: Record, curves: Curves) -> dict[str, Drawing]:
    if cell.unmet or cell.settings.forecast.origins:  # The report draws a backtest as a whole.
        return {}
    figures, outcome = {}, scored.outcome
    if not scored.regions:
        figures["fit"] = fit_figure(outcome, record.colour)
    elif curves:
        figures["fit"] = multiples(curves, record.colour)
    if names := regional_names(record.regions, [*cell.settings.fit.pooled, *cell.problem.unknowns]):
        figures["regions"] = forest(record.regions, record.summary, names, record.colour)
    if traces := outcome.fits[0].estimate.traces:
        figures["loss"] = loss_figure(traces, record.colour)
    return figures


def _regional_messages(cell: Cell, scored: Scored) -> dict[str, int]:
    """Each remark of the first replicate once, with the regions that it is about."""
    about: dict[str, list[str]] = {}
    for member, part in scored.regions:
        message = part.outcome.fits[0].estimate.message
        if message and message != scored.outcome.fits[0].estimate.message:
            for remark in [message] if member.unmet else message.split("; "):
                about.setdefault(remark, []).append(member.dataset.region)

    def where(regions: list[str]) -> str:
        if len(regions) == len(scored.regions):
            return ""
        return (
            f" (in {', '.join(regions)})"
            if len(regions) <= _REGIONS_NAMED
            else f" (in {len(regions)} regions)"
        )

    commonest = sorted(about, key=lambda remark: -len(about[remark]))[:5]
    return {remark + where(about[remark]): cell.settings.replicates for remark in commonest}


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
    _write_common(folder, cell, record, rows, [], {message: trace}, {})


def _write_common(
    folder: Path,
    cell: Cell,
    record: Record,
    results: Iterator[list[Any]],
    series: list[list[Any]],
    faults: Mapping[str, str],
    by_region: Mapping[str, Mapping[str, float]],
) -> None:
    record.versions = _versions() | {plugin.package: plugin.version for plugin in cell.plugins}
    record.code, record.model_file = own_code(), cell.model_file
    version = record.version
    write_table(folder / "results.csv", COLUMNS["results"], ([*row, version] for row in results))
    regional = {f"{name}[{region}]": x for region, own in by_region.items() for name, x in own.items()}
    metrics = (
        [cell.id, record.estimator, name, value] for name, value in (record.metrics | regional).items()
    )
    write_table(folder / "metrics.csv", COLUMNS["metrics"], metrics)
    write_table(folder / "series.csv", columns_of("series", is_joint=bool(record.regions)), series)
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


def _result_rows(cell: Cell, scored: Scored, without: Collection[str] = ()) -> Iterator[list[Any]]:
    outcome, scenario = scored.outcome, _scenario(cell)
    # Fits without estimates get the rows that their siblings have.
    usual = next((fit.estimate.parameters for fit in outcome.fits if fit.estimate.parameters), scored.names)
    for replicate, fit in enumerate(outcome.fits):
        estimate = fit.estimate
        names = (
            estimate.parameters
            or (estimate.curves or estimate.forecast if estimate.status == "ok" else usual)
            or [""]
        )
        for name in (name for name in names if name not in without):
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
    is_a_mean = name not in outcome.problem.system.quantities  # A pooled time's mean is a time too.
    quantity = outcome.problem.system.quantities.get(name.removesuffix("_mean") if is_a_mean else name)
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


def _series_rows(outcome: Outcome, fit: Fit, fitted: Mapping[str, Curve]) -> Iterator[list[Any]]:
    data: Observations = fit.observations
    clean = outcome.dataset.observations.values if outcome.dataset.truth else {}
    truths = {**clean, **outcome.true_curves}
    row_of = {time: row for row, time in enumerate(data.times.tolist())}
    blank = np.full(data.times.size, np.nan)
    curves = {name: Curve(data.times, blank) for name in data.values} | dict(fitted)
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
                None if row is None or row >= len(source.get(name, ())) else source[name][row]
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
