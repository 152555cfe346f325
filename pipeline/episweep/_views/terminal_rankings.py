"""The rankings with which the terminal's summary ends."""

import math
from collections import Counter
from statistics import fmean, median

from rich import box
from rich.table import Table

from episweep._text import printable
from episweep._views.backtests import Backtest
from episweep._views.digits import duration, number
from episweep._views.report.charts import MEASURES
from episweep._views.report.ranking import LEAST_PAIRS, Board, Entry
from episweep._views.report.standings import Scenario

_MOST_ROWS = 40


def backtest_table(backtest: Backtest) -> Table:
    caption = "Skill is the weighted interval score over that of no change; lower is better."
    table = Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, caption=caption, caption_justify="left"
    )
    for column in ("method", "skill", "on the log scale", "in the 95% interval", "targets"):
        table.add_column(column, overflow="fold")
    for each in backtest.standings:
        covered = each.mean("forecast_coverage_95")
        skills = number(each.skill(), 2), number(each.skill("wis_log"), 2)
        table.add_row(
            printable(each.method), *skills, "" if covered is None else f"{covered:.0%}", str(each.targets)
        )
    return table


def ranking_table(scenarios: list[Scenario]) -> Table:
    """A row for each cell; or, in a large study, for each method."""
    boards = [(scenario.name, board) for scenario in scenarios for board in scenario.boards]
    if sum(len(board.entries) for _, board in boards) > _MOST_ROWS:
        rows = _by_method([board for _, board in boards])
        caption = f"Over {len(scenarios)} scenarios; ranking.csv has each. First includes tied for first."
    else:
        rows = [row for name, board in boards for row in _by_cell(name, board)]
        kinds = " or ".join(dict.fromkeys(MEASURES[board.measure] for _, board in boards))
        caption = f"The error is the mean {kinds}, with its Monte Carlo error."
        if any(board.compared[1:] and not board.verdicts for _, board in boards):
            caption += f" With fewer than {LEAST_PAIRS} replicates, the order may be chance."
    table = Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, caption=caption, caption_justify="left"
    )
    used = [column for column in rows[0] if any(row[column] for row in rows)]
    for column in used:
        table.add_column(column, overflow="fold")
    for row in rows:
        table.add_row(*(printable(row[column]) for column in used))
    return table


def _by_cell(scenario: str, board: Board) -> list[dict[str, str]]:
    rows: list[dict[str, str]] = []
    ranks = board.ranks
    sharing = Counter(ranks.values())
    for entry in sorted(board.entries, key=lambda entry: ranks.get(entry.method, math.inf)):
        rank, coverage = ranks.get(entry.method), entry.coverage(board.measure)
        fits, ok = sum(entry.record.statuses.values()), entry.record.statuses.get("ok", 0)
        place = "unranked" if rank is None else f"{rank}{' tied' * (sharing[rank] > 1)}"
        error = "" if math.isnan(entry.mean) else number(entry.mean, 3)
        rows.append(
            {
                "scenario": "" if rows else scenario + ("" if board.measure == "error" else " (Rt)"),
                "rank": place if board.entries[1:] else "",
                "method": entry.method,
                "error": error + ("" if math.isnan(entry.uncertainty) else f" ± {entry.uncertainty:.2g}"),
                "covers": f"{coverage:.0%}" if coverage is not None and fits > 1 else "",
                "fits ok": f"{ok}/{fits}" if ok < fits else "",
                "per fit": duration(entry.record.metrics.get("seconds")),
                "note": ", ".join(f"{name} (not identifiable)" for name in entry.record.undetermined),
            }
        )
    return rows


def _by_method(boards: list[Board]) -> list[dict[str, str]]:
    results: dict[tuple[str, str], list[tuple[int, Entry]]] = {}
    for board in boards:
        ranks = board.ranks
        for entry in board.entries:
            results.setdefault((board.measure, entry.method), []).append(
                (ranks.get(entry.method, len(ranks) + 1), entry)
            )
    rows = []
    for (measure, method), own in sorted(
        results.items(), key=lambda item: (item[0][0] != "error", fmean(r for r, _ in item[1]))
    ):
        entries = [entry for _, entry in own]
        errors = [entry.mean for entry in entries if not math.isnan(entry.mean)]
        covered = [share for entry in entries if (share := entry.coverage(measure)) is not None]
        fits = sum((Counter(entry.record.statuses) for entry in entries), Counter[str]())
        rows.append(
            {
                "method": method + ("" if measure == "error" else " (Rt)"),
                "first in": f"{sum(rank == 1 for rank, _ in own)} of {len(own)}" if len(results) > 1 else "",
                "median error": number(median(errors), 3) if errors else "",
                "worst": number(max(errors), 3) if errors else "",
                "covers": f"{fmean(covered):.0%}" if covered else "",
                "fits ok": f"{fits['ok']}/{fits.total()}",
                "per fit": duration(median(entry.record.metrics.get("seconds", 0) for entry in entries)),
            }
        )
    return rows
