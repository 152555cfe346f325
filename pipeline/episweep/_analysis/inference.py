"""Completes an estimate: derived quantities, intervals, and what the data cannot determine."""

import math
from collections.abc import Mapping

import numpy as np

from episweep._analysis.identifiability import judge
from episweep._analysis.results import result_quantities
from episweep._arrays import TINY, Array, replaced
from episweep._problem.estimate import Curve, Estimate
from episweep._problem.problem import Problem, derived_of
from episweep._problem.remarks import Remark
from episweep._problem.uncertainty import quantile
from episweep._system.quantities import Kind

Interval = tuple[float, float]
_NUDGE, _NEARLY_ZERO = 1e-7, 1e-100
_SOLVER_ERROR = 1e-8  # Relative. On exact data, it is what is left.
_LINEAR = (Kind.FACTOR, Kind.EDGE, Kind.START, Kind.INITIAL)  # Their intervals are symmetric.


def _positive_interval(value: float, half: float) -> tuple[float, float]:
    """For a positive value: symmetric in the logarithm, until the interval is as wide as the value itself."""
    if half <= value:
        return value * math.exp(-half / (value + TINY)), value * math.exp(half / (value + TINY))
    return max(2 * value - half, 0.0) / math.e, value + half * (math.e - 1)


def _with_last_rt(problem: Problem, estimate: Estimate) -> Estimate:
    """For a method that gives the curve Rt in place of the model's parameters."""
    curve = estimate.curves.get("Rt")
    if curve is None or estimate.parameters.keys() & {"Rt_last", *problem.unknowns}:
        return estimate
    is_seen = np.isfinite(curve.values) & (np.asarray(curve.times) <= problem.observations.times[-1])
    if not is_seen.any():
        return estimate
    row, intervals = np.flatnonzero(is_seen)[-1], dict(estimate.intervals)
    if curve.lower is not None and curve.upper is not None and curve.lower[row] <= curve.upper[row]:
        intervals["Rt_last"] = float(curve.lower[row]), float(curve.upper[row])
    if estimate.covariance is not None:
        intervals.setdefault("Rt_last", (0.0, math.inf))
    return replaced(
        estimate,
        parameters={**estimate.parameters, "Rt_last": float(curve.values[row])},
        intervals=intervals,
        covariance=None if estimate.covariance is None else np.pad(estimate.covariance, (0, 1)),
        times={**estimate.times, "Rt_last": float(curve.times[row])},
    )


def _completed_counts(problem: Problem, estimate: Estimate) -> dict[str, Curve]:
    data, curves = problem.observations, {}
    for name, samples in estimate.nowcast.items():
        table = np.tile(data.values[name], (3, 1))
        table[:, data.times.size - np.shape(samples)[1] :] = np.quantile(samples, [0.5, 0.025, 0.975], axis=0)
        curves[name] = Curve(data.times, table[0], table[1], table[2])
    return curves


