"""Quantities that follow from the values of a system, such as R0."""

from collections.abc import Mapping
from typing import Any

from episweep._system.system import System


class Derived:
    """The model's derived quantities; again for each lockdown phase that changes them (R0_phase1)."""

    def __init__(self, system: System, unknowns: tuple[str, ...]) -> None:
        model, symbolic = system.model, system.model._symbolic
        self._system = system
        self._function = model._once(
            "derived", lambda: symbolic.function(list(symbolic.derived.values()), "numpy")
        )
        # name: position in the function's result, lockdown factor, the quantities that it depends on
        self._entries: dict[str, tuple[int, str | None, set[str]]] = {}
        self.positive: set[str] = set()
        for factor_number, factor in enumerate([None, *system.factors]):
            for i, (name, expression) in enumerate(symbolic.derived.items()):
                inputs = {n for n in (*model.parameters, "N") if symbolic.uses(n, [expression])}
                if factor is None or model.scaled_by_lockdown in inputs:
                    label = f"{name}_phase{factor_number}" if factor else name
                    inputs |= {factor} if factor else set()
                    if inputs & set(unknowns):
                        self._entries[label] = i, factor, inputs
                        if model._once(("positive", name), lambda e=expression: symbolic.is_positive(e)):  # type: ignore[misc]
                            self.positive.add(label)
        self._rest = model.shares_population and bool(set(system.initial) & set(unknowns))
        self._initial_unknowns = set(system.initial) & set(unknowns)
        self.names = (*self._entries, *system.initial[: self._rest])

    def __call__(self, estimates: Mapping[str, Any]) -> dict[str, Any]:
        """Those that the estimates, which may be arrays, and the known values determine."""
        system, model = self._system, self._system.model
        values = {**system.values, **estimates}
        evaluated: dict[str | None, list[Any]] = {}
        derived = {}
        for label, (i, factor, inputs) in self._entries.items():
            if inputs <= values.keys():
                if factor not in evaluated:
                    scaled = {model.scaled_by_lockdown: values[factor]} if factor else {}
                    point = [values.get(n, 1.0) * scaled.get(n, 1.0) for n in (*model.parameters, "N")]
                    evaluated[factor] = self._function(0.0, (), point)
                derived[label] = evaluated[factor][i]
        if self._rest and self._initial_unknowns <= values.keys():
            derived[system.initial[0]] = values["N"] - sum(
                values.get(name, 0.0) for name in system.initial[1:]
            )
        return derived
