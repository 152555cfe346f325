"""The SymPy form of a declaration, from which every equation is derived."""

import re
from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import sympy

from episweep._errors import ConfigError
from episweep._limits import MAX_EXPANDED_TERMS
from episweep._models.declaration import Declaration, initial_name
from episweep._models.expressions import parse
from episweep._models.functions import Expression
from episweep._models.growth import expanded_terms
from episweep._models.printing import namespace, shared_source, unpacked

_ROUNDING = 1e-12


def numbered(letter: str, count: int) -> list[Expression]:
    return [sympy.Symbol(f"{letter}{i}", real=True) for i in range(count)]


def _in_order_of_use(definitions: Mapping[str, str]) -> list[str]:
    uses = {name: set(re.findall(r"\w+", text)) & set(definitions) for name, text in definitions.items()}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = " and ".join(dict.fromkeys(error.args[1]))
        raise ConfigError(f"model: the definitions of {circle} go in a circle. Write one out.") from None


class Symbolic:
    """Symbols are x0, p0, u0 and so on, so that users' names never reach generated code.

    `parameters` ends with N. `arguments` is what every function takes beside the time and the state: the
    parameters, and then the inputs.
    """

    def __init__(self, declaration: Declaration) -> None:
        self.time = sympy.Symbol("t", real=True)
        self.states = numbered("x", len(declaration.compartments))
        self.parameters = numbered("p", len(declaration.parameters) + 1)
        self.inputs = numbered("u", len(declaration.inputs))
        self.functions: dict[str, Callable[..., Any]] = {}  # Further ones that formulas call.
        self.arguments = [*self.parameters, *self.inputs]
        self.symbols = {
            **dict(zip(declaration.compartments, self.states, strict=True)),
            **dict(zip([*declaration.parameters, "N", *declaration.inputs], self.arguments, strict=True)),
            "t": self.time,
        }
        for name in _in_order_of_use(declaration.definitions):
            self.symbols[name] = parse(declaration.definitions[name], self.symbols)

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
        self.curves = {name: parse(text, self.symbols) for name, text in declaration.curves.items()}

        # In these formulas time stands still, and a state's symbol means its initial size.
        constants = {n: e for n, e in self.symbols.items() if e.free_symbols <= set(self.parameters)}
        constants |= dict(zip(map(initial_name, declaration.compartments), self.states, strict=True))
        self.initial = self._initial_formulas(declaration, constants)
        self.derived = {name: parse(text, constants) for name, text in declaration.derived.items()}

    def _initial_formulas(
        self, declaration: Declaration, constants: Mapping[str, Expression]
    ) -> dict[int, Expression]:
        """By the compartment's position."""
        position = declaration.compartments.index
        formulas = {position(x): parse(text, constants) for x, text in declaration.initial_formulas.items()}
        takes_the_rest = bool(declaration.flows) and len(self.states) > 1
        if takes_the_rest and 0 in formulas:
            self._check_is_the_rest(declaration, formulas)
            del formulas[0]
        computed = {self.states[i] for i in formulas} | ({self.states[0]} if takes_the_rest else set())
        for i, formula in formulas.items():
            if formula.free_symbols & computed:
                raise ConfigError(
                    f"model: the initial size of {declaration.compartments[i]} depends on one that is "
                    "computed itself. Write it in the parameters and N, with `definitions` for shared parts."
                )
        return formulas

    def _check_is_the_rest(self, declaration: Declaration, formulas: Mapping[int, Expression]) -> None:
        names = declaration.compartments
        numbers = [declaration.initial_numbers.get(name, 0) for name in names]
        total = sympy.Add(
            *(formulas.get(i, x) for i, x in enumerate(numbers) if names[i] not in declaration.outside)
        )
        excess = (total - self.parameters[-1]).subs(dict(zip(self.states, numbers, strict=True)))
        somewhere = {symbol: 0.3 + 0.01 * i for i, symbol in enumerate(self.parameters)}
        if not abs(complex(excess.subs(somewhere))) < _ROUNDING * (1 + sum(numbers)):
            raise ConfigError(
                f"model: {declaration.compartments[0]} starts with what the others leave of N. "
                "Leave it out of `initial`."
            )

    def _sum(self, weights: Sequence[int]) -> Expression:
        return sympy.Add(*(weight * rate for weight, rate in zip(weights, self.rates, strict=True) if weight))

    def uses(self, name: str, expressions: Sequence[Expression]) -> bool:
        return any(expression.has(self.symbols[name]) for expression in expressions)

    def is_positive(self, expression: Expression) -> bool:
        """Whether positive parameters and states make it positive."""
        positive = {symbol: sympy.Dummy(positive=True) for symbol in (*self.parameters, *self.states)}
        return bool(expression.subs(positive).is_positive)

    def jacobian(self, expressions: Sequence[Expression]) -> list[Expression]:
        """Row by row, the derivatives by each state and then by each parameter."""
        return [entry.diff(by) for entry in expressions for by in [*self.states, *self.parameters[:-1]]]

    def function(
        self, expressions: Sequence[Expression], library: str, states: Sequence[Expression] | None = None
    ) -> Callable[..., list[Any]]:
        """A Python function of (t, states, arguments) that runs on `library`: numpy or torch."""
        choices, results = shared_source(expressions)
        vectors = {"x": self.states if states is None else states, "p": self.arguments}
        body = [*unpacked(vectors, expressions), *choices, f"return [{', '.join(results)}]"]
        names = namespace(library) | self.functions
        # Printed from the allow-listed tree; holds no text of the user's.
        exec("\n    ".join(["def evaluate(t, x, p):", *body]), names)
        evaluate: Callable[..., list[Any]] = names["evaluate"]
        return evaluate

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
