"""Quantities that follow from the values of a system, such as R0."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from episweep._models.declaration import initial_name
from episweep._models.model import derivation_of
from episweep._system.record import initial_sizes, other_people
from episweep._system.system import System


@dataclass(frozen=True)
class _Entry:
    position: int | None  # Among the model's derived formulas. None for the first compartment's size.
    factor: str | None
    sources: frozenset[str]
    is_positive: bool


class Derived:
    """The model's derived quantities; again for each lockdown phase that changes them (R0_phase1).

    Only those that depend on an unknown are kept.
    """

    def __init__(self, system: System, unknowns: Collection[str]) -> None:
        model, symbolic = system.model, derivation_of(system.model).symbolic
        self._system, self._unknowns = system, set(unknowns)
        self._function = derivation_of(model).once(
            "derived", lambda: symbolic.function(list(symbolic.derived.values()), "numpy")
        )
        positive = derivation_of(model).once(
            "positive", lambda: list(map(symbolic.is_positive, symbolic.derived.values()))
        )
        entries = {}
        for phase, factor in enumerate([None, *system.factors]):
            for i, (name, formula) in enumerate(symbolic.derived.items()):
                sources = self._sources(formula)
                if factor is None:
                    entries[name] = _Entry(i, None, sources, positive[i])
                elif sources & set(model.locked_down):
                    entries[f"{name}_phase{phase}"] = _Entry(i, factor, sources | {factor}, positive[i])
        if model.shares_population and self._unknowns & {"N", *map(initial_name, model.people)}:
            entries[system.initial[0]] = _Entry(None, None, self._sources(symbolic.states[0]), False)
        self._entries = {name: entry for name, entry in entries.items() if entry.sources & self._unknowns}
        self.names = tuple(self._entries)
        self.positive = {name for name, entry in self._entries.items() if entry.is_positive}

    def unknowns_of(self, name: str) -> frozenset[str]:
        return self._entries[name].sources & self._unknowns

    def __call__(self, estimates: Mapping[str, Any]) -> dict[str, Any]:
        """Those that the estimates, which may be arrays, and the known values determine."""
        system, model = self._system, self._system.model
        values = {**system.values, **estimates}
        available = values.keys() | (set(system.initial) - self._unknowns)
        sizes = initial_sizes(system, values)
        by_factor: dict[str | None, list[Any]] = {}
        derived = {}
        for name, entry in self._entries.items():
            if not entry.sources <= available:
                continue
            if entry.position is None:
                derived[name] = sizes[0]
                continue
            if entry.factor not in by_factor:
                scaled = dict.fromkeys(model.locked_down, values[entry.factor]) if entry.factor else {}
                arguments = [values.get(n, 1.0) * scaled.get(n, 1.0) for n in (*model.parameters, "N")]
                by_factor[entry.factor] = self._function(0.0, sizes, arguments)
            derived[name] = by_factor[entry.factor][entry.position]
        return derived

    def _sources(self, formula: Any) -> frozenset[str]:
        """The quantities that a formula depends on, also through initial sizes that are computed."""
        system, symbolic = self._system, derivation_of(self._system.model).symbolic
        used = formula.free_symbols
        if system.model.shares_population and symbolic.states[0] in used:
            used = used | {*(symbolic.states[i] for i in other_people(system.model)), symbolic.parameters[-1]}
        for i, size in symbolic.initial.items():
            is_computed = system.initial[i] not in system.values and system.initial[i] not in self._unknowns
            if is_computed and symbolic.states[i] in used:
                used = used | size.free_symbols
        names = [*system.model.parameters, "N", *system.initial]
        symbols = [*symbolic.parameters, *symbolic.states]
        return frozenset(name for name, symbol in zip(names, symbols, strict=True) if symbol in used)
