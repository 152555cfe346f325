"""Generates a model's equations as C callbacks for the solver, and caches their machine code.

Both callbacks are `void f(double t, double *y, double *p, double *out)`. With P parameters, `p` holds
their current values, N, the inputs and calendars, the switches, the number m of sensitivity columns, and the
m x (P + 1) derivatives of the parameters and N by each column's unknown.
"""

import re
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any

import sympy

from episweep._files import cache_folder, digest, replacing
from episweep._models.functions import Expression
from episweep._models.model import Model, derivation_of
from episweep._models.printing import FUNCTIONS, SCALAR_FUNCTIONS, shared_source, source, unpacked
from episweep._models.switches import find_switches
from episweep._models.symbolic import numbered
from episweep._solver.draws import LANES
from episweep._solver.grouped import GroupedSource
from episweep._solver.jit import callback

_PREAMBLE = (
    f"from numpy import {', '.join(FUNCTIONS)}\nfrom episweep._solver.jit import inner\n\n{SCALAR_FUNCTIONS}"
)


class Equations:
    """A model's right-hand side, followed by the inflows of the `counted` compartments."""

    def __init__(self, model: Model, counted: Sequence[int]) -> None:
        self.symbolic = symbolic = derivation_of(model).symbolic
        self._counters = len(counted)
        rhs = [*symbolic.rhs, *(symbolic.inflows[i] for i in counted)]
        self.calendars = calendars = derivation_of(model).calendars.symbols
        switched = find_switches(symbolic, [each.xreplace(calendars) for each in (*rhs, *symbolic.rates)])
        self.rhs, self._rates = switched.expressions[: len(rhs)], switched.expressions[len(rhs) :]
        self._arguments = [*symbolic.arguments, *calendars.values(), *switched.symbols]
        self.switch_times: list[Expression] = switched.times
        self.has_unforeseen_switches = switched.has_other_conditions
        # Each group may switch at its own time, so a model with switches is spelled out.
        self._grouped = (
            GroupedSource(model, counted)
            if derivation_of(model).strata and not (switched.times or calendars)
            else None
        )

    @staticmethod
    def of(model: Model, counted: tuple[int, ...]) -> "Equations":
        equations: Equations = derivation_of(model).once(
            ("equations", counted), lambda: Equations(model, counted)
        )
        return equations

    @cached_property
    def forward(self) -> Any:
        """y and out are the state, then one block per sensitivity column."""
        if self._grouped:
            return _compile(self._grouped.forward(), self._grouped.constants)
        n, states, constants = len(self.rhs), len(self.symbolic.states), len(self.symbolic.parameters)
        slopes = [slope for entry in self.rhs for slope in self._slopes(entry)]
        shared, reduced = sympy.cse([*self.rhs, *slopes], symbols=sympy.numbered_symbols("c", real=True))
        lines = [*self._unpacked(), *(f"{name} = {source(value)}" for name, value in shared)]
        lines += [f"out[{i}] = {source(reduced[i])}" for i in range(n)]
        operands = [f"y[s + {k}]" for k in range(states)] + [f"p[d + {k}]" for k in range(constants)]
        loop = [
            f"for j in range(int(p[{len(self._arguments)}])):",
            f"    s = {n} * (j + 1)",
            f"    d = {len(self._arguments) + 1} + {constants} * j",
            *(f"    v{k} = {operand}" for k, operand in enumerate(operands)),
        ]
        for i in range(n):
            row = reduced[n + i * len(operands) : n + (i + 1) * len(operands)]
            present = [k for k, entry in enumerate(row) if entry != 0]
            lines += [f"a{i}_{k} = {source(row[k])}" for k in present]
            loop.append(f"    out[s + {i}] = " + (" + ".join(f"a{i}_{k} * v{k}" for k in present) or "0.0"))
        return _compile(lines + loop)

    @cached_property
    def adjoint(self) -> Any:
        """y is the state and then the costate l; out is l df/dx and then l df/dp."""
        if self._grouped:
            return _compile(self._grouped.adjoint(), self._grouped.constants)
        n, states = len(self.rhs), len(self.symbolic.states)
        costate = numbered("l", n)
        rows = self._slopes(sympy.Add(*(weight * f for weight, f in zip(costate, self.rhs, strict=True))))
        rows[states:states] = [sympy.S.Zero] * self._counters
        choices, results = shared_source(rows)
        lines = [*self._unpacked(), *(f"l{i} = y[{n + i}]" for i in range(n)), *choices]
        return _compile(lines + [f"out[{i}] = {result}" for i, result in enumerate(results)])

    @cached_property
    def rates(self) -> Any:
        """out is the rate of each flow."""
        return _assigning(self._rates, {"y": self.symbolic.states, "p": self._arguments})

    @cached_property
    def rates_with_slopes(self) -> Any:
        """out is the rates, then each one's slopes by the compartments, and then by the parameters."""
        symbolic = self.symbolic
        slopes = [
            rate.diff(by)
            for group in (symbolic.states, symbolic.parameters[:-1])
            for rate in self._rates
            for by in group
        ]
        return _assigning([*self._rates, *slopes], {"y": symbolic.states, "p": self._arguments})

    @cached_property
    def block_rates(self) -> Any:
        """As `rates`, where every entry of y, p and out is a row of lanes."""
        choices, results = shared_source(self._rates)
        lines = [*unpacked({"y": self.symbolic.states, "p": self._arguments}, self._rates), *choices]
        lines += [f"out[{i}] = {result}" for i, result in enumerate(results)]
        by_lane = (
            re.sub(r"\[(\d+)\]", lambda index: f"[{int(index[1]) * LANES} + j]", line) for line in lines
        )
        return _compile([f"for j in range({LANES}):", *(f"    {line}" for line in by_lane)])

    def _slopes(self, expression: Expression) -> list[Expression]:
        return [expression.diff(by) for by in (*self.symbolic.states, *self.symbolic.parameters)]

    def _unpacked(self) -> list[str]:
        return unpacked({"y": self.symbolic.states, "p": self._arguments}, self.rhs)


def formula_callback(model: Model, formula: str) -> Any:
    """y is the variables of a stream's formula; out is its value, and then its slope by each."""

    def compiled() -> Any:
        measure = derivation_of(model).measure(formula)
        results = [measure.expression, *(measure.expression.diff(symbol) for symbol in measure.symbols)]
        return _assigning(results, {"y": measure.symbols, "p": derivation_of(model).symbolic.arguments})

    return derivation_of(model).once(("formula", formula), compiled)


def _assigning(expressions: Sequence[Expression], vectors: Mapping[str, Sequence[Expression]]) -> Any:
    choices, results = shared_source(expressions)
    return _compile(
        [*unpacked(vectors, expressions), *choices, *(f"out[{i}] = {code}" for i, code in enumerate(results))]
    )


def _compile(body: list[str], constants: str = "") -> Any:
    code = "\n    ".join([f"{_PREAMBLE}{constants}\ndef equations(t, y, p, out):", *body])
    name = f"episweep_equations_{digest(code)[:24]}"
    if name not in sys.modules:
        # Numba caches only functions that have a file.
        path = cache_folder() / f"{name}.py"
        if not path.exists() or path.read_bytes() != f"{code}\n".encode():
            with replacing(path) as file:
                file.write(f"{code}\n")
        # Not imported: that would trust a .pyc file, which may be damaged as well.
        module = ModuleType(name)
        exec(compile(code, path, "exec"), vars(module))
        sys.modules[name] = module
    names = vars(sys.modules[name])
    if "compiled" not in names:
        names["compiled"] = callback(names["equations"])
    return names["compiled"]
