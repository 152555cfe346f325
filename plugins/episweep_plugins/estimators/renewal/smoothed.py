from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from episweep import Curve, Estimate, Problem, Remark
from episweep.surveillance import growth_paths
from episweep_plugins.annotations import Array, Positive
from episweep_plugins.estimators.renewal._base import RenewalEstimator, known_delay
from episweep_plugins.estimators.renewal._incidence import Incidence
from episweep_plugins.estimators.renewal._infections import by_infection

_MIXED = 100  # Nowcasts, over which the likelihood of an incomplete row is averaged.
_NEGLIGIBLE = 0.1  # A nowcast's variance, as a share of the counts' own.
_FEWEST_TRUSTED = 10
_CLEARLY_UNDER_WAY = 30  # Cases on the first day.
_LEAST_EXPOSURE = 1e-6
_START = np.log([0.02, 0.02, 20.0])  # The drift, the chance of a jump and the size.


@dataclass
class Renewal(RenewalEstimator):
    """A smoothed Rt under a negative-binomial renewal model, which keeps sharp drops.

    log Rt drifts from row to row, and now and then jumps. How much of each, and the counts' dispersion,
    are those with the highest marginal likelihood. The estimate is the posterior median. With
    reporting.delay, Rt is by date of infection.

    generation_interval: a CSV file of lag and probability, a list from lag 0 on, or {mean:5,sd:2}.
        Add mean_se and sd_se for their standard errors.
    drift: the standard deviation of log Rt's step per row, to set the smoothing yourself.
    weekday: allow for a weekly rhythm of reporting, where there clearly is one.
    min_cases: a week with fewer is flagged. uncertain_days: so are these last days.
    truncation: the delay of reports that leaves the last rows incomplete, in the same forms.
    """

    name = "renewal"
    recommended_for = ("imported_cases",)
    drift: Positive | None = None
    weekday: bool = True

    def prepare(self, problem: Problem) -> None:
        from episweep_plugins.estimators.renewal._walk import Walk, evidence_of

        super().prepare(problem)
        walk, evidence = Walk(0.02, 0.02), evidence_of(np.ones(2), np.ones(2), 1.0)[0]
        walk.smooth(walk.filter(evidence), evidence)
        walk.log_likelihoods(np.ones(2), np.ones(2), 1.0)

    def estimate(self, problem: Problem, generation: Array, rng: np.random.Generator) -> Estimate:
        from episweep_plugins.estimators.renewal._walk import (
            COUNTS,
            LOG_RT,
            STEP,
            Walk,
            evidence_of,
            quantiles,
        )

        read = partial(Incidence, problem, generation, weekdays=self.weekday, truncation=self._truncation())
        nowcasts = self.nowcasts(problem, rng)
        incidence = read(last=None if nowcasts is None else np.median(nowcasts, axis=0))
        exposure = _exposure(incidence)
        if (exposure > 0).sum() < 3:
            return Estimate(
                status="failed", message="fewer than three rows follow earlier cases; give a longer series"
            )
        rows = np.arange((exposure > 0).argmax(), exposure.size)
        shown = rows[incidence.is_shown[rows]]
        if not shown.size:
            return Estimate(
                status="failed", message="no count is left after data.start; choose an earlier one"
            )
        (drift, chance, size), losses = self._tune(incidence, rows)
        walk, remarks = Walk(drift, chance), []
        evidence = evidence_of(incidence.counts[rows], exposure[rows], size)[0]
        if nowcasts is not None:
            remarks.append(Remark("late_reports", "the last counts are nowcasts"))
        if nowcasts is not None and np.log1p(nowcasts).var(axis=0).max() > _NEGLIGIBLE / size:
            last = min(nowcasts.shape[1], rows.size)
            evidence[-last:] = _over_nowcasts([read(last=each) for each in nowcasts[:_MIXED]], last, size)
        posteriors = walk.smooth(walk.filter(evidence), evidence)
        table = quantiles(posteriors[shown - rows[0]])
        expected = table[0] * (incidence.infectiousness * incidence.factors)[shown]
        fitted = Curve(incidence.data.times[shown], expected)
        above_one = float(posteriors[shown[-1] - rows[0]] @ np.clip(LOG_RT / STEP + 0.5, 0, 1))

        delay = known_delay(problem, incidence.name)
        if delay is not None:
            infections = by_infection(incidence, delay, size, self.drift, nowcasts, rng)
            table, above_one = infections.table[:, incidence.spans[shown, 1] - 1], infections.above_one
        parts = self.summarise(problem, incidence, shown, table, above_one, remarks, delay)
        parts["curves"][incidence.name] = fitted
        forecast = {}
        if problem.horizon is not None:
            centres = posteriors[exposure[rows] > 0] @ LOG_RT
            spread = float(np.sqrt(max(posteriors[-1] @ LOG_RT**2 - (posteriors[-1] @ LOG_RT) ** 2, 0)))
            times = incidence.data.times[rows][exposure[rows] > 0]
            rt = _future_rt(times, centres, spread, problem.horizon.times, generation, rng)
            forecast = incidence.forecast(problem, rt, lambda mean: COUNTS.sample(mean, size, rng))
        return Estimate(
            **parts,
            forecast=forecast,
            noise={incidence.name: lambda means, rng: COUNTS.sample(means, size, rng)},
            traces={"loss": np.minimum.accumulate(losses)},
            diagnostics={"drift": drift, "jump_chance": chance, "size": size},
        )

    def _tune(
        self, incidence: Incidence, rows: NDArray[np.intp]
    ) -> tuple[tuple[float, float, float], list[float]]:
        """The likeliest drift, chance of a jump and size, and the losses on the way."""
        from scipy.optimize import minimize

        from episweep_plugins.estimators.renewal._walk import STEP, Walk

        counts, exposure = incidence.counts[rows], _exposure(incidence)[rows]
        # The first rows miss the cases before the series, and would teach the model that Rt is erratic.
        trusted = incidence.spans[rows, 0] >= np.searchsorted(incidence.generation.cumsum(), 0.9)
        is_short = (exposure > 0).sum() < 3 * incidence.generation.size
        starts_small = incidence.daily[0] < _CLEARLY_UNDER_WAY
        trusted |= (is_short and starts_small) or (trusted & (exposure > 0)).sum() < _FEWEST_TRUSTED
        losses: list[float] = []

        def loss(logs: Array) -> float:
            drift, chance, size = np.exp(logs).tolist()
            by_row = Walk(self.drift or drift, chance).log_likelihoods(counts, exposure, size)
            losses.append(-float(by_row[trusted].sum()))
            return losses[-1]

        limits = np.log([[1e-3, 0.5], [2e-3, 0.3], [0.3, STEP**-2]])  # A larger size would see the grid.
        simplex = np.vstack([_START, _START + np.diag([-1.0, 1.0, 1.5])])
        options = {"initial_simplex": simplex, "xatol": 0.15, "fatol": 0.05, "maxfev": 300}
        best = minimize(loss, _START, method="Nelder-Mead", bounds=limits, options=options).x
        drift, chance, size = np.exp(best).tolist()
        return (self.drift or drift, chance, size), losses


