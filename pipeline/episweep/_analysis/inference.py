"""Completes an estimate: derived quantities, intervals, and what the data cannot determine."""

import dataclasses
import math

import numpy as np

from episweep._arrays import Array
from episweep._problem.bands import quantile
from episweep._problem.estimate import Estimate
from episweep._problem.problem import Problem
from episweep._system.derived import Derived
from episweep._system.system import FRACTION


def wald(value: float, half: float, positive: bool) -> tuple[float, float]:
    """Symmetric in the logarithm for a positive quantity, until the interval is as wide as the value."""
    if not (positive and value > 0 and half > 0):
        return value - half, value + half
    width = half / value
    if width <= 1:
        return value * math.exp(-width), value * math.exp(width)
    return max(value * (2 - width) / math.e, 0.0), value + half * (math.e - 1)


class Inference:
    """For the estimates of one cell."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._system = problem, problem.system
        self.derived = Derived(problem.system, problem.unknowns)
        self._linear = {*self._system.factors, *self._system.edges, *self._system.initial}
        self._duration = float(problem.observations.times[-1] - self._system.t0)

    def complete(self, estimate: Estimate) -> tuple[Estimate, tuple[str, ...], tuple[str, ...]]:
        """The full estimate, the undetermined unknowns and those on a bound."""
        own = {name: float(value) for name, value in estimate.parameters.items()}
        if not own:
            return estimate, (), ()
        values, intervals, errors = self._propagate(own, estimate)
        if estimate.draws:
            draws = {**self.derived(estimate.draws), **estimate.draws}
            for name in draws.keys() & values.keys():
                values[name] = own.get(name, float(np.mean(draws[name])))
                low, high = np.quantile(draws[name], [0.025, 0.975])
                intervals[name] = float(low), float(high)
                errors.setdefault(name, float(np.std(draws[name])))
        intervals |= self._carried(own, estimate) | dict(estimate.intervals)

        bounds = self._problem.bounds
        unknowns = [name for name in own if name in bounds]
        vagueness = {n: 1.96 * errors[n] / (self._telling(n, own) + 1e-300) for n in unknowns if n in errors}
        for name in vagueness.keys() & estimate.intervals.keys():  # A skewed interval may still exclude 0.
            low, high = estimate.intervals[name]
            if (
                name not in self._system.edges + self._system.factors
                and 0 < high < 30 * low
                and errors[name] < math.inf
            ):
                vagueness[name] = min(vagueness[name], 1.0)
        undetermined = tuple(name for name, share in vagueness.items() if share > 1)
        weak = [name for name, share in vagueness.items() if 0.4 < share <= 1]
        outside = [n for n in unknowns if not bounds[n][0] <= own[n] <= bounds[n][1]]
        on_bound = tuple(n for n in unknowns if n not in outside and self._on_bound(n, own[n]))
        remarks = [estimate.message]
        absent = [name for name in bounds if name not in own and name not in estimate.curves]
        if absent and not estimate.curves and not all(name in estimate.message for name in absent):
            remarks.append(f"not estimated: {', '.join(absent)}")
        if undetermined:
            remarks.append(
                f"not identifiable from these data: {', '.join(undetermined)} (set fit.fixed, or observe "
                "more)"
            )
        if weak:
            remarks.append(f"only weakly determined: {', '.join(weak)}")
        if on_bound:
            remarks.append(f"on a bound: {', '.join(on_bound)} (see fit.bounds)")
        if outside:
            remarks.append(f"outside its bounds: {', '.join(outside)} (the data do not suit this method)")
        message = "; ".join(filter(None, remarks))
        return (
            dataclasses.replace(estimate, parameters=values, intervals=intervals, message=message),
            undetermined,
            on_bound,
        )

    def _carried(self, own: dict[str, float], estimate: Estimate) -> dict[str, tuple[float, float]]:
        """A quantity that follows from one unknown alone, as R0 from beta, inherits its interval."""
        carried = {}
        for name in own.keys() & estimate.intervals.keys() & self._problem.bounds.keys():
            low, high = estimate.intervals[name]
            for derived, column in self.derived({name: np.array([low, own[name], high])}).items():
                if np.ndim(column) and not np.isnan(column).any():
                    carried[derived] = float(column.min()), float(column.max())
        return carried

    def _propagate(
        self, own: dict[str, float], estimate: Estimate
    ) -> tuple[dict[str, float], dict[str, tuple[float, float]], dict[str, float]]:
        """Values, Wald intervals and standard errors, for derived quantities by the delta method."""
        point = np.array(list(own.values()))
        steps = 1e-7 * (np.abs(point) + 1e-100)
        # Row i is parameter i, as it is and with each parameter in turn nudged.
        nudged = point[:, None] + np.eye(point.size, point.size + 1, 1) * steps[:, None]
        values, gradients = dict(own), {}
        for name, column in self.derived(dict(zip(own, nudged, strict=True))).items():
            if name not in own and np.ndim(column) and math.isfinite(column[0]):
                values[name], gradients[name] = float(column[0]), (column[1:] - column[0]) / steps
        if estimate.covariance is None:
            return values, {}, {}

        covariance: Array = np.asarray(estimate.covariance)
        variances = dict(zip(own, covariance.diagonal().tolist(), strict=True))
        lost = None if math.isfinite(sum(variances.values())) else ~np.isfinite(covariance.diagonal())
        if lost is not None:
            covariance = np.where(np.isfinite(covariance), covariance, 0.0)
        for name, gradient in gradients.items():
            unbounded = lost is not None and gradient[lost].any()
            variances[name] = math.inf if unbounded else float(gradient @ covariance @ gradient)
        errors = {name: math.sqrt(max(v, 0.0)) if v == v else math.inf for name, v in variances.items()}

        intervals, reach = {}, quantile(estimate.dof)
        for name, error in errors.items():
            natural = (0.0 if name in self.derived.positive else -math.inf, math.inf)
            lower, upper = self._problem.bounds.get(name, natural)
            # On exact data, what is left is the solver's error.
            half = max(reach * error if error else 0.0, 1e-8 * abs(values[name]))
            low, high = wald(values[name], half, lower >= 0 and name not in self._linear)
            inside = lower <= values[name] <= upper
            intervals[name] = (max(low, lower), min(high, upper)) if inside else (low, high)
        return values, intervals, errors

    def _telling(self, name: str, values: dict[str, float]) -> float:
        """The half-width beyond which an interval tells nothing."""
        system = self._system
        if name in system.factors or name == FRACTION:
            return 0.25 * max(1.0, values[name])
        if name in system.edges:
            return self._duration / 8
        if (
            name in system.initial
        ):  # An empty compartment is well known if its error is small beside the others.
            known = {**system.values, **values}
            return sum(
                abs(known.get(other, 0.0)) for other in system.initial[system.model.shares_population :]
            )
        return abs(values[name])

    def _on_bound(self, name: str, value: float) -> bool:
        low, high = self._problem.search_ranges[name]
        slack = 1e-6 * (low if low > 0 and name not in self._system.edges else high - low)
        return any(abs(value - bound) <= slack for bound in self._problem.bounds[name])
