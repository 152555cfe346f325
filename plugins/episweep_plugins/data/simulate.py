import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from annotated_types import Ge, Le, Lt

from episweep import ConfigError, DataGenerator, Dataset, Input, Kind, Model, Observations, System
from episweep.stats import family
from episweep_plugins.annotations import ADDED, Array, NonNegative, Positive

_DEFAULT_FACTOR = 0.5
_MOST_POINTS, _MOST_REGIONS = 1_000_000, 10_000


@dataclass
class Simulate(DataGenerator):
    """Synthetic data from the model, with a known truth.

    truth: true values by name. A parameter may be a formula in the time t. The rest come from the model's
        example; a lockdown's factor is 0.5.
    start, end, points: even times; one a day when `points` is null. `times` lists them instead.
    observe: the observables (X, new_X, cum_X or a stream). Default: the streams that have a formula, or else
        every compartment. With strata, new_I_* stands for each group's new_I.
    inputs: per input of the model, a formula in t or one value per time. Each holds until the next time.
    integrator: accurate, or explicit Euler.
    step: the longest step of Euler and of process noise. Default: from one time to the next.
    guess_within: hand each replicate a random start within this fraction of the truth.
    regions, region: simulate so many regions, which are named by number; or only this one of them.
    scatter: per quantity, how much its truth varies between regions: the standard deviation of its logarithm,
        or for a time in days. The seed decides the values, so all replicates share them.
    """

    name = "simulate"
    truth: dict[str, float | str | None] = field(default_factory=dict)
    start: float = 0.0
    end: float = 100.0
    points: Annotated[int, Ge(1), Le(_MOST_POINTS)] | None = None
    times: list[float] | None = None
    observe: list[str] | dict[str, str] | None = None
    integrator: Literal["accurate", "euler"] = "accurate"
    step: Positive | None = None
    guess_within: Annotated[float, Ge(0), Lt(1)] | None = None
    inputs: dict[str, float | str | list[float]] = field(default_factory=dict, metadata=ADDED)
    regions: Annotated[int, Ge(1), Le(_MOST_REGIONS)] | None = field(default=None, metadata=ADDED)
    region: Annotated[int, Ge(1)] | None = field(default=None, metadata=ADDED)
    scatter: dict[str, NonNegative] = field(default_factory=dict, metadata=ADDED)

    def variants(self) -> Sequence[Mapping[str, Any]]:
        if self.regions is None or self.region is not None:
            return [{}]
        return [{"region": number} for number in range(1, self.regions + 1)]

    def generate(self, system: System, rng: np.random.Generator) -> Dataset:
        times = self._times()
        formulas = {name: value for name, value in self.truth.items() if isinstance(value, str)}
        t0 = float(times[0] if self.times is None else self.start)
        inputs = {name: Input.column(times, self._input(name, times, system)) for name in self.inputs}
        truth = self._true_system(dataclasses.replace(system, t0=t0, inputs=inputs), formulas)
        truth = self._scattered(truth, formulas, rng)
        like, reported = _rows(truth, times, _observables(truth, self.observe))
        clean = (
            truth.observe(like)
            if self.integrator == "accurate"
            else truth.observe_steps(like, longest=self.step)
        )
        if not all(np.isfinite(column[-1]) for column in clean.values.values()) and times.size > 1:
            raise ConfigError("The simulation diverges. Check data.truth, or shorten data.step for Euler.")
        clean = clean.with_values(
            {name: np.where(reported[name], x, np.nan) for name, x in clean.values.items()}
        )
        paths = {name: _evaluate(formula, times) for name, formula in formulas.items()}
        return Dataset(clean, truth.t0, truth, paths, self.step, region=str(self.region or ""), inputs=inputs)

    def guess(self, dataset: Dataset, rng: np.random.Generator) -> Mapping[str, float]:
        truth = dataset.truth
        if self.guess_within is None or truth is None:
            return {}
        names = [
            name for name in (*truth.model.parameters, *truth.factors) if name not in dataset.true_curves
        ]
        shifts = rng.uniform(-self.guess_within, self.guess_within, len(names)).tolist()
        return {name: truth.values[name] * (1 + shift) for name, shift in zip(names, shifts, strict=True)}

    def _scattered(self, truth: System, formulas: Mapping[str, str], rng: np.random.Generator) -> System:
        values = {}
        for name, spread in self.scatter.items():
            if name not in truth.names or name not in truth.values or name in formulas:
                raise ConfigError.unknown(
                    "constant in data.scatter:", name, set(truth.values) - set(formulas)
                )
            middle, shift = truth.values[name], spread * rng.standard_normal()
            value = middle * np.exp(shift) if truth.quantities[name].transform == "log" else middle + shift
            values[name] = float(np.clip(value, *truth.bounds(name)))
            values |= {f"{name}_mean": middle, f"{name}_spread": spread}
        return truth.with_values(values)

    def _input(self, name: str, times: Array, system: System) -> Array:
        given = self.inputs[name]
        if name not in system.model.inputs:
            raise ConfigError.unknown("input in data.inputs:", name, system.model.inputs)
        values = np.array(given) if isinstance(given, list) else _evaluate(str(given), times)
        if values.shape != times.shape or not np.isfinite(values).all():
            raise ConfigError(f"data.inputs.{name} must give a number for each of the {times.size} times.")
        return values

    def _times(self) -> Array:
        if self.times is not None:
            times = np.array(self.times)
            if not (
                times.size
                and np.isfinite(times).all()
                and (np.diff(times) > 0).all()
                and times[0] >= self.start
            ):
                raise ConfigError("data.times must increase, from data.start on.")
            return times
        if not 0 < self.end - self.start < (np.inf if self.points else _MOST_POINTS):
            raise ConfigError(
                f"data.end={self.end:g} must come after data.start={self.start:g}, by less than a million "
                "days."
            )
        if self.points is None:
            return self.start + np.arange(int(self.end - self.start + 1e-9) + 1, dtype=float)
        return np.linspace(self.start, self.end, self.points)

    def _true_system(self, system: System, formulas: Mapping[str, str]) -> System:
        model = system.model
        given_truth = {name: value for name, value in self.truth.items() if value is not None}
        stated = {name: value for plain, value in given_truth.items() for name in model.in_groups(plain)}
        stated |= {name: value for name, value in given_truth.items() if name in stated}
        if split := next((name for name in formulas if name not in stated), None):
            raise ConfigError(f"data.truth.{split} differs by group, and cannot be a formula. Give a number.")
        dispersions = {
            name: stated.pop(name) for name in _dispersions(system, self.observe) if name in stated
        }
        for name, value in dispersions.items():
            if isinstance(value, str) or not 0 < value < np.inf:
                raise ConfigError(f"data.truth.{name}={value} must be a number above 0.")
        for name, value in stated.items():
            if name == "f" and name not in system.names:
                continue  # A preset's factor, in a cell that has no window.
            if name not in system.names:
                unknown = ConfigError.unknown(
                    "parameter in data.truth:", name, [*model.parameters, *system.factors]
                )
                raise ConfigError(f"{unknown} If a preset set it, drop it with data.truth.{name}=null.")
            low, high = system.bounds(name)
            if isinstance(value, str):
                if name not in model.parameters:
                    raise ConfigError(f"data.truth.{name}={value} must be a number.")
                extremes = _evaluate(value, self._times())
            else:
                extremes = np.array([value])
            if not (np.isfinite(extremes).all() and low <= extremes.min() and extremes.max() <= high):
                raise ConfigError(
                    f"data.truth.{name}={value} is outside its range. "
                    f"Choose a value from {low:g} to {high:g}."
                )
        given = {name: 1.0 if isinstance(v, str) else v for name, v in stated.items() if name in system.names}
        system = system.with_values(
            dict.fromkeys(system.factors, _DEFAULT_FACTOR)
            | dict(system.values)
            | given
            | {n: float(v) for n, v in dispersions.items()}
        )
        optional = [name for name in system.extras if system.quantities[name].kind is Kind.DURATION]
        if missing := [name for name in (*model.parameters, *optional) if name not in system.values]:
            raise ConfigError(
                f"A simulation needs a true value of {', '.join(missing)}. "
                f"Set ++data.truth.{missing[0]}=NUMBER."
            )
        state = system.initial_state()
        if np.isnan(state).any():
            raise ConfigError("The population is not known. Set model.population=NUMBER.")
        if model.shares_population and state[0] < -1e-9 * state.sum():
            raise ConfigError(
                f"model.initial holds more people than model.population={state.sum():g}. Correct one of them."
            )
        return dataclasses.replace(
            system.with_values(dict(zip(system.initial, state.tolist(), strict=True))),
            model=model.substituted(formulas),
        )


