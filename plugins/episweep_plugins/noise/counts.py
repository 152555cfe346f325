from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from episweep import ConfigError, Dataset, NoiseModel
from episweep.stats import family
from episweep_plugins.annotations import Array, NonNegative


@dataclass
class _CountNoise(NoiseModel):
    """A running total adds up noisy counts, so its noise is drawn on its differences."""

    on_increments = True

    @abstractmethod
    def draw(self, mean: Array, rng: np.random.Generator) -> Array: ...

    def check(self, dataset: Dataset) -> None:
        for name, column in dataset.observations.values.items():
            if (column < -1e-6 * np.nanmax(np.abs(column))).any():
                raise ConfigError(
                    f"noise={self.name} draws counts, but {name} is negative. Choose noise=gaussian."
                )

    def apply(self, dataset: Dataset, rng: np.random.Generator) -> Dataset:
        noisy = {}
        for name, column in dataset.observations.values.items():
            present, total = np.isfinite(column), dataset.stream(name).is_total
            counts = self.draw(
                np.maximum(np.diff(column[present], prepend=0.0) if total else column[present], 0.0), rng
            )
            noisy[name] = column.copy()
            noisy[name][present] = counts.cumsum() if total else counts
        return dataset.with_values(noisy)


@dataclass
class Poisson(_CountNoise):
    """Observation noise: counts whose variance equals their mean."""

    name = "poisson"

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        return family("poisson").sample(mean, 1.0, rng)

    def information(self, mean: Array) -> Array | None:
        return 1 / mean


@dataclass
class NegativeBinomial(_CountNoise):
    """Observation noise: counts with the variance mean + level * mean^2, so `level` is 1 / size."""

    name = "negative_binomial"
    level: NonNegative = 0.1

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        if not self.level:
            return family("poisson").sample(mean, 1.0, rng)
        return family("negative_binomial").sample(mean, 1 / self.level, rng)

    def information(self, mean: Array) -> Array | None:
        return 1 / (mean + self.level * mean**2)
