from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from episweep import Model
from episweep_plugins.annotations import Array, NonNegative
from episweep_plugins.noise._process import EulerNoise


@dataclass
class RateJitter(EulerNoise):
    """Process noise: each Euler step adds N(0, level) to each parameter, clipped at 0."""

    name = "rate_jitter"
    level: NonNegative = 0.1

    def step(
        self,
        model: Model,
        rng: np.random.Generator,
        t: float,
        h: float,
        state: Array,
        values: Mapping[str, float],
    ) -> tuple[Array, Array]:
        shifts = rng.normal(0.0, self.level, len(model.parameters)).tolist()
        jittered = {
            name: max(values[name] + shift, 0.0) for name, shift in zip(model.parameters, shifts, strict=True)
        }
        moved = h * model.rates(t, state, {**values, **jittered})
        return state + model.stoichiometry @ moved, moved
