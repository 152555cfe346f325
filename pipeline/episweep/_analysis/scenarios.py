"""What-ifs from a fit: the same draws of the unknowns, run with and without a change."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep._arrays import Array
from episweep._data.horizon import extended
from episweep._errors import ConfigError
from episweep._problem.estimate import Curve, Estimate
from episweep._problem.problem import Problem
from episweep._setup.systems import as_time
from episweep._system.inputs import Input
from episweep._system.record import all_values
from episweep._system.system import System
from episweep.stats import Transform

_DRAWS, _TOLERANCE = 1000, 1e-7
_ENDS = [0.025, 0.975]
_LEAST_SOLVED = 0.9  # Of the draws.
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Scenarios:
    """`changes` holds, per scenario, a number, date or formula for some quantities and inputs."""

    def __init__(self, problem: Problem, changes: Mapping[str, Mapping[str, float | str]]) -> None:
        self._problem, data = problem, problem.observations
        self._rows = data if problem.horizon is None else extended(data, problem.horizon)
        self._formulas = {name: self._parsed(name, own) for name, own in changes.items()}

    def added_to(self, estimate: Estimate, rng: np.random.Generator, keeps_curves: bool) -> Estimate:
        problem = self._problem
        if estimate.status == "failed":
            return estimate
        varies = any(name in estimate.curves for name in problem.model.parameters)
        if varies or not all(name in estimate.parameters for name in problem.unknowns):
            return _remarked(estimate, "scenarios need a constant value of every unknown (use estimator=mle)")
        points = np.vstack(
            [[estimate.parameters[name] for name in problem.unknowns], self._draws(estimate, rng)]
        )
        values = all_values(problem.system) | dict(zip(problem.unknowns, points.T, strict=True))
        parameters, intervals, curves = (
            dict(estimate.parameters),
            dict(estimate.intervals),
            dict(estimate.curves),
        )
        for scenario, (paths, totals) in self._run(problem.system, values, len(points)).items():
            if not all(np.isfinite(total[0]) for total in totals.values()):
                estimate = _remarked(estimate, f"the scenario {scenario} has no solution; check its values")
                continue
            is_solved = np.isfinite(np.sum(list(totals.values()), axis=0))[1:]
            has_interval = is_solved.size > 0 and is_solved.mean() >= _LEAST_SOLVED
            for name, total in totals.items():
                parameters[name] = float(total[0])
                if has_interval:
                    low, high = np.quantile(total[1:][is_solved], _ENDS).tolist()
                    intervals[name] = low, high
            for name, (times, path) in paths.items() if keeps_curves else ():
                band = np.quantile(path[1:][is_solved], _ENDS, axis=0) if has_interval else (None, None)
                curves[name] = Curve(times, path[0], band[0], band[1])
        return dataclasses.replace(estimate, parameters=parameters, intervals=intervals, curves=curves)

    def true_values(self, truth: System) -> dict[str, float]:
        used = {name for own in self._formulas.values() for name in own} - set(truth.model.inputs)
        if not used <= set(truth.names):
            return {}
        found = self._run(truth, all_values(self._problem.system) | all_values(truth), 1)
        return {
            name: float(x[0])
            for _, totals in found.values()
            for name, x in totals.items()
            if np.isfinite(x[0])
        }

    def _run(
        self, system: System, values: Mapping[str, Any], count: int
    ) -> dict[str, tuple[dict[str, tuple[Array, Array]], dict[str, Array]]]:
        """Per scenario, by their names in the results: its curves, and its totals and their changes."""
        usual, found = self._paths(system, values, count), {}
        for scenario, formulas in self._formulas.items():
            changed, inputs = dict(values), dict(system.inputs)
            for name, formula in formulas.items():
                if name in inputs:
                    column = inputs[name]
                    times = np.union1d(column.times, self._rows.times)
                    levels = formula({**self._problem.system.values, "t": times, name: column.at(times, {})})
                    inputs[name] = Input.column(times, levels + 0 * times, column.linear)
                else:
                    changed[name] = formula(values)
            paths, totals = (
                self._paths(dataclasses.replace(system, inputs=inputs), changed, count),
                dict[str, Array](),
            )
            for name, (_, path) in paths.items():
                total, before = (
                    x[:, -1] if system.stream(name).is_total else x.sum(axis=1)
                    for x in (path, usual[name][1])
                )
                totals |= {f"total_{name}@{scenario}": total, f"change_{name}@{scenario}": total - before}
            found[scenario] = {f"{name}@{scenario}": path for name, path in paths.items()}, totals
        return found

    def _paths(self, system: System, values: Mapping[str, Any], count: int) -> dict[str, tuple[Array, Array]]:
        """Per observable, its times and (count, times)."""
        from episweep._system.predictor import Predictor

        changed = {name for own in self._formulas.values() for name in own}
        names = [name for name in system.names if name in changed or name in self._problem.unknowns]
        points = np.array([np.broadcast_to(values[name], count) for name in names]).reshape(-1, count).T
        predictor = Predictor(system, self._rows, names)
        predicted, rows = predictor.predict(points, _TOLERANCE), predictor.readout.rows
        low, high = np.reshape([system.bounds(name) for name in names], (-1, 2)).T
        predicted[((points < low) | (points > high)).any(axis=1)] = np.nan
        parts = np.hsplit(predicted, np.cumsum([keep.sum() for keep in rows.values()])[:-1])
        pairs = zip(rows.items(), parts, strict=True)
        return {name: (self._rows.times[keep], part) for (name, keep), part in pairs if keep.any()}

    def _draws(self, estimate: Estimate, rng: np.random.Generator) -> Array:
        """Of the unknowns. A covariance is taken in the optimiser's coordinates, where it holds best."""
        names, none = self._problem.unknowns, np.empty((0, len(self._problem.unknowns)))
        if names and all(name in estimate.draws for name in names):
            return rng.permutation(np.column_stack([estimate.draws[name] for name in names]))[:_DRAWS]
        if not names or estimate.covariance is None:
            return none
        at = [list(estimate.parameters).index(name) for name in names]
        covariance, transform = np.asarray(estimate.covariance)[np.ix_(at, at)], Transform(self._problem)
        if not np.isfinite(covariance).all():
            return none
        z = transform.encode(np.array([estimate.parameters[name] for name in names]))
        slopes = transform.decode(z)[1]
        shifts = rng.multivariate_normal(
            0 * z, covariance / slopes / slopes[:, None], _DRAWS, check_valid="ignore"
        )
        if np.isfinite(estimate.dof):
            shifts *= np.sqrt(estimate.dof / rng.chisquare(estimate.dof, (_DRAWS, 1)))
        return transform.point(np.clip(z + shifts, transform.lower, transform.upper))

    def _parsed(self, scenario: str, changes: Mapping[str, float | str]) -> dict[str, Any]:
        from episweep._models.expressions import parse
        from episweep._models.printing import namespace, source
        from episweep._models.symbolic import numbered

        system, formulas = self._problem.system, {}
        if not re.fullmatch(r"\w+", scenario):
            raise ConfigError(f"'{scenario}' cannot name a scenario. Use letters, digits and _.")
        settable = [
            name for name in system.names if name != system.initial[0] or not system.model.shares_population
        ]
        for name, given in changes.items():
            if name not in (*settable, *system.model.inputs):
                raise ConfigError.unknown(
                    f"name in scenarios.{scenario}:", name, [*settable, *system.model.inputs]
                )
            setting = f"scenarios.{scenario}.{name}"
            text = _DATE.sub(lambda date: repr(as_time(date[0], self._rows.origin, setting)), str(given))  # noqa: B023
            known = ["t", name, *system.values] if name in system.model.inputs else settable
            symbols = dict(zip(known, numbered("q", len(known)), strict=True))
            # Printed from the allow-listed tree; holds no text of the user's.
            code = compile(source(parse(text, symbols)), "<scenario>", "eval")
            formulas[name] = _Formula(
                code, {str(symbol): key for key, symbol in symbols.items()}, namespace("numpy")
            )
        return formulas


@dataclasses.dataclass(frozen=True)
class _Formula:
    code: Any
    names: Mapping[str, str]  # From its symbols to the quantities.
    functions: dict[str, Any]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return eval(
            self.code,
            self.functions,
            {symbol: np.asarray(values[name], float) for symbol, name in self.names.items()},
        )


def _remarked(estimate: Estimate, remark: str) -> Estimate:
    return dataclasses.replace(estimate, message="; ".join(filter(None, [estimate.message, remark])))
