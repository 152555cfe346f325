"""Finds the conditions on time in a model's rates, so that the solver can restart where they switch."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from episweep._models.functions import AtLeast, Expression, Floor
from episweep._models.symbolic import Symbolic


@dataclass(frozen=True)
class Switched:
    """expressions: with each condition on time replaced by one of `symbols`, which is 1 from its time on.
    times: per symbol, a formula in the parameters.
    has_other_conditions: whether some condition is left, whose switching the solver cannot foresee.
    """

    expressions: list[Expression]
    symbols: list[Expression]
    times: list[Expression]
    has_other_conditions: bool


def find_switches(symbolic: Symbolic, expressions: Sequence[Expression]) -> Switched:
    conditions = set().union(*(expression.atoms(AtLeast) for expression in expressions))
    symbols: dict[Expression, Expression] = {}
    replacements, is_unforeseen = {}, any(expression.has(Floor) for expression in expressions)
    for condition in sorted(conditions, key=sympy.default_sort_key):
        margin = condition.args[0] - condition.args[1]
        pace, at_zero = margin.diff(symbolic.time), margin.subs(symbolic.time, 0)
        is_a_clock = pace.is_number and pace != 0 and not margin.atoms(AtLeast, Floor)
        if is_a_clock and at_zero.free_symbols <= set(symbolic.parameters):
            passed: Expression = symbols.setdefault(
                -at_zero / pace, sympy.Symbol(f"w{len(symbols)}", real=True)
            )
            replacements[condition] = passed if pace > 0 else 1 - passed
        elif not margin.free_symbols <= set(symbolic.parameters):
            is_unforeseen = is_unforeseen or not margin.free_symbols <= set(symbolic.inputs)
    switched = [expression.xreplace(replacements) for expression in expressions]
    return Switched(switched, list(symbols.values()), list(symbols), is_unforeseen)
