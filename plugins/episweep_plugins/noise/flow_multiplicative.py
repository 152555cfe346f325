from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from episweep import Model
from episweep_plugins.annotations import Array, NonNegative
from episweep_plugins.noise._process import EulerNoise


@dataclass
class FlowMultiplicative(EulerNoise):
    """Process noise: each Euler step multiplies each flow by its own N(1, level) draw."""

    name = "flow_multiplicative"
    level: NonNegative = 0.3

    def step(
        self,
        model: Model,
        rng: np.random.Generator,
        t: float,
        h: float,
        state: Array,
        values: Mapping[str, float],
    ) -> tuple[Array, Array]:
        rates = model.rates(t, state, values)
        moved = h * rates * rng.normal(1.0, self.level, rates.size)
        return state + model.stoichiometry @ moved, moved
