"""A system's state on a grid of times, as a function of its unknowns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from episweep._arrays import Array
from episweep._models.model import derivation_of
from episweep._solver.layout import NO_SPLINE, Layout
from episweep._solver.native import Equations
from episweep._solver.solver import NOTHING, Solver
from episweep._system.inputs import Column, table_of
from episweep._system.record import (
    SystemRecord,
    all_values,
    calendar_columns,
    column_of,
    other_people,
    structure_of,
)
from episweep._system.structure import RAMP, START


class Dynamics:
    """`unknowns` are among the system's dynamic quantities, in its order. Solutions are (grid * states, ...).

    The solver's vector holds those quantities, and then t0, no ramp, the splines' span and the times of the
    switches. Some entries are computed from others: those times, and initial sizes that have a formula.
    """

    def __init__(
        self, system: SystemRecord, counted: tuple[int, ...], grid: Array, unknowns: Sequence[str]
    ) -> None:
        model, filled = system.model, all_values(system)
        self.equations = equations = Equations.of(model, counted)
        names = [quantity.name for quantity in structure_of(system).dynamic]
        switches = len(equations.switch_times)
        columns = [column_of(system, name) for name in model.inputs]
        columns += calendar_columns(system, derivation_of(model).calendars, grid.max(initial=system.t0))
        self.layout = _layout(system, names, len(counted), switches, columns)
        self.table = table_of(columns)
        self._grid, self.names, self.unknowns = grid, names, tuple(unknowns)
        self.values = np.array(
            [*(filled[name] for name in names), system.t0, 0.0, *system.span, *[0.0] * switches]
        )
        self.size = self.values.size
        self.positions = np.array([names.index(name) for name in unknowns], np.int64)

        formulas = {
            self.layout.initial + i: formula
            for i, formula in derivation_of(model).symbolic.initial.items()
            if system.initial[i] not in system.values and system.initial[i] not in unknowns
        }
        if model.shares_population and not self.layout.shares_population:
            symbolic, first = derivation_of(model).symbolic, self.layout.initial
            formulas[first] = symbolic.parameters[-1]
            for i in other_people(model):
                formulas[first] -= formulas.get(first + i, symbolic.states[i])
        formulas |= dict(enumerate(equations.switch_times, self.layout.switch_times))
        self.links = _Links(system, self.layout, formulas) if formulas else None
        # Only a computed entry that moves with an unknown needs its sensitivities.
        self._moving = self.links.moving_with(self.positions) if self.links else []
        targets = np.array(list(formulas), np.int64)[self._moving]
        self._wrt = np.append(self.positions, targets) if unknowns else NOTHING

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.equations, self.layout, self.table, self._grid)

    def solve(self, point: Array, tolerance: float) -> Array:
        return self._solver.solve(self.vector(point), NOTHING, tolerance)

    def solve_many(self, points: Array, tolerance: float) -> Array:
        return self._solver.solve_many(self.vectors(points), tolerance)

    def linearise(self, point: Array, tolerance: float) -> Array:
        """The state, and then its derivative by each unknown."""
        values = self.vector(point)
        solution = self._solver.solve(values, self._wrt, tolerance)
        if self.links and self._moving:
            direct, computed = solution[:, : 1 + point.size].copy(), solution[:, 1 + point.size :]
            direct[:, 1:] += computed @ self.links.slopes(values)[self._moving][:, self.positions]
            return direct
        return solution

    def record(self, point: Array, tolerance: float) -> tuple[Array, Callable[[Array], Array]]:
        """The state, and the function from dJ/dstate to dJ/dunknowns."""
        values, links = self.vector(point), self.links
        solution, by_entry = self._solver.record(values, self._wrt, tolerance)
        if not (links and self._moving):
            return solution, by_entry

        def gradient(jumps: Array) -> Array:
            direct, computed = np.split(by_entry(jumps), [point.size])
            total: Array = direct + computed @ links.slopes(values)[self._moving][:, self.positions]
            return total

        return solution, gradient

    def vectors(self, points: Array) -> Array:
        rows = np.tile(self.values, (len(points), 1))
        rows[:, self.positions] = points
        if self.links:
            self.links.fill(rows.T)
        return rows

    def vector(self, point: Array) -> Array:
        values = self.values.copy()
        values[self.positions] = point
        if self.links:
            self.links.fill(values)
        return values


class _Links:
    """Entries of the solver's vector that are formulas in the parameters, N and the initial sizes."""

    def __init__(self, system: SystemRecord, layout: Layout, formulas: dict[int, Any]) -> None:
        model, symbolic = system.model, derivation_of(system.model).symbolic
        self._targets, self._initial = list(formulas), layout.initial
        self._sources = [
            *range(len(symbolic.parameters)),
            *range(layout.initial, layout.initial + layout.compartments),
        ]
        self._expressions, self._by = tuple(formulas.values()), [*symbolic.parameters, *symbolic.states]
        self._model = model
        self._value = derivation_of(model).once(
            ("links", self._expressions), lambda: symbolic.function(self._expressions, "numpy")
        )

    @cached_property
    def _slopes(self) -> Any:
        def derived() -> Any:
            slopes = [f.diff(by) if f.has(by) else 0 * by for f in self._expressions for by in self._by]
            return derivation_of(self._model).symbolic.function(slopes, "numpy")

        return derivation_of(self._model).once(("slopes of links", self._expressions), derived)

    def moving_with(self, positions: Any) -> list[int]:
        """The numbers of the formulas that use any of these entries."""
        symbols = {
            symbol for symbol, source in zip(self._by, self._sources, strict=True) if source in positions
        }
        return [k for k, formula in enumerate(self._expressions) if formula.free_symbols & symbols]

    def fill(self, values: Array) -> None:
        for target, value in zip(
            self._targets, self._value(0.0, values[self._initial :], values), strict=True
        ):
            values[target] = value

    def slopes(self, values: Array) -> Array:
        """(formulas, entries of the vector)."""
        slopes = np.zeros((len(self._targets), values.size))
        slopes[:, self._sources] = np.reshape(
            self._slopes(0.0, values[self._initial :], values), (len(slopes), -1)
        )
        return slopes


def _layout(
    system: SystemRecord, names: list[str], counters: int, switches: int, columns: list[Column]
) -> Layout:
    model, splines = system.model, structure_of(system).splines
    start, ramp, span = len(names), len(names) + 1, len(names) + 2
    factors = len(model.parameters) + 1
    return Layout(
        compartments=len(model.compartments),
        counters=counters,
        # The kernels know only a population of all compartments. With others, the first is a formula.
        shares_population=model.shares_population and model.people == model.compartments,
        is_locked_down=[name in model.locked_down and system.phases > 0 for name in model.parameters],
        splines=[
            names.index(splines[name][0]) if name in splines else NO_SPLINE for name in model.parameters
        ],
        is_linear=[column.linear for column in columns],
        phases=system.phases,
        coefficients=system.coefficients if splines else 0,
        switches=switches,
        has_ramp=RAMP in system.extras,
        factors=factors,
        edges=factors + system.phases,
        ramp=names.index(RAMP) if RAMP in system.extras else ramp,
        initial=names.index(system.initial[0]),
        start=names.index(START) if START in system.extras else start,
        span=span,
        switch_times=span + 2,
    )
