"""The model as plugins see it."""

import dataclasses
import json
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep._arrays import Array, FrozenDict, read_only
from episweep._errors import ConfigError
from episweep._models.declaration import Example, declare
from episweep._models.observables import Variable, variables_of
from episweep._models.strata import Strata

if TYPE_CHECKING:
    from episweep._models.measures import Measure
    from episweep._models.symbolic import Symbolic


class Model:
    """A system x' = f(t, x, parameters), built from the mapping that a model file holds.

    In the methods, `state` has compartments on its last axis and `values` maps each parameter, N and
    each input to a number, or to an array that broadcasts with `t` and the other axes of `state`.

    locked_down: the parameters that a lockdown's factor multiplies. `scaled_by_lockdown` is the first.
    groups: the labels of its strata, if it has any.
    """

    def __init__(self, declaration: Mapping[str, Any]) -> None:
        # The example is the default truth of a simulation, which must not reach an estimator.
        self._given = dataclasses.replace(declare(declaration), example=Example())
        self._strata = Strata(self._given) if self._given.strata else None
        self._declaration = self._strata.whole if self._strata else self._given
        self.groups: tuple[str, ...] = tuple(self._strata.groups) if self._strata else ()
        self.name: str = self._declaration.name
        self.compartments: tuple[str, ...] = tuple(self._declaration.compartments)
        self.parameters: tuple[str, ...] = tuple(self._declaration.parameters)
        self.bounds: Mapping[str, tuple[float, float]] = FrozenDict(
            {name: parameter.bounds for name, parameter in self._declaration.parameters.items()}
        )
        self.inputs: tuple[str, ...] = tuple(self._declaration.inputs)
        self.locked_down: tuple[str, ...] = self._declaration.locked_down
        self.scaled_by_lockdown: str | None = next(iter(self.locked_down), None)
        self._arguments = (*self.parameters, "N", *self.inputs)
        self.has_flows: bool = bool(self._declaration.flows)
        self._made: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return shared_model, (self._source,)

    def __repr__(self) -> str:
        return f"Model({self.name}: {', '.join(self.compartments)}; {', '.join(self.parameters)})"

    @property
    def shares_population(self) -> bool:
        """Whether the first compartment starts with whatever the others leave of N."""
        return self.has_flows and len(self.compartments) > 1

    @cached_property
    def stoichiometry(self) -> Array:
        """(compartments, flows): +1 where a flow enters, -1 where it leaves."""
        return read_only(self._symbolic.stoichiometry)

    def in_groups(self, name: str) -> list[str]:
        """Each group's form of a name, as new_I_young and new_I_old for new_I; or else the name."""
        return self._strata.names(name) if self._strata else [name]

    def rates(self, t: Any, state: Any, values: Mapping[str, Any]) -> Array:
        """The rate of each flow, (..., flows)."""
        rates: Array = self._evaluate("rates", lambda: self._symbolic.rates, t, state, values)
        return rates

    def rhs(self, t: Any, state: Any, values: Mapping[str, Any]) -> Any:
        """f, (..., compartments). Takes NumPy arrays or torch tensors."""
        return self._evaluate("rhs", lambda: self._symbolic.rhs, t, state, values)

    def advance(
        self, begin: float, end: float, state: Any, values: Mapping[str, Any], step: float = 0.25
    ) -> Array:
        """The states at `end`, for many at once, by fourth-order Runge-Kutta steps of at most `step`."""
        count = max(int(np.ceil((end - begin) / step)), 1)
        x, h = np.asarray(state, dtype=float), (end - begin) / count
        for t in begin + h * np.arange(count):
            k1 = self.rhs(t, x, values)
            k2 = self.rhs(t + h / 2, x + h / 2 * k1, values)
            k3 = self.rhs(t + h / 2, x + h / 2 * k2, values)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rhs(t + h, x + h * k3, values))
        return x

    def jacobians(self, t: Any, state: Any, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """df/dx and df/dparameters, each (..., compartments, columns). Takes arrays or tensors."""
        flat = self._evaluate(
            "jacobian", lambda: self._symbolic.jacobian(self._symbolic.rhs), t, state, values
        )
        n = len(self.compartments)
        both = flat.reshape(*flat.shape[:-1], n, n + len(self.parameters))
        return both[..., :n], both[..., n:]

    def curves(self, t: Any, state: Any, values: Mapping[str, Any]) -> dict[str, Array]:
        """The declared curves, such as Rt."""
        curves = self._symbolic.curves
        if not curves:
            return {}
        columns = self._evaluate("curves", lambda: list(curves.values()), t, state, values)
        return {name: columns[..., i] for i, name in enumerate(curves)}

    def regressors(
        self, unknowns: Sequence[str], t: Any, state: Any, values: Mapping[str, Any]
    ) -> tuple[Array, Array]:
        """`exponents` (terms, unknowns) and `columns` (..., compartments, terms), such that

            f = columns @ prod(unknown values ** exponents, axis=1).

        `values` holds the other parameters. For estimators that declare `Needs(linear_rates=True)`.
        """
        terms = self._monomials(tuple(unknowns))
        if terms is None:
            raise ValueError(f"the rates of {self.name} are not linear in products of {', '.join(unknowns)}")
        flat = self._evaluate(
            ("regressors", *unknowns),
            lambda: [column[i] for i in range(len(self.compartments)) for column in terms.values()],
            t,
            state,
            values,
        )
        exponents = np.array(list(terms), dtype=float).reshape(len(terms), len(unknowns))
        return exponents, flat.reshape(*flat.shape[:-1], len(self.compartments), len(terms))

    def substituted(self, formulas: Mapping[str, str]) -> "Model":
        """The model in which some parameters are multiplied by formulas in the time `t`."""
        if not formulas:
            return self
        from episweep._models.expressions import parse

        if own := set(formulas) - set(self._given.parameters):
            raise ConfigError(f"{min(own)} belongs to one group, and cannot be a formula. Give a number.")
        for formula in formulas.values():
            parse(formula, {"t": self._symbolic.time})

        def rewrite(text: str) -> str:
            return re.sub(
                r"\w+", lambda m: f"({m[0]} * ({formulas[m[0]]}))" if m[0] in formulas else m[0], text
            )

        source = self._source
        source["flows"] = [{**flow, "rate": rewrite(flow["rate"])} for flow in source["flows"]]
        for section in ("equations", "curves", "definitions"):
            source[section] = {name: rewrite(text) for name, text in source[section].items()}
        for stream in source["streams"].values():
            stream["formula"] = stream["formula"] and rewrite(stream["formula"])
        return shared_model(source)

    @property
    def _source(self) -> dict[str, Any]:
        return dataclasses.asdict(self._given)

    @cached_property
    def _symbolic(self) -> "Symbolic":
        from episweep._models.measures import measure_of
        from episweep._models.symbolic import Symbolic

        symbolic = Symbolic(self._declaration)
        if self._strata:
            from episweep._models.next_generation import add_reproduction_numbers

            add_reproduction_numbers(symbolic, self._strata, list(self.parameters))
        formulas = [stream.formula for stream in self._declaration.streams.values() if stream.formula]
        measured = [measure_of(self._declaration, symbolic, formula).expression for formula in formulas]
        for name in self.parameters:
            if not symbolic.uses(name, [*symbolic.rates, *symbolic.initial.values(), *measured]):
                raise ConfigError(f"model: the parameter '{name}' is in no rate. Use it or remove it.")
        return symbolic

    @cached_property
    def _is_closed(self) -> bool:
        """Whether no one enters from outside."""
        return bool((self.stoichiometry.sum(axis=0) <= 0).all())

    @cached_property
    def _has_cycle(self) -> bool:
        """Whether someone can enter the same compartment twice."""
        steps = np.maximum(self.stoichiometry, 0) @ np.maximum(-self.stoichiometry, 0).T > 0
        return bool(np.linalg.matrix_power(steps, len(self.compartments)).any())

    @cached_property
    def _variables(self) -> dict[str, Variable]:
        """Every observable that needs no formula."""
        return variables_of(self._declaration)

    def _measure(self, formula: str) -> "Measure":
        from episweep._models.measures import measure_of

        measure: Measure = self._once(
            ("measure", formula), lambda: measure_of(self._declaration, self._symbolic, formula)
        )
        return measure

    def _slopes_by(self, parameter: str, t: float, state: Array, values: Mapping[str, Any]) -> Array:
        """One column of `jacobians`, which spares a large model the others."""
        by = self._symbolic.symbols[parameter]
        slopes: Array = self._evaluate(
            ("by", parameter),
            lambda: [f.diff(by) if f.has(by) else 0 * by for f in self._symbolic.rhs],
            t,
            state,
            values,
        )
        return slopes

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _monomials(self, unknowns: tuple[str, ...]) -> Any:
        return self._once(("monomials", unknowns), lambda: self._symbolic.monomials(unknowns))

    def _evaluate(
        self,
        key: Any,
        expressions: Callable[[], Sequence[Any]],
        t: Any,
        state: Any,
        values: Mapping[str, Any],
    ) -> Any:
        on_torch = type(state).__module__.partition(".")[0] == "torch"
        library = "torch" if on_torch else "numpy"
        function = self._once((key, library), lambda: self._symbolic.function(expressions(), library))
        parameters = [values.get(name, np.nan) for name in self._arguments]
        if on_torch:
            import torch

            tensors = [torch.as_tensor(value, dtype=state.dtype) for value in (t, *parameters)]
            columns = function(tensors[0], state.unbind(-1), tensors[1:])
            return torch.stack(
                [torch.as_tensor(c, dtype=state.dtype).expand(state.shape[:-1]) for c in columns], -1
            )
        state = np.asarray(state, dtype=float)
        if state.ndim == 1:
            return np.array(function(t, state, parameters), dtype=float)
        columns = function(t, np.moveaxis(state, -1, 0), parameters)
        stacked = np.empty((*state.shape[:-1], len(columns)))
        for i, column in enumerate(columns):
            stacked[..., i] = column
        return stacked


def shared_model(declaration: Mapping[str, Any]) -> Model:
    """One instance per declaration, so that a sweep derives and loads each model once."""
    return _from_json(json.dumps(declaration))


@lru_cache(maxsize=64)
def _from_json(text: str) -> Model:
    return Model(json.loads(text))
