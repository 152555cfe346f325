"""The output of a sampler."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from episweep.stats import Mixing, time_used
from episweep_plugins.annotations import Array

# Shares of fit.time_limit. What is left after the second is for the diagnostics.
WARM_UP_ENDS, SAMPLING_ENDS = 0.5, 0.8
FEWEST_DRAWS = 10  # Of a chain. R-hat needs some.


def remedy(usual: str) -> str:
    return "raise fit.time_limit" if time_used() > SAMPLING_ENDS else usual


@dataclass(frozen=True, eq=False)
class Sampled:
    positions: Array  # (chains, draws, dimensions)
    losses: Array
    mixing: Mixing
    figures: Mapping[str, float]  # The sampler's own.

    @property
    def diagnostics(self) -> dict[str, float]:
        return {"ess": self.mixing.ess, "r_hat": self.mixing.r_hat, **self.figures}


def centres(draws: Mapping[str, Array], unknowns: Collection[str]) -> dict[str, float]:
    """Means; but medians for the dispersions, as a size has no finite mean when the counts may be Poisson."""
    return {name: float(np.mean(x) if name in unknowns else np.median(x)) for name, x in draws.items()}
