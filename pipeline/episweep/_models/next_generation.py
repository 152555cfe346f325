"""R0 and Rt of a model with strata: the spectral radius of the next-generation matrix F V^-1.

F holds the slopes of new infections by the infected compartments, and V those of all other movements out of
them (van den Driessche and Watmough 2002). V has one block per group.
"""

from typing import Any

import numpy as np
import sympy

from episweep._arrays import Array
from episweep._models.strata import Strata
from episweep._models.symbolic import Symbolic


class Radius(sympy.Function):  # type: ignore[misc]
    """Of the time, the states and the arguments, in that order."""

    is_real = is_positive = True

    def _eval_evalf(self, _: int) -> None:
        return None


def add_reproduction_numbers(whole: Symbolic, strata: Strata, parameters: list[str]) -> None:
    """R0 is for a population that is all in the first compartment, and Rt for the state at each time."""
    matrix = _NextGeneration(strata, parameters)
    whole.functions["radius"] = matrix
    arguments = [symbol if k in matrix.used else 0 for k, symbol in enumerate(whole.arguments)]
    whole.curves["Rt"] = Radius(whole.time, *whole.states, *arguments)
    if matrix.is_steady:
        population = [share * whole.parameters[-1] for share in strata.shares.tolist()]
        naive = [*population, *[0] * (len(whole.states) - len(population))]
        whole.derived = {"R0": Radius(0, *naive, *arguments), **whole.derived}


class _NextGeneration:
    def __init__(self, strata: Strata, parameters: list[str]) -> None:
        self._strata, group = strata, strata.one_group
        base, count = strata.base, len(strata.groups)
        self._infected = infected = _infected(strata)
        self._infectious = [infected.index(base.compartments.index(name)) for name in strata.infectious]
        met, moves = group.inputs[len(base.inputs) :], sympy.Matrix(group.stoichiometry)[infected, :]
        transmits = [int(bool(each)) for each in strata.met]
        new = moves.applyfunc(lambda x: max(x, 0)) * sympy.Matrix(
            [r * t for r, t in zip(group.rates, transmits, strict=True)]
        )
        slopes = [
            *new.jacobian(met),
            *(new - moves * sympy.Matrix(group.rates)).jacobian([group.states[k] for k in infected]),
        ]
        self._slopes = group.function(slopes, "numpy")
        # For each argument of one group, its position among the whole model's, per group.
        names = [*parameters, "N", *base.inputs]
        self._positions = [
            np.resize([names.index(each) for each in strata.names(name)], count)
            for name in (*base.parameters, "N", *base.inputs)
        ]
        symbols = set().union(*(slope.free_symbols for slope in slopes))
        pairs = zip(group.arguments, self._positions, strict=False)
        self.used = {int(k) for symbol, positions in pairs if symbol in symbols for k in positions}
        self.is_steady = not symbols & {group.time, *group.inputs[: len(base.inputs)]}

    def __call__(self, *numbers: Any) -> Array:
        strata, size = self._strata, len(self._infected)
        count, compartments = len(strata.groups), len(strata.base.compartments)
        table = np.stack(np.broadcast_arrays(*numbers), axis=-1).astype(float)
        t, states, values = np.split(table, [1, 1 + count * compartments], axis=-1)
        states = np.moveaxis(states.reshape(*t.shape[:-1], compartments, count), -2, 0)
        arguments = [values[..., positions] for positions in self._positions]
        arguments[len(strata.base.parameters)] *= strata.shares
        arguments += [states[self._infected[k]] @ strata.mixing.T for k in self._infectious]
        slopes = np.stack(np.broadcast_arrays(states[0], *self._slopes(t, states, arguments))[1:], axis=-1)
        new, leaving = np.split(slopes, [size * len(self._infectious)], axis=-1)
        new, leaving = (part.reshape(*part.shape[:-1], size, -1) for part in (new, leaving))
        with np.errstate(all="ignore"):
            is_finite = np.isfinite(slopes).all(axis=(-1, -2))
            ends = np.linalg.det(np.nan_to_num(leaving)) != 0
        is_defined = is_finite & ends.all(axis=-1)
        leaving = np.where(is_defined[..., None, None, None], leaving, np.eye(size))
        # The smaller product with the same eigenvalues: from infectious compartments to infectious ones.
        own = np.linalg.solve(leaving, np.nan_to_num(new, posinf=0, neginf=0))[..., self._infectious, :]
        matrix = np.einsum("...gkl,gh->...gkhl", own, strata.mixing)
        width = count * len(self._infectious)
        radius = np.abs(np.linalg.eigvals(matrix.reshape(*matrix.shape[:-4], width, width))).max(axis=-1)
        return np.where(is_defined, radius, np.where(is_finite, np.inf, np.nan))


def _infected(strata: Strata) -> list[int]:
    """The positions of the compartments on the way from a new infection to an infectious one."""
    base = strata.base
    pairs = list(zip(base.flows, strata.met, strict=True))
    steps = [(flow.get("from"), flow.get("to")) for flow, met in pairs if not met]
    reached, leading = {flow.get("to") for flow, met in pairs if met}, set[str | None](strata.infectious)
    for _ in base.compartments:
        reached |= {to for source, to in steps if source and source in reached}
        leading |= {source for source, to in steps if to and to in leading}
    infected = (reached & leading) | set(strata.infectious)
    return [k for k, name in enumerate(base.compartments) if name in infected]
