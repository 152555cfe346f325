"""The output of a sampler."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from episweep.stats import Mixing
from episweep_plugins.annotations import Array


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
