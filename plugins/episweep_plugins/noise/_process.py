"""What all process noise shares: the true system is simulated again, and then observed."""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from episweep import ConfigError, Dataset, Model, NoiseModel, Observations, System
from episweep_plugins.annotations import ADDED, Array, Positive
from episweep_plugins.noise.counts import NegativeBinomial, Poisson
from episweep_plugins.noise.gaussian import Gaussian
from episweep_plugins.noise.likelihood import FromLikelihood
from episweep_plugins.noise.proportional import Proportional

_OBSERVERS = {kind.name: kind for kind in (Gaussian, Proportional, Poisson, NegativeBinomial, FromLikelihood)}
_DOCUMENTATION = """
    observation: noise on top, with `observation_level` as its level: gaussian, proportional, poisson,
        negative_binomial or likelihood. thinning reports each case with its stream's fraction as the chance.
    """


@dataclass
class ProcessNoise(NoiseModel):
    is_process = True
    observation: (
        Literal["gaussian", "proportional", "poisson", "negative_binomial", "likelihood", "thinning"] | None
    ) = field(default=None, metadata=ADDED)
    observation_level: Positive | None = field(default=None, metadata=ADDED)

    def __init_subclass__(cls) -> None:
        cls.__doc__ = (cls.__doc__ or "").rstrip() + "\n" + _DOCUMENTATION

    def check(self, dataset: Dataset) -> None:
        if dataset.truth is None:
            raise ConfigError(f"noise={self.name} simulates the model again, so it needs data=simulate.")
        if self.observation in _OBSERVERS:
            self._observer().check(dataset)

    @abstractmethod
    def simulate(self, truth: System, dataset: Dataset, rng: np.random.Generator) -> Observations: ...

    def apply(self, dataset: Dataset, rng: np.random.Generator) -> Dataset:
        assert dataset.truth is not None
        path, values = self.simulate(dataset.truth, dataset, rng).values, {}
        for name, clean in dataset.observations.values.items():
            if not np.isfinite(path[name][np.isfinite(clean)]).all():
                raise ArithmeticError("the simulation diverged; lower noise.level or data.step")
            values[name] = np.where(np.isfinite(clean), path[name], np.nan)
        dataset = dataset.with_values(values)
        if self.observation == "thinning":
            return dataset.with_values({name: _thinned(dataset, name, rng) for name in values})
        return dataset if self.observation is None else self._observer().apply(dataset, rng)

    def _observer(self) -> NoiseModel:
        observer: NoiseModel = _OBSERVERS[str(self.observation)]()
        return dataclasses.replace(observer, level=self.observation_level or observer.level)


@dataclass
class EulerNoise(ProcessNoise):
    @abstractmethod
    def step(
        self,
        model: Model,
        rng: np.random.Generator,
        t: float,
        h: float,
        state: Array,
        values: Mapping[str, float],
    ) -> tuple[Array, Array]:
        """The next state, and the amount that each flow moved."""

    def simulate(self, truth: System, dataset: Dataset, rng: np.random.Generator) -> Observations:
        return truth.observe_steps(dataset.observations, partial(self.step, truth.model, rng), dataset.step)


def _thinned(dataset: Dataset, name: str, rng: np.random.Generator) -> Array:
    assert dataset.truth is not None
    stream, column = dataset.stream(name), np.array(dataset.observations.values[name])
    chance, present = dataset.truth.values.get(stream.fraction or "", 1.0), np.isfinite(column)
    if chance < 1:
        expected = np.diff(column[present], prepend=0.0) if stream.is_total else column[present]
        reported = rng.binomial(np.round(np.maximum(expected, 0) / chance).astype(np.int64), chance)
        column[present] = reported.cumsum() if stream.is_total else reported
    return column
