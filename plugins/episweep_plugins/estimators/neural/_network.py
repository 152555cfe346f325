"""A multilayer perceptron of time that gives its own time derivative and its Jacobian by the weights.

Both are written out. For networks this small that is several times quicker than `torch.func`, and plain
autograd still works through `forward`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from episweep_plugins.annotations import Array

# Per row, in the ridge regression of the last layer.
_HIDDEN_RIDGE = 1e-5
_DIRECT_RIDGE = 1e-9  # The inputs that feed the outputs directly carry the trend, and are nearly free.


def _tanh(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    a = torch.tanh(z)
    slope = 1 - a * a
    return a, slope, -2 * a * slope


def _sin(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return torch.sin(z), torch.cos(z), -torch.sin(z)


def _softplus(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    slope = torch.sigmoid(z)
    return -torch.nn.functional.logsigmoid(-z), slope, slope * (1 - slope)


# Each gives the value and its first two derivatives.
_ACTIVATIONS: dict[str, Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]] = {
    "tanh": _tanh,
    "sin": _sin,
    "softplus": _softplus,
}


def tensor(values: object) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float64))


@dataclass
class Pass:
    """The outputs (times, outputs), their derivatives by time, and what `Network.jacobian` needs."""

    value: Tensor
    rate: Tensor
    layers: list[tuple[Tensor, Tensor, Tensor]]
    bends: list[tuple[Tensor, Tensor]]


class Network:
    """The inputs are time and, for each kink, the time since it. They also feed the outputs directly."""

    def __init__(
        self,
        span: tuple[float, float],
        kinks: Sequence[float],
        width: int,
        depth: int,
        outputs: int,
        activation: str,
    ) -> None:
        self._span, self._kinks, self._activate = span, np.array(kinks, dtype=float), _ACTIVATIONS[activation]
        inputs = len(kinks) + 2  # The last is the constant 1, which carries the biases.
        self._shapes = [(width, inputs), *[(width, width + 1)] * (depth - 1), (outputs, width + inputs)]
        self._ends = np.cumsum([0, *(rows * columns for rows, columns in self._shapes)]).tolist()
        self.size: int = self._ends[-1]

    def inputs(self, times: Array) -> tuple[Tensor, Tensor]:
        half = (self._span[1] - self._span[0]) / 2
        since, one = times[:, None] - self._kinks, np.ones(times.size)
        value = np.column_stack([(times - self._span[0]) / half - 1, np.maximum(since, 0) / half, one])
        return tensor(value), tensor(np.column_stack([one, since >= 0, 0 * one]) / half)

    def initial_weights(self, rng: np.random.Generator, steepness: float) -> Tensor:
        """The first layer's units switch at evenly spread times, so that every stretch has its own."""
        width = self._shapes[0][0]
        slopes = steepness * rng.uniform(0.8, 1.2, width) * rng.choice([-1, 1], width)
        centres = np.linspace(-1, 1, width) + rng.uniform(-0.3, 0.3, width) / width
        first = np.column_stack([slopes, rng.normal(0, 0.3, (width, self._kinks.size)), -slopes * centres])
        hidden = [rng.normal(0, width**-0.5, shape) for shape in self._shapes[1:-1]]
        return tensor(
            np.concatenate([layer.ravel() for layer in (first, *hidden, np.zeros(self._shapes[-1]))])
        )

    def with_output_fitted(self, weights: Tensor, times: Array, targets: Array, trust: Array) -> Tensor:
        """The last layer by ridge regression on `targets` (times, outputs), whose rows count by `trust`."""
        features = self.forward(weights, self.inputs(times)).layers[-1][1].numpy()
        is_hidden = np.arange(features.shape[1]) < self._shapes[0][0]
        ridge = np.where(is_hidden, _HIDDEN_RIDGE, _DIRECT_RIDGE) * times.size
        rows = [
            np.linalg.solve((features.T * weight) @ features + np.diag(ridge), (weight * target) @ features)
            for target, weight in zip(targets.T, trust.T, strict=True)
        ]
        return torch.cat([weights[: self._ends[-2]], tensor(rows).ravel(), weights[self.size :]])

    def forward(self, weights: Tensor, inputs: tuple[Tensor, Tensor]) -> Pass:
        matrices = [
            weights[a:b].view(shape) for (a, b), shape in zip(pairwise(self._ends), self._shapes, strict=True)
        ]
        (a, da), layers, bends = inputs, [], []
        for depth, matrix in enumerate(matrices[:-1], 1):
            layers.append((matrix, a, da))
            dz = da @ matrix.T
            value, slope, curvature = self._activate(a @ matrix.T)
            bends.append((slope, curvature * dz))
            # The last layer gets all the inputs; the others only the constant.
            passed = slice(None) if depth == len(matrices) - 1 else slice(-1, None)
            a, da = (
                torch.cat([value, inputs[0][:, passed]], 1),
                torch.cat([slope * dz, inputs[1][:, passed]], 1),
            )
        layers.append((matrices[-1], a, da))
        return Pass(a @ matrices[-1].T, da @ matrices[-1].T, layers, bends)

    def jacobian(self, done: Pass, by_value: Tensor, by_rate: Tensor | None = None, extra: int = 0) -> Tensor:
        """(times, rows, size + extra), for rows whose derivatives by the outputs are (times, rows, outputs).

        The `extra` columns are zero, for unknowns other than weights.
        """
        out = by_value.new_empty(*by_value.shape[:2], self.size + extra)
        out[..., self.size :] = 0
        for depth in reversed(range(len(done.layers))):
            matrix, a, da = done.layers[depth]
            block = torch.unflatten(
                out[..., self._ends[depth] : self._ends[depth + 1]], -1, self._shapes[depth]
            )
            torch.mul(by_value[..., None], a[:, None, None], out=block)
            if by_rate is not None:
                block.addcmul_(by_rate[..., None], da[:, None, None])
            if depth:
                slope, bend = (part[:, None] for part in done.bends[depth - 1])
                hidden = matrix[:, : slope.shape[-1]]
                by_value = (by_value @ hidden) * slope
                if by_rate is not None:
                    by_rate = by_rate @ hidden
                    by_value, by_rate = by_value + by_rate * bend, by_rate * slope
        return out
