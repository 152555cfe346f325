from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from episweep import Fit, Metric, Outcome


@dataclass
class Accuracy(Metric):
    """Error, bias, RMSE and interval coverage per parameter, over the fits that are ok."""

    name = "accuracy"
    needs_truth = True

    def compute(self, outcome: Outcome) -> Mapping[str, Any]:
        scores: dict[str, Any] = {}
        for name, estimates in outcome.estimates.items():
            if name not in outcome.truth:
                continue
            truth = outcome.truth[name]
            errors = estimates[np.isfinite(estimates)] - truth
            scores[f"bias.{name}"] = errors.mean()
            scores[f"rmse.{name}"] = np.sqrt(np.mean(errors**2))
            if truth != 0:
                scores[f"error.{name}"] = np.mean(np.abs(errors / truth))
                scores[f"median_error.{name}"] = np.median(np.abs(errors / truth))
            intervals = [fit.estimate.intervals[name] for fit in outcome.ok if name in fit.estimate.intervals]
            if intervals:
                scores[f"coverage.{name}"] = np.mean([low <= truth <= high for low, high in intervals])
        # Two keys that mean the same for every method and model.
        unknowns = outcome.problem.unknowns
        if covered := [scores[key] for name in unknowns if (key := f"coverage.{name}") in scores]:
            scores["coverage"] = np.mean(covered)
        scored = {name: outcome.truth[name] for name in unknowns if f"error.{name}" in scores}
        if scored:
            scores["error"] = [_mean_relative_error(fit, scored) for fit in outcome.fits]
        return scores

    def over_regions(self, regions: Sequence[Mapping[str, float]]) -> Mapping[str, float]:
        names = dict.fromkeys(name for scores in regions for name in scores if name.startswith("rmse."))
        return {n: float(np.sqrt(np.mean([own[n] ** 2 for own in regions if n in own]))) for n in names}


def _mean_relative_error(fit: Fit, truths: Mapping[str, float]) -> float:
    if fit.estimate.status != "ok":
        return np.nan
    found = fit.estimate.parameters
    return sum(abs(found.get(name, np.nan) / truth - 1) for name, truth in truths.items()) / len(truths)
