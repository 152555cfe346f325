"""The values that a fit takes as given, each with a plausible range."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from episweep._analysis.results import PER_TIME, result_quantities
from episweep._errors import ConfigError
from episweep._problem.problem import Problem
from episweep._system.streams import FRACTION
from episweep._system.structure import RAMP, START
from episweep._validation import flatten

# Published mean durations of one disease, such as COVID-19's generation interval, differ by about this
# factor.
_DURATIONS = 1.4
_LITTLE_KNOWN = 2.0  # For ramps, reported shares, and the part of a population that an outbreak can reach.
_WEEK = 7.0
DELAY, GENERATION, T0 = "reporting.delay.mean", "estimator.generation_interval.mean", "data.t0"


@dataclass(frozen=True)
class Assumption:
    """key: its setting. name: the short one, for fit.sensitivity. through: the setting that changes it."""

    key: str
    name: str
    words: str
    value: float | str
    others: tuple[float | str, ...]
    through: str
    unit: str = ""
    is_a_rate: bool = False


@dataclass(frozen=True)
class Variation:
    """`results` has each quantity's estimate and interval at this value. It is empty if that fit failed."""

    assumption: Assumption
    value: float | str
    results: Mapping[str, list[float | None]]
    is_ruled_out: bool = False  # The fit is much worse with this value.


def assumed(problem: Problem, config: Mapping[str, Any], uses_model: bool) -> list[Assumption]:
    """With the user's own values where fit.sensitivity gives any."""
    settings = flatten(config)
    found = [*(_of_the_model(problem, settings) if uses_model else ()), *_of_delays(problem, settings)]
    given = config["fit"].get("sensitivity", True)
    ranges = flatten(given) if isinstance(given, Mapping) else {}
    known = {name: each.key for each in found for name in (each.name, each.key)}
    chosen = {}
    for name, values in ranges.items():
        if name not in known:
            raise ConfigError.unknown("assumption in fit.sensitivity", name, [each.name for each in found])
        kinds = int | float | str if known[name] == T0 else int | float
        if not (isinstance(values, list) and all(isinstance(value, kinds) for value in values)):
            raise ConfigError(
                f"fit.sensitivity needs a list of values for {name}, as in {{gamma:[0.1,0.3]}}."
            )
        chosen[known[name]] = tuple(values)
    return [
        replace(each, others=tuple(x for x in others if x != each.value))
        for each in found
        if (others := chosen.get(each.key, each.others))
    ]


def _around(
    value: float, factor: float, bounds: tuple[float, float] = (0.0, float("inf"))
) -> tuple[float, ...]:
    return tuple(float(f"{min(max(x, bounds[0]), bounds[1]):.3g}") for x in (value / factor, value * factor))


def _of_the_model(problem: Problem, settings: Mapping[str, Any]) -> Iterator[Assumption]:
    system, quantities, unit = problem.system, result_quantities(problem), problem.observations.unit

    def fixed(name: str, key: str, words: str, others: tuple[float, ...], **more: Any) -> Assumption:
        own = f"fit.fixed.{name}"
        key = key if settings.get(own) is None else own
        through = key if name == RAMP else own  # A file's own population overrules model.population.
        return Assumption(key, name, words, system.values.get(name, 0.0), others, through, **more)

    for name in problem.model.parameters:
        if value := system.values.get(name):
            label, is_a_rate = quantities[name].label, quantities[name].unit == PER_TIME
            others = _around(value, _DURATIONS, system.bounds(name))
            words = f"{label} {name}".strip()
            yield fixed(name, f"fit.fixed.{name}", words, others, unit=unit * is_a_rate, is_a_rate=is_a_rate)
    if system.factors and RAMP not in problem.unknowns and unit == "day":
        others = _around(ramp, _LITTLE_KNOWN) if (ramp := system.values.get(RAMP)) else (_WEEK,)
        yield fixed(RAMP, "lockdown.ramp", "the time in which the lockdown took hold", others, unit=unit)
    if FRACTION in system.values and any(stream.fraction == FRACTION for stream in problem.streams.values()):
        others = _around(system.values[FRACTION], _LITTLE_KNOWN, (0.0, 1.0))
        yield fixed(FRACTION, "reporting.fraction", "the share that is reported", others)
    if "N" in system.values and problem.model.shares_population and not problem.model.groups:
        yield fixed("N", "model.population", "the population", (round(system.values["N"] / _LITTLE_KNOWN),))
    if (start := settings.get(T0)) is not None and START not in problem.unknowns and unit == "day":
        shifts = [-_WEEK, *[_WEEK] * bool(problem.observations.periods[0, 0] >= system.t0 + _WEEK)]
        if origin := problem.observations.origin:
            dates = tuple(str(origin + datetime.timedelta(system.t0 + shift)) for shift in shifts)
            yield Assumption(T0, START, "the start", str(start), dates, T0)
        elif isinstance(start, int | float):
            yield Assumption(T0, START, "the start", start, tuple(start + shift for shift in shifts), T0)


def _of_delays(problem: Problem, settings: Mapping[str, Any]) -> Iterator[Assumption]:
    delays = {
        DELAY: ("delay", "the mean delay to a report"),
        GENERATION: ("generation_interval", "the mean generation interval"),
    }
    for key, (name, words) in delays.items():
        is_estimated = key == DELAY and "delay_mean" in problem.unknowns
        if isinstance(mean := settings.get(key), int | float) and not is_estimated:
            yield Assumption(
                key, name, words, mean, _around(mean, _DURATIONS), key, problem.observations.unit
            )
