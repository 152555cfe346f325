import dataclasses
from dataclasses import dataclass, field

import numpy as np

from episweep import Estimate, Estimator, Kind, Needs, Problem, Quantity, lag_distribution
from episweep.surveillance import nowcast
from episweep_plugins.annotations import ADDED, Count


@dataclass
class Nowcast(Estimator):
    """The final counts of the last rows, from data that say when they were reported.

    It needs data.report_time or data.version, and writes forecasts.csv. Its one parameter, `missing`, is the
    number of cases that have yet to be reported. A chain ladder serves a long history, and a model with
    priors the first weeks of an outbreak.

    delay: the delay of reports in rows, if you know it: probabilities from lag 0 on, a CSV file of lag and
        probability, or {mean:5,sd:3}.
    longest_delay: in rows, if you know it.
    """

    name = "nowcast"
    needs = Needs(incidence=True, model=False, reports=True)
    tolerance = 0.05
    delay: str | list[float] | dict[str, float] | None = field(default=None, metadata=ADDED)
    longest_delay: Count | None = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        self._delay = None if self.delay is None else lag_distribution(self.delay, "estimator.delay")

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        data = problem.observations
        found = nowcast(data, rng, delay=self._delay, longest_delay=self.longest_delay)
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
