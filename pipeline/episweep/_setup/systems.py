"""From settings to the system that is simulated, and the one that is fitted."""

import datetime
import math
from itertools import pairwise

import numpy as np

from episweep._config.settings import Settings
from episweep._errors import ConfigError
from episweep._models.declaration import declare
from episweep._models.model import Model, shared_model
from episweep._problem.dataset import Dataset
from episweep._system.lags import lag_distribution
from episweep._system.system import FRACTION, WEEKDAYS, System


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
    model = shared_model(settings.model.declaration)
    population = settings.model.population or declaration.population
    initial = settings.model.initial or declaration.initial
    if dataset is not None and dataset.population is not None:
        population = dataset.population
    first = model.compartments[0]
    if population is None and model.shares_population and first in initial:
        population = sum(initial.values())

    values: dict[str, float] = {}
    example = declaration.example
    if dataset is None or dataset.truth is not None:
        population = population or example.population
        # The example's seed keeps its share of a population too small to hold it.
        crowded = population and example.population and sum(example.initial.values()) >= population
        shrink = (population or 1) / (example.population or 1) if crowded else 1
        initial = initial or {name: value * shrink for name, value in example.initial.items()}
    if dataset is None:
        values |= example.parameters | {k: v for k, v in settings.fit.fixed.items() if v is not None}
    if population is not None:
        values["N"] = population
    values |= _initial(model, initial, population, strict=dataset is not None)

    edges = _edges(settings, model, dataset)
    delay = settings.reporting.delay
    system = System(
        model,
        phases=max(len(edges) - 1, 0),
        delay=(1.0,) if delay is None else tuple(lag_distribution(delay, "reporting.delay").tolist()),
    )
    if len(set(system.names)) < len(system.names):
        twice = next(name for name in system.names if system.names.count(name) > 1)
        raise ConfigError(f"The model's parameter '{twice}' has the name of a lockdown quantity. Rename it.")
    values |= dict(zip(system.edges, edges, strict=True)) | {FRACTION: settings.reporting.fraction}
    week = settings.reporting.weekday or [1.0] * 7
    if len(week) != 7:
        raise ConfigError(f"reporting.weekday has {len(week)} factors. Give seven, from Monday to Sunday.")
    values |= {name: factor / week[0] for name, factor in zip(WEEKDAYS, week[1:], strict=True)}
    return system.with_values({name: value for name, value in values.items() if name in system.names})


def _initial(
    model: Model, initial: dict[str, float], population: float | None, strict: bool
) -> dict[str, float]:
    for name, value in initial.items():
        if name not in model.compartments:
            raise ConfigError.unknown("compartment in model.initial", name, model.compartments)
        if value < 0 and model.has_flows:
            raise ConfigError(f"model.initial.{name}={value:g} is negative. Give a count of 0 or more.")
    if model.shares_population and population is not None and (strict or sum(initial.values()) > 0):
        total, first = sum(initial.values()), model.compartments[0]
        wrong = not math.isclose(total, population) if first in initial else total > population
        if wrong and strict:
            raise ConfigError(
                f"model.initial sums to {total:g}, but model.population is {population:g}. "
                f"Correct one of them; {first} takes the rest when it is left out."
            )
    names = model.compartments[model.shares_population :]
    return {f"{name}_0": initial.get(name, 0.0) for name in names} if initial else {}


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
