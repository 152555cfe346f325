from dataclasses import dataclass

import numpy as np

from episweep import Curve, Estimate, Problem, Remark
from episweep_plugins.annotations import Array, Count, Positive
from episweep_plugins.estimators.renewal._ahead import SAMPLES, run_on
from episweep_plugins.estimators.renewal._base import RenewalEstimator
from episweep_plugins.estimators.renewal._incidence import Incidence

_CLEAR_EXCESS = 3  # Times the Poisson variance.


@dataclass
class Cori(RenewalEstimator):
    """Rt over a sliding window, after Cori et al. (2013). The estimate is the posterior mean.

    generation_interval: a CSV file of lag and probability, a list from lag 0 on, or {mean:5,sd:2}.
        Add mean_se and sd_se for their standard errors.
    window: the days that end on each row's date.
    prior_mean, prior_sd: of the gamma prior.
    min_cases: a week with fewer is flagged. uncertain_days: so are these last days.
    truncation: the delay of reports that leaves the last rows incomplete, in the same forms.
    """

    name = "cori"
    recommended_for = ("imported_cases",)
    window: Count = 7
    prior_mean: Positive = 5.0
    prior_sd: Positive = 5.0

    def _days_pooled(self) -> int:
        return self.window - 1

    def estimate(self, problem: Problem, generation: Array, rng: np.random.Generator) -> Estimate:
        from scipy.special import gammaincc, gammaincinv

        nowcasts = self.nowcasts(problem, rng)
        last = None if nowcasts is None else np.median(nowcasts, axis=0)
        incidence = Incidence(problem, generation, last=last, truncation=self._truncation())
        infectiousness = incidence.infectiousness * incidence.factors
        begins, ends = incidence.spans.T
        firsts = np.minimum(
            np.searchsorted(np.maximum.accumulate(begins), ends - self.window), np.arange(ends.size)
        )

        def windowed(values: Array) -> Array:
            kept = np.where(incidence.usable, values, 0.0)
            return np.array([kept[first : last + 1].sum() for last, first in enumerate(firsts)])

        cases, exposure = windowed(incidence.counts), windowed(infectiousness)
        rows = np.flatnonzero(
            (ends > self.window)
            & (begins[firsts] > 0)
            & (windowed(np.ones(ends.size)) > 0)
            & incidence.is_shown
        )
        if not rows.size:
            return Estimate(
                status="failed", message="the series is shorter than one window; lower estimator.window"
            )
        shape = (self.prior_mean / self.prior_sd) ** 2 + cases[rows]
        scale = 1 / (self.prior_mean / self.prior_sd**2 + exposure[rows])
        table = np.array([shape, gammaincinv(shape, 0.025), gammaincinv(shape, 0.975)]) * scale

        expected = shape * scale * infectiousness[rows]
        misfits = ((incidence.counts[rows] - expected) ** 2 / (expected + 1))[expected >= 10]
        excess = np.nanmedian(misfits) / 0.455 if misfits.size else 0.0  # The median of chi-square.
        remarks = []
        if excess > _CLEAR_EXCESS:
            text = "the counts vary more than Poisson counts, so the intervals are too narrow"
            remarks.append(Remark("narrow_intervals", text, "try estimator=renewal"))
        if nowcasts is not None:
            text = "the last counts are nowcasts, whose uncertainty is left out"
            remarks.append(Remark("narrow_intervals", text, "try estimator=renewal"))
        above_one, forecast = float(gammaincc(shape[-1], 1 / scale[-1])), {}
        if problem.horizon is not None:
            spans = np.maximum(incidence.days(problem.horizon.periods) - incidence.daily.size, 0)
            rt = rng.gamma(shape[-1], scale[-1], (SAMPLES, 1)) * np.ones(spans.max())
            past = np.pad(incidence.daily, (generation.size, 0))
            past = np.tile(np.append(past.max(), past[-generation.size :]), (SAMPLES, 1))
            later = run_on(
                past, rt, generation, max(problem.system.values.get("N", np.inf), incidence.daily.sum())
            )
            running = np.pad(later.cumsum(axis=1), ((0, 0), (1, 0)))
            forecast = {incidence.name: _poisson(np.diff(running[:, spans])[..., 0], rng)}
        parts = self.summarise(problem, incidence, rows, table, above_one, remarks)
        parts["curves"][incidence.name] = Curve(incidence.data.times[rows], expected)
        return Estimate(**parts, forecast=forecast, noise={incidence.name: _poisson})


def _poisson(means: Array, rng: np.random.Generator) -> Array:
    return rng.poisson(means).astype(float)
