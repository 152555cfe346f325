from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from episweep import Estimate, Estimator, Problem, Regions
from episweep.stats import Likelihood, Transform, UnsuitableData, maximise, maximise_jointly
from episweep_plugins.annotations import Array, Count, LikelihoodName


@dataclass
class MaximumLikelihood(Estimator):
    """Maximum likelihood for counts or measurements, with profile intervals and AIC.

    likelihood: for the streams that name none: gaussian, lognormal, student_t, poisson or negative_binomial.
        auto takes the last for whole numbers that are not negative, else the first. Each stream gets its
        own sd or size.
    intervals: profile, or wald, which is quicker.
    starts: how many of the search's best points are refined, besides a given start.
    search: always, auto (only when no start is given or its fit looks wrong), or never.
    iterations: the most that one local fit may take.
    """

    name = "mle"
    recommended_for = ("likelihoods", "pooling")
    is_deterministic = True
    tolerance = 1e-5
    takes_likelihoods = takes_pooling = True
    likelihood: LikelihoodName = "auto"
    intervals: Literal["profile", "wald"] = "profile"
    starts: Count = 6
    search: Literal["auto", "always", "never"] = "always"
    iterations: Count = 200

    def unmet(self, problem: Problem) -> str | None:
        Likelihood(problem, self.likelihood)  # Refuses settings that it would ignore.
        return super().unmet(problem)

    def prepare(self, problem: Problem) -> None:
        Transform(problem).spread(1)

    def for_refits(self) -> Estimator:
        return replace(self, intervals="wald", search="never")

    def objective(self, problem: Problem) -> Callable[[Array], tuple[float, Array]] | None:
        try:
            likelihood = Likelihood(problem, self.likelihood)
        except UnsuitableData:
            return None

        def cost(point: Array) -> tuple[float, Array]:
            mean, jacobian = likelihood.problem.linearise(point)
            dispersions = likelihood.best_dispersions(mean)
            value, residuals, slopes = likelihood.linearise(point, mean, jacobian, dispersions)
            return value, residuals @ slopes

        return cost if problem.unknowns else None

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        try:
            likelihood = Likelihood(problem, self.likelihood)
        except UnsuitableData as reason:
            return Estimate(status="failed", message=str(reason))
        if likelihood.dispersions and likelihood.problem.observed.size <= len(problem.unknowns):
            return Estimate(
                status="failed",
                message="no rows are left to judge the noise by; give more data, or set fit.fixed",
            )
        best = maximise(
            likelihood,
            profiles=self.intervals == "profile",
            when=self.search,
            starts=self.starts,
            iterations=self.iterations,
        )
        return best.estimate()

    def fit_regions(self, regions: Regions, rng: np.random.Generator) -> Mapping[str, Estimate]:
        likelihoods = {
            name: Likelihood(problem, self.likelihood) for name, problem in regions.problems.items()
        }
        maxima, common = maximise_jointly(
            likelihoods, regions.shared, regions.pooled, when=self.search, starts=self.starts
        )
        estimates = {name: best.estimate() for name, best in maxima.items()}
        return {"": common, **estimates}
