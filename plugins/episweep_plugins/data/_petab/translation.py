"""A PEtab problem as one model, its streams and its data.

Each condition gets a copy of the states, and the copies share the table's parameters. A pre-equilibration
runs from t = -1 to 0, on a clock that is fast enough to reach the steady state.
"""

import keyword
import math
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from episweep import ConfigError, Model, Observations
from episweep_plugins.data._petab.formulas import parsed, unsupported, written
from episweep_plugins.data._petab.sbml import Instance, Sbml
from episweep_plugins.data._petab.tables import Row, number, read_tables

_SETTLING = 1e8  # Times the span of the data.
_STEADY = 1e-5  # The relative change over the second half of a pre-equilibration.
_NEGLIGIBLE = 1e-7  # Of its first value: the change of a species that dies out.
_TAKEN = re.compile(r"t|t0|N|pi|ramp|reporting_fraction|weekday_\w+|delay_(mean|sd)")
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_FAMILIES = {"lin": ("gaussian", 1.0), "log": ("lognormal", 1.0), "log10": ("lognormal", math.log(10))}


class _Series(NamedTuple):
    """The measurements that one stream can hold."""

    observable: str
    before: str
    condition: str
    overrides: str
    noise: str
    repeat: int


class Translation:
    def __init__(self, path: Path) -> None:
        self._tables = tables = read_tables(path)
        self._sbml, self._name = Sbml(tables.sbml), path.stem
        self._definitions: dict[str, str] = {}
        self._equations: dict[str, str] = {}
        self._initial: dict[str, str] = {}
        self._runs: dict[tuple[str, str], tuple[Instance, str | None]] = {}
        series = self._grouped()
        self._times = np.unique([time for points in series.values() for time in points])
        streams = {key: self._stream(key) for key in series}
        names = _stream_names(list(series))
        # Streams with the same noise parameter must be neighbours.
        order = sorted(series, key=lambda key: str(streams[key]["sd"]))
        self._streams = {names[key]: streams[key] for key in order}
        self.t0 = -1.0 if any(before for before, _ in self._runs) else 0.0
        self.observations = Observations(
            self._times,
            {names[key]: np.array([series[key].get(time, np.nan) for time in self._times]) for key in order},
        )

    def settings(self) -> dict[str, Any]:
        """The model, and the entries of `fit`."""
        noises = {stream["sd"] for stream in self._streams.values() if isinstance(stream["sd"], str)}
        in_rates = self._names_in(self._equations.values())
        used = in_rates | self._names_in(
            [*self._initial.values(), *(stream["formula"] for stream in self._streams.values())]
        )
        if both := noises & used:
            raise unsupported(f"a parameter, {min(both)}, both in the noise and in the model")
        parameters: dict[str, Any] = {}
        fit: dict[str, dict[str, Any]] = {"fixed": {}, "start": {}, "bounds": {}, "priors": {}}
        for row in self._tables.parameters.values():
            name = _spelt(row["parameterId"])
            if name not in used | noises:
                continue
            if not number(row, "estimate"):
                entry, fit["fixed"][name] = {"bounds": [-math.inf, math.inf]}, number(row, "nominalValue")
            else:
                bounds = [number(row, "lowerBound"), number(row, "upperBound")]
                # The times of the data tell where to look for a rate. For the rest, only the bounds do.
                is_open = name in in_rates or not np.isfinite(bounds).all()
                entry = {"bounds": bounds} | ({} if is_open else {"search": bounds})
                fit["bounds"] |= {name: bounds} if name in noises else {}
                if name in used and "nominalValue" in row:
                    fit["start"][name] = float(np.clip(number(row, "nominalValue"), bounds[0], bounds[1]))
                fit["priors"] |= {name: prior} if (prior := _prior(row)) else {}
            if name in used:
                parameters[name] = entry
        declaration = {
            "name": self._name,
            "compartments": list(self._equations),
            "parameters": parameters,
            "definitions": {name: text for name, text in self._definitions.items() if name in used},
            "equations": self._equations,
            "initial": self._initial,
            "streams": self._streams,
        }
        return {"model": {"declaration": declaration}, "fit": fit}

    def _names_in(self, formulas: Iterable[str]) -> set[str]:
        """Also those in the definitions that they use."""
        names, queue = set[str](), list(formulas)
        while queue:
            found = set(_NAME.findall(queue.pop())) - names
            names |= found
            queue += [self._definitions[name] for name in found & self._definitions.keys()]
        return names

    def _grouped(self) -> dict[_Series, dict[float, float]]:
        series: dict[_Series, dict[float, float]] = {}
        for row in self._tables.measurements:
            if not math.isfinite(time := number(row, "time")):
                raise unsupported("measurements of a steady state")
            optional = (
                "preequilibrationConditionId",
                "simulationConditionId",
                "observableParameters",
                "noiseParameters",
            )
            before, condition, overrides, noise = (row.get(column, "") for column in optional)
            key = _Series(row["observableId"], before, condition, overrides, noise, 0)
            while time in series.setdefault(key, {}):
                key = _Series(*key[:-1], repeat=key.repeat + 1)
            series[key][time] = number(row, "measurement")
        if not series:
            raise ConfigError("The PEtab problem has no measurements. Check measurement_files.")
        return series

    def _stream(self, key: _Series) -> dict[str, Any]:
        if key.observable not in self._tables.observables:
            raise ConfigError.unknown("PEtab observable", key.observable, self._tables.observables)
        row, (run, unsteady) = self._tables.observables[key.observable], self._run(key.before, key.condition)
        if row.get("noiseDistribution", "normal") != "normal":
            raise unsupported(f"{row['noiseDistribution']} noise")
        if (transformation := row.get("observableTransformation", "lin")) not in _FAMILIES:
            raise unsupported(f"the transformation {transformation}")
        placeholders = {
            f"{kind}Parameter{k}_{key.observable}": self._value(text)
            for kind, given in (("observable", key.overrides), ("noise", key.noise))
            for k, text in enumerate(filter(None, given.split(";")), 1)
        }
        formula = written(
            parsed(row["observableFormula"], self._is_an_id),
            lambda name: placeholders.get(name) or run.now(name),
        )
        placeholders[key.observable] = formula
        noise = written(
            parsed(row["noiseFormula"], self._is_an_id), lambda name: placeholders.get(name) or run.now(name)
        )
        sd, scale = self._noise(noise, row["noiseFormula"])
        if unsteady:  # The root of a negative number marks a point without a solution.
            formula = f"piecewise({formula}, {unsteady} <= 0, sqrt(-{unsteady}))"
        likelihood, unit = _FAMILIES[transformation]
        return {"formula": formula, "likelihood": likelihood, "sd": sd, "sd_scale": scale * unit}

    def _is_an_id(self, name: str) -> bool:
        return name in self._tables.parameters or name in self._tables.observables or self._sbml.has(name)

    def _noise(self, formula: str, shown: str) -> tuple[str | float, float]:
        """A number; or the name of a parameter, and its factor."""
        rows = {_spelt(name): row for name, row in self._tables.parameters.items()}
        names = sorted(set(_NAME.findall(formula)) & {*rows, *self._equations, *self._definitions, "t"})
        estimated = [name for name in names if name not in rows or number(rows[name], "estimate")]
        free = estimated or names[: len(names) == 1]
        refusal = unsupported(f"noise that is more than a number times one parameter ({shown[:60]})")
        if len(free) > 1 or not set(free) <= rows.keys():
            raise refusal
        known = {name: number(rows[name], "nominalValue") for name in names if name not in free}
        model = Model({"compartments": ["x__"], "parameters": names, "equations": {"x__": formula}})
        once, thrice = (float(model.rates(0.0, [0.0], known | dict.fromkeys(free, x))[0]) for x in (1.0, 3.0))
        if free and math.isclose(thrice, 3 * once) and once > 0:
            return free[0], once
        if estimated:
            raise refusal
        nominal = {name: number(rows[name], "nominalValue") for name in names}
        return float(model.rates(0.0, [0.0], nominal)[0]), 1.0

    def _run(self, before: str, condition: str) -> tuple[Instance, str | None]:
        """The condition's copy of the model, and a formula that is above 0 if it did not start steady."""
        if (before, condition) in self._runs:
            return self._runs[before, condition]
        tag, states = f"c{len(self._runs) + 1}", self._sbml.states
        while any(re.search(rf"_{tag}(_|$)", name) for name in self._tables.parameters):
            tag += "x"
        main, unsteady = self._instance(condition, tag), None
        if not before:
            for state in states:
                self._add(main.now(state), main.slope(state), main.at_first(state))
        else:
            first, pace, changes = (
                self._instance(before, f"{tag}_before"),
                _SETTLING * max(self._times[-1], 1),
                [],
            )
            for state in states:
                settling, start = f"{float(pace)!r} * {first.slope(state)}", first.at_first(state)
                self._add(first.now(state), f"piecewise({settling}, t < 0, 0)", start)
                self._add(halfway := f"{state}_{tag}_halfway", f"piecewise({settling}, t < -0.5, 0)", start)
                allowed = f"{_STEADY} * abs({halfway}) + {_NEGLIGIBLE} * (1e-3 + abs({start}))"
                changes.append(f"max(abs({first.now(state)} - {halfway}) - ({allowed}), 0)")
                if state in main.given:
                    settling, start = "0", main.given[state]
                self._add(main.now(state), f"piecewise({settling}, t < 0, {main.slope(state)})", start)
            self._definitions[unsteady := f"unsteady_{tag}"] = " + ".join(changes)
        self._runs[before, condition] = main, unsteady
        return main, unsteady

    def _add(self, state: str, slope: str, start: str) -> None:
        self._equations[state], self._initial[state] = slope, f"({start})"

    def _instance(self, condition: str, suffix: str) -> Instance:
        if condition not in self._tables.conditions:
            raise ConfigError.unknown("PEtab condition", condition, self._tables.conditions)
        cells = self._tables.conditions[condition].items()
        given = {
            name: self._value(text, of_a_condition=True)
            for name, text in cells
            if name not in ("conditionId", "conditionName")
        }
        return Instance(self._sbml, given, self._outer, suffix, self._definitions)

    def _outer(self, name: str) -> str | None:
        return _spelt(name) if name in self._tables.parameters else None

    def _value(self, text: str, of_a_condition: bool = False) -> str:
        """A cell that holds a number, or a parameter of the table.

        A condition may also name one of the model.
        """
        if text.strip() in self._tables.parameters:
            return _spelt(text.strip())
        if of_a_condition and self._sbml.model.getParameter(text.strip()):
            return Instance(self._sbml, {}, self._outer, "of_the_model", self._definitions).at_first(
                text.strip()
            )
        try:
            return f"({float(text)!r})"
        except ValueError:
            raise ConfigError.unknown("PEtab parameter", text, self._tables.parameters) from None


