"""Where the kernels find the parts of a system in its one vector of values.

The vector starts with the parameters and N. An integer array, the layout, holds the positions and sizes
named below, then two entries per parameter, and then one flag per input.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from episweep._arrays import Indices

(
    STATES,  # The compartments, and the counters of inflows after them.
    COMPARTMENTS,
    SHARES_POPULATION,
    PARAMETERS,  # Their number, and so also the position of N.
    INPUTS,
    PHASES,
    FACTORS,
    EDGES,
    RAMP,
    INITIAL,
    START,
    COEFFICIENTS,
    SPAN,
    SWITCHES,
    SWITCH_TIMES,
    IS_SMOOTH,  # Whether the forcing also changes between its breakpoints.
    PER_PARAMETER,
) = range(17)
IS_LOCKED_DOWN, SPLINE = range(2)  # A parameter's entries.
NO_SPLINE = -1


@dataclass(frozen=True)
class Layout:
    compartments: int
    counters: int
    shares_population: bool
    is_locked_down: Sequence[bool]  # Per parameter.
    splines: Sequence[int]  # Per parameter, the position of its first coefficient, or NO_SPLINE.
    is_linear: Sequence[bool]  # Per input.
    phases: int
    coefficients: int
    switches: int
    has_ramp: bool
    # Positions in the vector of values.
    factors: int
    edges: int
    ramp: int
    initial: int
    start: int
    span: int
    switch_times: int

    def encoded(self) -> Indices:
        is_smooth = self.has_ramp or any(self.is_linear) or any(at != NO_SPLINE for at in self.splines)
        header = {
            STATES: self.compartments + self.counters,
            COMPARTMENTS: self.compartments,
            SHARES_POPULATION: self.shares_population,
            PARAMETERS: len(self.splines),
            INPUTS: len(self.is_linear),
            PHASES: self.phases,
            FACTORS: self.factors,
            EDGES: self.edges,
            RAMP: self.ramp,
            INITIAL: self.initial,
            START: self.start,
            COEFFICIENTS: self.coefficients,
            SPAN: self.span,
            SWITCHES: self.switches,
            SWITCH_TIMES: self.switch_times,
            IS_SMOOTH: is_smooth,
        }
        per_parameter = [
            entry for pair in zip(self.is_locked_down, self.splines, strict=True) for entry in pair
        ]
        return np.array(
            [*(header[i] for i in range(PER_PARAMETER)), *per_parameter, *self.is_linear], np.int64
        )
