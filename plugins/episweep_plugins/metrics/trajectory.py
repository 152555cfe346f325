from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from episweep import Metric, Outcome, Problem

_FITS_PER_BATCH = 500
# The solver's tolerance, which must lie well below the error that is measured.
_NOISY_TOLERANCE = 1e-7
_EXACT_TOLERANCE = 1e-9


@dataclass
class Trajectory(Metric):
    """How far the model, simulated with the estimates, lies from the truth and from the data.

    Both are root mean squares as a share of each observable's peak, averaged over the fits that are ok.
    """

    name = "trajectory"

    def compute(self, outcome: Outcome) -> Mapping[str, float]:
        posed = outcome.problem
        fits = [fit for fit in outcome.ok if all(name in fit.estimate.parameters for name in posed.unknowns)]
        if not (fits and posed.unknowns):
            return {}
        problem = Problem(posed.system, outcome.dataset.observations, posed.bounds)
        rows, clean = problem.rows, problem.observed
        peaks = np.concatenate(
            [
                np.full(k.sum(), np.abs(problem.observations.values[n][k]).max(initial=0) or 1.0)
                for n, k in rows.items()
            ]
        )
        from_truth, from_data = [], []
        for first in range(0, len(fits), _FITS_PER_BATCH):
            batch = fits[first : first + _FITS_PER_BATCH]
            points = np.array([[fit.estimate.parameters[name] for name in problem.unknowns] for fit in batch])
            paths = problem.predict(points, _NOISY_TOLERANCE if outcome.noise.level else _EXACT_TOLERANCE)
            data = np.array(
                [
                    np.concatenate([fit.observations.values[n][: k.size][k] for n, k in rows.items()])
                    for fit in batch
                ]
            )
            from_truth += list(np.sqrt(np.mean(((paths - clean) / peaks) ** 2, axis=1)))
            from_data += list(np.sqrt(np.nanmean(((paths - data) / peaks) ** 2, axis=1)))
        errors = {"misfit": from_data} | ({"trajectory_error": from_truth} if outcome.dataset.truth else {})
        return {name: float(np.mean(np.where(np.isnan(each), np.inf, each))) for name, each in errors.items()}
