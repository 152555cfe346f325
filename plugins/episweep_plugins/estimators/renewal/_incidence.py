"""What the estimators of Rt from counts alone share: the renewal equation's terms, flags and forecasts."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from annotated_types import Ge

from episweep import Curve, Estimate, Estimator, Needs, Observations, Problem, lag_distribution
from episweep_plugins._types import TINY, Array, NonNegative
from episweep_plugins.estimators._forecast import as_observed


def counted(problem: Problem) -> tuple[str, Observations]:
    """The name of the problem's counts, and the observations with a running total as its differences."""
    increments = problem.with_increments()
    name, data = (
        next(name for name, stream in increments.streams.items() if stream.counts),
        increments.observations,
    )
    return name, dataclasses.replace(data, periods=data.periods_of(name))


class Incidence:
    """Each row's count, and its infectiousness: the earlier days' counts weighted by the generation interval.

    A missing day is interpolated, and a count over several days is spread smoothly over them, for the
    infectiousness of later rows alone.
    """

    def __init__(
        self, problem: Problem, generation: Array, weekdays: Callable[[Array], Array] | None = None
    ) -> None:
        self.name, self.data = counted(problem)
        self.counts, self.generation = self.data.values[self.name], generation
        self.factors = np.ones(self.counts.size) if weekdays is None else weekdays(self.counts)
        self.present = np.isfinite(self.counts) & (self.factors > 0.05)
        self._origin = self.data.periods[self.present][0, 0]
        self.spans = self.days(self.data.periods)
        self.daily = self._daily()
        running = np.append(0, np.convolve(self.daily, generation)[: self.daily.size].cumsum())
        self.infectiousness = np.diff(running[np.clip(self.spans, 0, self.daily.size)])[:, 0]
        # The first count has no past to come from.
        self.usable = self.present & (self.spans[:, 0] > 0)

    def days(self, periods: Array) -> Any:
        return np.round(periods - self._origin).astype(int)

    def _daily(self) -> Array:
        from scipy.interpolate import PchipInterpolator

        spans, counts = self.spans[self.present], (self.counts / self.factors)[self.present]
        lengths = np.diff(spans)[:, 0]
        days = np.arange(self.spans[:, 1].max())
        daily = np.interp(days + 0.5, spans.mean(axis=1), counts / lengths)
        if lengths.max() > 1 and counts.size > 1:
            shape = PchipInterpolator(spans.mean(axis=1), np.log(counts / lengths + 0.5))
            daily = np.maximum(np.exp(shape(np.clip(days + 0.5, *spans.mean(axis=1)[[0, -1]]))) - 0.5, 1e-9)
        for (begin, end), count in zip(spans.tolist(), counts.tolist(), strict=True):
            daily[begin:end] = (
                count if end - begin == 1 else count * daily[begin:end] / daily[begin:end].sum()
            )
        return np.asarray(daily)

    def forecast(self, problem: Problem, rt: Array, add_noise: Callable[[Array], Array]) -> dict[str, Array]:
        """Runs the renewal equation on, with `rt` of shape (samples, rows of the horizon)."""
        assert problem.horizon is not None
        spans, lags = self.days(problem.horizon.periods), self.generation.size
        past = np.pad(self.daily, (lags, max(spans.max() - self.daily.size, 0)))
        daily, counts, day = np.tile(past[self.daily.size :], (len(rt), 1)), np.empty(rt.shape), lags
        for row, (begin, end) in enumerate(spans - self.daily.size + lags):
            while day < end:
                daily[:, day] = np.minimum(
                    rt[:, row] * (daily[:, day - lags + 1 : day] @ self.generation[:0:-1]), 1e12
                )
                day += 1
            same_weekday = np.flatnonzero((self.data.times - problem.horizon.times[row]) % 7 == 0)
            factor = self.factors[same_weekday[-1]] if same_weekday.size else 1.0
            mean = daily[:, begin:end].sum(axis=1) * factor
            counts[:, row] = add_noise(mean)
            if factor > 0.05:
                daily[:, begin:end] *= (counts[:, row] / (mean + TINY))[:, None]
        return as_observed(problem, {self.name: counts}, [self.name])


