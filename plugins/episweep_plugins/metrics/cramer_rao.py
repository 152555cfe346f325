from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from episweep import Metric, Outcome, Problem
from episweep.stats import invert


@dataclass
class CramerRao(Metric):
    """The least standard deviation that an unbiased estimator can have, and the RMSE as a multiple of it."""

    name = "cramer_rao"
    needs_truth = True

    def compute(self, outcome: Outcome) -> Mapping[str, float]:
        posed, truth = outcome.problem, outcome.truth
        if (
            outcome.dataset.truth is None
            or not posed.unknowns
            or not all(name in truth for name in posed.unknowns)
        ):
            return {}
        if not outcome.estimator.needs.model:
            return {}
        problem = Problem(outcome.dataset.truth, posed.observations, posed.bounds)
        if outcome.noise.on_increments:
            problem = problem.with_increments()
        mean, jacobian = problem.linearise(truth)
        weights = outcome.noise.information_in(problem, mean)
        if weights is None or not np.isfinite(jacobian).all():
            return {}
        weights = np.where(np.isfinite(weights), weights, 0.0)  # An expected zero is observed exactly.
        bounds = np.sqrt(invert((jacobian.T * weights) @ jacobian).diagonal())
        scores, ratios = {}, []
        for name, bound in zip(problem.unknowns, bounds.tolist(), strict=True):
            scores[f"crb.{name}"] = bound
            if truth[name]:
                scores[f"relative_crb.{name}"] = bound / abs(truth[name])
            if name in outcome.estimates and np.isfinite(bound):
                ratios.append(
                    float(np.sqrt(np.nanmean((outcome.estimates[name] - truth[name]) ** 2))) / bound
                )
                scores[f"rmse_over_crb.{name}"] = ratios[-1]
        return scores | ({"rmse_over_crb": float(np.mean(ratios))} if ratios else {})
