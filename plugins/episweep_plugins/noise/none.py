from dataclasses import dataclass

import numpy as np

from episweep import Dataset, NoiseModel


@dataclass
class NoNoise(NoiseModel):
    """The data as they are."""

    name = "none"
    is_exact = True

    def apply(self, dataset: Dataset, rng: np.random.Generator) -> Dataset:
        return dataset
