from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from annotated_types import Ge

from episweep import Remark
from episweep.stats import LogPosterior, Maximum, Mixing, time_used
from episweep_plugins.annotations import ADDED, Count
from episweep_plugins.estimators.bayes._base import PosteriorSampler, approximate, possible_starts
from episweep_plugins.estimators.bayes._chains import FEWEST_DRAWS, SAMPLING_ENDS, Sampled, remedy
from episweep_plugins.estimators.bayes._independence import sample_independently

_MOST_DRAWS, _BATCH = 30_000, 300
_USUAL_WALKERS, _WALKERS_PER_DIMENSION = 64, 4
_QUICK_CHAINS = 4


@dataclass
class Mcmc(PosteriorSampler):
    """Samples the posterior: by independent proposals where it is near normal, and else with emcee.

    The estimates are posterior means.

    likelihood: as for mle.
    priors: by name, over fit.priors, as in estimator.priors.beta='normal(2,1)'. All are cut to the bounds.
        sd, size or inverse_size names the dispersion. Default: a normal as wide as the search range (in
        the logarithm, for rates); inverse_size exponential(1).
    ess: stop at this effective sample size.
    steps: the most steps of a chain. emcee's first third is burn-in.
    walkers: of emcee. Default: 64, or four per dimension if that is more.
    quick: false always takes emcee.
    """

    name = "mcmc"
    recommended_for = ("draws",)
    ess: Count = 8000
    steps: Annotated[int, Ge(30)] = 6000
    walkers: Annotated[int, Ge(8)] | None = None
    quick: bool = field(default=True, metadata=ADDED)

    def sample(self, posterior: LogPosterior, best: Maximum, rng: np.random.Generator) -> Sampled:
        if self.quick:
            normal = approximate(posterior, best, self.likelihood, rng)
            if sampled := sample_independently(posterior, normal, _QUICK_CHAINS, self.ess, self.steps, rng):
                return sampled
        return self._with_emcee(posterior, best, rng)

    def objections(self, sampled: Sampled) -> list[Remark]:
        mixing = sampled.mixing
        if mixing.is_sound(self.ess, strictly=False):
            return []
        return [mixing.complaint(remedy=remedy("use estimator=nuts, or raise estimator.steps"))]

    def _with_emcee(self, posterior: LogPosterior, best: Maximum, rng: np.random.Generator) -> Sampled:
        import emcee

        size = len(posterior.names)
        walkers = max(self.walkers or max(_USUAL_WALKERS, _WALKERS_PER_DIMENSION * size), 2 * size + 2)
        # Differential evolution mixes about three times as fast here as the default stretch move.
        moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.StretchMove(), 0.1)]
        sampler = emcee.EnsembleSampler(walkers, size, posterior, moves=moves, vectorize=True)
        state = emcee.State(
            possible_starts(posterior, best, walkers, rng),
            random_state=np.random.RandomState(rng.integers(2**32)).get_state(),
        )
        while True:
            steps = min(max(_BATCH, sampler.iteration // 3), self.steps - sampler.iteration)
            for state in sampler.sample(state, iterations=steps, skip_initial_state_check=True):  # noqa: B007, B020
                if is_late := time_used() > SAMPLING_ENDS and sampler.iteration >= FEWEST_DRAWS:
                    break
            chain = sampler.get_chain(discard=sampler.iteration // 3)
            positions = chain[:: max(len(chain) * walkers // _MOST_DRAWS, 1)].swapaxes(0, 1)
            mixing = Mixing.of(posterior.values(positions))
            has_mixed = mixing.ess >= self.ess and mixing.is_sound(self.ess, strictly=False)
            if has_mixed or is_late or sampler.iteration >= self.steps:
                figures = {"acceptance": float(sampler.acceptance_fraction.mean()), "quick": 0}
                return Sampled(positions, -sampler.get_log_prob().mean(axis=1), mixing, figures)