def _spelt(name: str) -> str:
    """A name that means something else in episweep gets an underscore."""
    if not name.isidentifier():
        raise ConfigError(f"'{name[:60]}' is no PEtab identifier. Use letters, digits and _.")
    return f"{name}_" if keyword.iskeyword(name) or _TAKEN.fullmatch(name) else name


def _stream_names(keys: list[_Series]) -> dict[_Series, str]:
    """The observable; with its condition, and then a number, where those are needed to tell them apart."""
    conditions = {
        key.observable: {other.condition for other in keys if other.observable == key.observable}
        for key in keys
    }
    names, seen = {}, Counter[str]()
    for key in keys:
        stem = f"{key.observable}_{key.condition}" if len(conditions[key.observable]) > 1 else key.observable
        seen[stem] += 1
        names[key] = stem if seen[stem] == 1 else f"{stem}_{seen[stem]}"
    return names


def _prior(row: Row) -> list[str | float] | None:
    kind, scale = row.get("objectivePriorType", "parameterScaleUniform"), row.get("parameterScale", "lin")
    if "objectivePriorParameters" not in row:  # PEtab's default is even between the bounds, on the scale.
        low, high = number(row, "lowerBound"), number(row, "upperBound")
        if kind not in ("uniform", "parameterScaleUniform"):
            raise ConfigError(
                f"The prior of {row['parameterId']} needs objectivePriorParameters. Fill them in."
            )
        is_logarithmic = kind != "uniform" and scale != "lin"
        is_proper = math.isfinite(high - low) and low < high and (low > 0 or not is_logarithmic)
        return ["loguniform" if is_logarithmic else "uniform", low, high] if is_proper else None
    first, second = (
        number({"": row["parameterId"], "prior": x}, "prior")
        for x in [*row["objectivePriorParameters"].split(";"), "nan"][:2]
    )
    unit = math.log(10) if scale == "log10" else 1.0
    if kind in ("normal", "uniform", "logNormal") or (
        scale == "lin" and kind in ("parameterScaleNormal", "parameterScaleUniform")
    ):
        return [kind.removeprefix("parameterScale").lower(), first, second]
    if kind == "parameterScaleNormal":
        return ["lognormal", unit * first, unit * second]
    if kind == "parameterScaleUniform":
        return ["loguniform", math.exp(unit * first), math.exp(unit * second)]
    raise unsupported(f"the prior {kind}")
