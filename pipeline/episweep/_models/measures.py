"""What a stream's formula measures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from episweep._models.declaration import Declaration
from episweep._models.expressions import parse
from episweep._models.functions import Expression
from episweep._models.observables import Accumulation, Variable, variables_of
from episweep._models.symbolic import Symbolic, numbered


@dataclass(frozen=True)
class Measure:
    """`value` and `slopes` are functions of (t, the variables, the model's arguments)."""

    expression: Expression
    accumulation: Accumulation
    variables: tuple[Variable, ...]
    symbols: tuple[Expression, ...]  # Of the variables.
    arguments: tuple[str, ...]  # The parameters, N and inputs that it uses.
    is_plain: bool  # One variable, as it is.
    value: Callable[..., list[Any]]
    slopes: Callable[..., list[Any]]


def measure_of(declaration: Declaration, symbolic: Symbolic, formula: str) -> Measure:
    variables = variables_of(declaration)
    symbols = dict(zip(variables, numbered("v", len(variables)), strict=True))
    symbols |= dict(zip(declaration.compartments, symbolic.states, strict=True))
    expression = symbols[formula] if formula in symbols else parse(formula, symbols | symbolic.symbols)
    used = {symbol: variables[name] for name, symbol in symbols.items() if expression.has(symbol)}

    kinds = {variable.accumulation for variable in used.values()}
    if kinds == {Accumulation.TOTAL} and _is_weighted_sum(expression, list(used), symbolic):
        accumulation = Accumulation.TOTAL
    else:
        accumulation = Accumulation.COUNT if Accumulation.COUNT in kinds else Accumulation.LEVEL
    names = [*declaration.parameters, "N", *declaration.inputs]
    return Measure(
        expression,
        accumulation,
        variables=tuple(used.values()),
        symbols=tuple(used),
        arguments=tuple(name for name in names if symbolic.uses(name, [expression])),
        is_plain=expression in used,
        value=symbolic.function([expression], "numpy", list(used)),
        slopes=symbolic.function([expression.diff(symbol) for symbol in used], "numpy", list(used)),
    )


def _is_weighted_sum(expression: Expression, symbols: Sequence[Expression], symbolic: Symbolic) -> bool:
    """Whether it is the symbols times constants, so that its differences are counts."""
    weights_are_constant = all(
        expression.diff(symbol).free_symbols <= set(symbolic.parameters) for symbol in symbols
    )
    return weights_are_constant and expression.subs(dict.fromkeys(symbols, 0)) == 0
