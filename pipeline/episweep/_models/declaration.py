"""The schema of a model file."""

import keyword
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from annotated_types import Gt, Lt

from episweep._errors import ConfigError
from episweep._models.pulses import PULSE_KEYS, as_a_rate
from episweep._validation import STRICT_KEYS, build

RESERVED = ("t", "N", "pi")
# Derived formulas of built-in models that have been corrected, and the form by which stored cells know them.
_CORRECTED = {"beta * (1 - R_0 / N) - gamma": "beta - gamma"}


@dataclass
class Parameter:
    __pydantic_config__ = STRICT_KEYS
    bounds: tuple[float, float] = (0.0, math.inf)
    search: tuple[float, float] | None = None


@dataclass
class Example:
    """What `data=simulate` falls back on. No estimator sees it."""

    __pydantic_config__ = STRICT_KEYS
    population: float | None = None
    initial: dict[str, float] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)


@dataclass
class StreamSettings:
    """How one observable is measured, as a model file or the `streams` settings say it."""

    __pydantic_config__ = STRICT_KEYS
    formula: str | None = None
    likelihood: str | None = None
    fraction: Annotated[float, Gt(0), Lt(math.inf)] | None = None
    delay: Any = None
    weekday: list[Annotated[float, Gt(0), Lt(math.inf)]] | None = None
    trials: Annotated[int, Gt(0)] | str | None = None
    interval: Annotated[float, Gt(0), Lt(math.inf)] | None = None
    dof: Annotated[float, Gt(0), Lt(math.inf)] | None = None
    sd: Annotated[float, Gt(0), Lt(math.inf)] | str | None = None
    sd_scale: Annotated[float, Gt(0), Lt(math.inf)] | None = None
    variance: str | None = field(default=None, metadata={"added": True})  # No part of a cell's id until set.


@dataclass
class StrataSettings:
    """Groups that each get a copy of the compartments. `contacts` is a matrix, or its file."""

    __pydantic_config__ = STRICT_KEYS
    groups: dict[str, Annotated[float, Gt(0), Lt(math.inf)]]  # Each one's population.
    contacts: list[list[float]] | str
    by_group: list[str] = field(default_factory=list)
    infectious: list[str] | None = None
    seeds: list[str] = field(default_factory=list)  # Compartments whose initial total is a parameter.


