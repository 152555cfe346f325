"""From libSBML's trees to episweep's formulas. Nothing is run as code."""

import math
import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import libsbml

from episweep import ConfigError

_JOINED = {
    libsbml.AST_PLUS: " + ",
    libsbml.AST_TIMES: " * ",
    libsbml.AST_DIVIDE: " / ",
    libsbml.AST_MINUS: " - ",
}
_POWERS = (libsbml.AST_POWER, libsbml.AST_FUNCTION_POWER)
_FUNCTIONS = {
    libsbml.AST_FUNCTION_EXP: "exp",
    libsbml.AST_FUNCTION_LN: "log",
    libsbml.AST_FUNCTION_SIN: "sin",
    libsbml.AST_FUNCTION_COS: "cos",
    libsbml.AST_FUNCTION_TANH: "tanh",
    libsbml.AST_FUNCTION_ABS: "abs",
}
_CHOICES = {libsbml.AST_FUNCTION_MIN: "min", libsbml.AST_FUNCTION_MAX: "max"}
_CONSTANTS = {libsbml.AST_CONSTANT_PI: math.pi, libsbml.AST_CONSTANT_E: math.e}
# Each comparison, and its opposite.
_COMPARISONS = {
    libsbml.AST_RELATIONAL_LT: ("{} < {}", "{} >= {}"),
    libsbml.AST_RELATIONAL_LEQ: ("{} <= {}", "{} > {}"),
    libsbml.AST_RELATIONAL_GT: ("{} > {}", "{} <= {}"),
    libsbml.AST_RELATIONAL_GEQ: ("{} >= {}", "{} < {}"),
    libsbml.AST_RELATIONAL_EQ: ("{0} <= {1} <= {0}", "{0} < {1} or {0} > {1}"),
    libsbml.AST_RELATIONAL_NEQ: ("{0} < {1} or {0} > {1}", "{0} <= {1} <= {0}"),
}
TIME = "the time"  # No id has a space.
_GUARD = "id__"
_WORD = re.compile(r"(?<![\w.])[A-Za-z_]\w*\b(?!\s*\()")
_LOG = re.compile(r"\blog\s*\(")  # In PEtab the base comes second, and in SBML first.


def unsupported(what: str) -> ConfigError:
    return ConfigError(
        f"This PEtab problem uses {what}, which episweep does not support. Use another tool for it."
    )


def parsed(text: str, is_an_id: Callable[[str], bool]) -> Any:
    """A formula of a PEtab table. libSBML would take the ids PI or Time for its own words, in any case."""
    guarded = _WORD.sub(lambda word: _GUARD * is_an_id(word[0]) + word[0], text.replace("**", "^"))
    settings = libsbml.L3ParserSettings()
    settings.setParseUnits(False)
    tree = libsbml.parseL3FormulaWithSettings(_LOG.sub(f"{_GUARD}log(", guarded), settings)
    if tree is None:
        raise ConfigError(
            f"The PEtab formula '{text[:120]}' cannot be read. Write it like scale * A + offset."
        )
    return tree


def written(node: Any, name: Callable[[str], str]) -> str:
    """`name` gives the text for each identifier, and for TIME."""
    kind, children = node.getType(), _children(node)
    if node.isNumber() or kind in _CONSTANTS:
        return f"({_CONSTANTS[kind] if kind in _CONSTANTS else node.getValue()!r})"
    if kind in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
        return name(TIME if kind == libsbml.AST_NAME_TIME else node.getName().removeprefix(_GUARD))
    if kind == libsbml.AST_FUNCTION_PIECEWISE:
        pieces = [
            _condition(child, name) if k % 2 else written(child, name) for k, child in enumerate(children)
        ]
        return f"piecewise({', '.join(pieces + ['0'] * (1 - len(pieces) % 2))})" if pieces[1:] else pieces[0]
    if node.isBoolean():
        return f"piecewise(1, {_condition(node, name)}, 0)"
    parts = [written(child, name) for child in _flattened(node)]
    if kind == libsbml.AST_MINUS and len(parts) == 1:
        return f"(-{parts[0]})"
    if kind in _JOINED:
        return f"({_JOINED[kind].join(parts) or int(kind == libsbml.AST_TIMES)})"
    if kind in _POWERS:
        return f"({parts[0]} ** {parts[1]})"
    if kind in _FUNCTIONS:
        return f"{_FUNCTIONS[kind]}({parts[0]})"
    if kind in _CHOICES:
        return (
            "".join(f"{_CHOICES[kind]}({part}, " for part in parts[:-1]) + parts[-1] + ")" * (len(parts) - 1)
        )
    if kind == libsbml.AST_FUNCTION and node.getName() == f"{_GUARD}log" and len(parts) in (1, 2):
        return f"(log({parts[0]}) / log({parts[1]}))" if parts[1:] else f"log({parts[0]})"
    if kind == libsbml.AST_FUNCTION_LOG:
        return f"(log({parts[-1]}) / log({parts[0] if parts[1:] else 10}))"
    if kind == libsbml.AST_FUNCTION_ROOT:
        return f"({parts[-1]} ** (1 / {parts[0] if parts[1:] else 2}))"
    raise unsupported(f"the function {node.getName()}")


def _children(node: Any) -> list[Any]:
    return [node.getChild(k) for k in range(node.getNumChildren())]


def _flattened(node: Any) -> list[Any]:
    """A long sum or product is nested in the tree, but needs no brackets."""
    children = _children(node)
    while (
        node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES)
        and children
        and children[0].getType() == node.getType()
        and children[0].getNumChildren()
    ):
        children[:1] = _children(children[0])
    return children


def _condition(node: Any, name: Callable[[str], str], is_negated: bool = False) -> str:
    kind, children = node.getType(), _children(node)
    if kind in _COMPARISONS:
        sides = pairwise(written(child, name) for child in children)
        parts, needs_all = [f"({_COMPARISONS[kind][is_negated].format(*pair)})" for pair in sides], True
    elif kind in (libsbml.AST_LOGICAL_AND, libsbml.AST_LOGICAL_OR):
        parts, needs_all = (
            [_condition(each, name, is_negated) for each in children],
            kind == libsbml.AST_LOGICAL_AND,
        )
    elif kind == libsbml.AST_LOGICAL_NOT:
        return _condition(children[0], name, not is_negated)
    elif kind in (libsbml.AST_CONSTANT_TRUE, libsbml.AST_CONSTANT_FALSE):
        return "0 < 1" if (kind == libsbml.AST_CONSTANT_TRUE) != is_negated else "1 < 0"
    else:
        raise unsupported(f"the condition {libsbml.formulaToL3String(node)[:60]}")
    return f"({(' and ' if needs_all != is_negated else ' or ').join(parts)})"
