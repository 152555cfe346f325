from dataclasses import dataclass, field
from functools import partial
from typing import Annotated

import numpy as np
from annotated_types import Ge

from episweep import Estimate, Estimator, Problem
from episweep.stats import LogPosterior, Prior, Transform, UnsuitableData, maximise
from episweep_plugins._types import Array, Count, LikelihoodName
from episweep_plugins.estimators._forecast import from_draws
from episweep_plugins.estimators.bayes._chains import draw_pairs, effective_size, split_r_hat

_LEAST_SIZE, _MOST_R_HAT, _MOST_DRAWS, _BATCH = 400, 1.05, 20_000, 300
_USUAL_WALKERS, _WALKERS_PER_DIMENSION = 64, 4


@dataclass
class Mcmc(Estimator):
    """Samples the posterior with emcee. The estimates are posterior means.

    likelihood: as for mle.
    priors: by name, over fit.priors, as in estimator.priors.beta='normal(2,1)'. All are cut to the bounds.
        sd, size or inverse_size names the dispersion. Default: a normal as wide as the search range (in
        the logarithm, for rates); inverse_size exponential(1).
    ess: stop at this effective sample size.
    steps: stop at this many steps. The first third is burn-in.
    walkers: default: 64, or four per dimension if that is more.
    """

    name = "mcmc"
    is_deterministic = True
    takes_likelihoods = takes_priors = True
    likelihood: LikelihoodName = "auto"
    priors: dict[str, str | list[str | float] | None] = field(default_factory=dict)
    ess: Count = 8000
    steps: Annotated[int, Ge(30)] = 6000
    walkers: Annotated[int, Ge(8)] | None = None

    def __post_init__(self) -> None:
        self._priors = {
            name: Prior.parse(given, f"estimator.priors.{name}")
            for name, given in self.priors.items()
            if given is not None
        }

    def unmet(self, problem: Problem) -> str | None:
        LogPosterior(problem, self.likelihood, self._priors)  # Refuses priors that it would ignore.
        return super().unmet(problem)

    def prepare(self, problem: Problem) -> None:
        import emcee  # noqa: F401

        Transform(problem).spread(1)

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        try:
            posterior = LogPosterior(problem, self.likelihood, self._priors)
        except UnsuitableData as reason:
            return Estimate(status="failed", message=str(reason))
        best, size = maximise(posterior.likelihood, profiles=False), len(posterior.names)
        if not (size and np.isfinite(best.log_likelihood)):
            return best.estimate()
        walkers = max(self.walkers or max(_USUAL_WALKERS, _WALKERS_PER_DIMENSION * size), 2 * size + 2)
        start = posterior.around(best, walkers, rng)
        if len(start) < walkers:
            return Estimate(
                status="failed", message="the priors exclude what the data suggest; widen estimator.priors"
            )
        chain, losses, diagnostics = self._sample(posterior, start, rng)

        thinned = chain[:: max(chain.shape[0] * walkers // _MOST_DRAWS, 1)].reshape(-1, size)
        draws = posterior.values(rng.permutation(thinned))
        converged = diagnostics["ess"] >= min(_LEAST_SIZE, self.ess) and diagnostics["r_hat"] <= _MOST_R_HAT
        unmixed = (
            f"the chains have not mixed (effective sample size {diagnostics['ess']:.0f}, R-hat "
            f"{diagnostics['r_hat']:.2f}); raise estimator.steps, or narrow estimator.priors"
        )
        # A size has no finite mean when the counts may be Poisson.
        centres = {
            name: float(np.mean(x) if name in problem.unknowns else np.median(x)) for name, x in draws.items()
        }
        return Estimate(
            centres,
            status="ok" if converged else "not_converged",
            message="; ".join(best.doubts if converged else [unmixed, *best.doubts]),
            covariance=np.atleast_2d(np.cov(list(draws.values()))),
            draws=draws,
            forecast=from_draws(problem, posterior.likelihood, draws, rng),
            traces={"loss": losses},
            diagnostics=diagnostics | ({} if problem.unknowns else {"log_likelihood": best.log_likelihood}),
            figures={"pairs": partial(draw_pairs, draws)},
        )

    def _sample(
        self, posterior: LogPosterior, start: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, dict[str, float]]:
        import emcee

        # Differential evolution mixes about three times as fast here as the default stretch move.
        moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.StretchMove(), 0.1)]
        sampler = emcee.EnsembleSampler(*start.shape, posterior, moves=moves, vectorize=True)
        state = emcee.State(start, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
        while True:
            state = sampler.run_mcmc(
                state, min(_BATCH, self.steps - sampler.iteration), skip_initial_state_check=True
            )
            chain = sampler.get_chain(discard=sampler.iteration // 3)
            diagnostics = {"ess": effective_size(chain), "r_hat": split_r_hat(chain)}
            has_mixed = diagnostics["ess"] >= self.ess and diagnostics["r_hat"] <= _MOST_R_HAT
            if has_mixed or sampler.iteration >= self.steps:
                acceptance = {"acceptance": float(sampler.acceptance_fraction.mean())}
                return chain, -sampler.get_log_prob().mean(axis=1), diagnostics | acceptance
