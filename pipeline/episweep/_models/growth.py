"""Upper bounds on how large a formula grows when it is differentiated or multiplied out."""

import math

import sympy

from episweep._limits import MAX_EXPANDED_TERMS
from episweep._models.functions import Expression


def operands(expression: Expression) -> tuple[int, int]:
    """The names and numbers in the expression, and in its derivative."""
    if not expression.args:
        return 1, len(expression.free_symbols)
    parts = [operands(argument) for argument in expression.args]
    size = sum(own for own, _ in parts)
    # The product and chain rules repeat the whole for each part that varies.
    repeated = 0 if expression.is_Add else size
    return size, sum(repeated + derivative for _, derivative in parts if derivative)


def expanded_terms(expression: Expression) -> int:
    """The terms after sympy.expand, counted no further than one past the limit."""
    too_many = MAX_EXPANDED_TERMS + 1
    counts = [expanded_terms(argument) for argument in expression.args]
    if too_many in counts:
        return too_many
    if expression.is_Add:
        count = sum(counts)
    elif expression.is_Pow:
        constant, _ = sympy.expand(expression.exp).as_coeff_Add()
        power = max(int(min(abs(constant), too_many)), 1)
        count = math.comb(counts[0] + power - 1, power) * counts[1]
    elif expression.is_Mul:
        count = math.prod(counts)
    else:
        count = max(counts, default=1)
    return min(count, too_many)
