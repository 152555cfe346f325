"""From settings to the system that is simulated, and the one that is fitted."""

import dataclasses
import datetime
import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from episweep._config.settings import Settings
from episweep._errors import ConfigError
from episweep._models.declaration import Declaration, Example, declare, initial_name
from episweep._models.model import Model, derivation_of, shared_model
from episweep._problem.dataset import Dataset
from episweep._system.lags import lag_distribution
from episweep._system.streams import (
    FRACTION,
    delay_moments,
    delay_names,
    of_stream,
    relative_weekdays,
    weekday_names,
)
from episweep._system.structure import RAMP, optional_quantities
from episweep._system.system import System


def as_time(value: float | str, origin: datetime.date | None, setting: str) -> float:
    """A number as it is, and an ISO date as days since `origin`."""
    try:
        return float(value)
    except ValueError:
        pass
    try:
        date = datetime.date.fromisoformat(str(value))
    except ValueError:
        raise ConfigError(f"{setting} holds '{value}'. Give a number, or a date as 2020-03-23.") from None
    if origin is None:
        raise ConfigError(f"{setting} holds the date {value}, but the data have no dates. Give a number.")
    return float((date - origin).days)


def configured_system(settings: Settings, dataset: Dataset | None) -> System:
    """The values that the settings give. Without a data set yet, the model's example fills the gaps."""
    declaration = declare(settings.model.declaration)
    model = shared_model(_with_seeds(_with_streams(settings, declaration), settings, declaration))
    plain_initial = declaration.initial_numbers | settings.model.initial
    if derivation_of(model).strata:
        settings, declaration = in_groups(settings, model), _of_all_groups(declaration, model)
    edges, delay = _edges(settings, model, dataset), settings.reporting.delay
    system = System(
        model,
        phases=max(len(edges) - 1, 0),
        delay=(1.0,) if delay is None else tuple(lag_distribution(delay, "reporting.delay").tolist()),
        inputs=dataset.inputs if dataset else {},
        step=settings.process.step,
        extras=_extras(settings, model, has_lockdown=bool(edges)),
    )
    values = _reporting(settings, system) | dict(zip(system.edges, edges, strict=True))
    if RAMP in system.extras and settings.lockdown.ramp:
        values[RAMP] = settings.lockdown.ramp
    if dataset is None:
        fixed = {name: value for name, value in settings.fit.fixed.items() if isinstance(value, float)}
        for name in fixed.keys() & set(model.parameters):
            check_inside(f"fit.fixed.{name}", fixed[name], system.bounds(name))
        seeds = (
            {initial_name(name): size for name, size in plain_initial.items()}
            if derivation_of(model).strata
            else {}
        )
        values = declaration.example.parameters | seeds | fixed | values
    values |= _people(settings, declaration, model, dataset)
    return system.with_values({name: value for name, value in values.items() if name in system.quantities})


def check_inside(setting: str, value: float, bounds: tuple[float, float]) -> None:
    if not (bounds[0] <= value <= bounds[1] and math.isfinite(value)):
        raise ConfigError(
            f"{setting}={value:g} is outside its range. Choose a value from {bounds[0]:g} to {bounds[1]:g}."
        )


def expanded(names: list[str], model: Model) -> list[str]:
    """With `weekday` and `weekday_NAME` written out as their six factors, and `delay` as its mean and sd."""
    groups: dict[str, tuple[str, ...]] = {}
    for stream in (None, *derivation_of(model).variables, *derivation_of(model).declaration.streams):
        groups[of_stream("weekday", stream)] = weekday_names(stream)
        groups[of_stream("delay", stream)] = delay_names(stream)
    groups = {name: members for name, members in groups.items() if name not in model.parameters}
    return list(dict.fromkeys(member for name in names for member in groups.get(name, [name])))


def _with_streams(settings: Settings, declaration: Declaration) -> dict[str, Any]:
    """The model's declaration, with the `streams` settings laid over its own."""
    if not (settings.streams or declaration.streams):
        return settings.model.declaration
    streams = {name: dataclasses.asdict(stream) for name, stream in declaration.streams.items()}
    for name, stream in settings.streams.items():
        given = {} if stream is None else dataclasses.asdict(stream)
        if given := {key: value for key, value in given.items() if value is not None}:
            streams[name] = streams.get(name, {}) | given
    for name, entries in streams.items():
        if isinstance(entries.get("delay"), str):  # A model is remembered, and a file may change.
            entries["delay"] = lag_distribution(entries["delay"], f"streams.{name}.delay").tolist()
    return {**settings.model.declaration, "streams": streams}


def _with_seeds(source: dict[str, Any], settings: Settings, declaration: Declaration) -> dict[str, Any]:
    """With strata, `fit.also=[I_0]` estimates one total, which the groups share by their populations."""
    seeds = [name for name in declaration.compartments[1:] if initial_name(name) in settings.fit.also]
    if declaration.strata is None or not seeds:
        return source
    return {**source, "strata": {**source["strata"], "seeds": sorted({*declaration.strata.seeds, *seeds})}}


def _of_all_groups(plain: Declaration, model: Model) -> Declaration:
    """The spelled-out declaration, with the example that the model itself does not hold."""
    strata = derivation_of(model).strata
    assert strata is not None
    example = plain.example
    parameters = {name: x for given, x in example.parameters.items() for name in model.in_groups(given)}
    parameters |= {initial_name(name): size for name, size in example.initial.items()}
    return dataclasses.replace(
        derivation_of(model).declaration,
        example=Example(None, strata.spread(example.initial), parameters),
    )


