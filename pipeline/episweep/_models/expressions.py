"""Users' formulas to SymPy, through an allow-list and within limits."""

import ast
import math
import operator
from collections.abc import Callable, Mapping

import sympy

from episweep._errors import ConfigError
from episweep._limits import (
    MAX_DERIVATIVE_OPERANDS,
    MAX_FORMULA_CHARACTERS,
    MAX_FORMULA_DEPTH,
    MAX_FORMULA_OPERANDS,
    bracket_depth,
)
from episweep._models.functions import Abs, AtLeast, Choose, Expression, Floor, Maximum, Minimum, Tanh
from episweep._models.growth import operands

_CHAINED: dict[type, Callable[..., Expression]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_SIGNS: dict[type, Callable[..., Expression]] = {ast.USub: operator.neg, ast.UAdd: operator.pos}
_UNARY = {name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos")} | {
    "tanh": Tanh,
    "abs": Abs,
    "floor": Floor,
}
_BINARY: dict[str, Callable[..., Expression]] = {
    "min": Minimum,
    "max": Maximum,
    "mod": lambda a, b: a - b * Floor(a / b),
}
# Conditions are numbers: 1 where they hold, and 0 elsewhere.
_COMPARISONS: dict[type, Callable[[Expression, Expression], Expression]] = {
    ast.GtE: lambda left, right: AtLeast(left, right),
    ast.LtE: lambda left, right: AtLeast(right, left),
    ast.Gt: lambda left, right: 1 - AtLeast(right, left),
    ast.Lt: lambda left, right: 1 - AtLeast(left, right),
}
_LARGEST_EXACT = 100_000  # Exact powers of larger numbers can exhaust memory.
_LONGEST_QUOTE = 120


def parse(text: str, symbols: Mapping[str, Expression]) -> Expression:
    """Read arithmetic on `symbols`. `^` is a power, as modellers write it."""
    reader = _Reader(text, symbols)
    reader.limit(len(text), MAX_FORMULA_CHARACTERS, "characters")
    reader.limit(bracket_depth(text), MAX_FORMULA_DEPTH, "levels of brackets")
    try:
        tree = ast.parse(text.strip().replace("^", "**"), mode="eval").body
        leaves = sum(isinstance(node, ast.Name | ast.Constant) for node in ast.walk(tree))
        reader.limit(leaves, MAX_FORMULA_OPERANDS, "names and numbers")
        expression = reader.convert(tree, depth=0)
    except (RecursionError, MemoryError):  # Python's parser has limits of its own, far above ours.
        raise reader.refusal("is past the limit on a formula's size. Simplify it.") from None
    except (SyntaxError, ValueError, OverflowError, TypeError):
        raise reader.refusal("cannot be read. Write it like beta * S * I / N.") from None
    reader.limit(operands(expression)[1], MAX_DERIVATIVE_OPERANDS, "names and numbers in its derivative")
    return expression


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."


class _Reader:
    def __init__(self, text: str, symbols: Mapping[str, Expression]) -> None:
        self._shown = _shortened(text)
        self._symbols = symbols

    def refusal(self, reason: str) -> ConfigError:
        return ConfigError(f"The formula '{self._shown}' {reason}")

    def limit(self, amount: int, limit: int, unit: str) -> None:
        if amount > limit:
            raise self.refusal(f"is past the limit of {limit:,} {unit}. Simplify it.")

    def convert(self, node: ast.AST, depth: int) -> Expression:
        self.limit(depth, MAX_FORMULA_DEPTH, "nested functions and powers")
        # Python nests a long sum to the left, one level a term.
        chain = []
        while isinstance(node, ast.BinOp) and type(node.op) in _CHAINED:
            chain.append(node)
            node = node.left
        result = self._finite(self._operand(node, depth))
        for link in reversed(chain):
            result = self._finite(_CHAINED[type(link.op)](result, self.convert(link.right, depth)))
        return result

    def _operand(self, node: ast.AST, depth: int) -> Expression:
        match node:
            case ast.Constant(value=int() | float() as value) if math.isfinite(value):
                whole = value == int(value) and abs(value) <= 64
                return sympy.Integer(int(value)) if whole else sympy.Float(value, 17)
            case ast.Name(id=name):
                if name == "pi":
                    return sympy.Float(math.pi, 17)
                if name not in self._symbols:
                    raise ConfigError.unknown(f"name in the formula '{self._shown}':", name, self._symbols)
                return self._symbols[name]
            case ast.BinOp(left, ast.Pow(), right):
                base, power = self.convert(left, depth + 1), self.convert(right, depth + 1)
                if base.is_number and power.is_number:
                    return sympy.Float(math.pow(base, power), 17)
                return base**power
            case ast.UnaryOp(op, operand) if type(op) in _SIGNS:
                return _SIGNS[type(op)](self.convert(operand, depth))
            case ast.Call(ast.Name(id=name), [argument], []) if name in _UNARY:
                return _UNARY[name](self.convert(argument, depth + 1))
            case ast.Call(ast.Name(id=name), [first, second], []) if name in _BINARY:
                return _BINARY[name](self.convert(first, depth + 1), self.convert(second, depth + 1))
            case ast.Call(ast.Name(id="piecewise"), arguments, []):
                return self._piecewise(arguments, depth + 1)
        raise self.refusal(
            f"holds '{_shortened(ast.unparse(node))}', which is not allowed. "
            f"Use numbers, names, + - * / ** and {', '.join([*_UNARY, *_BINARY, 'piecewise'])}."
        )

    def _piecewise(self, arguments: list[ast.expr], depth: int) -> Expression:
        if len(arguments) < 3 or len(arguments) % 2 == 0:
            raise self.refusal(
                "needs piecewise(VALUE, CONDITION, ..., OTHERWISE), as in piecewise(0.4, t < 30, 0.1)."
            )
        self.limit(len(arguments) // 2, MAX_FORMULA_DEPTH, "pieces")
        result = self.convert(arguments[-1], depth)
        for value, condition in reversed(list(zip(arguments[:-1:2], arguments[1::2], strict=True))):
            result = Choose(self._condition(condition, depth), self.convert(value, depth), result)
        return result

    def _condition(self, node: ast.expr, depth: int) -> Expression:
        match node:
            case ast.Compare(left, signs, others) if all(type(sign) in _COMPARISONS for sign in signs):
                sides = [self.convert(side, depth) for side in (left, *others)]
                links = zip(signs, sides, sides[1:], strict=False)
                return sympy.Mul(*(_COMPARISONS[type(sign)](a, b) for sign, a, b in links))
            case ast.BoolOp(ast.And(), parts):
                return sympy.Mul(*(self._condition(part, depth + 1) for part in parts))
            case ast.BoolOp(ast.Or(), parts):
                return 1 - sympy.Mul(*(1 - self._condition(part, depth + 1) for part in parts))
        raise self.refusal(
            f"holds the condition '{_shortened(ast.unparse(node))}'. Compare with <, <=, > or >=, "
            "and join comparisons with `and` or `or`."
        )

    def _finite(self, expression: Expression) -> Expression:
        """Asked at each step, so that no step starts from a number too large to compute with."""
        numbers = expression.atoms(sympy.Number) | ({expression} if expression.is_number else set())
        if expression.has(sympy.zoo, sympy.I) or not all(map(math.isfinite, numbers)):
            raise self.refusal("has no finite real value. Look for a division by zero, or a huge number.")
        large = [n for n in numbers if n.is_Rational and max(abs(n.p), n.q) > _LARGEST_EXACT]
        return expression.xreplace({number: sympy.Float(number, 17) for number in large})
