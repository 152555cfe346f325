from dataclasses import dataclass
from typing import Literal

import numpy as np

from episweep import ConfigError, Dataset, NoiseModel
from episweep.stats import family
from episweep_plugins.annotations import Array, NonNegative

_WEEK = 7
_MISSED_DAYS = 0.15  # The chance for each day.
_BACKLOG_EVERY, _BACKLOG_DAYS, _HELD_BACK = 45, (5, 12), 0.5
_SLOW_WEEKEND = (0.0, 0.0, 0.0, 0.0, 0.1, 0.4, 0.7)  # The share that waits another day, by weekday.


@dataclass
class ReportingFaults(NoiseModel):
    """Daily counts of which some are reported on a later day, as agencies do. No case is lost.

    level: 1 / size of the negative-binomial counts; 0 for Poisson.
    fault: missed_days, at random; two_report_days a week; backlogs, in which half of the cases wait for up to
        11 days; or a change_of_rhythm, from slow weekends to one report a week.
    """

    name = "reporting_faults"
    has_reporting_faults = on_increments = True
    level: NonNegative = 0.01
    fault: Literal["missed_days", "two_report_days", "backlogs", "change_of_rhythm"] = "missed_days"

    def check(self, dataset: Dataset) -> None:
        are_counts = all(dataset.stream(name).counts for name in dataset.observations.values)
        if not (are_counts and (np.diff(dataset.observations.times) == 1).all()):
            raise ConfigError(
                "noise=reporting_faults needs daily counts. Set data.observe=[new_I], without data.points."
            )

    def apply(self, dataset: Dataset, rng: np.random.Generator) -> Dataset:
        values, waiting = {}, self._waiting(dataset.observations.times.size, rng)
        counts = family("negative_binomial" if self.level else "poisson")
        for name, column in dataset.observations.values.items():
            is_total, known = dataset.stream(name).is_total, np.nan_to_num(column)
            means = np.maximum(np.diff(known, prepend=0.0) if is_total else known, 0)
            reported = counts.sample(means, 1 / (self.level or 1), rng)
            held = 0
            for day, (share_of_new, share_of_held) in enumerate(waiting.tolist()):
                kept = rng.binomial(int(reported[day]), share_of_new) + rng.binomial(held, share_of_held)
                reported[day], held = reported[day] + held - kept, kept
            values[name] = np.where(np.isnan(column), np.nan, reported.cumsum() if is_total else reported)
        return dataset.with_values(values)

    def _waiting(self, count: int, rng: np.random.Generator) -> Array:
        """(days, 2): the shares of a day's own cases, and of those held so far, that wait another day."""
        days = np.arange(count)
        if self.fault == "backlogs":
            is_held = np.zeros(count)
            for first in np.flatnonzero(rng.random(count) < 1 / _BACKLOG_EVERY):
                is_held[first : first + rng.integers(*_BACKLOG_DAYS)] = 1
            return np.column_stack([_HELD_BACK * is_held, is_held])
        weekdays = days % _WEEK
        shares = {
            "missed_days": rng.random(count) < _MISSED_DAYS,
            "two_report_days": ~np.isin(weekdays, (1, 4)),
            "change_of_rhythm": np.where(days < count / 2, np.take(_SLOW_WEEKEND, weekdays), weekdays != 3),
        }[self.fault]
        return np.column_stack([shares, shares]).astype(float)
