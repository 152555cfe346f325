import dataclasses
from dataclasses import dataclass, field

import numpy as np

from episweep import ConfigError, Dataset, NoiseModel, lag_distribution
from episweep_plugins.annotations import NonNegative


@dataclass
class LateReports(NoiseModel):
    """Counts by date of onset, as they stand on the last day: each case is reported some days late.

    level: 1 / size of the negative-binomial counts; 0 for Poisson.
    delay: a CSV file of lag and probability, a list from lag 0 on, or {mean:5,sd:3}.
    """

    name = "late_reports"
    level: NonNegative = 0.01
    delay: str | list[float] | dict[str, float] = field(default_factory=lambda: {"mean": 5.0, "sd": 3.0})

    def check(self, dataset: Dataset) -> None:
        lag_distribution(self.delay, "noise.delay")
        streams = list(map(dataset.stream, dataset.observations.values))
        is_daily = (np.diff(dataset.observations.times) == 1).all()
        if not (is_daily and all(stream.counts and not stream.is_total for stream in streams)):
            raise ConfigError(
                "noise=late_reports needs daily counts. Set data.observe=[new_I], without data.points."
            )

    def apply(self, dataset: Dataset, rng: np.random.Generator) -> Dataset:
        data, delay = dataset.observations, lag_distribution(self.delay, "noise.delay")
        is_known = np.arange(delay.size) <= (data.times[-1] - data.times)[:, None]
        values, reports, final = {}, {}, {}
        for name, column in data.values.items():
            means = np.maximum(np.nan_to_num(column), 0)
            if self.level:
                means = means * rng.gamma(1 / self.level, self.level, means.size)
            arrivals = rng.poisson(np.outer(means, delay))
            final[name] = np.where(np.isnan(column), np.nan, arrivals.sum(axis=1))
            arrivals *= is_known
            values[name] = np.where(np.isnan(column), np.nan, arrivals.sum(axis=1))
            reports[name] = np.where(is_known, arrivals.cumsum(axis=1), np.nan)
        late = dataclasses.replace(data, values=values, reports=reports, as_of=float(data.times[-1]))
        return dataclasses.replace(dataset, observations=late, final=final)
