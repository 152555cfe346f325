"""Measured series on a common time axis."""

import dataclasses
import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from episweep._arrays import Array, FrozenDict, read_only


@dataclass(frozen=True, eq=False)
class Observations:
    """Read-only series. NaN marks a missing value.

    times: (rows,), increasing.
    values: one (rows,) array per observable: `X` is the size of compartment X, `new_X` its inflow during
        the row's period and `cum_X` its inflow up to the end of that period.
    periods: (rows, 2), the begin and end of what each row counts. Default: since the row before.
    origin: the date of time 0, when times are days of the calendar.
    baseline: per `cum_X`, what it had counted when the model starts.
    unit: what the times count, as far as is known.
    """

    times: Array
    values: Mapping[str, Array]
    periods: Array = field(default_factory=lambda: np.empty((0, 2)))
    origin: datetime.date | None = None
    baseline: Mapping[str, float] = field(default_factory=dict)
    unit: str = "day"

    def __post_init__(self) -> None:
        times = read_only(self.times)
        if times.ndim != 1 or not times.size or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
            raise ValueError("times must be a non-empty vector of increasing numbers")
        periods = self.periods
        if not len(periods):
            first = 2 * times[0] - times[1] if times.size > 1 else times[0] - 1
            periods = np.column_stack([np.append(first, times[:-1]), times])
        vars(self).update(times=times, periods=read_only(periods), baseline=FrozenDict(self.baseline))
        self._take(self.values)

    def _take(self, values: Mapping[str, ArrayLike]) -> None:
        vars(self)["values"] = FrozenDict({name: read_only(column) for name, column in values.items()})
        for name, column in self.values.items():
            if column.shape != self.times.shape:
                raise ValueError(f"{name} has shape {column.shape}, but there are {self.times.size} times")

    def with_values(self, values: Mapping[str, ArrayLike]) -> "Observations":
        """Other values at the same times."""
        other = object.__new__(Observations)
        vars(other).update(vars(self))
        other._take(values)
        return other

    def rows(self, keep: ArrayLike) -> "Observations":
        """The rows that a boolean mask or an index array selects."""
        keep = np.asarray(keep)
        values = {name: column[keep] for name, column in self.values.items()}
        return dataclasses.replace(self, times=self.times[keep], values=values, periods=self.periods[keep])

    def date(self, time: float) -> str:
        """The ISO date of a time, or "" when there is no calendar."""
        if self.origin is None or not np.isfinite(time):
            return ""
        return (self.origin + datetime.timedelta(days=int(np.floor(time + 0.5)))).isoformat()
