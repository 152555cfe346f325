from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from episweep import Model
from episweep_plugins.annotations import Array, NonNegative
from episweep_plugins.noise._process import EulerNoise


@dataclass
class StateAdditive(EulerNoise):
    """Process noise: each Euler step adds N(0, level) to each state. Compartments stop at 0."""

    name = "state_additive"
    level: NonNegative = 3.0

    def step(
        self,
        model: Model,
        rng: np.random.Generator,
        t: float,
        h: float,
        state: Array,
        values: Mapping[str, float],
    ) -> tuple[Array, Array]:
        moved = h * model.rates(t, state, values)
        state = state + model.stoichiometry @ moved + rng.normal(0.0, self.level, state.size)
        # A negative number of cases would grow like an epidemic, without end.
        return np.maximum(state, 0.0) if model.has_flows else state, moved
