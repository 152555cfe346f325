"""The scales on which a network sees the states and the unknowns."""

import numpy as np
import torch
from torch import Tensor

from episweep import Problem
from episweep.stats import Transform
from episweep_plugins.annotations import Array
from episweep_plugins.estimators.neural._network import tensor

_THIRD_DIFFERENCE_VARIANCE = 20  # Of white noise with variance 1: 1 + 9 + 9 + 1.
# How far an unknown may leave its search range, in the optimisers' coordinates.
_MARGIN_BELOW = 7
_MARGIN_ABOVE = 3
_WIDEST_RANGE = 1e3
# A start keeps clear of the bounds, where tanh is flat: by this share of half the range, up to this distance.
_CLEAR_SHARE = 0.02
_CLEAR_DISTANCE = 0.1


def noise_level(values: Array) -> float:
    """The standard deviation of the noise in a series, from its third differences."""
    if values.size <= 3:
        return 0.0
    return float(np.sqrt(np.mean(np.diff(values, 3) ** 2) / _THIRD_DIFFERENCE_VARIANCE))


class States:
    """Compartments are log(x + shift), on which one case in millions shows; other states x / size.

    The shift is 0 for a compartment that starts filled, and the first cases' number for an empty one.
    """

    def __init__(self, problem: Problem, initial: Array) -> None:
        model, data = problem.model, problem.observations.values
        self.logarithmic = model.has_flows
        peaks = np.array([np.nanmax(np.abs(data.get(name, [0.0])), initial=0) for name in model.compartments])
        peaks = np.maximum(peaks, np.abs(initial))
        seed = initial[initial > 0].min(initial=peaks.max() or 1.0)
        free = np.isin(problem.system.initial, problem.unknowns)
        # An unknown compartment may be empty, unless it is the only one that the first cases can be in.
        seeds = initial[1:] if model.shares_population else initial
        may_be_empty = (initial <= 0) | (free & ((seeds > 0).sum() > 1))
        self.shift = tensor(np.where(may_be_empty, seed, 0.0))
        self.size = tensor(np.where(peaks > 0, peaks, self._hidden_size(problem, peaks)))

    @staticmethod
    def _hidden_size(problem: Problem, peaks: Array) -> float:
        """In a plain system, a hidden state is often the rate of an observed one."""
        times = problem.observations.times
        speeds = [
            np.abs(np.diff(column[keep]) / np.diff(times[keep]))
            for column, keep in zip(problem.observations.values.values(), problem.rows.values(), strict=True)
        ]
        return max(float(np.quantile(np.concatenate([*speeds, [0.0]]), 0.9)), float(peaks.max()), 1e-12)

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """x, and dx/du."""
        if self.logarithmic:
            slope = torch.exp(u)
            return slope - self.shift, slope
        return u * self.size, self.size.expand(u.shape)

    def encode(self, x: Tensor) -> Tensor:
        return torch.log(x + self.shift) if self.logarithmic else x / self.size


class Unknowns:
    """The problem's unknowns from unbounded entries of the weights.

    They move in the optimisers' usual coordinates. `squash` bends those into the bounds (or, where there
    is none, into a wide margin around the search range); otherwise only a finite bound stops them.
    """

    def __init__(self, problem: Problem, squash: bool) -> None:
        self._transform = transform = Transform(problem)
        self._squash = squash
        low, high = transform.ranges
        self._lower, self._upper = np.maximum(transform.lower, low - _MARGIN_BELOW), transform.upper
        if squash:
            self._upper = np.minimum(self._upper, high + _MARGIN_ABOVE)
        self._half_range = np.minimum(self._upper - self._lower, _WIDEST_RANGE) / 2

    def encode(self, point: Array) -> Tensor:
        z = self._transform.encode(point)
        half = self._half_range
        clearance = np.minimum(_CLEAR_SHARE * half, _CLEAR_DISTANCE)
        z = np.clip(z, self._lower + clearance, self._upper - clearance)
        return tensor(half * np.arctanh((z - self._lower) / half - 1) if self._squash else z)

    def decode(self, raw: Tensor) -> tuple[Tensor, Array]:
        """The values, through which autograd passes, and their derivatives."""
        at = raw.detach().numpy()
        if self._squash:
            half = self._half_range
            z, inner = self._lower + half * (1 + np.tanh(at / half)), 1 - np.tanh(at / half) ** 2
        else:  # Mirrored at a bound, so that the gradient never vanishes behind it.
            z = self._lower + np.abs(at - self._lower)
            inner = np.where(at < self._lower, -1.0, 1.0) * np.where(z > self._upper, -1.0, 1.0)
            z = np.maximum(np.where(z > self._upper, 2 * self._upper - z, z), self._lower)
        slopes = self._transform.decode(z)[1] * inner
        values = tensor(self._transform.point(z))
        return (values + tensor(slopes) * (raw - raw.detach()) if raw.requires_grad else values), slopes
