from dataclasses import dataclass
from functools import partial

import numpy as np

from episweep import Curve, Estimate, Problem
from episweep.stats import family
from episweep_plugins._types import Array, Positive
from episweep_plugins.estimators._forecast import SAMPLES
from episweep_plugins.estimators.renewal._base import RenewalEstimator
from episweep_plugins.estimators.renewal._incidence import Incidence

_LOG_RT = np.linspace(np.log(0.04), np.log(25), 431)
_STEP = _LOG_RT[1] - _LOG_RT[0]
_DISTANCE = np.abs(np.subtract.outer(np.arange(_LOG_RT.size), np.arange(_LOG_RT.size)))
_JUMP_SCALE = 0.3
_PRIOR = np.exp(-0.5 * (_LOG_RT - 0.5) ** 2)
_MIXED = 100  # Nowcasts, over which the likelihood of an incomplete row is averaged.
# The logarithms of the drift, the chance of a jump and the size. A size beyond 1 / step^2 would see the grid.
_START, _LIMITS = np.log([0.02, 0.02, 20.0]), np.log([[1e-3, 0.5], [2e-3, 0.3], [0.3, _STEP**-2]])
_COUNTS = family("negative_binomial")


@dataclass
class Renewal(RenewalEstimator):
    """A smoothed Rt under a negative-binomial renewal model, which keeps sharp drops.

    log Rt drifts from row to row, and now and then jumps. How much of each, and the counts' dispersion,
    are those with the highest marginal likelihood. The estimate is the posterior median.

    generation_interval: a CSV file of lag and probability, a list from lag 0 on, or {mean:5,sd:2}.
    drift: the standard deviation of log Rt's step per row, to set the smoothing yourself.
    weekday: allow for a weekly rhythm of reporting, where there clearly is one.
    min_cases: a week with fewer is flagged. uncertain_days: so are these last days.
    truncation: the delay of reports that leaves the last rows incomplete, in the same forms.
    """

    name = "renewal"
    drift: Positive | None = None
    weekday: bool = True

    def estimate(self, problem: Problem, generation: Array, rng: np.random.Generator) -> Estimate:
        from scipy.optimize import minimize
        from scipy.special import logsumexp

        read = partial(Incidence, problem, generation, weekdays=self.weekday, truncation=self._truncation())
        nowcasts = self.nowcasts(problem, rng)
        incidence = read(last=None if nowcasts is None else np.median(nowcasts, axis=0))
        exposure = incidence.infectiousness * incidence.factors
        informed = incidence.usable & (exposure > 1e-6)
        if informed.sum() < 3:
            return Estimate(
                status="failed", message="fewer than three rows follow earlier cases; give a longer series"
            )
        rows = np.arange(informed.argmax(), informed.size)
        counts, means = incidence.counts[informed, None], np.outer(exposure[informed], np.exp(_LOG_RT))
        # The first rows miss the cases before the series, and would teach the model that Rt is erratic.
        trusted = (incidence.spans[rows, 0] >= np.searchsorted(generation.cumsum(), 0.9)) | (
            informed.sum() < 3 * generation.size
        )

        def run(logs: Array) -> tuple[float, Array, Array, Array]:
            drift, chance, size = np.exp(logs)
            densities = np.zeros((rows.size, _LOG_RT.size))
            densities[informed[rows]] = _COUNTS.log_density(counts, means, size)
            (evidence, peaks), moves = _evidence(densities), _transition(self.drift or drift, chance)
            filtered, shares = _filter(evidence, moves)
            return -float((np.log(shares) + peaks)[trusted].sum()), filtered, evidence, moves

        losses: list[float] = []

        def loss(logs: Array) -> float:
            losses.append(run(logs)[0])
            return losses[-1]

        simplex = np.vstack([_START, _START + np.diag([-1.0, 1.0, 1.5])])
        options = {"initial_simplex": simplex, "xatol": 0.15, "fatol": 0.05, "maxfev": 300}
        best = minimize(loss, _START, method="Nelder-Mead", bounds=_LIMITS, options=options).x
        (drift, chance, size), (_, filtered, evidence, moves) = np.exp(best), run(best)
        remarks = []
        if nowcasts is not None:
            remarks.append("the last counts are nowcasts")
            last = min(nowcasts.shape[1], rows.size)
            densities = [_last_densities(read(last=each), last, size) for each in nowcasts[:_MIXED]]
            evidence[-last:] = _evidence(logsumexp(densities, axis=0))[0]
            filtered = _filter(evidence, moves)[0]
        posteriors = _smooth(filtered, evidence, moves)
        is_shown = incidence.is_shown[rows]
        if not is_shown.any():
            return Estimate(
                status="failed", message="no count is left after data.start; choose an earlier one"
            )
        shown, posteriors = rows[is_shown], posteriors[is_shown]
        table = _quantiles(posteriors)
        above_one = float(posteriors[-1] @ np.clip(_LOG_RT / _STEP + 0.5, 0, 1))
        parts = self.summarise(problem, incidence, shown, table, above_one, remarks)
        parts["curves"][incidence.name] = Curve(incidence.data.times[shown], table[0] * exposure[shown])
        forecast = {}
        if problem.horizon is not None:
            paths = _wander(filtered[-1], moves, problem.horizon.times.size, rng)
            forecast = incidence.forecast(problem, paths, lambda mean: _COUNTS.sample(mean, size, rng))
        diagnostics = {"drift": self.drift or drift, "jump_chance": chance, "size": size}
        return Estimate(
            **parts,
            forecast=forecast,
            traces={"loss": np.minimum.accumulate(losses)},
            diagnostics=diagnostics,
        )


