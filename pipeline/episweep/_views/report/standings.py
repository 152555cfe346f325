"""A study's scenarios, each with its methods in order, and the table ranking.csv."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from episweep._results.folder import Folder
from episweep._results.performance import mean_of, scores_in
from episweep._results.record import Record, describe_cells
from episweep._views.backtests import Backtest, backtests
from episweep._views.report.ranking import Board, leaderboard


class Rank(NamedTuple):
    """A row of ranking.csv. `tied` says whether another method has the same rank."""

    scenario: str
    measure: str
    rank: int
    method: str
    value: float | None
    mcse: float = math.nan
    replicates: int | None = None
    tied: bool = False
    cell: str = ""


RANKING_COLUMNS = tuple(Rank.__annotations__)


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


def scenarios_of(folder: Folder, records: list[Record]) -> list[Scenario]:
    """Without the cells that a backtest ranks over all its origins."""
    names = describe_cells(records)
    apart = {record.cell for each in backtests(records) for one in each.standings for record in one.cells}
    records = [record for record in records if record.cell not in apart or record.status == "failed"]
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


def ranking_rows(folder: Folder, scenarios: list[Scenario], together: list[Backtest]) -> Iterator[Rank]:
    for backtest in together:
        for rank, each in enumerate(backtest.standings, 1):
            yield Rank(backtest.name, "skill", rank, each.method, each.skill())
    for scenario in scenarios:
        for board in scenario.boards:
            ranks, entries = board.ranks, {entry.method: entry for entry in board.compared}
            sharing = Counter(ranks.values())
            for method, rank in ranks.items():
                entry = entries[method]
                measure = mean_of(entry.errors[entry.errors < math.inf])
                yield Rank(
                    scenario.name, board.measure, rank, method, *measure, sharing[rank] > 1, entry.record.cell
                )
        for rank, (method, record) in enumerate(scenario.forecasts, 1):
            row = Rank(scenario.name, "wis", rank, method, record.metrics["wis"], cell=record.cell)
            if (scores := scores_in(folder.cell(record.cell)).get("wis")) is not None:
                _, mcse, count = mean_of(scores[scores < math.inf])
                row = row._replace(mcse=mcse, replicates=count)
            yield row


def ranking_lines(rows: list[Rank]) -> Iterator[str]:
    """The table as indented text."""
    for row, before in zip(rows, [None, *rows], strict=False):
        if before is None or before[:2] != row[:2]:
            yield f"{row.scenario or 'Ranking'}, by {row.measure}"
        value = "" if row.value is None else f": {row.value:.3g}"
        yield f"  {row.rank}. {row.method}{value}{' (tied)' * row.tied}"
