"""streams.NAME.variance: a formula in a report's `mean`, its reported `fraction` and the parameters."""

from collections.abc import Callable
from typing import Any

import sympy

from episweep._models.expressions import parse
from episweep._models.functions import Expression
from episweep._models.symbolic import Symbolic, numbered

_OWN = numbered("v", 2)


def variance_expression(symbolic: Symbolic, formula: str) -> Expression:
    parameters = set(symbolic.parameters)
    constants = {name: each for name, each in symbolic.symbols.items() if each.free_symbols <= parameters}
    return parse(formula, {"fraction": _OWN[1], **constants, "mean": _OWN[0]})


def variance_function(
    symbolic: Symbolic, formula: str, with_slopes: bool
) -> tuple[Callable[..., list[Any]], list[bool]]:
    """Of (t, [mean, fraction], arguments). The slopes are by those two, and then by each parameter.

    With it, whether the formula uses the fraction, and each argument.
    """
    variance = variance_expression(symbolic, formula)
    slopes = [sympy.diff(variance, by) for by in (*_OWN, *symbolic.parameters)] if with_slopes else []
    used = [variance.has(symbol) for symbol in (_OWN[1], *symbolic.arguments)]
    return symbolic.function([variance, *slopes], "numpy", _OWN), used
