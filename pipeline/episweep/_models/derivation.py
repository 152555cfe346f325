"""What the core derives from a model's declaration, each part on first use."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep._arrays import Array, read_only
from episweep._errors import ConfigError
from episweep._models.declaration import Example, declare
from episweep._models.observables import Variable, variables_of
from episweep._models.strata import Strata

if TYPE_CHECKING:
    from episweep._models.calendars import Calendars
    from episweep._models.measures import Measure
    from episweep._models.symbolic import Symbolic


class Derivation:
    """given: the declaration as it was written. declaration: the same, with any strata spelt out.
    arguments: the names that a formula may use besides the time and the state.
    """

    def __init__(self, declaration: Mapping[str, Any]) -> None:
        # The example is the default truth of a simulation, which must not reach an estimator.
        self.given = dataclasses.replace(declare(declaration), example=Example())
        self.strata = Strata(self.given) if self.given.strata else None
        self.declaration = self.strata.whole if self.strata else self.given
        self.arguments = (*self.declaration.parameters, "N", *self.declaration.inputs)
        self._made: dict[Any, Any] = {}

    @cached_property
    def symbolic(self) -> "Symbolic":
        from episweep._models.symbolic import Symbolic

        symbolic = Symbolic(self.declaration)
        if self.strata:
            from episweep._models.next_generation import add_reproduction_numbers

            add_reproduction_numbers(symbolic, self.strata, list(self.declaration.parameters))
        elif (
            self.given.flows
            and "R0" not in symbolic.derived
            and "Rt" not in symbolic.symbols | symbolic.curves
        ):
            from episweep._models.transmission import add_reproduction_numbers as add_without_strata

            add_without_strata(symbolic, self.declaration)
        used = self._parameters_of(symbolic, self.declaration.streams.values())
        for name in self.declaration.parameters:
            if name not in used and name not in self._written:  # A factor of 0 may have cancelled it.
                raise ConfigError(f"model: the parameter '{name}' is in no rate. Use it or remove it.")
        return symbolic

    def parameters_of(self, streams: Iterable[Any]) -> set[str]:
        """Those of the dynamics, and of these streams' formulas and variances."""
        return self._parameters_of(self.symbolic, streams)

    def _parameters_of(self, symbolic: "Symbolic", streams: Iterable[Any]) -> set[str]:
        from episweep._models.measures import measure_of
        from episweep._models.variances import variance_expression

        formulas = [*symbolic.rates, *symbolic.initial.values()]
        for stream in streams:
            if stream.formula:
                measure = partial(measure_of, self.declaration, symbolic, stream.formula)
                formulas.append(self.once(("measure", stream.formula), measure).expression)
            if stream.variance:
                formulas.append(variance_expression(symbolic, stream.variance))
        return {name for name in self.declaration.parameters if symbolic.uses(name, formulas)}

    @cached_property
    def _written(self) -> set[str]:
        """The names in the text of the rates and streams, and of the definitions that those use."""
        given = self.declaration
        texts = [*(flow["rate"] for flow in given.flows), *given.equations.values(), *given.initial.values()]
        texts += [stream.formula for stream in given.streams.values()]
        names: set[str] = set()
        while found := set(re.findall(r"\w+", " ".join(map(str, texts)))) - names:
            names |= found
            texts = [given.definitions[name] for name in found & given.definitions.keys()]
        return names

    @cached_property
    def calendars(self) -> "Calendars":
        from episweep._models.calendars import Calendars

        return Calendars(self.symbolic)

    def counts_people(self, formula: str) -> bool:
        """Whether a stream's formula is one compartment of people, or its inflow."""
        measure, names = self.measure(formula), self.declaration.compartments
        return measure.is_plain and names[measure.variables[0].compartment] not in self.declaration.outside

    @cached_property
    def stoichiometry(self) -> Array:
        return read_only(self.symbolic.stoichiometry)

    @cached_property
    def is_closed(self) -> bool:
        """Whether no one enters from outside."""
        return bool((self.stoichiometry.sum(axis=0) <= 0).all())

    @cached_property
    def has_cycle(self) -> bool:
        """Whether someone can enter the same compartment twice."""
        steps = np.maximum(self.stoichiometry, 0) @ np.maximum(-self.stoichiometry, 0).T > 0
        return bool(np.linalg.matrix_power(steps, len(self.declaration.compartments)).any())

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """Every observable that needs no formula."""
        return variables_of(self.declaration)

    def measure(self, formula: str) -> "Measure":
        from episweep._models.measures import measure_of

        measure: Measure = self.once(
            ("measure", formula), lambda: measure_of(self.declaration, self.symbolic, formula)
        )
        return measure

    def slopes_by(self, parameter: str, t: float, state: Array, values: Mapping[str, Any]) -> Array:
        """One column of `Model.jacobians`, which spares a large model the others."""
        by = self.symbolic.symbols[parameter]
        slopes: Array = self.evaluate(
            ("by", parameter),
            lambda: [f.diff(by) if f.has(by) else 0 * by for f in self.symbolic.rhs],
            t,
            state,
            values,
        )
        return slopes

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def monomials(self, unknowns: tuple[str, ...]) -> Any:
        return self.once(("monomials", unknowns), lambda: self.symbolic.monomials(unknowns))

    def evaluate(
        self,
        key: Any,
        expressions: Callable[[], Sequence[Any]],
        t: Any,
        state: Any,
        values: Mapping[str, Any],
    ) -> Any:
        on_torch = type(state).__module__.partition(".")[0] == "torch"
        library = "torch" if on_torch else "numpy"
        function = self.once((key, library), lambda: self.symbolic.function(expressions(), library))
        parameters = [values.get(name, np.nan) for name in self.arguments]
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