class Inference:
    """For the estimates of one cell."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.derived = problem, derived_of(problem)
        self.quantities, quantities = result_quantities(problem), problem.system.quantities
        self._logarithmic = {
            n for n, (low, _) in problem.bounds.items() if low >= 0 and quantities[n].kind not in _LINEAR
        }
        self._logarithmic |= self.derived.positive

    def complete(self, estimate: Estimate) -> tuple[Estimate, tuple[str, ...], tuple[str, ...]]:
        """The full estimate, the quantities that are not identifiable, and the unknowns on a bound."""
        described = {**self.quantities, **estimate.quantities} if estimate.quantities else self.quantities
        estimate = replaced(_with_last_rt(self._problem, estimate), quantities=described)
        if estimate.nowcast:
            estimate = replaced(
                estimate, curves={**_completed_counts(self._problem, estimate), **estimate.curves}
            )
        own = {name: float(value) for name, value in estimate.parameters.items()}
        if not own:
            return estimate, (), ()
        values, intervals, errors = self._by_the_delta_method(own, estimate)
        if estimate.draws:
            draws = {**self.derived(estimate.draws), **estimate.draws}
            sampled = own.keys() & estimate.draws.keys() & self._problem.bounds.keys()
            are_medians = sampled and all(own[name] == np.median(draws[name]) for name in sampled)
            for name in draws.keys() & values.keys():
                values[name] = own.get(name, float((np.median if are_medians else np.mean)(draws[name])))
                low, high = np.quantile(draws[name], [0.025, 0.975])
                intervals[name] = float(low), float(high)
                errors.setdefault(name, float(np.std(draws[name])))
        verdict = judge(self._problem, own, errors, estimate.intervals)
        vague = (*verdict.undetermined, *verdict.weak)
        if vague and estimate.covariance is not None and not estimate.draws:
            self._widen_along_ridges(own, np.asarray(estimate.covariance), vague, intervals)
        intervals |= self._carried(own, estimate) | dict(estimate.intervals)
        endless = [
            name
            for name in self.derived.names
            if name in values and math.inf in map(abs, intervals.get(name, ()))
        ]
        verdict = verdict._replace(undetermined=(*verdict.undetermined, *endless)) if endless else verdict

        remarks = verdict.remarks()
        bounds = self._problem.bounds
        absent = [name for name in bounds if name not in own and name not in estimate.curves]
        gives_curves_instead = estimate.curves and not own.keys() & bounds.keys()
        if absent and not gives_curves_instead:
            remarks.insert(0, Remark("not_estimated", f"not estimated: {', '.join(absent)}"))
        completed = replaced(estimate, parameters=values, intervals=intervals).with_remarks(*remarks)
        return completed, verdict.undetermined, verdict.on_bound

    def _carried(self, own: Mapping[str, float], estimate: Estimate) -> dict[str, Interval]:
        """A quantity that follows from one unknown alone, as R0 from beta, inherits its interval."""
        carried = {}
        for name in own.keys() & estimate.intervals.keys() & self._problem.bounds.keys():
            low, high = estimate.intervals[name]
            for derived, column in self.derived({name: np.array([low, own[name], high])}).items():
                if np.ndim(column) and not np.isnan(column).any():
                    carried[derived] = float(column.min()), float(column.max())
        return carried

    def _widen_along_ridges(
        self,
        own: Mapping[str, float],
        covariance: Array,
        vague: tuple[str, ...],
        intervals: dict[str, Interval],
    ) -> None:
        """The delta method fails where an unknown is vague: beta / gamma has no end where gamma may be 0.

        So take each vague unknown to its interval's ends, and the others along as the covariance says.
        """
        names, point = list(own), np.array(list(own.values()))
        lower, upper = np.transpose([self._problem.bounds.get(name, (-math.inf, math.inf)) for name in names])
        for name in vague:
            i = names.index(name)
            if not 0 < covariance[i, i] < math.inf:
                continue
            follow = np.nan_to_num(covariance[i] / covariance[i, i], posinf=0, neginf=0)
            ends = np.clip(point + np.outer(np.array(intervals[name]) - point[i], follow), lower, upper)
            ends[:, i] = intervals[name]
            for derived, column in self.derived(dict(zip(names, ends.T, strict=True))).items():
                if derived in intervals and derived not in own and np.ndim(column):
                    reached = [*intervals[derived], *column]
                    intervals[derived] = float(np.nanmin(reached)), float(np.nanmax(reached))

    def _by_the_delta_method(
        self, own: Mapping[str, float], estimate: Estimate
    ) -> tuple[dict[str, float], dict[str, Interval], dict[str, float]]:
        """Values, Wald intervals and standard errors."""
        point = np.array(list(own.values()))
        steps = _NUDGE * (np.abs(point) + _NEARLY_ZERO)
        # Row i is parameter i, as it is and with each parameter in turn nudged.
        nudged = point[:, None] + np.eye(point.size, point.size + 1, 1) * steps[:, None]
        values, gradients = dict(own), {}
        for name, column in self.derived(dict(zip(own, nudged, strict=True))).items():
            if (
                name not in own
                and isinstance(column, np.ndarray)
                and column.ndim
                and math.isfinite(column[0])
            ):
                values[name], gradients[name] = float(column[0]), (column[1:] - column[0]) / steps
        if estimate.covariance is None:
            return values, {}, {}

        covariance: Array = np.asarray(estimate.covariance)
        variances = dict(zip(own, covariance.diagonal().tolist(), strict=True))
        lost = None if math.isfinite(sum(variances.values())) else ~np.isfinite(covariance.diagonal())
        if lost is not None:
            covariance = np.where(np.isfinite(covariance), covariance, 0.0)
        for name, gradient in gradients.items():
            is_unbounded = lost is not None and gradient[lost].any()
            variances[name] = math.inf if is_unbounded else float(gradient.dot(covariance).dot(gradient))
        errors = {
            name: math.inf if math.isnan(v) else math.sqrt(max(v, 0.0)) for name, v in variances.items()
        }
        reach = quantile(estimate.dof)
        return (
            values,
            {name: self._wald(name, values[name], reach * e if e else 0.0) for name, e in errors.items()},
            errors,
        )

    def _wald(self, name: str, value: float, half: float) -> Interval:
        half = max(half, _SOLVER_ERROR * abs(value))
        low, high = (
            _positive_interval(value, half)
            if name in self._logarithmic and value > 0
            else (value - half, value + half)
        )
        natural = (0.0 if name in self.derived.positive else -math.inf, math.inf)
        lower, upper = self._problem.bounds.get(name, natural)
        return (max(low, lower), min(high, upper)) if lower <= value <= upper else (low, high)
