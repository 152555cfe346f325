"""One ranking of the forecasters over all origins and regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from episweep._results.record import Record, describe_cells

OF_THE_ORIGIN = ("data.as_of", "forecast.origins")
_OF_A_NOWCAST = {
    "wis": "nowcast_wis",
    "wis_baseline": "nowcast_wis_baseline",
    "forecast_coverage_95": "nowcast_coverage_95",
    "forecast_targets": "nowcast_targets",
}


def is_backtest(record: Record) -> bool:
    return bool(record.config["forecast"].get("origins"))


def scores_of(record: Record) -> Mapping[str, float]:
    """A cell without a forecast is ranked by its nowcast, for which no change means no correction."""
    if "wis" in record.metrics:
        return record.metrics
    return {key: record.metrics[own] for key, own in _OF_A_NOWCAST.items() if own in record.metrics}


@dataclass(frozen=True)
class Standing:
    """One method's cells, of which `scored` have targets whose values are known."""

    method: str
    cells: list[Record]

    @property
    def scored(self) -> list[Record]:
        return [record for record in self.cells if "wis" in scores_of(record)]

    @property
    def targets(self) -> int:
        return round(sum(map(_targets, self.scored)))

    def mean(self, metric: str) -> float | None:
        """Over the targets."""
        records = [record for record in self.scored if metric in scores_of(record)]
        if not records:
            return None
        return float(
            np.average(
                [scores_of(record)[metric] for record in records], weights=list(map(_targets, records))
            )
        )

    def skill(self, metric: str = "wis", part: str = "") -> float | None:
        """Below 1 beats a forecast of no change on the same targets."""
        own, flat = self.mean(metric + part), self.mean(f"{metric}_baseline{part}")
        return own / flat if own is not None and flat else None


@dataclass(frozen=True)
class Backtest:
    name: str
    standings: list[Standing]  # The best first.

    @property
    def origins(self) -> int:
        return len({str(record.origin) for each in self.standings for record in each.cells})

    @property
    def weeks(self) -> list[str]:
        keys = {key for each in self.standings for record in each.scored for key in scores_of(record)}
        return sorted(key.removeprefix("wis.") for key in keys if key.startswith("wis.week"))


def backtests(records: Sequence[Record]) -> list[Backtest]:
    records = [record for record in records if is_backtest(record)]
    grouped: dict[str, dict[str, list[Record]]] = {}
    for record, (method, name) in zip(records, describe_cells(records, OF_THE_ORIGIN).values(), strict=True):
        if scores_of(record) and "wis" not in record.metrics:
            name = f"{name} (nowcasts)" if name else "Nowcasts"
        grouped.setdefault(name, {}).setdefault(method, []).append(record)
    found = []
    for name, methods in grouped.items():
        standings = [Standing(method, cells) for method, cells in methods.items()]
        if any(each.scored for each in standings):
            found.append(Backtest(name, sorted(standings, key=lambda each: each.skill() or np.inf)))
    return found


def _targets(record: Record) -> float:
    return scores_of(record).get("forecast_targets", 1.0)
