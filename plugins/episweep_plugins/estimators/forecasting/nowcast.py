import dataclasses
from dataclasses import dataclass

import numpy as np

from episweep import Estimate, Estimator, Kind, Needs, Problem, Quantity
from episweep.surveillance import nowcast


@dataclass
class Nowcast(Estimator):
    """The final counts of the last rows, from data that say when they were reported.

    It needs data.report_time or data.version, and writes forecasts.csv. Its one parameter, `missing`, is the
    number of cases that have yet to be reported.
    """

    name = "nowcast"
    needs = Needs(incidence=True, model=False, reports=True)
    tolerance = 0.05

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        data, found = problem.observations, nowcast(problem.observations, rng)
        complete = {name: np.nan_to_num(data.values[name][None, -1:]) for name in data.reports}
        samples = complete | dict(found.nowcast)
        missing = sum(
            x.sum(axis=1) - np.nansum(data.values[name][-x.shape[1] :]) for name, x in samples.items()
        )
        low, middle, high = np.quantile(missing, [0.025, 0.5, 0.975]).tolist()
        return dataclasses.replace(
            found,
            parameters={"missing": middle},
            intervals={"missing": (low, high)},
            quantities={
                "missing": Quantity("missing", Kind.DERIVED, label="cases that are yet to be reported")
            },
            nowcast=samples,
        )
