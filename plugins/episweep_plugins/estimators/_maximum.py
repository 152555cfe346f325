"""The maximum of a likelihood, by Fisher scoring from several starts."""

import numpy as np

from episweep_plugins._types import Array
from episweep_plugins.estimators._coordinates import Box, Coordinates
from episweep_plugins.estimators._descent import Descent, descend
from episweep_plugins.estimators._likelihoods import Likelihood
from episweep_plugins.estimators._search import SEARCH_POINTS, best_descent, is_patterned
from episweep_plugins.estimators.trajectory._least_squares import PATTERNED, varies_in_size


class Surface:
    """The negative log-likelihood over z, with the dispersions at their best for each z."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.problem = likelihood, likelihood.problem
        self.coordinates = Coordinates(self.problem)
        self._dispersions = np.full(len(likelihood.blocks), 10.0)

    def dispersions(self, mean: Array) -> Array:
        if np.isfinite(mean).all():  # The last value is the next one's guess.
            self._dispersions = self.likelihood.best_dispersions(mean, self._dispersions)
        return self._dispersions

    def at(self, point: Array, tolerance: float = 1e-9) -> tuple[float, Array, Array]:
        """The cost, with Pearson residuals and their Jacobian, whose product is its gradient."""
        likelihood = self.likelihood
        mean, jacobian = self.problem.linearise(point, tolerance)
        dispersions = self.dispersions(mean)
        weight = likelihood.family.variance(mean, likelihood.per_row(dispersions)) ** -0.5
        return (
            -float(likelihood.log_likelihood(mean, dispersions)),
            (mean - likelihood.y) * weight,
            jacobian * weight[:, None],
        )

    def linearise(self, z: Array, tolerance: float) -> tuple[float, Array, Array]:
        point, slope = self.coordinates.decode(z)
        cost, residuals, jacobian = self.at(point, tolerance)
        return cost, residuals, jacobian * slope

    def refine(self, z: Array, iterations: int = 200, box: Box | None = None) -> Descent:
        return descend(self.linearise, z, box or self.coordinates.box, iterations, 1e-4, 1.0)

    def is_patterned(self, descent: Descent) -> bool:
        misfit = self.problem.predict(self.coordinates.point(descent.z)) - self.likelihood.y
        exact = misfit @ misfit < 1e-10 * self.likelihood.y @ self.likelihood.y
        # Clipped, or a few wild counts would hide a steady miss.
        return not exact and is_patterned(np.clip(descent.residuals, -1, 1), 0 * misfit)

    def doubts(self, best: Descent) -> list[str]:
        """What the residuals say against the likelihood."""
        mean, residuals = self.problem.predict(self.coordinates.point(best.z)), best.residuals
        excess = float(residuals @ residuals) / max(mean.size - best.z.size, 1)
        doubts = [PATTERNED] * self.is_patterned(best)
        if self.likelihood.name == "poisson" and excess > 1 + 4 * np.sqrt(2 / mean.size):
            doubts.append(
                f"the counts vary {excess:.1f} times as much as Poisson counts, so the intervals are too "
                "narrow (set estimator.likelihood=negative_binomial)"
            )
        if self.likelihood.name == "negative_binomial" and self.dispersions(mean).min() < 0.5:
            doubts.append(
                "the counts scatter so widely that the model explains little (look at the fit, and narrow "
                "data.start and data.end)"
            )
        noisy = excess > 0.5  # Otherwise the residuals are the solver's.
        if (
            self.likelihood.name == "gaussian"
            and noisy
            and any(varies_in_size(residuals[b], mean[b]) for b in self.likelihood.blocks)
        ):
            doubts.append(
                "the noise varies in size, which these intervals ignore (set "
                "estimator.likelihood=negative_binomial, or use gauss_newton)"
            )
        return doubts

    def maximise(self, search: str, starts: int, iterations: int = 200) -> Descent:
        return best_descent(
            self.problem,
            self.coordinates,
            lambda z: self.refine(z, iterations),
            self.is_patterned,
            search,
            SEARCH_POINTS,
            starts,
        )
