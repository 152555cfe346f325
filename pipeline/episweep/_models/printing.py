"""SymPy to source code, with names that NumPy, Numba and torch share."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any

from sympy.printing.str import StrPrinter

from episweep._models.functions import Choice, Expression

FUNCTIONS = ("exp", "log", "sin", "cos", "tanh", "sign", "floor", "minimum", "maximum")
# The two functions that no library has in one form, as the solver's generated code defines them.
SCALAR_FUNCTIONS = """\
@inner
def atleast(first, second):
    return 1.0 if first >= second else 0.0

@inner
def choose(condition, chosen, otherwise):
    return chosen if condition > 0.5 else otherwise
"""


class _Printer(StrPrinter):  # type: ignore[misc]
    def __init__(self, name_choices: bool) -> None:
        super().__init__()
        self._name_choices = name_choices
        self.names: dict[Expression, str] = {}
        self.assignments: list[str] = []

    def _print_Float(self, number: Expression) -> str:
        return repr(float(number))

    def _print_Exp1(self, _: Expression) -> str:
        return repr(math.e)

    def _print_Function(self, call: Expression) -> str:
        if call.is_number:  # torch's functions refuse plain numbers.
            return f"({float(call)!r})"
        if call in self.names:
            return self.names[call]
        code = f"{call.func.__name__.lower()}({', '.join(map(self._print, call.args))})"
        if not (self._name_choices and isinstance(call, Choice)):
            return code
        self.names[call] = f"m{len(self.names)}"
        self.assignments.append(f"{self.names[call]} = {code}")
        return self.names[call]

    def _print_Pow(self, power: Expression, rational: bool = True) -> str:
        return str(super()._print_Pow(power, rational=True))

    def _print_Sign(self, sign: Expression) -> str:
        first, second = map(self._print, sign.args)
        return f"sign(({first}) - ({second}))"


def source(expression: Expression) -> str:
    return str(_Printer(name_choices=False).doprint(expression))


def shared_source(expressions: Sequence[Expression]) -> tuple[list[str], list[str]]:
    """Lines that compute each min and max once, as derivatives repeat them, and each expression's source."""
    printer = _Printer(name_choices=True)
    return printer.assignments, [str(printer.doprint(expression)) for expression in expressions]


def unpacked(vectors: Mapping[str, Sequence[Expression]], expressions: Sequence[Expression]) -> list[str]:
    """Lines of code that name the entries of the vectors which `expressions` use."""
    used = set().union(*(expression.free_symbols for expression in expressions))
    return [
        f"{symbol} = {vector}[{i}]"
        for vector, symbols in vectors.items()
        for i, symbol in enumerate(symbols)
        if symbol in used
    ]


def namespace(library: str) -> dict[str, Any]:
    """The functions that the source calls, from numpy or torch."""
    functions = {name: getattr(import_module(library), name) for name in FUNCTIONS}
    if library == "torch":
        functions |= {name: partial(_on_tensors, functions[name]) for name in ("minimum", "maximum")}
    where = import_module(library).where
    return functions | {
        "atleast": lambda first, second: 1.0 * (first >= second),
        "choose": lambda condition, chosen, otherwise: where(condition > 0.5, chosen, otherwise),
    }


def _on_tensors(choose: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    """One argument may be a plain number, which takes the other's precision."""
    import torch

    dtype = (first if torch.is_tensor(first) else second).dtype
    return choose(torch.as_tensor(first, dtype=dtype), torch.as_tensor(second, dtype=dtype))
