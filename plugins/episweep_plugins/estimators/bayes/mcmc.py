import dataclasses
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated

import numpy as np
from annotated_types import Ge

from episweep import ConfigError, Estimate, Estimator, Problem
from episweep_plugins._types import Array, Count
from episweep_plugins.estimators._descent import Descent
from episweep_plugins.estimators._forecast import SAMPLES, ahead, from_means
from episweep_plugins.estimators._likelihoods import Choice, Likelihood, NotCounts
from episweep_plugins.estimators._maximum import Surface
from episweep_plugins.estimators._priors import Prior, parse_prior
from episweep_plugins.estimators._search import SEARCH_POINTS, SEARCH_STARTS, sobol
from episweep_plugins.estimators.bayes._chains import draw_pairs, effective_size, split_r_hat
from episweep_plugins.estimators.trajectory._least_squares import NO_SOLUTION

_DISPERSIONS = ("sd", "size", "inverse_size")
_LEAST_SIZE, _MOST_R_HAT, _MOST_DRAWS, _BATCH = 400, 1.05, 20_000, 300


@dataclass
class Mcmc(Estimator):
    """Samples the posterior with emcee. The estimates are posterior means.

    likelihood: as for mle.
    priors: by name, as in ++estimator.priors.beta='normal(2,1)'. Also lognormal, exponential, gamma, beta
        and uniform; all are cut to the bounds. sd, size or inverse_size names the dispersion. Default: a
        normal as wide as the search range (in the logarithm, for rates); inverse_size exponential(1).
    ess: stop at this effective sample size.
    steps: stop at this many steps. The first third is burn-in.
    walkers: default: 64, or four per dimension if that is more.
    """

    name = "mcmc"
    likelihood: Choice = "auto"
    priors: dict[str, str | list[str | float]] = field(default_factory=dict)
    ess: Count = 8000
    steps: Annotated[int, Ge(30)] = 6000
    walkers: Annotated[int, Ge(8)] | None = None

    def __post_init__(self) -> None:
        self._priors = {name: parse_prior(name, given) for name, given in self.priors.items()}

    def unmet(self, problem: Problem) -> str | None:
        for name in self._priors:
            if name not in (*problem.system.names, *_DISPERSIONS):
                raise ConfigError.unknown(
                    "name in estimator.priors", name, [*problem.unknowns, *_DISPERSIONS]
                )
        for name, (low, high) in self._supported(problem).bounds.items():
            if not low < high:
                raise ConfigError(
                    f"The prior of {name} lies outside its bounds. Change estimator.priors or fit.bounds."
                )
        return None

    def prepare(self, problem: Problem) -> None:
        import emcee  # noqa: F401

        sobol(len(problem.unknowns), SEARCH_POINTS)

    def _supported(self, problem: Problem) -> Problem:
        supports = {name: prior.support for name, prior in self._priors.items()}
        bounds = {
            n: (max(b[0], supports.get(n, b)[0]), min(b[1], supports.get(n, b)[1]))
            for n, b in problem.bounds.items()
        }
        start = {
            name: value
            for name, value in problem.start.items()
            if bounds[name][0] <= value <= bounds[name][1]
        }
        return dataclasses.replace(problem, bounds=bounds, start=start)

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        try:
            surface = Surface(Likelihood(self._supported(problem), self.likelihood))
        except NotCounts as reason:
            return Estimate(status="failed", message=str(reason))
        best = surface.maximise("always", SEARCH_STARTS)
        if not np.isfinite(best.cost):
            return NO_SOLUTION
        posterior = _Posterior(surface, self._priors)
        walkers = max(self.walkers or max(64, 4 * posterior.size), 2 * posterior.size + 2)
        start = posterior.around(best, walkers, rng)
        if start is None:
            return Estimate(
                status="failed", message="the priors exclude what the data suggest; widen estimator.priors"
            )
        chain, losses, diagnostics = self._sample(posterior, start, rng)

        flat = chain[:: max(chain.shape[0] * walkers // _MOST_DRAWS, 1)].reshape(-1, posterior.size)
        points, dispersions = posterior.decode(rng.permutation(flat))
        likelihood = surface.likelihood
        draws = dict(
            zip([*problem.unknowns, *likelihood.dispersions], [*points.T, *dispersions.T], strict=False)
        )
        converged = diagnostics["ess"] >= min(_LEAST_SIZE, self.ess) and diagnostics["r_hat"] <= _MOST_R_HAT
        remarks = surface.doubts(best)
        if not converged:
            remarks.insert(
                0,
                f"the chains have not mixed (effective sample size {diagnostics['ess']:.0f}, R-hat "
                f"{diagnostics['r_hat']:.2f}); raise estimator.steps, or narrow estimator.priors",
            )
        forecast = {}
        if problem.horizon is not None:
            means = ahead(problem, surface.problem).predict(points[:SAMPLES], 1e-7)
            columns = dict(
                zip(
                    likelihood.observables,
                    dispersions[:SAMPLES][np.isfinite(means).all(axis=1)].T,
                    strict=True,
                )
            )
            forecast = from_means(
                problem,
                surface.problem,
                means,
                lambda name, m: likelihood.family.sample(m, columns[name][:, None], rng),
            )
        # A size has no finite mean when the counts may be Poisson.
        centres = {
            name: float((np.mean if name in problem.unknowns else np.median)(values))
            for name, values in draws.items()
        }
        return Estimate(
            centres,
            "ok" if converged else "not_converged",
            "; ".join(remarks),
            covariance=np.atleast_2d(np.cov(list(draws.values()))),
            draws=draws,
            forecast=forecast,
            traces={"loss": losses},
            diagnostics=diagnostics,
            figures={"pairs": partial(draw_pairs, draws)},
        )

    def _sample(
        self, posterior: "_Posterior", start: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, dict[str, float]]:
        import emcee

        # Differential evolution mixes about three times as fast here as the default stretch move.
        moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.StretchMove(), 0.1)]
        sampler = emcee.EnsembleSampler(*start.shape, posterior.log_density, moves=moves, vectorize=True)
        state = emcee.State(start, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
        while True:
            state = sampler.run_mcmc(
                state, min(_BATCH, self.steps - sampler.iteration), skip_initial_state_check=True
            )
            chain = sampler.get_chain(discard=sampler.iteration // 3)
            diagnostics = {"ess": effective_size(chain), "r_hat": split_r_hat(chain)}
            if sampler.iteration >= self.steps or (
                diagnostics["ess"] >= self.ess and diagnostics["r_hat"] <= _MOST_R_HAT
            ):
                acceptance = {"acceptance": float(sampler.acceptance_fraction.mean())}
                return chain, -sampler.get_log_prob().mean(axis=1), diagnostics | acceptance


class _Posterior:
    """Over the optimisers' coordinates z, followed by the logarithms of the dispersions."""

    def __init__(self, surface: Surface, priors: dict[str, Prior]) -> None:
        self._surface, self._likelihood, self._priors = surface, surface.likelihood, priors
        self._count = len(surface.problem.unknowns)
        self.size = self._count + len(self._likelihood.dispersions)
        self._ranges = surface.coordinates.encode(surface.coordinates.ranges)
        limits = np.log(
            [self._likelihood.family.limits(self._likelihood.y[block]) for block in self._likelihood.blocks]
        )
        self._lower = np.append(surface.coordinates.box.lower, limits[:, 0])[: self.size]
        self._upper = np.append(surface.coordinates.box.upper, limits[:, 1])[: self.size]

    def decode(self, rows: Array) -> tuple[Array, Array]:
        dispersions = (
            np.exp(rows[:, self._count :])
            if self._likelihood.dispersions
            else np.ones((len(rows), len(self._likelihood.blocks)))
        )
        return self._surface.coordinates.point(rows[:, : self._count]), dispersions

    def log_density(self, rows: Array) -> Array:
        total = np.full(len(rows), -np.inf)
        inside = ((self._lower <= rows) & (rows <= self._upper)).all(axis=1)
        if inside.any():
            points, dispersions = self.decode(rows[inside])
            means = self._surface.problem.predict(points, 1e-7)
            total[inside] = self._log_prior(
                rows[inside], points, dispersions
            ) + self._likelihood.log_likelihood(means, dispersions)
        return np.where(np.isfinite(total), total, -np.inf)

    def _log_prior(self, rows: Array, points: Array, dispersions: Array) -> Array:
        """A prior on x gains the factor dx/dz on the way to z."""
        z, (low, high) = rows[:, : self._count], self._ranges
        terms = -0.5 * ((z - (low + high) / 2) / (high - low)) ** 2
        slopes = self._surface.coordinates.decode(z)[1]
        for i, name in enumerate(self._surface.problem.unknowns):
            if name in self._priors:
                terms[:, i] = self._priors[name].log_density(points[:, i]) + np.log(slopes[:, i])
        total: Array = terms.sum(axis=1)
        kind = self._likelihood.family.dispersion
        if kind in self._priors:
            total += (self._priors[kind].log_density(dispersions) + np.log(dispersions)).sum(axis=1)
        elif kind == "size":
            prior = self._priors.get("inverse_size", Prior("exponential", (1.0,)))
            total += (prior.log_density(1 / dispersions) - np.log(dispersions)).sum(axis=1)
        return total

    def around(self, best: Descent, walkers: int, rng: np.random.Generator) -> Array | None:
        """Possible points, spread about the maximum of the likelihood as its curvature suggests."""
        mean = self._surface.problem.predict(self._surface.coordinates.point(best.z))
        logs = np.log(self._surface.dispersions(mean))[: self.size - self._count]
        if self._likelihood.family.dispersion == "size":
            logs = np.minimum(logs, np.log(100 + mean.max()))
        root = np.linalg.cholesky(
            best.jacobian.T @ best.jacobian * (1 + 1e-9 * np.eye(self._count)) + 25 * np.eye(self._count)
        )
        shifts = np.linalg.solve(root.T, rng.standard_normal((self._count, 40 * walkers))).T
        # Wider and wider in the dispersions, for a prior that excludes their best value.
        widths = np.where(np.arange(len(shifts)) < 20 * walkers, 0.2, 4.0)[:, None]
        rows = np.column_stack(
            [best.z + shifts, logs + widths * rng.standard_normal((len(shifts), logs.size))]
        )
        rows = np.where(
            rows < self._lower,
            2 * self._lower - rows,
            np.where(rows > self._upper, 2 * self._upper - rows, rows),
        )
        possible = rows[np.isfinite(self.log_density(rows))]
        return possible[:walkers] if len(possible) >= walkers else None
