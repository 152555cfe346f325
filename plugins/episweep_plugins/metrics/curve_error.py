from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from episweep import Curve, Fit, Metric, Outcome
from episweep_plugins.annotations import NonNegative

_MOST_SIMULATED = 50
_ROUNDING = 1e-9  # A band of no width holds a truth that is this close.


@dataclass
class CurveError(Metric):
    """The mean absolute error of Rt and other curves, and how often their bands hold the truth.

    Where curves must be simulated from the estimates, the first 50 fits stand for all.

    margin: the days left out at each end.
    last_days: also score so many of the last days alone, as curve_error_last and curve_coverage_last.
    """

    name = "curve_error"
    needs_truth = True
    margin: NonNegative = 5.0
    last_days: NonNegative = 0.0

    def compute(self, outcome: Outcome) -> Mapping[str, list[float]]:
        times = outcome.problem.observations.times
        margin = min(self.margin, (times[-1] - times[0]) / 4)
        scores: dict[str, list[float]] = {}

        def column(key: str) -> list[float]:
            return scores.get(key) or scores.setdefault(key, [np.nan] * len(outcome.fits))

        for number, fit in enumerate(outcome.fits):
            if fit.estimate.status != "ok":
                continue
            curves = {**(_simulated(outcome, fit) if number < _MOST_SIMULATED else {}), **fit.estimate.curves}
            for name in curves.keys() & outcome.true_curves.keys():
                curve = curves[name]
                truth = np.interp(curve.times, outcome.dataset.observations.times, outcome.true_curves[name])
                spans = {"": (curve.times >= times[0] + margin) & (curve.times <= times[-1] - margin)}
                if self.last_days:
                    spans["_last"] = curve.times > times[-1] - self.last_days
                for suffix, span in spans.items():
                    rows = span & np.isfinite(curve.values - truth)
                    column(f"curve_error{suffix}.{name}")[number] = np.abs(curve.values - truth)[rows].mean()
                    if curve.lower is not None and curve.upper is not None:
                        inside = (curve.lower <= truth + _ROUNDING) & (truth - _ROUNDING <= curve.upper)
                        column(f"curve_coverage{suffix}.{name}")[number] = inside[rows].mean()
        return dict(sorted(scores.items()))


def _simulated(outcome: Outcome, fit: Fit) -> dict[str, Curve]:
    problem, found = outcome.problem, fit.estimate.parameters
    if not all(name in found for name in problem.unknowns):
        return {}
    times = problem.observations.times
    return {
        name: Curve(times, path)
        for name, path in problem.system.with_values(problem.named(found)).curves(times).items()
    }
