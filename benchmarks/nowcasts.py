"""The German hospitalisation nowcast contest, and the last day's Rt on the same data.

EPISWEEP_TEST_DATA must name the folder that holds hubs/germany_hospital_triangle.csv.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from _common import run

LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
EVERY = int(sys.argv[1]) if sys.argv[1:] else 1  # Days between origins.
ORIGINS = f"forecast.origins={{start:2021-11-22,end:2022-04-29,every:{EVERY}}}"
INTERVAL = "estimator.generation_interval={mean:5,sd:3}"


def contest(data: list[str]) -> None:
    study = run(
        *data,
        ORIGINS,
        "estimator=nowcast",
        "forecast.behind=28",
        "forecast.sum_days=7",
        "hydra/launcher=joblib",
    )
    table = study.forecasts[study.forecasts["quantile"].isin(LEVELS)]
    losses = 2 * ((table.observed < table.value) - table["quantile"]) * (table.value - table.observed)
    wide = table.pivot(index=["origin", "date", "observed"], columns="quantile", values="value").reset_index()
    covered = wide.observed.between(wide[0.025], wide[0.975]).mean()
    print(f"Mean WIS {losses.mean():.1f}, 95% coverage {covered:.1%}, in {study.output}", flush=True)


def last_rt(data: list[str]) -> None:
    def curves(*more: str) -> pd.DataFrame:
        return run(*data, "estimator=renewal", INTERVAL, "data.start=2021-09-01", *more).series.query(
            "name == 'Rt'"
        )

    later = curves().set_index("date").estimate
    then = curves(ORIGINS, "hydra/launcher=joblib")
    last = then.groupby("cell").tail(1).set_index("date")
    held = later[last.index].between(last.lower, last.upper).mean()
    print(f"The last day's interval holds the later Rt at {held:.0%} of {len(last)} origins")
    first = then[then.cell == last.cell["2021-11-22"]].set_index("date").estimate
    days = ["2021-11-17", "2021-11-18", "2021-11-19"]
    print(
        "As of 2021-11-22:",
        np.round(first[days].to_numpy(), 2),
        "later:",
        np.round(later[days].to_numpy(), 2),
    )


if __name__ == "__main__" and (folder := os.environ.get("EPISWEEP_TEST_DATA")):
    triangle = [f"data.path={Path(folder, 'hubs/germany_hospital_triangle.csv')}", "data.time=reference_date"]
    triangle += ["data=file", "data.report_time=report_date", "data.observe.new_I=count"]
    contest(triangle)
    last_rt(triangle)
