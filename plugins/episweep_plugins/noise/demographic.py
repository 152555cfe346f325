from dataclasses import dataclass, field

import numpy as np

from episweep import ConfigError, Dataset, Observations, System
from episweep.stochastic import Simulator
from episweep_plugins.annotations import ADDED, NonNegative
from episweep_plugins.noise._process import ProcessNoise


@dataclass
class Demographic(ProcessNoise):
    """Process noise: whole people move at random, event by event or in steps of process.step.

    transmission_noise: white noise on the transmission rate, as the sd of its factor over one day.
    """

    name = "demographic"
    transmission_noise: NonNegative = field(default=0.0, metadata=ADDED)

    def check(self, dataset: Dataset) -> None:
        super().check(dataset)
        assert dataset.truth is not None
        state = dataset.truth.initial_state()
        if not dataset.truth.model.has_flows or (state != np.round(state)).any():
            raise ConfigError(
                "noise=demographic moves whole people along flows. "
                "Give whole numbers in model.population and model.initial."
            )

    def simulate(self, truth: System, dataset: Dataset, rng: np.random.Generator) -> Observations:
        simulator = Simulator(truth, transmission_noise=self.transmission_noise)
        return simulator.observe(dataset.observations, rng, dataset.step)
