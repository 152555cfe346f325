"""What each row of the results is, in words, and its unit."""

import re
from typing import NamedTuple

from episweep._models.model import derivation_of
from episweep._problem.problem import Problem
from episweep._system.quantities import Kind

PER_TIME, TIME = "1/time", "time"  # As a model file writes them.


class Label(NamedTuple):
    text: str = ""
    unit: str = ""


# Names that models and methods use alike.
_COMMON = {
    "R0": Label("people that one case infects if no one is immune"),
    "infectious_period": Label("how long a case is infectious", TIME),
    "growth_rate": Label("the growth of infections at the start", PER_TIME),
    "Rt_last": Label("people that one case infects, on the last date"),
    "growth_rate_last": Label("the growth of infections on the last date", PER_TIME),
    "doubling_time_last": Label("the time in which infections double", TIME),
    "halving_time_last": Label("the time in which infections halve", TIME),
    "probability_above_1": Label("the probability that Rt is above 1"),
}
_DISPERSIONS = {
    "sd": "the scatter of {} about the curve",
    "size": "the noise in {}: a small size means much",
    "concentration": "the noise in {}: a small value means much",
}
_SUFFIXES = {
    "mean": "{}: its middle over the regions",
    "spread": "{}: its spread over the regions",
    "last": "{} on the last date",
}


def label_of(name: str, problem: Problem) -> Label:
    text, unit = _label(name, problem)
    data = problem.observations
    # Without dates, a file's times may be in any unit.
    step = data.unit if data.origin or data.unit != "day" else "unit of time"
    steps = "units of time" if step == "unit of time" else f"{step}s"
    return Label(text, {PER_TIME: f"per {step}", TIME: steps}.get(unit, unit))


def _label(name: str, problem: Problem) -> Label:
    model, system = problem.model, problem.system
    declared = derivation_of(model).given
    if name in declared.labels or name in declared.units:
        return Label(declared.labels.get(name, ""), declared.units.get(name, ""))
    if name in system.initial:
        compartment = model.compartments[system.initial.index(name)]
        return Label(f"{_label(compartment, problem).text or compartment} at the start")
    if quantity := system.quantities.get(name):
        if quantity.label:
            return Label(quantity.label, TIME if quantity.kind is Kind.DURATION else "")
    elif name in _COMMON:
        return _COMMON[name]
    return _of_a_compound(name, problem)


def _of_a_compound(name: str, problem: Problem) -> Label:
    """The runner and the methods make these names from others."""
    if found := re.fullmatch(r"(total|change)_(\w+)@(.+)", name):
        kind, observable, scenario = found.groups()
        return Label(
            f"the {'total' if kind == 'total' else 'change in the total'} of {observable} in '{scenario}'"
        )
    if found := re.fullmatch(r"(\w+)_phase(\d+)", name):
        return Label(f"{found[1]} in phase {found[2]} of the lockdown", _label(found[1], problem).unit)
    first, _, stream = name.partition("_")
    if first in _DISPERSIONS and name not in problem.system.quantities:
        return Label(_DISPERSIONS[first].format(f"the values of {stream}" if stream else "the data"))
    for group in problem.model.groups:
        base = name.removesuffix(f"_{group}")
        if base != name and (label := _label(base, problem)).text:
            return Label(f"{label.text} in {group}", label.unit)
    base, _, suffix = name.rpartition("_")
    if base and suffix in _SUFFIXES:
        return Label(_SUFFIXES[suffix].format(base), "" if suffix == "spread" else _label(base, problem).unit)
    return Label()
