"""Where to look for each unknown when nobody says, from the model and the scales of the data."""

import math
from collections.abc import Mapping

import numpy as np

from episweep._arrays import Array
from episweep._data.observations import Observations
from episweep._models.model import derivation_of
from episweep._system.quantities import Kind, Quantity
from episweep._system.streams import FRACTION
from episweep._system.system import System

Range = tuple[float, float]

# A rate's turnovers of its compartment within the span of the data: at least 0.3, and at most two per row.
_FEWEST_TURNOVERS, _MOST_TURNOVERS = 0.3, (100.0, 600.0)
_BEYOND_KNOWN = 4  # The range also reaches so many times the fastest rate that is known.
_AROUND_A_TIME = 0.1  # Of the span, to each side.
_AROUND_A_SIZE = 30  # As a factor.
_USUAL_SEED = 1e-4  # Of the population.
_USUAL_REACH = 1000  # The population over the largest count, at most.
_BY_KIND = {
    Kind.FACTOR: (0.05, 1.0),
    Kind.FRACTION: (0.05, 1.0),
    Kind.WEEKDAY: (0.7, 1.4),
    Kind.COEFFICIENT: (-1.0, 1.0),
}


def search_ranges(
    system: System, data: Observations, bounds: Mapping[str, Range], start: Mapping[str, float]
) -> dict[str, Range]:
    scales = _Scales(system, data, bounds, start)
    return {name: _within(*scales.guess(system.quantities[name]), *ends) for name, ends in bounds.items()}


class _Scales:
    def __init__(
        self, system: System, data: Observations, bounds: Mapping[str, Range], start: Mapping[str, float]
    ) -> None:
        self._system, self._data, self._bounds, self._start, times = system, data, bounds, start, data.times
        self._streams = {name: system.stream(name) for name in data.values}
        self._duration = float(times[-1] - min(system.t0, times[0])) or 1.0
        sizes = [abs(value) for name, value in system.values.items() if name in system.initial]
        self._size = system.values.get("N") or self._start.get("N") or max(sizes, default=0.0) or 1.0

    def guess(self, quantity: Quantity) -> Range:
        if quantity.search:
            return quantity.search
        if quantity.is_time:
            usual = self._system.t0 + (self._duration / 2 if quantity.kind is Kind.EDGE else 0.0)
            centre, reach = self._start.get(quantity.name, usual), _AROUND_A_TIME * self._duration
            return centre - reach, centre + reach
        if quantity.kind is Kind.PARAMETER:
            return self._rate(quantity.name)
        if quantity.kind is Kind.INITIAL:
            return self._initial_size(quantity.name)
        if quantity.kind is Kind.POPULATION:
            return self._population()
        if quantity.kind is Kind.SCALE or (quantity.kind is Kind.FRACTION and quantity.name != FRACTION):
            return self._stream_factor(quantity.name)
        return _BY_KIND[quantity.kind]

    def _rate(self, name: str) -> Range:
        model, system = self._system.model, self._system
        values = (
            dict.fromkeys((*model.parameters, *model.inputs), 1.0) | dict(system.values) | {"N": self._size}
        )
        values |= {input_: float(np.median(column.levels)) for input_, column in system.inputs.items()}
        half = self._size / 2 / (len(model.groups) or 1)
        half_full = np.full(len(model.compartments), half)
        with np.errstate(all="ignore"):
            slopes = derivation_of(model).slopes_by(name, system.t0, half_full, values)
        turnover = float(np.abs(slopes).max() / half)
        unit = self._duration * (turnover if 0 < turnover < math.inf else 1.0)
        high = float(np.clip(2.0 * self._data.times.size, *_MOST_TURNOVERS)) / unit
        if model.has_flows:  # Over years, rows are far apart beside the known rates.
            high = max(high, _BEYOND_KNOWN * self._fastest_known(half_full) * self._duration / unit)
        return -high if self._bounds[name][0] < 0 else _FEWEST_TURNOVERS / unit, high

    def _fastest_known(self, state: Array) -> float:
        """The highest turnover among the flows that hold no unknown."""
        system = self._system
        with np.errstate(all="ignore"):
            rates = system.model.rates(system.t0, state, {"N": self._size, **system.values})
        return float(np.max(rates[np.isfinite(rates)], initial=0.0) / state[0])

    def _initial_size(self, name: str) -> Range:
        if not self._system.model.has_flows:
            return -2 * self._size, 2 * self._size
        seeds = [value for other, value in self._start.items() if other in self._system.initial and value > 0]
        centre = self._start.get(name) or min(seeds, default=_USUAL_SEED * self._size)
        return centre / _AROUND_A_SIZE, min(centre * _AROUND_A_SIZE, self._bounds[name][1] / 2)

    def _population(self) -> Range:
        people = [
            name
            for name, stream in self._streams.items()
            if stream.counts or name in self._system.model.compartments
        ]
        least = max([*map(self._peak, people), 1e-3 * self._size if not people else 0.0]) or 1.0
        return least, max(self._start.get("N", 0.0), _USUAL_REACH * least)

    def _stream_factor(self, name: str) -> Range:
        """At the stream's peak, its formula is taken to lie between a ten-thousandth of N and all of it."""
        streams = self._streams.values()
        peak = max((self._peak(stream.name) for stream in streams if stream.fraction == name), default=0.0)
        is_a_share = any(stream.trials for stream in streams if stream.fraction == name)
        least = 0.01 if is_a_share or not peak else peak / self._size
        return least, least / _USUAL_SEED

    def _peak(self, observable: str) -> float:
        return float(np.nanmax(np.abs(self._data.values[observable]), initial=0))


def _within(low: float, high: float, lower: float, upper: float) -> tuple[float, float]:
    """The overlap of a guess with the bounds. When it is slim, the bounds know better."""
    a, b = max(low, lower), min(high, upper)
    if a < b and not (a > 0 and b < min(10 * a, high) and a > lower):
        return a, b
    if math.isfinite(upper):
        return (max(lower, upper / 1000) if upper > 0 <= lower else max(lower, upper - (high - low))), upper
    return lower, lower + max(99 * abs(lower), high - low)
