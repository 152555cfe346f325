"""R0 and Rt of a model without strata, from its next-generation matrix (van den Driessche and Watmough 2002).

The infected compartments are those on a loop through a flow that another compartment drives. Only infections
of people count as new, so with a vector or a reservoir, a generation runs from person to person.
"""

from typing import Any

import numpy as np
import sympy

from episweep._arrays import Array
from episweep._models.declaration import Declaration
from episweep._models.next_generation import Radius
from episweep._models.pulses import is_pulse
from episweep._models.symbolic import Symbolic

_MOST_INFECTED = 40


def add_reproduction_numbers(symbolic: Symbolic, declaration: Declaration) -> None:
    """R0 is for people who are all in the first compartment, beside the other species as they start."""
    names, flows = (
        declaration.compartments,
        [k for k, flow in enumerate(declaration.flows) if not is_pulse(flow)],
    )
    slopes = {k: _rising_with(symbolic, symbolic.rates[k]) for k in flows}
    ends = {
        k: [names.index(x) if (x := declaration.flows[k].get(end)) else None for end in ("from", "to")]
        for k in flows
    }
    infected, infections = _infected(slopes, ends, len(names))
    others = {names.index(name) for name in (*declaration.outside, *declaration.unlinked)}
    new = [k for k in infections if ends[k][1] not in others]
    if not new or len(infected) > _MOST_INFECTED:
        return

    def by_infected(chosen: list[int], gains_only: bool) -> list[Any]:
        sums = [
            sympy.Add(
                *(
                    w * symbolic.rates[k]
                    for k in chosen
                    if (w := symbolic.stoichiometry[i][k]) > 0 or not gains_only
                )
            )
            for i in infected
        ]
        return [each.diff(symbolic.states[j]) for each in sums for j in infected]

    gains = by_infected(new, gains_only=True)
    entries = [*gains, *(f - net for f, net in zip(gains, by_infected(flows, gains_only=False), strict=True))]
    used = set().union(*(entry.free_symbols for entry in entries))
    radius = symbolic.functions["radius"] = _Radius(symbolic, entries, len(infected))
    arguments = [symbol if symbol in used else 0 for symbol in symbolic.arguments]
    symbolic.curves["Rt"] = Radius(symbolic.time, *symbolic.states, *arguments)

    naive = [
        x if i in others and i not in infected and x in used else 0 for i, x in enumerate(symbolic.states)
    ]
    naive[0] = symbolic.parameters[-1] if used & {symbolic.states[0]} else 0
    with np.errstate(all="ignore"):
        anywhere = radius(0.0, *(float(x != 0) for x in naive), *_somewhere(len(arguments)))
    if (
        "R0" not in symbolic.symbols
        and not used & {symbolic.time, *symbolic.inputs}
        and 0 < anywhere < np.inf
    ):
        symbolic.derived = {"R0": Radius(0, *naive, *arguments), **symbolic.derived}


def _somewhere(count: int) -> Array:
    """Values below 1, as a share needs, and all different."""
    return np.asarray(0.2 + 0.5 * np.arange(1, count + 1) / (count + 1))


def _rising_with(symbolic: Symbolic, rate: Any) -> set[int]:
    """The compartments with which a rate rises."""
    used = [i for i, state in enumerate(symbolic.states) if rate.has(state)]
    slopes = symbolic.function([rate.diff(symbolic.states[i]) for i in used], "numpy")
    with np.errstate(all="ignore"):
        values = slopes(0.5, 0.1 * _somewhere(len(symbolic.states)), _somewhere(len(symbolic.arguments)))
    return {i for i, slope in zip(used, values, strict=True) if slope > 0}


def _infected(
    slopes: dict[int, set[int]], ends: dict[int, list[Any]], count: int
) -> tuple[list[int], list[int]]:
    """The positions of the infected compartments, and of the flows that infect."""
    drivers = {k: slopes[k] - {ends[k][0]} for k in slopes if None not in ends[k]}
    infectious = set().union(*drivers.values())
    susceptible = {0} | {ends[k][0] for k, own in drivers.items() if own} - infectious
    leads = np.zeros((count, count), bool)
    for k, (_, target) in ends.items():
        if target is not None:
            leads[list((drivers.get(k) or slopes[k]) - susceptible), target] = True
    for through in range(count):
        leads |= leads[:, through, None] & leads[through]
    infections = [k for k, own in drivers.items() if any(leads[ends[k][1], i] for i in own - susceptible)]
    entered = [ends[k][1] for k in infections]
    return [i for i in range(count) if (leads[entered, i] & leads[i, entered]).any()], infections


class _Radius:
    """Of the time, the states and the arguments, which may be arrays."""

    def __init__(self, symbolic: Symbolic, entries: list[Any], size: int) -> None:
        self._entries, self._states, self._size = (
            symbolic.function(entries, "numpy"),
            len(symbolic.states),
            size,
        )

    def __call__(self, t: Any, *numbers: Any) -> Array:
        t, *columns = np.broadcast_arrays(*(np.asarray(each, float) for each in (t, *numbers)))
        entries = np.broadcast_arrays(t, *self._entries(t, columns[: self._states], columns[self._states :]))[
            1:
        ]
        both = np.stack(entries, axis=-1).reshape(*t.shape, 2, self._size, self._size).astype(float)
        is_finite = np.isfinite(both).all(axis=(-1, -2, -3))
        new, leaving = np.moveaxis(np.where(is_finite[..., None, None, None], both, 0.0), -3, 0)
        ends = np.linalg.det(leaving) != 0
        leaving = np.where(ends[..., None, None], leaving, np.eye(self._size))
        radius = np.abs(np.linalg.eigvals(np.linalg.solve(leaving, new))).max(axis=-1)
        return np.where(ends, radius, np.where(is_finite, np.inf, np.nan))
