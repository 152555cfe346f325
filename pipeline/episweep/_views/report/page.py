"""Builds report.html from an output folder alone."""

import base64
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from episweep._files import replacing
from episweep._problem.estimate import Drawing
from episweep._results.folder import Folder
from episweep._results.record import CellName, Record, describe_cells, regional_names
from episweep._results.tables import read_table, write_table
from episweep._views.backtests import Backtest, backtests
from episweep._views.digest import digest_of
from episweep._views.digits import estimate, interval, number, with_interval
from episweep._views.drawing import PALETTE, render
from episweep._views.report import charts
from episweep._views.report.forecast_charts import backtest_charts
from episweep._views.report.ranking import LEAST_PAIRS, LEVEL, Board, leaderboard
from episweep._views.report.window_map import window_maps
from episweep._views.terminal import mixed_versions

_MOST_PANELS = 36
_MOST_ESTIMATE_ROWS = 120


@dataclass
class Scenario:
    name: str
    methods: dict[str, Record] = field(default_factory=dict)
    boards: list[Board] = field(default_factory=list)

    @property
    def fitted(self) -> dict[str, Record]:
        return {method: record for method, record in self.methods.items() if record.status != "skipped"}

    @property
    def forecasts(self) -> list[tuple[str, Record]]:
        scored = [(method, record) for method, record in self.methods.items() if "wis" in record.metrics]
        return sorted(scored, key=lambda pair: pair[1].metrics["wis"])


def write_report(folder: Folder) -> Path:
    manifest, records = folder.manifest(), folder.records()
    names = describe_cells(records)
    ranked_together = backtests(records)
    apart = {
        record.cell for each in ranked_together for standing in each.standings for record in standing.cells
    }
    scenarios = _scenarios(folder, [r for r in records if r.cell not in apart or r.status == "failed"], names)
    colours = _colours(records, names)
    real = [
        scenario for scenario in scenarios if not any(board.measure == "error" for board in scenario.boards)
    ]
    skipped: dict[tuple[str, str], list[str]] = {}
    for record in records:
        if record.status == "skipped":
            reason = next(iter(record.messages), "").removeprefix(record.estimator).strip()
            skipped.setdefault((names[record.cell].method, reason), []).append(names[record.cell].scenario)

    maps = [render(drawing) for drawing in window_maps(records)[:_MOST_PANELS]]
    folder.replace_figures("lockdown_windows", maps)

    _write_ranking(folder, scenarios, ranked_together)
    page = (
        _environment()
        .get_template("report.html.jinja")
        .stream(
            manifest=manifest,
            records=records,
            digest=digest_of(records),
            digest_of=digest_of,
            versions=mixed_versions(records),
            scenarios=scenarios,
            ranked=[scenario for scenario in scenarios if scenario.boards],
            real=[scenario for scenario in real if _has_estimates(scenario)],
            colours=colours,
            measures=charts.MEASURES,
            skipped=skipped,
            level=LEVEL,
            least_pairs=LEAST_PAIRS,
            maps=maps,
            backtests=[
                (each, list(map(render, backtest_charts(folder, each, colours)))) for each in ranked_together
            ],
            noise_charts=list(map(render, _noise_charts(records, scenarios, colours))),
            time_charts=list(map(render, _time_charts(scenarios, colours))),
            real_charts=list(map(render, _real_charts(folder, real, colours))),
            # Read one at a time, as the page is written.
            figures_of=lambda record: _figures(record.own_files(folder.cell(record.cell))),
        )
    )
    path = folder.path / "report.html"
    with replacing(path) as file:
        file.writelines(page)
    return path


def notebook_view(cells: list[tuple[Path, Record]]) -> str:
    """A few cells' summary and figures, as a part of a page."""
    records = [record for _, record in cells]
    names, shown = describe_cells(records), [pair for pair in cells if pair[1].status != "skipped"]
    return (
        _environment()
        .get_template("notebook.html.jinja")
        .render(
            digest=digest_of(records),
            cells=[
                (" ".join(names[record.cell]), record, list(_figures(record.own_files(folder))))
                for folder, record in shown
            ],
        )
    )


def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=_number,
        percent=_percent,
        duration=_duration,
        interval=interval,
        estimate=estimate,
        png=_data_uri,
        with_interval=with_interval,
        regional_names=lambda record: regional_names(record.regions, record.unknowns),
    )
    return environment


def _write_ranking(folder: Folder, scenarios: list[Scenario], together: list[Backtest]) -> None:
    orders: list[tuple[str, str, list[tuple[str, float | None]]]] = []
    for backtest in together:
        orders.append((backtest.name, "skill", [(each.method, each.skill()) for each in backtest.standings]))
    for scenario in scenarios:
        for board in scenario.boards:
            orders.append((scenario.name, board.measure, [(e.method, e.mean) for e in board.compared]))
        orders.append(
            (scenario.name, "wis", [(method, r.metrics["wis"]) for method, r in scenario.forecasts])
        )
    rows = [
        [name, measure, rank, method, _number(value)]
        for name, measure, order in orders
        for rank, (method, value) in enumerate(order, 1)
    ]
    folder.ranking.unlink(missing_ok=True)
    if rows:
        folder.ranking.parent.mkdir(exist_ok=True)
        write_table(folder.ranking, ("scenario", "measure", "rank", "method", "value"), rows)


