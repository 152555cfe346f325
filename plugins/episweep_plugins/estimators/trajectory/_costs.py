"""The adjoint method's two costs, both as weighted sums of squares at nodes."""

import dataclasses
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from episweep import Problem
from episweep_plugins.annotations import Array

_LEAST_PIECES = 100
_NODES_PER_PIECE = 3


@dataclass(frozen=True)
class Cost:
    """J = 1/2 sum(weights * (prediction - observed)^2) over the rows of `nodes`.

    `interpolation` is the sparse matrix from the real observations to `nodes.observed`, or None.
    """

    nodes: Problem
    weights: Array
    interpolation: Any = None

    def gradient(self, point: Array) -> tuple[float, Array]:
        predicted, pull_back = self.nodes.pullback(point)
        residuals = predicted - self.nodes.observed
        if not np.isfinite(residuals).all():
            return np.inf, np.zeros(point.size)
        return 0.5 * float(residuals @ (self.weights * residuals)), pull_back(self.weights * residuals)

    def linearise(self, point: Array) -> tuple[Array, Array]:
        """Weighted residuals and their Jacobian."""
        predicted, jacobian = self.nodes.linearise(point)
        root = np.sqrt(self.weights)
        return root * (predicted - self.nodes.observed), root[:, None] * jacobian

    def by_observation(self, jacobian: Array) -> Array:
        """How the gradient follows each real observation, from the Jacobian of `linearise`."""
        if self.interpolation is None:
            return jacobian
        carried: Array = self.interpolation.T @ (np.sqrt(self.weights)[:, None] * jacobian)
        return carried


def summed(problem: Problem) -> Cost:
    return Cost(problem, np.ones(problem.observed.size))


def integral(problem: Problem) -> Cost:
    """Gauss-Legendre quadrature of the squared distance to the linearly interpolated observations."""
    from scipy import sparse

    system, times = problem.system, problem.observations.times
    edges = [
        system.values[name] for name in system.edges if times[0] < system.values.get(name, np.inf) < times[-1]
    ]
    parts = math.ceil(_LEAST_PIECES / max(times.size - 1, 1))
    cuts = np.unique([*np.concatenate([np.linspace(a, b, parts + 1) for a, b in pairwise(times)]), *edges])
    offsets, shares = np.polynomial.legendre.leggauss(_NODES_PER_PIECE)
    nodes = (cuts[:-1, None] + np.diff(cuts)[:, None] * (offsets + 1) / 2).ravel()
    weights = (np.diff(cuts)[:, None] * shares / 2).ravel()

    values, blocks = {}, []
    for name, keep in problem.rows.items():
        known = times[keep]
        inside = (nodes > known.min(initial=np.inf)) & (nodes < known.max(initial=-np.inf))
        right = np.searchsorted(known, nodes[inside])
        share = (nodes[inside] - known[right - 1]) / (known[right] - known[right - 1])
        rows = np.tile(np.arange(right.size), 2)
        blocks.append(
            sparse.csr_array(
                (np.append(1 - share, share), (rows, np.append(right - 1, right))), (right.size, known.size)
            )
        )
        values[name] = np.full(nodes.size, np.nan)
        values[name][inside] = blocks[-1] @ problem.observations.values[name][keep]
    observations = dataclasses.replace(
        problem.observations, times=nodes, values=values, periods=np.empty((0, 2))
    )
    at_nodes = dataclasses.replace(problem, observations=observations)
    return Cost(
        at_nodes,
        np.concatenate([weights[keep] for keep in at_nodes.rows.values()]),
        sparse.block_diag(blocks, "csr"),
    )
