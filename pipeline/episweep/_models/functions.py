"""Functions of formulas that SymPy is to differentiate and otherwise leave alone.

Its own versions reason about complex arguments, at a cost that multiplies with each level of nesting.
"""

import math
from typing import Any

import sympy
from sympy.core.logic import fuzzy_and, fuzzy_or

Expression = Any


class _Real(sympy.Function):  # type: ignore[misc]
    """`on_numbers` gives the value where every argument is a number."""

    is_real = True

    @classmethod
    def eval(cls, *arguments: Expression) -> Expression:
        if all(argument.is_number for argument in arguments):
            return sympy.Float(cls.on_numbers(*map(float, arguments)), 17)
        return None

    def _eval_evalf(self, _: int) -> None:
        return None


class Sign(_Real):
    """Of the first argument less the second, which stay apart so that neither is rounded into the other."""

    @staticmethod
    def on_numbers(first: float, second: float) -> float:
        return 0.0 if first == second else math.copysign(1.0, first - second)

    def fdiff(self, argindex: int = 1) -> Expression:
        return sympy.S.Zero


class Choice(_Real):
    """One of two arguments. At a tie, each has half of the derivative."""

    direction: int

    def fdiff(self, argindex: int = 1) -> Expression:
        side = self.direction if argindex == 1 else -self.direction
        return (1 + side * Sign(*self.args)) / 2


class Minimum(Choice):
    on_numbers = staticmethod(min)
    direction = -1

    def _eval_is_positive(self) -> Any:
        return fuzzy_and(argument.is_positive for argument in self.args)


class Maximum(Choice):
    on_numbers = staticmethod(max)
    direction = 1

    def _eval_is_positive(self) -> Any:
        return fuzzy_or(argument.is_positive for argument in self.args)


class Abs(_Real):
    on_numbers = staticmethod(abs)

    def fdiff(self, argindex: int = 1) -> Expression:
        return Sign(self.args[0], 0)

    def _eval_is_positive(self) -> Any:
        return self.args[0].is_nonzero or None

    def _eval_is_negative(self) -> bool:
        return False


class Tanh(_Real):
    on_numbers = staticmethod(math.tanh)

    def fdiff(self, argindex: int = 1) -> Expression:
        return 1 - self**2

    def _eval_is_positive(self) -> Any:
        return self.args[0].is_positive


class Floor(_Real):
    on_numbers = staticmethod(math.floor)

    def fdiff(self, argindex: int = 1) -> Expression:
        return sympy.S.Zero


class AtLeast(_Real):
    """1 where the first argument is at least the second, else 0."""

    @staticmethod
    def on_numbers(first: float, second: float) -> float:
        return float(first >= second)

    def fdiff(self, argindex: int = 1) -> Expression:
        return sympy.S.Zero


class Choose(_Real):
    """The second argument where the first is 1, and the third where it is 0."""

    @classmethod
    def eval(cls, condition: Expression, chosen: Expression, otherwise: Expression) -> Expression:
        if condition.is_number:
            return otherwise if condition.is_zero else chosen
        return chosen if chosen == otherwise else None

    def _eval_derivative(self, by: Expression) -> Expression:
        condition, chosen, otherwise = self.args
        return Choose(condition, chosen.diff(by), otherwise.diff(by))
