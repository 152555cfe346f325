"""The curves of one fit: those it brings, and those that follow from its parameters."""

import numpy as np

from episweep._arrays import Array
from episweep._data.observations import Observations
from episweep._problem.estimate import Curve, Estimate
from episweep._problem.problem import Problem


def fitted_curves(problem: Problem, estimate: Estimate, like: Observations) -> dict[str, Curve]:
    """Each observable of `like` and each declared curve at its times, with a 95% band for the mean."""
    curves: dict[str, Curve] = {}
    is_evaluated = not problem.unknowns and "log_likelihood" in estimate.diagnostics
    if is_evaluated or (problem.unknowns and all(name in estimate.parameters for name in problem.unknowns)):
        curves = {
            name: curve
            for name, curve in problem.curves(estimate, like).items()
            if np.isfinite(curve.values).any()
        }
    curves |= estimate.curves
    if problem.horizon is not None:
        for name, samples in estimate.forecast.items():
            low, middle, high = np.quantile(samples, [0.025, 0.5, 0.975], axis=0)
            ahead = Curve(problem.horizon.times, middle, low, high, ["forecast"] * middle.size)
            curves[name] = _joined(
                curves.get(name) or Curve(like.times, np.full(like.times.size, np.nan)), ahead
            )
    return curves


def _joined(fitted: Curve, ahead: Curve) -> Curve:
    keep = np.asarray(fitted.times) < ahead.times[0]

    def join(part: str, blank: object) -> Array:
        before = getattr(fitted, part)
        return np.concatenate(
            [np.full(keep.sum(), blank) if before is None else np.asarray(before)[keep], getattr(ahead, part)]
        )

    return Curve(
        join("times", 0),
        join("values", 0),
        join("lower", np.nan),
        join("upper", np.nan),
        join("flags", "").tolist(),
    )