def _evidence(densities: Array) -> tuple[Array, Array]:
    """Each row's likelihood over its peak, and the logarithm of that peak."""
    peaks = densities.max(axis=1)
    # The floor lets one wild count pass without a jump there and back.
    return np.exp(densities - peaks[:, None]) + 1e-7, peaks


def _last_densities(incidence: Incidence, rows: int, size: float) -> Array:
    """(rows, grid): the log-likelihood of Rt in the last rows."""
    exposure = (incidence.infectiousness * incidence.factors)[-rows:]
    informed, densities = incidence.usable[-rows:] & (exposure > 1e-6), np.zeros((rows, _LOG_RT.size))
    means = np.outer(exposure[informed], np.exp(_LOG_RT))
    densities[informed] = _COUNTS.log_density(incidence.counts[-rows:][informed, None], means, size)
    return densities


def _transition(drift: float, chance: float) -> Array:
    """(from, to) on the grid. The discrete Gaussian has the right variance even below one grid step."""
    from scipy.special import ive

    distances = np.arange(_LOG_RT.size)
    jump = np.exp(-distances * _STEP / _JUMP_SCALE) * _STEP / (2 * _JUMP_SCALE)
    moves = ((1 - chance) * ive(distances, (drift / _STEP) ** 2) + chance * jump)[_DISTANCE]
    normalised: Array = moves / moves.sum(axis=1, keepdims=True)
    return normalised


def _filter(evidence: Array, moves: Array) -> tuple[Array, Array]:
    """Each row's posterior given the rows so far, and how probable its count was."""
    filtered, shares = np.empty(evidence.shape), np.empty(len(evidence))
    expected = _PRIOR / _PRIOR.sum()
    for row, weights in enumerate(evidence):
        shares[row] = expected.dot(weights)
        filtered[row] = expected * weights / shares[row]
        expected = filtered[row].dot(moves)
    return filtered, shares


def _smooth(filtered: Array, evidence: Array, moves: Array) -> Array:
    smoothed, later = filtered.copy(), np.ones(_LOG_RT.size)
    for row in reversed(range(len(filtered) - 1)):
        later = moves @ (evidence[row + 1] * later)
        later /= later.max()
        smoothed[row] *= later / filtered[row].dot(later)
    return smoothed


def _quantiles(posteriors: Array) -> Array:
    borders = np.append(_LOG_RT - _STEP / 2, _LOG_RT[-1] + _STEP / 2)
    logs = [
        np.interp([0.5, 0.025, 0.975], np.append(0, posterior.cumsum()), borders) for posterior in posteriors
    ]
    # The grid holds Rt to within half a step.
    table: Array = np.exp(np.array(logs) + np.array([0, -0.5, 0.5]) * _STEP).T
    # A posterior that reaches an end of the grid may lie anywhere beyond it.
    table[1, posteriors[:, :3].sum(axis=1) > 0.025] = 0.0
    table[2, posteriors[:, -3:].sum(axis=1) > 0.025] = np.inf
    return table


def _wander(last: Array, moves: Array, rows: int, rng: np.random.Generator) -> Array:
    """(samples, rows) of Rt, going on from its last posterior."""
    states, thresholds, paths = (
        rng.choice(_LOG_RT.size, SAMPLES, p=last / last.sum()),
        moves.cumsum(axis=1),
        [],
    )
    for _ in range(rows):
        states = (thresholds[states, :-1] < rng.random((SAMPLES, 1))).sum(axis=1)
        paths.append(np.exp(_LOG_RT[states]))
    return np.column_stack(paths)
