from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from episweep import Metric, Outcome
from episweep_plugins.annotations import TINY

_STEPS = 10.0 ** np.arange(-1, -10, -1)
# As shares of an unknown's scale.
_OFFSET = 0.037  # From the estimate. Not round, so that a time does not land on a row.
_MOST_AXES, _MIXED_DIRECTIONS = 8, 2  # More unknowns are checked in a few directions that mix them all.
_MARGIN = 0.11  # From the bounds: just more than the longest step.


@dataclass
class GradientCheck(Metric):
    """The estimator's gradient against central differences: the least relative error over nine step sizes."""

    name = "gradient_check"

    def compute(self, outcome: Outcome) -> Mapping[str, Any]:
        problem = outcome.problem
        objective = outcome.estimator.objective(problem)
        if objective is None or not problem.unknowns:
            return {}
        # Beside the estimate: at an optimum the gradient is zero, and there is nothing to compare.
        low, high = np.array(list(problem.search_ranges.values())).T
        known = {**problem.start, **outcome.fits[0].estimate.parameters}
        centre = np.array(
            [known.get(name, np.mean(problem.search_ranges[name])) for name in problem.unknowns]
        )
        is_time = np.array([quantity.is_time for quantity in problem.quantities.values()])
        scale = np.where(is_time | (low <= 0), (high - low) / 10, np.maximum(np.abs(centre), low))
        lower, upper = np.array(list(problem.bounds.values())).T
        margin = np.minimum(_MARGIN * scale, (upper - lower) / 2)
        point = np.clip(centre + _OFFSET * scale, lower + margin, upper - margin)

        directions = np.eye(point.size)
        if point.size > _MOST_AXES:
            directions = np.random.default_rng(0).uniform(-1, 1, (_MIXED_DIRECTIONS, point.size))
        gradient = directions @ (objective(point)[1] * scale)
        errors = []
        for step in _STEPS:
            slopes = np.array(
                [objective(point + d)[0] - objective(point - d)[0] for d in step * scale * directions]
            ) / (2 * step)
            size = np.linalg.norm([slopes, gradient], axis=1).max() + TINY
            errors.append(np.linalg.norm(slopes - gradient) / size)

        def draw(figure: Any) -> None:
            figure.set_layout_engine("none")
            axes = figure.add_axes((0.12, 0.15, 0.85, 0.75), title="Gradient against central differences")
            axes.plot(np.log10(_STEPS), np.log10(np.maximum(errors, 1e-17)), "o-", color="#444444")
            axes.set(xlabel="log10 relative step", ylabel="log10 relative difference")

        return (
            {"gradient_check": np.nanmin(errors), "gradient_steps": draw} if np.isfinite(errors).any() else {}
        )
