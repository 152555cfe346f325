"""Generates a model's equations as C callbacks for the solver, and caches their machine code.

Both callbacks are `void f(double t, double *y, double *p, double *out)`. With P parameters, `p` holds
their current values, N, the number m of sensitivity columns, and the m x P derivatives of the
parameters by each column's unknown.
"""

import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import sympy

from episweep._files import cache_folder, digest, replacing
from episweep._models.expressions import FUNCTIONS, Expression, source
from episweep._models.symbolic import Symbolic
from episweep._solver.jit import callback


def forward_callback(symbolic: Symbolic, counted: Sequence[int]) -> Any:
    """y and out are the state, then one block per sensitivity column.

    The state ends with the cumulative inflows of the `counted` compartments.
    """
    rhs = _extended(symbolic, counted)
    n, states, parameters = len(rhs), symbolic.states, symbolic.parameters[:-1]
    shared, reduced = sympy.cse(
        [*rhs, *symbolic.jacobian(rhs)], symbols=sympy.numbered_symbols("c", real=True)
    )
    lines = [*symbolic.unpack("y", rhs), *(f"{name} = {source(value)}" for name, value in shared)]
    lines += [f"out[{i}] = {source(reduced[i])}" for i in range(n)]
    operands = [f"y[s + {k}]" for k in range(len(states))] + [f"p[d + {k}]" for k in range(len(parameters))]
    loop = [
        f"for j in range(int(p[{len(parameters) + 1}])):",
        f"    s = {n} * (j + 1)",
        f"    d = {len(parameters) + 2} + {len(parameters)} * j",
        *(f"    v{k} = {operand}" for k, operand in enumerate(operands)),
    ]
    for i in range(n):
        row = reduced[n + i * len(operands) : n + (i + 1) * len(operands)]
        present = [k for k, entry in enumerate(row) if entry != 0]
        lines += [f"a{i}_{k} = {source(row[k])}" for k in present]
        loop.append(f"    out[s + {i}] = " + (" + ".join(f"a{i}_{k} * v{k}" for k in present) or "0.0"))
    return _compile(lines + loop)


def adjoint_callback(symbolic: Symbolic, counted: Sequence[int]) -> Any:
    """y is the state and then the costate l; out is l df/dx and then l df/dp."""
    rhs = _extended(symbolic, counted)
    costate = sympy.symbols(f"l:{len(rhs)}", real=True)
    hamiltonian = sympy.Add(*(weight * entry for weight, entry in zip(costate, rhs, strict=True)))
    rows = symbolic.jacobian([hamiltonian])
    rows[len(symbolic.states) : len(symbolic.states)] = [sympy.S.Zero] * len(counted)
    lines = [*symbolic.unpack("y", rhs), *(f"l{i} = y[{len(rhs) + i}]" for i in range(len(rhs)))]
    return _compile(lines + [f"out[{i}] = {source(row)}" for i, row in enumerate(rows)])


def _extended(symbolic: Symbolic, counted: Sequence[int]) -> list[Expression]:
    return [*symbolic.rhs, *(symbolic.inflows[i] for i in counted)]


def _compile(body: list[str]) -> Any:
    code = f"from numpy import {', '.join(FUNCTIONS)}\n\ndef equations(t, y, p, out):\n    " + "\n    ".join(
        body
    )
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