def _scenarios(folder: Folder, records: list[Record], names: dict[str, CellName]) -> list[Scenario]:
    scenarios: dict[str, Scenario] = {}
    for record in records:
        method, name = names[record.cell]
        scenarios.setdefault(name, Scenario(name)).methods[method] = record
    for scenario in scenarios.values():
        metrics = [record.metrics for record in scenario.methods.values()]
        wanted = {
            "error": any("error" in each for each in metrics),
            # Where every method has parameters to score, their curves would only say the same again.
            "curve_error.Rt": any("curve_error.Rt" in each and "error" not in each for each in metrics),
        }
        boards = (leaderboard(folder, scenario.methods, measure) for measure, used in wanted.items() if used)
        scenario.boards = [board for board in boards if board.entries]
    return list(scenarios.values())


def _has_estimates(scenario: Scenario) -> bool:
    return any(record.summary or any(record.regions.values()) for record in scenario.fitted.values())


def _colours(records: list[Record], names: dict[str, CellName]) -> dict[str, str]:
    """The colour of the estimator's own figures; its further variants take free ones."""
    own = {names[record.cell].method: record.colour for record in records}
    free = [colour for colour in PALETTE if colour not in own.values()]
    colours: dict[str, str] = {}
    for method, colour in own.items():
        colours[method] = free.pop(0) if colour in colours.values() and free else colour
    return colours


def _panel_title(scenario: str, measure: str) -> str:
    return scenario if measure == "error" else f"{scenario} (Rt)"


def _noise_charts(records: list[Record], scenarios: list[Scenario], colours: dict[str, str]) -> list[Drawing]:
    apart_from_noise = describe_cells(records, ignore=("noise.level",))
    groups: dict[tuple[str, str], dict[float, Board]] = {}
    for scenario in scenarios:
        record = next(iter(scenario.methods.values()))
        for board in scenario.boards:
            levels = groups.setdefault((apart_from_noise[record.cell].scenario, board.measure), {})
            levels[record.config["noise"]["level"]] = board
    panels = [
        (_panel_title(name, measure), levels) for (name, measure), levels in groups.items() if len(levels) > 1
    ]
    return charts.faceted(
        {name: partial(charts.against_noise, levels, colours) for name, levels in panels[:_MOST_PANELS]}
    )


def _time_charts(scenarios: list[Scenario], colours: dict[str, str]) -> list[Drawing]:
    boards = [(scenario.name, board) for scenario in scenarios for board in scenario.boards]
    panels: dict[str, charts.Panel] = {
        _panel_title(name, board.measure): partial(
            charts.against_time, board.compared, board.measure, colours
        )
        for name, board in [pair for pair in boards if len(pair[1].compared) > 1][:_MOST_PANELS]
    }
    alone = [
        entry for _, board in boards if board.measure == boards[0][1].measure for entry in board.compared
    ]
    if not panels and len(alone) > 1:
        panels["every cell"] = partial(charts.against_time, alone, boards[0][1].measure, colours)
    return charts.faceted(panels)


def _real_charts(folder: Folder, scenarios: list[Scenario], colours: dict[str, str]) -> list[Drawing]:
    cells = [
        (", ".join(filter(None, [scenario.name, method if len(colours) > 1 else ""])), method, record)
        for scenario in scenarios
        for method, record in scenario.methods.items()
        if record.summary.keys() & {"R0", "Rt_last", *record.unknowns}
    ]
    drawings: list[Drawing] = (
        [partial(charts.estimates, cells[:_MOST_ESTIMATE_ROWS], colours)] if len(cells) > 1 else []
    )
    panels: dict[str, charts.Panel] = {}
    for scenario in scenarios[:_MOST_PANELS]:
        if len(scenario.fitted) > 1:  # A single method's Rt is in its own figure.
            tables = {
                method: read_table(folder.cell(record.cell) / "series.csv")
                for method, record in scenario.fitted.items()
                if not record.regions
            }
            curves = {
                method: table[(table["name"] == "Rt") & (table.replicate == 0)]
                for method, table in tables.items()
            }
            if curves := {method: rows for method, rows in curves.items() if len(rows)}:
                panels[scenario.name] = partial(charts.rt_curves, curves, colours)
    return drawings + charts.faceted(panels)


def _figures(files: list[Path]) -> Iterator[tuple[str, bytes]]:
    """The fit, then the method's own figures. Losses and gradient checks stay in the folder and MLflow."""
    for path in sorted(files, key=lambda path: (path.stem != "fit", path.stem)):
        if path.name == "fit.svg" or (path.suffix == ".png" and path.stem not in ("loss", "gradient_steps")):
            yield path.stem, path.read_bytes()


def _data_uri(image: bytes) -> str:
    kind = "svg+xml" if image.startswith(b"<svg") else "png"  # In an img element, an SVG runs no script.
    return f"data:image/{kind};base64," + base64.b64encode(image).decode()


def _number(value: float | None, digits: int = 3) -> str:
    return "" if value is None or math.isnan(value) else number(value, digits)


def _percent(value: float | None) -> str:
    if value is None:
        return ""
    return "<1%" if 0 < value < 0.005 else f"{value:.0%}"


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{1000 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"
