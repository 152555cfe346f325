"""A model that is split into groups, such as ages.

In a flow of transmission, an infectious compartment I stands for what group g meets of it, the sum over h of
contacts[g, h] * I[h] * N[g] / N[h]. Everything else is the group's own, N too. `one_group` says this once,
and the solver's code loops over it. `whole` spells it out, and gives the names that users see.
"""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep._errors import ConfigError
from episweep._limits import MAX_FORMULA_CHARACTERS, MAX_GROUPS
from episweep._models.contacts import contact_matrix
from episweep._models.declaration import Declaration, Example, Parameter, StreamSettings, initial_name
from episweep._models.observables import variables_of

if TYPE_CHECKING:
    from episweep._models.symbolic import Symbolic

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_SEED_RANGE = (1e-7, 1e-3)  # Of the population.


def renamed(formula: str, names: Mapping[str, str]) -> str:
    return _NAME.sub(lambda found: names.get(found[0], found[0]), formula)


def _suffix(label: str) -> str:
    """0-4 gives 0_4, and 75+ gives 75plus."""
    plain = label.replace("+", "plus").replace("<", "under").replace(">", "over")
    return re.sub(r"\W+", "_", plain, flags=re.ASCII).strip("_")


class Strata:
    def __init__(self, base: Declaration) -> None:
        assert base.strata is not None
        self.base, settings = dataclasses.replace(base, strata=None), base.strata
        self.groups = {label: _suffix(label) for label in settings.groups}
        self._check(settings.by_group, settings.infectious or [], settings.seeds)
        self.by_group, self._seeds = settings.by_group, settings.seeds
        populations = np.array(list(settings.groups.values()))
        self.population, self.shares = float(populations.sum()), populations / populations.sum()
        self.mixing = (
            contact_matrix(settings.contacts, list(self.groups)) * self.shares[:, None] / self.shares
        )

        rates = [self._written_out(str(flow["rate"])) for flow in base.flows]
        self.met = self._met_in_each_flow(rates, settings.infectious)
        self.infectious = [name for name in base.compartments if any(name in met for met in self.met)]
        self._rates = [
            renamed(rate, {name: _met_name(name) for name in met})
            for rate, met in zip(rates, self.met, strict=True)
        ]

    def names(self, name: str) -> list[str]:
        """Each group's form of a compartment, observable, parameter or initial size of the plain model."""
        compartment = next((x for x in self.base.compartments if initial_name(x) == name), None)
        if compartment and compartment not in self._seeds:
            return list(map(initial_name, self.names(compartment)))
        return [f"{name}_{suffix}" for suffix in self.groups.values()] if name in self._split else [name]

    def spread(self, sizes: Mapping[str, float]) -> dict[str, float]:
        """Initial sizes, with those of a plain compartment divided among the groups by their populations."""
        each = {
            name: size * share
            for plain, size in sizes.items()
            if plain in self.base.compartments[1:] and plain not in self._seeds
            for name, share in zip(self.names(plain), self.shares.tolist(), strict=True)
        }
        return each | {name: size for name, size in sizes.items() if name not in self.base.compartments}

    @cached_property
    def one_group(self) -> "Symbolic":
        """Its last inputs are what the group meets of each infectious compartment."""
        from episweep._models.symbolic import Symbolic

        base = self.base
        flows = [{**flow, "rate": rate} for flow, rate in zip(base.flows, self._rates, strict=True)]
        inputs = [*base.inputs, *map(_met_name, self.infectious)]
        symbolic = Symbolic(Declaration(base.compartments, base.parameters, flows=flows, inputs=inputs))
        met = set(symbolic.inputs[len(base.inputs) :])
        if any(rate.as_numer_denom()[1].free_symbols & met for rate in symbolic.rates):
            raise ConfigError(
                "model: with strata, a rate of transmission cannot divide by other compartments. "
                "Write N for the population."
            )
        return symbolic

    @cached_property
    def whole(self) -> Declaration:
        base, groups = self.base, range(len(self.groups))
        parameters = {name: entry for plain, entry in base.parameters.items() for name in self.names(plain)}
        search = (_SEED_RANGE[0] * self.population, _SEED_RANGE[1] * self.population)
        parameters |= {initial_name(name): Parameter(search=search) for name in self._seeds}
        definitions = {
            self._of(_met_name(name), g): " + ".join(
                f"{weight!r} * {other}"
                for weight, other in zip(self.mixing[g].tolist(), self.names(name), strict=True)
                if weight
            )
            or "0"
            for name in self.infectious
            for g in groups
        }
        flows: list[dict[str, str | None]] = [
            {
                **{end: self._of(str(flow[end]), g) for end in ("from", "to") if flow.get(end)},
                "rate": self._in_group(rate, g),
            }
            for flow, rate in zip(base.flows, self._rates, strict=True)
            for g in groups
        ]
        example = {n: value for plain, value in base.example.parameters.items() for n in self.names(plain)}
        return Declaration(
            compartments=[name for plain in base.compartments for name in self.names(plain)],
            parameters=parameters,
            name=base.name,
            flows=flows,
            derived=self._derived(),
            lockdown=[name for plain in base.locked_down for name in self.names(plain)],
            population=self.population,
            initial=self._initial(),
            example=Example(self.population, self.spread(base.example.initial), example),
            inputs=base.inputs,
            definitions=definitions,
            streams=self._streams(),
            people=base.people and [name for plain in base.people for name in self.names(plain)],
        )

    @cached_property
    def _split(self) -> set[str]:
        base = self.base
        with_formulas = [name for name, stream in base.streams.items() if stream.formula]
        own_streams = [name for name in with_formulas if not self._names_a_group(name)]
        return {*variables_of(base), *self.by_group, *own_streams, *map(_met_name, self.infectious)}

    def _names_a_group(self, stream: str) -> bool:
        plain = [*variables_of(self.base), *self.by_group]
        of_groups = {f"{name}_{suffix}" for name in plain for suffix in self.groups.values()}
        return bool(of_groups & set(_NAME.findall(str(self.base.streams[stream].formula))))

    def _of(self, name: str, group: int) -> str:
        return self.names(name)[group]

    def _in_group(self, formula: str, group: int) -> str:
        own = {name: self._of(name, group) for name in set(_NAME.findall(formula)) & self._split}
        return renamed(formula, own | {"N": f"({float(self.shares[group])!r} * N)"})

    def _written_out(self, formula: str) -> str:
        """Without definitions, as one may serve a flow of transmission and another flow."""
        definitions = {name: f"({text})" for name, text in self.base.definitions.items()}
        for _ in definitions:
            formula = renamed(formula, definitions)
            if len(formula) > MAX_FORMULA_CHARACTERS:
                raise ConfigError("model: with its definitions written out, a rate is too long. Simplify it.")
        return formula

    def _met_in_each_flow(self, rates: list[str], infectious: list[str] | None) -> list[set[str]]:
        base, found = self.base, []
        for flow, rate in zip(base.flows, rates, strict=True):
            used = set(_NAME.findall(rate))
            transmits = infectious is not None or not base.locked_down or used & set(base.locked_down)
            others = used & set(infectious or base.compartments) - {flow.get("from")}
            found.append(others if transmits else set())
        if not any(found):
            raise ConfigError(
                "model: no flow shows who infects. List those compartments in strata.infectious."
            )
        return found

    def _initial(self) -> dict[str, float | str]:
        base = self.base
        first, *others = base.compartments
        formulas = {
            name: self._written_out(text) for name, text in base.initial_formulas.items() if name != first
        }
        formulas |= {name: initial_name(name) for name in self._seeds}
        initial: dict[str, float | str] = dict(self.spread(base.initial_numbers))
        for g, share in enumerate(self.shares.tolist()):
            of_group = {name: self._of(name, g) for name in self.by_group}
            own = {name: f"{share!r} * ({renamed(text, of_group)})" for name, text in formulas.items()}
            initial |= {self._of(name, g): text for name, text in own.items()}
            if g:  # The first group's is what all others leave.
                sizes = [
                    own.get(name, initial_name(self._of(name, g)))
                    for name in others
                    if name not in base.outside
                ]
                initial[self._of(first, g)] = " - ".join([f"{share!r} * N", *sizes])
        return initial

    def _derived(self) -> dict[str, str]:
        """Those that have nothing to do with transmission, and so still hold."""
        base, derived = self.base, dict[str, str]()
        transmitting = _used(rate for rate, met in zip(self._rates, self.met, strict=True) if met)
        transmitting -= _used(rate for rate, met in zip(self._rates, self.met, strict=True) if not met)
        stale = {*transmitting, "N", *map(initial_name, base.compartments)}
        for name, text in base.derived.items():
            formula = self._written_out(text)
            if name == "R0" or _used([formula]) & stale:
                continue
            if _used([formula]) & set(self.by_group):
                suffixes = enumerate(self.groups.values())
                derived |= {f"{name}_{suffix}": self._in_group(formula, g) for g, suffix in suffixes}
            else:
                derived[name] = formula
        return derived

    def _streams(self) -> dict[str, StreamSettings]:
        """A plain name measures the whole population, and each group has that stream too."""
        base, streams = self.base, {}
        sums = {name: f"({' + '.join(self.names(name))})" for name in variables_of(base)}
        for name in dict.fromkeys([*sums, *base.streams]):
            given = base.streams.get(name, StreamSettings())
            if name not in self._split and not given.formula:
                continue
            formula = self._written_out(given.formula or name)
            total = renamed(formula, sums)
            if name in self._split:
                own = [self._in_group(formula, g) for g in range(len(self.groups))]
                total = (
                    " + ".join(f"({each})" for each in own)
                    if _used([formula]) & set(self.by_group)
                    else total
                )
                for each, text in zip(self.names(name), own, strict=True) if name in base.streams else ():
                    streams[each] = dataclasses.replace(given, formula=given.formula and text)
            streams[name] = dataclasses.replace(given, formula=total)
        for name, given in base.streams.items():
            if name not in self._split and not given.formula:  # Settings for one group's stream.
                entries: dict[str, Any] = {
                    key: x for key, x in dataclasses.asdict(given).items() if x is not None
                }
                streams[name] = dataclasses.replace(streams.get(name, given), **entries)
        return streams

    def _check(self, by_group: list[str], infectious: list[str], seeds: list[str]) -> None:
        base = self.base
        if not base.flows or len(base.compartments) < 2:
            raise ConfigError("model: strata need `flows` between at least two compartments.")
        if not 2 <= len(self.groups) <= MAX_GROUPS:
            raise ConfigError(
                f"model.strata.groups needs from 2 to {MAX_GROUPS} groups, each with its population."
            )
        if len(set(filter(None, self.groups.values()))) < len(self.groups):
            raise ConfigError("model.strata.groups must differ in their letters or digits. Rename one.")
        for setting, names, valid in (
            ("by_group", by_group, list(base.parameters)),
            ("infectious", infectious, base.compartments),
            ("seeds", seeds, base.compartments[1:]),
        ):
            for name in names:
                if name not in valid:
                    raise ConfigError.unknown(f"name in model.strata.{setting}:", name, valid)


def _met_name(compartment: str) -> str:
    return f"met_of_{compartment}"


def _used(formulas: Iterable[str]) -> set[str]:
    return {name for formula in formulas for name in _NAME.findall(formula)}