def _observables(system: System, observed: Iterable[str] | None) -> list[str]:
    model = system.model
    if observed:
        return [
            name
            for given in observed
            for name in (model.in_groups(given[:-2]) if given.endswith("_*") else [given])
        ]
    # With strata, a plain compartment or inflow is a sum over the groups, which the user has not declared.
    declared = [name for name in system.observables if len(model.in_groups(name)) == 1]
    return [name for name in declared if system.stream(name).formula != name] or list(model.compartments)


def _dispersions(system: System, observed: Iterable[str] | None) -> list[str]:
    """The names under which data.truth may give the dispersions of the streams' likelihoods."""
    names = []
    for stream in map(system.stream, _observables(system, observed)):
        if stream.likelihood and (dispersion := family(stream.likelihood, trials=1).dispersion):
            names += [dispersion, f"{dispersion}_{stream.name}"]
    return [name for name in dict.fromkeys(names) if name not in system.names]


def _rows(system: System, times: Array, names: list[str]) -> tuple[Observations, dict[str, Any]]:
    """The rows to simulate, and per observable a mask of those in which it is reported."""
    own_periods, trials, reported = {}, {}, {}
    for stream in map(system.stream, names):
        reported[stream.name] = np.ones(times.size, bool)
        if stream.interval:
            beats = (times - times[0]) / stream.interval
            reported[stream.name] = np.isclose(beats, np.round(beats))
            own_periods[stream.name] = np.column_stack([times - stream.interval, times])
        if isinstance(stream.trials, str):
            raise ConfigError(
                f"A simulation has no column {stream.trials}. Set streams.{stream.name}.trials=NUMBER."
            )
        if stream.trials is not None:
            trials[stream.name] = np.full(times.size, float(stream.trials))
    return Observations(times, dict.fromkeys(names, times), own_periods=own_periods, trials=trials), reported


def _evaluate(formula: str, times: Array) -> Array:
    """A formula in t, read by the models' own parser."""
    clock = Model({"compartments": ["x"], "parameters": [], "equations": {"x": formula}})
    with np.errstate(all="ignore"):
        return clock.rates(times, np.full((times.size, 1), np.nan), {})[:, 0]
