"""From settings and data to the estimator's problem, refusing what cannot be fitted."""

import dataclasses
import math

import numpy as np

from episweep._config.settings import Settings
from episweep._data.observations import Observations
from episweep._errors import ConfigError
from episweep._problem.dataset import Dataset
from episweep._problem.problem import Problem
from episweep._setup.systems import as_time
from episweep._system.readout import covered
from episweep._system.system import FRACTION, WEEKDAYS, System


def pose(settings: Settings, system: System, dataset: Dataset, uses_model: bool) -> Problem:
    """`system` holds the configured values; the unknowns among them become starts."""
    observations, horizon = _hold_out(dataset.observations, settings.forecast.days)
    t0 = float(observations.times[0]) if dataset.t0 is None else dataset.t0
    system = dataclasses.replace(system, t0=t0)
    if not settings.lockdown.known:
        values = {name: value for name, value in system.values.items() if name not in system.edges}
        system = dataclasses.replace(system, phases=0, values=values)
    for name in observations.values:
        covered(system, observations, name)

    fixed = {name: value for name, value in settings.fit.fixed.items() if value is not None}
    for name, value in fixed.items():
        _check_inside(f"fit.fixed.{name}", value, system.bounds(name))
    system = system.with_values(fixed)
    unknowns = [
        n for n in (*system.model.parameters, *system.factors, *_also(settings, system)) if n not in fixed
    ]
    if uses_model:
        system = _with_initial_state(system, observations, unknowns)

    bounds = {name: _default_bounds(system, observations, name) for name in unknowns}
    start = {name: system.values[name] for name in unknowns if name in system.values}
    for name, limits in settings.fit.bounds.items():
        if limits is not None and _is_unknown(name, "fit.bounds", system, unknowns):
            low, high = (as_time(limit, observations.origin, f"fit.bounds.{name}") for limit in limits)
            if not low < high:
                raise ConfigError(
                    f"fit.bounds.{name}={list(limits)} is reversed or empty. Give [lower,upper]."
                )
            if low < 0 <= system.bounds(name)[0]:
                raise ConfigError(f"fit.bounds.{name} starts at {low:g}, but {name} cannot be negative.")
            bounds[name] = low, high
    start = {name: float(np.clip(value, *bounds[name])) for name, value in start.items()}
    for name, given in settings.fit.start.items():
        if given is not None and _is_unknown(name, "fit.start", system, unknowns):
            start[name] = as_time(given, observations.origin, f"fit.start.{name}")
            _check_inside(f"fit.start.{name}", start[name], bounds[name])

    known = {name: value for name, value in system.values.items() if name not in bounds}
    problem = Problem(dataclasses.replace(system, values=known), observations, bounds, start, horizon)
    if uses_model:
        _check_can_be_fitted(problem, system)
    return problem


def _hold_out(observations: Observations, days: float) -> tuple[Observations, Observations | None]:
    if not days:
        return observations, None
    ahead = observations.times > observations.times[-1] - days
    if ahead.all():
        raise ConfigError(f"forecast.days={days:g} holds out all of the data. Choose fewer days.")
    future = observations.rows(ahead)
    return observations.rows(~ahead), future.with_values(
        {name: np.full(ahead.sum(), np.nan) for name in future.values}
    )


def _also(settings: Settings, system: System) -> list[str]:
    edges = [name for name in system.edges if math.isfinite(system.values[name])]
    valid = [*system.initial, *edges, FRACTION, "weekday"]
    for name in settings.fit.also:
        if name not in valid:
            raise ConfigError.unknown("name in fit.also", name, valid)
    names = [
        part
        for name in dict.fromkeys(settings.fit.also)
        for part in (WEEKDAYS if name == "weekday" else [name])
    ]
    first = system.initial[0]
    if system.model.shares_population and first in names:
        names.remove(first)
        if not set(names) & set(system.initial):
            raise ConfigError(
                f"{first} is what the others leave of the population. "
                f"Put one of {', '.join(system.initial[1:])} in fit.also."
            )
    return names


def _with_initial_state(system: System, observations: Observations, unknowns: list[str]) -> System:
    """Where the settings give no initial state, the row at t0 does."""
    model = system.model
    at_start = {
        f"{name}_0": float(column[row])
        for name, column in observations.values.items()
        for row in np.flatnonzero(observations.times == system.t0)
        if name in model.compartments and np.isfinite(column[row])
    }
    if "N" not in system.values and (
        model.shares_population or model._symbolic.uses("N", model._symbolic.rates)
    ):
        if len(at_start) < len(model.compartments):
            raise ConfigError("The population is not known. Set model.population=NUMBER.")
        system = system.with_values({"N": sum(at_start.values())})
    free = system.initial[model.shares_population :]
    if not any(name in system.values for name in free):
        system = system.with_values({name: at_start[name] for name in free if name in at_start})
    if not any(system.values.get(name) or name in unknowns for name in free) and (
        "N" not in system.values
        or not model.rhs(system.t0, system.initial_state(), _any_rates(system))[
            model.shares_population :
        ].any()
    ):
        seed = "I" if "I" in model.compartments else model.compartments[-1]
        raise ConfigError(
            "The initial state has no cases. "
            f"Set ++model.initial.{seed}=NUMBER, or estimate it with fit.also=[{seed}_0]."
        )
    if model.shares_population and system.initial_state()[0] < -1e-9 * system.values["N"]:
        raise ConfigError(
            f"The initial state holds more people than model.population={system.values['N']:g}. "
            "Correct one of them."
        )
    return system


def _any_rates(system: System) -> dict[str, float]:
    return dict.fromkeys(system.model.parameters, 0.5) | {"N": system.values["N"]}


def _default_bounds(system: System, observations: Observations, name: str) -> tuple[float, float]:
    return (system.t0, float(observations.periods[-1, 1])) if name in system.edges else system.bounds(name)


def _is_unknown(name: str, section: str, system: System, unknowns: list[str]) -> bool:
    """A preset's start or bound for what the user has since fixed is harmless; a misspelt name is not."""
    if name not in system.names:
        raise ConfigError.unknown(f"parameter in {section}", name, unknowns)
    return name in unknowns


def _check_inside(setting: str, value: float, bounds: tuple[float, float]) -> None:
    if not bounds[0] <= value <= bounds[1]:
        raise ConfigError(
            f"{setting}={value:g} is outside its range. Choose a value from {bounds[0]:g} to {bounds[1]:g}."
        )


def _check_can_be_fitted(problem: Problem, configured: System) -> None:
    if not problem.unknowns:
        raise ConfigError(
            "Every parameter is fixed, so there is nothing to estimate. Remove one from fit.fixed."
        )
    if problem.observed.size < len(problem.unknowns):
        raise ConfigError(
            f"There are fewer observations ({problem.observed.size}) than unknowns ({len(problem.unknowns)}: "
            f"{', '.join(problem.unknowns)}). Give more data, or fix parameters with ++fit.fixed.NAME=VALUE."
        )
    reported = [FRACTION, *WEEKDAYS]
    reporting = configured.delay != (1.0,) or any(
        n in problem.unknowns or configured.values[n] != 1 for n in reported
    )
    if reporting and all(name in problem.model.compartments for name in problem.observations.values):
        raise ConfigError(
            "The reporting settings apply to new_X and cum_X, and neither is observed. "
            "Change data.observe, or drop them."
        )
