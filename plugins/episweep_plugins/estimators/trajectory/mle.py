from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from episweep import Estimate, Estimator, Problem
from episweep_plugins._covariance import invert, sandwich
from episweep_plugins._types import Array, Count
from episweep_plugins.estimators._descent import Descent
from episweep_plugins.estimators._forecast import from_covariance
from episweep_plugins.estimators._likelihoods import Choice, Likelihood, NotCounts
from episweep_plugins.estimators._maximum import Surface
from episweep_plugins.estimators._profiles import BetterOptimum, dispersion_intervals, profile_intervals
from episweep_plugins.estimators._search import SEARCH_POINTS, SEARCH_STARTS, sobol
from episweep_plugins.estimators.trajectory._least_squares import NO_SOLUTION


@dataclass
class MaximumLikelihood(Estimator):
    """Maximum likelihood for counts or measurements, with profile intervals and AIC.

    likelihood: gaussian, poisson or negative_binomial. auto takes the last for whole numbers that are not
        negative, else the first. Each observable gets its own sd or size.
    intervals: profile, or wald, which is quicker. Derived quantities have Wald intervals.
    starts: how many of the search's best points are refined, besides a given start.
    search: always, auto (only when no start is given or its fit looks wrong), or never.
    iterations: the most that one local fit may take.
    """

    name = "mle"
    tolerance = 1e-5
    likelihood: Choice = "auto"
    intervals: Literal["profile", "wald"] = "profile"
    starts: Count = SEARCH_STARTS
    search: Literal["auto", "always", "never"] = "always"
    iterations: Count = 200

    def prepare(self, problem: Problem) -> None:
        sobol(len(problem.unknowns), SEARCH_POINTS)

    def objective(self, problem: Problem) -> Callable[[Array], tuple[float, Array]] | None:
        try:
            surface = Surface(Likelihood(problem, self.likelihood))
        except NotCounts:
            return None

        def cost(point: Array) -> tuple[float, Array]:
            value, residuals, jacobian = surface.at(point)
            return value, residuals @ jacobian

        return cost

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        try:
            likelihood = Likelihood(problem, self.likelihood)
        except NotCounts as reason:
            return Estimate(status="failed", message=str(reason))
        rows, count = likelihood.y.size, len(problem.unknowns)
        if rows <= count:
            return Estimate(
                status="failed",
                message="no rows are left to judge the noise by; give more data, or set fit.fixed",
            )
        surface = Surface(likelihood)
        best = surface.maximise(self.search, self.starts, self.iterations)
        if not np.isfinite(best.cost):
            return NO_SOLUTION

        # An estimated dispersion comes out too small on few rows; allow for that as a t-test does.
        dof = rows - count if likelihood.dispersions else np.inf
        drop, intervals, settled = _drop(rows, dof), {}, self.intervals == "wald"
        for _ in range(0 if settled else 6):
            try:
                intervals, settled = (
                    profile_intervals(surface, best, invert(best.jacobian.T @ best.jacobian), drop),
                    True,
                )
                break
            except BetterOptimum as better:
                costs, best = best.costs, surface.refine(better.z, self.iterations)
                best.costs[:0] = costs
        best.converged &= settled
        return self._estimate(problem, surface, best, intervals, dof, drop, rng)

    def _estimate(
        self,
        problem: Problem,
        surface: Surface,
        best: Descent,
        intervals: dict[str, tuple[float, float]],
        dof: float,
        drop: float,
        rng: np.random.Generator,
    ) -> Estimate:
        likelihood, point = surface.likelihood, surface.coordinates.point(best.z)
        jacobian, mean = best.jacobian / surface.coordinates.decode(best.z)[1], surface.problem.predict(point)
        covariance = sandwich(invert(jacobian.T @ jacobian), 1 + point.size / dof)
        if intervals:  # Derived quantities and bands must not look surer than the profiles say.
            widths = np.ptp(list(intervals.values()), axis=1) / (
                2 * np.sqrt(2 * drop * covariance.diagonal())
            )
            stretch = np.clip(np.nan_to_num(widths, nan=1.0), 1.0, 10.0)
            covariance = covariance * stretch * stretch[:, None]
        dispersions = dict(zip(likelihood.observables, surface.dispersions(mean).tolist(), strict=True))
        own = dict(zip(likelihood.dispersions, dispersions.values(), strict=False))

        remarks = (
            []
            if best.converged
            else ["did not converge; raise estimator.iterations or estimator.starts, or give fit.start"]
        )
        remarks += surface.doubts(best)
        forecast = from_covariance(
            problem,
            surface.problem,
            point,
            covariance,
            min(dof, 1e6),
            lambda name, means: likelihood.family.sample(means, dispersions.get(name, 1.0), rng),
            rng,
        )
        return Estimate(
            problem.named(point) | own,
            "ok" if best.converged else "not_converged",
            "; ".join(remarks),
            intervals | dispersion_intervals(surface, mean, drop),
            np.pad(covariance, (0, len(own))),
            dof,
            forecast=forecast,
            traces={"loss": best.costs},
            diagnostics={"log_likelihood": -best.cost, "aic": 2 * (best.cost + point.size + len(own))},
        )


def _drop(rows: int, dof: float) -> float:
    """The fall in log-likelihood at the ends of a 95% interval: 1.92, and more for few rows."""
    from scipy.special import stdtrit

    quantile = float(stdtrit(dof, 0.975))
    return quantile**2 / 2 if dof == np.inf else rows / 2 * float(np.log1p(quantile**2 / dof))