def _exposure(incidence: Incidence) -> Array:
    """Per row, the count that an Rt of 1 would give, or 0 where the row says nothing."""
    exposure = incidence.infectiousness * incidence.factors
    return np.where(incidence.usable & (exposure > _LEAST_EXPOSURE), exposure, 0.0)


def _over_nowcasts(completed: list[Incidence], rows: int, size: float) -> Array:
    """(rows, grid): the last rows' likelihood over its peak, averaged over the nowcasts."""
    from episweep_plugins.estimators.renewal._walk import evidence_of

    found = [evidence_of(each.counts[-rows:], _exposure(each)[-rows:], size) for each in completed]
    evidence, peaks = map(np.array, zip(*found, strict=True))
    mixed = (evidence * np.exp(peaks - peaks.max(axis=0))[..., None]).mean(axis=0)
    return np.asarray(mixed / mixed.max(axis=1, keepdims=True))


def _future_rt(
    times: Array, logs: Array, spread: float, ahead: Array, generation: Array, rng: np.random.Generator
) -> Array:
    """(samples, ahead), from the last week's Rt on, as a single day's follows habits of reporting."""
    days = np.arange(times[-1], times[0] - 1e-9, -1.0)[::-1]
    daily = np.interp(days, times, logs)[min(int(np.searchsorted(generation.cumsum(), 0.9)), days.size - 1) :]
    week = min(7, daily.size) if np.median(np.diff(times)) == 1 else 1
    # Over the mean generation interval, log Rt is about the growth rate.
    interval = float(np.arange(generation.size) @ generation)
    growth = np.convolve(daily, np.ones(week) / week, "valid") / interval
    first = growth[-1] + spread / interval / np.sqrt(week) * rng.standard_normal(2000)
    distances = np.maximum(np.round(ahead - times[-1]).astype(int), 1)
    return np.exp(interval * growth_paths(growth, int(distances.max()), rng, first)[:, distances - 1])
