"""The figures of a backtest: skill over time, and a few forecasts beside what came."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from episweep._problem.estimate import Drawing
from episweep._results.folder import Folder
from episweep._results.record import Record
from episweep._results.tables import read_table
from episweep._views.backtests import Backtest, scores_of
from episweep._views.drawing import as_text
from episweep._views.report.charts import Panel, faceted

_FANS, _REGIONS = 7, 3


def backtest_charts(folder: Folder, backtest: Backtest, colours: Mapping[str, str]) -> list[Drawing]:
    panels: dict[str, Panel] = {"Score over that of no change": partial(_over_time, backtest, colours)}
    best = backtest.standings[0]
    records = sorted(best.scored, key=_origin)
    chosen = [records[k] for k in sorted(set(np.linspace(0, len(records) - 1, _FANS).round().astype(int)))]
    fans = [read_table(folder.cell(record.cell) / "forecasts.csv") for record in chosen]
    past = read_table(folder.cell(records[-1].cell) / "series.csv")
    name = fans[0]["name"].iloc[0]
    past = past[(past["name"] == name) & (past.replicate == 0)]
    for region in fans[-1].groupby("region")["observed"].mean().nlargest(_REGIONS).index:
        own = [fan[(fan.region == region) & (fan["name"] == name)] for fan in fans]
        is_summed = records[-1].config["forecast"].get("sum_days")  # The series is then on another scale.
        data = past.iloc[:0] if is_summed else past[past.region == region] if "region" in past else past
        title = ", ".join(filter(None, [f"{best.method}: {name}", region]))
        panels[title] = partial(_fans, [fan for fan in own if len(fan)], data, colours[best.method])
    return faceted(panels)


def _origin(record: Record) -> Any:
    origin = record.origin
    return np.datetime64(origin) if isinstance(origin, str) else origin


def _when(rows: Any) -> Any:
    return rows.date.to_numpy("datetime64[D]") if rows.date.all() else rows.time.to_numpy()


def _over_time(backtest: Backtest, colours: Mapping[str, str], axes: Any) -> None:
    for standing in backtest.standings:
        records = sorted((r for r in standing.scored if scores_of(r).get("wis_baseline")), key=_origin)
        ratios = [scores_of(record)["wis"] / scores_of(record)["wis_baseline"] for record in records]
        axes.plot(
            list(map(_origin, records)),
            ratios,
            ".-",
            lw=1,
            color=colours[standing.method],
            label=as_text(standing.method),
        )
    axes.axhline(1, color="#999999", lw=0.7)
    axes.set_yscale("log", base=2)
    axes.yaxis.set_major_formatter("{x:g}")


def _fans(fans: list[Any], data: Any, colour: str, axes: Any) -> None:
    highest = 0.0
    for fan in fans:
        levels = dict(list(fan.groupby("quantile")))
        middle, times = levels[0.5], _when(levels[0.5])
        for low, high, label in ((0.025, 0.975, "95% interval"), (0.25, 0.75, None)):
            axes.fill_between(
                times, levels[low].value, levels[high].value, color=colour, alpha=0.2, lw=0, label=label
            )
        axes.plot(times, middle.value, color=colour, lw=1.3)
        axes.plot(times, middle.observed, ".", color="#333333", ms=3, label="what came")
        highest = max(highest, middle.value.max(), np.nanmax(middle.observed.to_numpy(), initial=0))
    if fans and len(data):
        firsts = _when(fans[0])
        recent = _when(data) >= firsts.min() - 2 * np.ptp(firsts)
        axes.plot(_when(data)[recent], data.observed[recent], ".", color="#333333", ms=3)
        highest = max(highest, np.nanmax(data.observed[recent].to_numpy(), initial=0))
    axes.set_ylim(0, 1.5 * highest or 1)
