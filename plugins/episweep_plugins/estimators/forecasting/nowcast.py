from dataclasses import dataclass

import numpy as np

from episweep import Curve, Estimate, Estimator, Needs, Problem
from episweep_plugins.estimators._future import SAMPLES
from episweep_plugins.estimators._ladder import complete, is_incomplete


@dataclass
class Nowcast(Estimator):
    """The final counts of the last rows, from data that say when they were reported.

    It needs data.report_time or data.version, and writes forecasts.csv. Its one parameter, `missing`, is the
    number of cases that have yet to be reported.
    """

    name = "nowcast"
    needs = Needs(incidence=True, model=False)
    tolerance = 0.05
    check_settings = " ".join(
        [
            "model.population=1e9 model.initial.I=1e6 data.end=70",
            "data.observe=[new_I] noise=late_reports noise.level=0",
        ]
    )

    def unmet(self, problem: Problem) -> str | None:
        if not problem.observations.reports:
            return "needs counts with data.report_time or data.version"
        return super().unmet(problem)

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        data, curves, nowcasts, missing = problem.observations, {}, {}, np.zeros(SAMPLES)
        diagnostics = {}
        for name in data.reports:
            counts = data.values[name]
            nowcasts[name], table = np.tile(counts[-1], (SAMPLES, 1)), np.tile(counts, (3, 1))
            if is_incomplete(data, name):
                completed = complete(data, name, SAMPLES, rng)
                nowcasts[name], last = completed.samples, slice(-completed.samples.shape[1], None)
                table[:, last] = np.quantile(completed.samples, [0.5, 0.025, 0.975], axis=0)
                missing += completed.samples.sum(axis=1) - np.nansum(counts[last])
                diagnostics[f"half_life_{name}"] = completed.half_life
            curves[name] = Curve(data.times, table[0], table[1], table[2])
        low, middle, high = np.quantile(missing, [0.025, 0.5, 0.975]).tolist()
        return Estimate(
            {"missing": middle},
            intervals={"missing": (low, high)},
            curves=curves,
            nowcast=nowcasts,
            diagnostics=diagnostics,
        )
