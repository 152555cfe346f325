"""What a system consists of, whatever its values: its quantities in order, its streams and its forcing."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

from episweep._arrays import FrozenDict
from episweep._errors import ConfigError
from episweep._models.declaration import StreamSettings, initial_name
from episweep._models.model import Model, derivation_of
from episweep._models.observables import split_name
from episweep._system.inputs import Lockdown
from episweep._system.quantities import ANYWHERE, NOT_NEGATIVE, Kind, Quantity
from episweep._system.streams import (
    Delay,
    Stream,
    build_stream,
    delay_names,
    optional_names,
    reporting_quantities,
)

START, RAMP = "t0", "ramp"
_FACTOR = (0.0, 10.0)  # Above 1, so that a lockdown without effect is not held on a bound.
_RAMP = (1e-3, NOT_NEGATIVE[1])


@dataclass(frozen=True)
class Structure:
    model: Model
    phases: int
    delay: tuple[float, ...]
    varying: tuple[str, ...]
    coefficients: int
    extras: tuple[str, ...]

    @cached_property
    def lockdown(self) -> Lockdown:
        factors = tuple("f" if k == 0 else f"f{k + 1}" for k in range(self.phases))
        edges = tuple(f"t{k + 1}" for k in range(self.phases + 1)) if self.phases else ()
        return Lockdown(factors, edges, RAMP if RAMP in self.extras else None)

    @cached_property
    def splines(self) -> dict[str, tuple[str, ...]]:
        return {name: tuple(f"{name}[{k}]" for k in range(self.coefficients)) for name in self.varying}

    @cached_property
    def initial(self) -> tuple[str, ...]:
        return tuple(map(initial_name, self.model.compartments))

    @cached_property
    def dynamic(self) -> list[Quantity]:
        """The quantities that the solver reads, in its order."""
        return list(self._dynamic())

    @cached_property
    def quantities(self) -> FrozenDict:
        own = [quantity for _, quantities in self._streams.values() for quantity in quantities]
        listed = [*self.dynamic, *reporting_quantities(self._shared_delay), *own]
        names = [quantity.name for quantity in listed]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ConfigError(
                f"The model's parameter '{twice}' has the name of a lockdown quantity, or one of the "
                "reporting. Rename it."
            )
        return FrozenDict(zip(names, listed, strict=True))

    @cached_property
    def observables(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(
                [*derivation_of(self.model).variables, *derivation_of(self.model).declaration.streams]
            )
        )

    def stream(self, name: str) -> Stream:
        """Also for a name that the model does not know, which is then judged by its spelling."""
        return self._streams[name][0] if name in self._streams else self._build(name, StreamSettings())[0]

    @cached_property
    def _shared_delay(self) -> Delay:
        is_estimable = any(name in self.extras for name in delay_names(None))
        return Delay(quantities=delay_names(None)) if is_estimable else Delay(self.delay)

    @cached_property
    def _streams(self) -> dict[str, tuple[Stream, list[Quantity]]]:
        declared = derivation_of(self.model).declaration.streams
        for name, settings in declared.items():
            if settings.formula is None and name not in derivation_of(self.model).variables:
                raise ConfigError(f"The stream '{name}' measures nothing yet. Set streams.{name}.formula.")
        return {name: self._build(name, declared.get(name, StreamSettings())) for name in self.observables}

    def _build(self, name: str, settings: StreamSettings) -> tuple[Stream, list[Quantity]]:
        if settings.formula is None:
            accumulation = split_name(name, self.model.compartments)[0]
        else:
            accumulation = derivation_of(self.model).measure(settings.formula).accumulation
        return build_stream(name, accumulation, settings, self.extras, self._shared_delay)

    def _dynamic(self) -> Iterator[Quantity]:
        model, lockdown = self.model, self.lockdown
        for name, parameter in derivation_of(model).declaration.parameters.items():
            yield Quantity(name, Kind.PARAMETER, parameter.bounds, search=parameter.search)
        yield Quantity("N", Kind.POPULATION, label="the population")
        for k, name in enumerate(lockdown.factors, 1):
            yield Quantity(name, Kind.FACTOR, _FACTOR, f"the share of transmission that is left in phase {k}")
        for k, name in enumerate(lockdown.edges, 1):
            label = f"the start of phase {k}" if k <= self.phases else "the end of the lockdown"
            yield Quantity(name, Kind.EDGE, ANYWHERE, label)
        for name, compartment in zip(self.initial, model.compartments, strict=True):
            bounds = NOT_NEGATIVE if model.has_flows else ANYWHERE
            yield Quantity(name, Kind.INITIAL, bounds, f"{compartment} at the start", default=0.0)
        for names in self.splines.values():
            yield from (Quantity(name, Kind.COEFFICIENT, ANYWHERE) for name in names)
        if START in self.extras:
            yield Quantity(START, Kind.START, ANYWHERE, "the start of the outbreak")
        if lockdown.ramp:
            yield Quantity(RAMP, Kind.DURATION, _RAMP, "the time that a change takes", search=(1.0, 30.0))


# Systems that differ in their values alone share one structure.
shared_structure = lru_cache(maxsize=256)(Structure)


def optional_quantities(model: Model) -> list[str]:
    """The names that `System.extras` may hold. A parameter of the model's wins over one of them."""
    streams = dict.fromkeys([*derivation_of(model).variables, *derivation_of(model).declaration.streams])
    names = [
        START,
        RAMP,
        *delay_names(None),
        *(name for stream in streams for name in optional_names(stream)),
    ]
    return [name for name in names if name not in model.parameters]