@dataclass
class RenewalEstimator(Estimator):
    needs = Needs(incidence=True, model=False)
    tolerance = 0.05
    check_options: ClassVar[Mapping[str, Any]] = {"generation_interval": {"mean": 5, "sd": 4.5}}
    generation_interval: str | list[float] | dict[str, float] | None = None
    min_cases: NonNegative = 12
    uncertain_days: Annotated[int, Ge(0)] = 3

    @abstractmethod
    def estimate(self, problem: Problem, generation: Array, rng: np.random.Generator) -> Estimate: ...

    def _generation(self) -> Array:
        return lag_distribution(self.generation_interval, "estimator.generation_interval", shortest=1)

    def unmet(self, problem: Problem) -> str | None:
        if self.generation_interval is not None:
            self._generation()
        if reason := super().unmet(problem):
            return reason
        if self.generation_interval is None:
            return "needs estimator.generation_interval, such as {mean:5,sd:2}"
        if sum(stream.counts for stream in problem.with_increments().streams.values()) > 1:
            return "needs a single series of counts"
        data = counted(problem)[1]
        if data.unit != "day":
            return f"needs times in days, not {data.unit}s; give dates, or data.time=[YEAR,WEEK]"
        days = data.periods - data.periods[0, 0]
        return None if np.allclose(days, np.round(days)) else "needs rows that count whole days"

    def prepare(self, problem: Problem) -> None:
        import scipy.interpolate  # noqa: F401

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        name, data = counted(problem)
        counts = data.values[name]
        if (counts < -1e-9 * np.nanmax(np.append(counts, 0))).any():
            return Estimate(
                status="failed",
                message="some counts are negative; set data.negative, or use a noise model for counts",
            )
        if (counts > 0).sum() < 2:
            return Estimate(
                status="failed",
                message="fewer than two rows have cases; check data.start, data.end and data.region",
            )
        return self.estimate(problem, self._generation(), rng)

    def summarise(
        self, problem: Problem, incidence: Incidence, rows: Any, table: Array, remarks: list[str]
    ) -> dict[str, Any]:
        """The parts of an estimate, from the (estimate, lower, upper) of Rt at `rows`."""
        times, ends = incidence.data.times[rows], np.clip(incidence.spans[rows, 1], 0, None)
        running = np.append(0, incidence.daily.cumsum())
        week = np.maximum(np.minimum(ends - 7, incidence.spans[rows, 0]), 0)
        # Until most of a generation has passed, unseen earlier cases inflate Rt.
        settling = np.searchsorted(incidence.generation.cumsum(), 0.9)
        flags = np.select(
            [
                running[ends] - running[week] < self.min_cases,
                times > incidence.data.times[-1] - self.uncertain_days,
                ends <= settling,
            ],
            ["few_cases", "recent", "early"],
            "",
        )
        if few := int((flags == "few_cases").sum()):
            remarks.append(f"{few} rows have too few cases (flag in series.csv)")
        if flags[-1]:
            remarks.append(
                "Rt_last is still uncertain" if flags[-1] == "recent" else "Rt_last rests on too few cases"
            )
        counts = incidence.counts[incidence.present]
        reported = np.trim_zeros(counts, "b")
        if reported.size < counts.size and reported[-7:].min() >= 10:
            remarks.append(
                "the last counts drop to 0 at once, and are probably not reported yet (cut them with "
                "data.end)"
            )
        delay = problem.with_increments().streams[incidence.name].delay
        if delay.quantities:
            remarks.append("Rt is by date of report")
        elif mean := np.arange(len(delay.weights)) @ np.array(delay.weights):
            remarks.append(f"Rt is by date of report, {mean:.1f} days after infection")
        return {
            "parameters": {"Rt_last": float(table[0, -1])},
            "intervals": {"Rt_last": (float(table[1, -1]), float(table[2, -1]))},
            "message": "; ".join(remarks),
            "curves": {"Rt": Curve(times, table[0], table[1], table[2], flags.tolist())},
        }