def in_groups(settings: Settings, model: Model) -> Settings:
    """A setting for a plain name goes to each group that has none of its own."""
    if (strata := derivation_of(model).strata) is None:
        return settings

    def each(section: Mapping[str, Any]) -> dict[str, Any]:
        own = {name: value for name, value in section.items() if model.in_groups(name) == [name]}
        return {name: value for plain, value in section.items() for name in model.in_groups(plain)} | own

    fit, initial = settings.fit, settings.model.initial
    seeds = {name: initial[x] for x in initial if (name := initial_name(x)) in model.parameters}
    changes: dict[str, Any] = {part: each(getattr(fit, part)) for part in ("fixed", "bounds", "priors")}
    return dataclasses.replace(
        settings,
        model=dataclasses.replace(settings.model, initial=strata.spread(initial)),
        fit=dataclasses.replace(fit, start=seeds | each(fit.start), **changes),
    )


def _extras(settings: Settings, model: Model, has_lockdown: bool) -> tuple[str, ...]:
    """The optional quantities that some setting names."""
    fit, truth = settings.fit, settings.data.get("truth")
    sections: list[Mapping[str, Any]] = [fit.fixed, fit.priors, truth if isinstance(truth, Mapping) else {}]
    named = {name for section in sections for name, value in section.items() if value is not None}
    named |= set(expanded(fit.also, model))
    extras = [name for name in optional_quantities(model) if name in named and (has_lockdown or name != RAMP)]
    if settings.lockdown.ramp and has_lockdown and RAMP not in extras:
        extras.append(RAMP)
    return tuple(extras)


def _reporting(settings: Settings, system: System) -> dict[str, float]:
    """A stream's own quantity has the value set for it, or else that of `reporting`."""
    reporting = settings.reporting
    week = relative_weekdays(reporting.weekday, "reporting.weekday")
    values = {FRACTION: reporting.fraction, **dict(zip(weekday_names(None), week, strict=True))}
    for stream in map(system.stream, system.observables):
        declared = derivation_of(system.model).declaration.streams.get(stream.name)
        shared: dict[str, float] = {}
        if stream.counts and stream.fraction:
            shared[stream.fraction] = reporting.fraction
        if stream.counts and stream.delay.quantities and not (declared and declared.delay):
            moments = delay_moments(reporting.delay, "reporting.delay")
            shared |= dict(zip(stream.delay.quantities, moments, strict=True))
        for name in stream.quantities:
            default = system.quantities[name].default
            values.setdefault(name, default if math.isfinite(default) else shared.get(name, math.nan))
        if stream.counts and not (declared and declared.weekday):
            values |= dict(zip(stream.weekdays, week, strict=True))
    return {name: value for name, value in values.items() if math.isfinite(value)}


def _people(
    settings: Settings, declaration: Declaration, model: Model, dataset: Dataset | None
) -> dict[str, float]:
    """N and the initial state."""
    population = settings.model.population or declaration.population
    initial = declaration.initial_numbers | settings.model.initial
    if dataset is not None and dataset.population is not None:
        population = dataset.population
    if population and settings.model.initial and model.compartments[0] not in settings.model.initial:
        initial = {
            x: size
            for x, size in initial.items()
            if x != model.compartments[0] or not model.shares_population
        }
    if population is None and model.shares_population and model.compartments[0] in initial:
        population = _total(model, initial)
    if dataset is None or dataset.truth is not None:
        example = declaration.example
        population = population or example.population
        if not (initial or derivation_of(model).given.computes_people):
            initial = example.initial
            if population and example.population and _total(model, initial) >= population:
                # The example's seed keeps its share of a population too small to hold it.
                initial = {name: value * population / example.population for name, value in initial.items()}
    values = _initial(model, initial, population, strict=dataset is not None)
    return values if population is None else values | {"N": population}


def _total(model: Model, initial: Mapping[str, float]) -> float:
    return sum(size for name, size in initial.items() if name in model.people)


def _initial(
    model: Model, initial: dict[str, float], population: float | None, strict: bool
) -> dict[str, float]:
    for name, value in initial.items():
        if name not in model.compartments:
            raise ConfigError.unknown("compartment in model.initial", name, model.compartments)
        if value < 0 and model.has_flows:
            raise ConfigError(f"model.initial.{name}={value:g} is negative. Give a count of 0 or more.")
    if model.shares_population and population is not None and (strict or _total(model, initial) > 0):
        total, first = _total(model, initial), model.compartments[0]
        wrong = not math.isclose(total, population) if first in initial else total > population
        if wrong and strict:
            raise ConfigError(
                f"model.initial sums to {total:g}, but model.population is {population:g}. "
                f"Correct one of them; {first} takes the rest when it is left out."
            )
    computed = derivation_of(model).declaration.initial_formulas.keys() - initial.keys()
    names = [name for name in model.compartments[int(model.shares_population) :] if name not in computed]
    return {initial_name(name): initial.get(name, 0.0) for name in names} if initial or computed else {}


def _edges(settings: Settings, model: Model, dataset: Dataset | None) -> list[float]:
    window = settings.lockdown.window
    if not window:
        return []
    if model.scaled_by_lockdown is None:
        raise ConfigError(
            f"The model {model.name} names no parameter under `lockdown`. "
            "Add one, or set lockdown.window=null."
        )
    if len(window) < 2 or None in window[:-1]:
        raise ConfigError(
            "lockdown.window needs a start and an end, as in [80,130]. Write [80,null] for no end."
        )
    if dataset is None and any(isinstance(edge, str) for edge in window):
        return []  # Dates get their meaning from the data.
    origin = dataset.observations.origin if dataset else None
    edges = [math.inf if edge is None else as_time(edge, origin, "lockdown.window") for edge in window]
    if not (np.isfinite(edges[:-1]).all() and all(a < b for a, b in pairwise(edges))):
        raise ConfigError(
            f"lockdown.window={window} is reversed or empty. Each time must come after the one before."
        )
    return edges
