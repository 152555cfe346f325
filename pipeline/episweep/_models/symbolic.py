"""The SymPy form of a declaration, from which every equation is derived."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy

from episweep._errors import ConfigError
from episweep._limits import MAX_EXPANDED_TERMS
from episweep._models.declaration import Declaration
from episweep._models.expressions import Expression, parse
from episweep._models.growth import expanded_terms
from episweep._models.printing import namespace, shared_source


class Symbolic:
    """Symbols are x0, x1... and p0, p1..., so that users' names never reach generated code."""

    def __init__(self, declaration: Declaration) -> None:
        self.time = sympy.Symbol("t", real=True)
        self.states = [sympy.Symbol(f"x{i}", real=True) for i in range(len(declaration.compartments))]
        self.parameters = [sympy.Symbol(f"p{i}", real=True) for i in range(len(declaration.parameters) + 1)]
        constants = dict(zip([*declaration.parameters, "N"], self.parameters, strict=True))
        self.symbols = {
            **dict(zip(declaration.compartments, self.states, strict=True)),
            **constants,
            "t": self.time,
        }

        # A plain equation is a signed flow from outside, so that one form serves both kinds of model.
        flows = declaration.flows or [
            {"to": x, "rate": declaration.equations[x]} for x in declaration.compartments
        ]
        self.rates = [parse(str(flow["rate"]), self.symbols) for flow in flows]
        self.stoichiometry = [
            [(flow.get("to") == x) - (flow.get("from") == x) for flow in flows]
            for x in declaration.compartments
        ]
        self.rhs = [self._sum(row) for row in self.stoichiometry]
        self.inflows = [self._sum([max(entry, 0) for entry in row]) for row in self.stoichiometry]
        self.derived = {name: parse(text, constants) for name, text in declaration.derived.items()}
        self.curves = {name: parse(text, self.symbols) for name, text in declaration.curves.items()}
        for name in declaration.parameters:
            if not self.uses(name, self.rates):
                raise ConfigError(f"model: the parameter '{name}' is in no rate. Use it or remove it.")

    def _sum(self, weights: Sequence[int]) -> Expression:
        return sympy.Add(*(weight * rate for weight, rate in zip(weights, self.rates, strict=True)))

    def uses(self, name: str, expressions: Sequence[Expression]) -> bool:
        return any(expression.has(self.symbols[name]) for expression in expressions)

    def is_positive(self, expression: Expression) -> bool:
        """Whether positive parameters make it positive."""
        return bool(expression.subs({p: sympy.Dummy(positive=True) for p in self.parameters}).is_positive)

    def jacobian(self, expressions: Sequence[Expression]) -> list[Expression]:
        """Row by row, the derivatives by each state and then by each parameter."""
        return [entry.diff(by) for entry in expressions for by in [*self.states, *self.parameters[:-1]]]

    def function(self, expressions: Sequence[Expression], library: str) -> Callable[..., list[Any]]:
        """A Python function of (t, states, parameters) that runs on `library`: numpy or torch."""
        choices, results = shared_source(expressions)
        code = "\n    ".join(
            [
                "def evaluate(t, x, p):",
                *self.unpack("x", expressions),
                *choices,
                f"return [{', '.join(results)}]",
            ]
        )
        names = namespace(library)
        exec(code, names)  # Printed from the allow-listed tree; holds no text of the user's.
        evaluate: Callable[..., list[Any]] = names["evaluate"]
        return evaluate

    def unpack(self, states: str, expressions: Sequence[Expression]) -> list[str]:
        """Lines of code that name the entries of the vectors which `expressions` use."""
        used = set().union(*(expression.free_symbols for expression in expressions))
        return [
            f"{symbol} = {vector}[{i}]"
            for vector, symbols in ((states, self.states), ("p", self.parameters))
            for i, symbol in enumerate(symbols)
            if symbol in used
        ]

    def monomials(self, unknowns: Sequence[str]) -> Mapping[tuple[int, ...], list[Expression]] | None:
        """The right-hand side as a sum of (product of powers of `unknowns`) * (regressor per equation).

        Keys are the exponents. None when some rate has no such form.
        """
        if any(expanded_terms(equation) > MAX_EXPANDED_TERMS for equation in self.rhs):
            raise ConfigError(
                f"model: multiplied out, an equation is past the limit of {MAX_EXPANDED_TERMS:,} terms. "
                "Simplify it, or choose an estimator that needs no linear rates, such as gauss_newton."
            )
        symbols = [self.symbols[name] for name in unknowns]
        terms: dict[tuple[int, ...], list[Expression]] = {}
        for row, equation in enumerate(self.rhs):
            for term in sympy.Add.make_args(sympy.expand(equation)):
                regressor, product = term.as_independent(*symbols, as_Add=False)
                powers = product.as_powers_dict() if product.free_symbols else {}
                if any(base not in symbols or not power.is_Integer for base, power in powers.items()):
                    return None
                exponents = tuple(int(powers.get(symbol, 0)) for symbol in symbols)
                terms.setdefault(exponents, [sympy.S.Zero] * len(self.rhs))[row] += regressor * (
                    1 if powers else product
                )
        return terms
