from dataclasses import dataclass

import numpy as np

from episweep import Dataset, NoiseModel
from episweep_plugins.annotations import Array, NonNegative


@dataclass
class Proportional(NoiseModel):
    """Gaussian observation noise whose standard deviation is `level` times the value."""

    name = "proportional"
    level: NonNegative = 0.05

    def apply(self, dataset: Dataset, rng: np.random.Generator) -> Dataset:
        clean = dataset.observations.values
        return dataset.with_values(
            {name: x * rng.normal(1.0, self.level, x.size) for name, x in clean.items()}
        )

    def information(self, mean: Array) -> Array | None:
        # The 2 is what the size of the noise tells about the mean.
        return (self.level**-2 + 2) / mean**2 if self.level else None