@dataclass
class Declaration:
    __pydantic_config__ = STRICT_KEYS
    compartments: list[str]
    parameters: dict[str, Parameter]
    name: str = "model"
    flows: list[dict[str, str | None]] = field(default_factory=list)
    equations: dict[str, str] = field(default_factory=dict)
    derived: dict[str, str] = field(default_factory=dict)
    curves: dict[str, str] = field(default_factory=dict)
    lockdown: str | list[str] | None = None
    population: float | None = None
    initial: dict[str, float | str] = field(default_factory=dict)
    example: Example = field(default_factory=Example)
    inputs: list[str] = field(default_factory=list)
    definitions: dict[str, str] = field(default_factory=dict)
    streams: dict[str, StreamSettings] = field(default_factory=dict)
    strata: StrataSettings | None = None
    labels: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    people: list[str] | None = None

    @property
    def outside(self) -> list[str]:
        """The compartments that are no part of the population."""
        return [name for name in self.compartments if name not in (self.people or self.compartments)]

    @property
    def computes_people(self) -> bool:
        """Whether the initial size of some compartment of people is a formula."""
        return bool(self.initial_formulas.keys() - set(self.outside))

    @property
    def unlinked(self) -> list[str]:
        """The compartments of people that no chain of flows joins to the first."""
        linked = {self.compartments[0]}
        pairs = [{flow["from"], flow["to"]} for flow in self.flows if flow.get("from") and flow.get("to")]
        for _ in self.compartments:
            linked |= {str(name) for pair in pairs if pair & linked for name in pair}
        return [name for name in self.people or self.compartments if name not in linked]

    @property
    def locked_down(self) -> tuple[str, ...]:
        return (self.lockdown,) if isinstance(self.lockdown, str) else tuple(self.lockdown or ())

    @property
    def initial_numbers(self) -> dict[str, float]:
        return {name: value for name, value in self.initial.items() if not isinstance(value, str)}

    @property
    def initial_formulas(self) -> dict[str, str]:
        return {name: value for name, value in self.initial.items() if isinstance(value, str)}

    def __post_init__(self) -> None:
        self.initial = {name: _number_or_formula(value) for name, value in self.initial.items()}
        self._check_names()
        self._check_dynamics()
        self._check_people()
        for name, parameter in self.parameters.items():
            for low, high in filter(None, (parameter.bounds, parameter.search)):
                if not low < high:
                    raise ConfigError(
                        f"model: the range [{low}, {high}] of {name} must run from low to high."
                    )
        for name in self.locked_down:
            if name not in self.parameters:
                raise ConfigError.unknown("parameter under the model's `lockdown`", name, self.parameters)
        for name in self.initial_formulas:
            if name not in self.compartments:
                raise ConfigError.unknown("compartment under the model's `initial`", name, self.compartments)

    def _check_names(self) -> None:
        names = [*self.compartments, *self.parameters, *self.derived, *self.inputs, *self.definitions]
        initial_sizes = set(map(initial_name, self.compartments))
        for name in [*names, *self.curves]:
            if not name.isidentifier() or keyword.iskeyword(name) or name in RESERVED:
                raise ConfigError(
                    f"model: '{name}' cannot be a name. Use letters, digits and _, and avoid "
                    f"{', '.join(RESERVED)} and Python's keywords (write lambda_ for lambda)."
                )
            if names.count(name) > 1 or name in initial_sizes:
                raise ConfigError(f"model: the name '{name}' has two meanings. Rename one of them.")

    def _check_people(self) -> None:
        if self.people is None:
            return
        for name in self.people:
            if name not in self.compartments:
                raise ConfigError.unknown("compartment under the model's `people`", name, self.compartments)
        if not self.flows or self.compartments[0] not in self.people:
            raise ConfigError(
                "model: `people` needs flows, and must hold the first compartment, which takes the rest of N."
            )

    def _check_dynamics(self) -> None:
        if bool(self.flows) == bool(self.equations):
            raise ConfigError("model: give either `flows` or `equations`, one of the two.")
        if self.equations and set(self.equations) != set(self.compartments):
            raise ConfigError(
                f"model: `equations` needs one entry for each of {', '.join(self.compartments)}."
            )
        for flow in self.flows:
            if key := next((key for key in flow if key not in ("from", "to", "rate")), None):
                raise ConfigError.unknown("key of a flow", key, ("from", "to", "rate", *PULSE_KEYS))
            if not flow.get("rate") or not (flow.get("from") or flow.get("to")):
                raise ConfigError(f"model: the flow {flow} needs a `rate`, and `from` or `to` or both.")
            for end in filter(None, (flow.get("from"), flow.get("to"))):
                if end not in self.compartments:
                    raise ConfigError.unknown("compartment in a flow", end, self.compartments)


def initial_name(compartment: str) -> str:
    return f"{compartment}_0"


def _number_or_formula(value: float | str) -> float | str:
    try:
        return float(value)  # YAML takes 1e3 for text.
    except ValueError:
        return value


def declare(source: Mapping[str, Any]) -> Declaration:
    """Check a declaration. `parameters` may be a list of names, and `beta: [0, 5]` gives bounds."""
    source = dict(source)
    parameters = source.get("parameters")
    if isinstance(parameters, list):
        parameters = dict.fromkeys(map(str, parameters))
    if isinstance(parameters, Mapping):
        source["parameters"] = {
            name: {"bounds": entry} if isinstance(entry, list | tuple) else {} if entry is None else entry
            for name, entry in parameters.items()
        }
    if isinstance(strata := source.get("strata"), Mapping) and isinstance(strata.get("groups"), Mapping):
        source["strata"] = {**strata, "groups": {str(name): n for name, n in strata["groups"].items()}}
    if isinstance(flows := source.get("flows"), list):
        source["flows"] = [as_a_rate(flow) if isinstance(flow, Mapping) else flow for flow in flows]
    return build(Declaration, source, "model.")


def read_model_file(path: str) -> dict[str, Any]:
    import yaml

    from episweep._yaml import bounded_yaml

    try:
        source = yaml.safe_load(bounded_yaml(Path(os.path.expanduser(path))))
    except OSError as error:
        raise ConfigError(f"Cannot read model.path '{path}': {error.strerror}. Check the path.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise ConfigError(
            f"The model file '{path}' is not valid YAML: {' '.join(str(error).split())}"
        ) from None
    if not isinstance(source, dict):
        raise ConfigError(f"The model file '{path}' needs the keys compartments, parameters and flows.")
    return {"name": Path(path).stem, **source}


def identity(declaration: Mapping[str, Any]) -> dict[str, Any]:
    """The declaration as it enters a cell's id, which neither a correction nor its wording may change."""
    kept = {key: value for key, value in declaration.items() if key not in ("labels", "units")}
    if isinstance(derived := kept.get("derived"), Mapping):
        kept["derived"] = {name: _CORRECTED.get(str(text), text) for name, text in derived.items()}
    return kept
