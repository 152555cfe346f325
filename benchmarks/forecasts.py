"""Backtests on two long daily series, and the coverage of a what-if.

    python benchmarks/forecasts.py [daily | scenarios]

EPISWEEP_TEST_DATA must name the folder with the agencies' files.
"""

import os
import sys

import numpy as np
from _common import run

FOLDER = os.environ.get("EPISWEEP_TEST_DATA")
DAILY = {
    "Italy": ("dpc-covid19-ita-andamento-nazionale.csv", "data", "nuovi_positivi"),
    "Germany": ("Nowcast_R_aktuell.csv", "Datum", "PS_COVID_Faelle"),
}


def daily() -> None:
    for place, (file, dates, counts) in DAILY.items():
        study = run(
            *("-m", f"data.path={FOLDER}/{file}", f"data.time={dates}", f"data.observe.new_I={counts}"),
            *("estimator=ensemble,trend,renewal", "options.renewal.generation_interval={mean:5,sd:3}"),
            *("forecast.origins={start:2020-04-05,end:2022-03-06,every:28}", "forecast.ahead=14"),
            "hydra/launcher=joblib",
        )
        table = study.metrics.pivot(index=["estimator", "cell"], columns="metric", values="value")
        for name, own in table.groupby("estimator"):
            print(
                f"{place}, {name}: {own.wis.sum() / own.wis_baseline.sum():.2f} of no change in total and "
                f"{np.exp(np.log(own.relative_wis).mean()):.2f} as a geometric mean over {own.wis.count()} "
                f"origins; coverage {own.forecast_coverage_95.mean():.1%}",
                flush=True,
            )


def scenarios() -> None:
    study = run(
        *(
            "model.population=1e6",
            "model.initial.I=20",
            "data.truth={beta:0.4,gamma:0.2,f:0.3}",
            "data.end=80",
        ),
        *("lockdown.window=[35,null]", "data.observe=[new_I]", "noise=negative_binomial", "noise.level=0.05"),
        *("estimator=mle", "estimator.intervals=wald", "fit.fixed.gamma=0.2", "fit.also=[I_0]"),
        *("scenarios.earlier.t1=t1 - 7", "replicates=200"),
    )
    covered = study.metrics.set_index("metric").value["coverage.change_new_I@earlier"]
    print(f"The interval for the cases averted by acting a week earlier covers {covered:.1%}")


if __name__ == "__main__":
    for part in (daily, scenarios):
        if (part.__name__ in sys.argv or not sys.argv[1:]) and (FOLDER or part is scenarios):
            part()
