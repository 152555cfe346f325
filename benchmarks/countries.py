"""Rt on every country's reported COVID-19 cases: against the growth of the counts, and its grades of trend.

EPISWEEP_TEST_DATA must name the folder that holds jhu_confirmed_global_2023.csv. The model was developed on
every second country in alphabetical order, so the two halves are reported apart.
"""

import os
import time

import numpy as np
import pandas as pd
from _common import run

import episweep

INTERVAL = {"mean": 5, "sd": 3}
GENERATION = episweep.lag_distribution(INTERVAL, "", shortest=1)
MODEL = episweep.Model({"compartments": ["I"], "parameters": ["a"], "flows": [{"to": "I", "rate": "a"}]})
TOLERANCE, FEWEST_CASES, FEWEST_DAYS = 0.15, 1000, 100
GRADES = ["shrinking", "likely shrinking", "no clear trend", "likely growing", "growing"]


def series_of_all(folder: str) -> dict[str, pd.DataFrame]:
    """By country: each day's reported total, and Rt with its band."""
    began = time.process_time()
    study = run(
        f"data.path={folder}/jhu_confirmed_global_2023.csv",
        *("data.region_column=Country", "data.region=all", "data.observe.cum_I=cases"),
        *("estimator=renewal", "estimator.generation_interval={mean:5,sd:3}"),
    )
    print(f"{study.results.cell.nunique()} countries in {time.process_time() - began:.0f} CPU seconds")
    regions, tables = study.results.groupby("cell").region.first(), {}
    for cell, rows in study.series.astype({"date": "datetime64[s]"}).set_index("date").groupby("cell"):
        totals = rows[rows["name"] == "cum_I"].observed.rename("total").asfreq("D")
        tables[regions[cell]] = totals.to_frame().join(
            rows[rows["name"] == "Rt"][["estimate", "lower", "upper"]]
        )
    return {
        name: tables[name] for name in sorted(tables) if implied_rt(tables[name].total).count() >= FEWEST_DAYS
    }


def implied_rt(totals: pd.Series) -> pd.Series:
    """From the growth between the fortnights before and after a day, where those are large and regular."""
    weeks = pd.concat([totals.diff(7).shift(-days) for days in (-7, 0, 7, 14)], axis=1).to_numpy()
    before, after, days = weeks[:, :2].sum(axis=1), weeks[:, 2:].sum(axis=1), totals.diff().rolling(28)
    is_plain = (np.minimum(before, after) >= FEWEST_CASES) & (weeks.min(axis=1) > 0)
    is_plain &= (days.min().shift(-14) >= 0) & (days.max().shift(-14) < 0.4 * (before + after))
    growth = np.log(after[is_plain] / before[is_plain]) / 14
    rt = 1 / (np.exp(-np.outer(growth, np.arange(GENERATION.size))) @ GENERATION)
    return pd.Series(rt, totals.index[is_plain])


def errors(table: pd.DataFrame) -> dict[str, float]:
    """The shares of days on which a fortnight's mean Rt is off, ours and a twice averaged series'."""
    right, smooth = implied_rt(table.total), table.total.diff().clip(lower=0)
    for _ in range(2):
        smooth = smooth.rolling(7, center=True).mean()
    peer = smooth.fillna(0) / np.convolve(smooth.fillna(0), GENERATION)[: len(smooth)]
    around = table.assign(peer=peer).rolling(15, center=True)
    mean, low, high = (each.loc[right.index] for each in (around.mean(), around.min(), around.max()))
    is_contrary = (low.lower > 1) & (right < 0.95) | (high.upper < 1) & (right > 1.05)
    off, peer = (1 - (mean[name] - right).abs().le(TOLERANCE).mean() for name in ("estimate", "peer"))
    return {"days": len(right), "off": off, "peer": peer, "contrary": is_contrary.mean()}


def against_the_counts(tables: dict[str, pd.DataFrame]) -> dict[str, float]:
    each = pd.DataFrame([errors(table) for table in tables.values()])
    shares = {name: float(np.average(each[name], weights=each.days)) for name in ("off", "peer", "contrary")}
    return shares | {f"{name} countries": int((each[name] > 0.1).sum()) for name in ("off", "peer")}


def trends(tables: dict[str, pd.DataFrame], every: int = 40) -> pd.DataFrame:
    """Per grade at an origin: its share of the calls, and how often the counts then grew."""
    method, calls = episweep.create_estimator("renewal", generation_interval=INTERVAL), []
    for table in tables.values():
        right, totals = implied_rt(table.total), table.total.to_numpy()
        for day in range(130, len(table), every):
            if table.index[day] in right.index:
                known = totals[max(day - 250, 0) : day + 1]
                data = episweep.Observations(np.arange(known.size), {"cum_I": known})
                found = method.fit(
                    episweep.Problem(episweep.System(MODEL), data, {}), np.random.default_rng(0)
                )
                weeks = np.diff(totals[[day - 7, day, day + 7]])
                calls.append(
                    (
                        found.parameters["probability_above_1"],
                        right[table.index[day]] > 1,
                        weeks[1] > weeks[0],
                    )
                )
    table = pd.DataFrame(calls, columns=["probability", "fortnight grew", "week grew"])
    groups = table.groupby(pd.cut(table.pop("probability"), [-1, 0.1, 0.25, 0.75, 0.9, 2], labels=GRADES))
    return groups.mean().assign(calls=groups.size(), share=groups.size() / len(table))


if __name__ == "__main__" and (folder := os.environ.get("EPISWEEP_TEST_DATA")):
    countries = series_of_all(folder)
    for title, names in (("Developed on", list(countries)[::2]), ("The others", list(countries)[1::2])):
        half = {name: countries[name] for name in names}
        print(title, against_the_counts(half), trends(half).round(3), sep="\n", flush=True)
