from dataclasses import dataclass

import numpy as np

from episweep import Dataset, NoiseModel
from episweep_plugins.annotations import Array, NonNegative


@dataclass
class Gaussian(NoiseModel):
    """Observation noise with the standard deviation `level`."""

    name = "gaussian"
    level: NonNegative = 1.0

    def apply(self, dataset: Dataset, rng: np.random.Generator) -> Dataset:
        clean = dataset.observations.values
        return dataset.with_values(
            {name: x + self.level * rng.standard_normal(x.size) for name, x in clean.items()}
        )

    def information(self, mean: Array) -> Array | None:
        return np.full(mean.shape, self.level**-2) if self.level else None
