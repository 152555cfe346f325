"""The posterior of a linear regression on the steps of a walk that drifts and now and then jumps.

The drift's steps are normal and are integrated out. Gibbs sampling then moves each jump to any day at once,
or removes it, so the day of a change is as uncertain as the data leave it.
"""

from dataclasses import dataclass

import numpy as np

from episweep_plugins.annotations import Array

_DRIFTS = np.geomspace(0.003, 0.3, 11)  # Per day, each as likely as the others beforehand.
_JUMP_VARIANCE = 0.18  # That of the Laplace jumps of the walk on a grid.
_DAYS_PER_JUMP = 60  # On average, beforehand.
_SLOTS = 8  # The most jumps.
_WARM_UP = 30


@dataclass(frozen=True)
class _GivenDrift:
    """The regression with the start and the drift integrated out, as a quadratic in the jumps."""

    root: Array  # Of the covariance of the coefficients without jumps.
    mean: Array
    shifts: Array  # (coefficients, days): how a jump on a day moves that mean, the jump included.
    curvature: Array
    pull: Array
    log_evidence: float


class LinearWalk:
    """response = design @ coefficients + standard normal errors.

    The first coefficients are normal with the standard deviations `start`. The others are the walk's steps.
    """

    def __init__(self, design: Array, response: Array, start: Array, drift: float | None) -> None:
        self._first, self._days = start.size, design.shape[1] - start.size
        gram, projected = design.T @ design, design.T @ response
        self._options = [
            self._given(gram, projected, np.append(start, np.full(self._days, each)))
            for each in (_DRIFTS if drift is None else [drift])
        ]
        self._curvatures = np.array([option.curvature for option in self._options])
        self._pulls = np.array([option.pull for option in self._options])
        self._log_evidence = np.array([option.log_evidence for option in self._options])
        filled = min(self._days / _DAYS_PER_JUMP / _SLOTS, 0.5)
        self._log_odds = np.log(filled / (1 - filled) / self._days)  # Of a slot's being one day, to empty.

    def _given(self, gram: Array, projected: Array, spreads: Array) -> _GivenDrift:
        from scipy.linalg import solve_triangular

        factor = np.linalg.cholesky(gram * spreads * spreads[:, None] + np.eye(spreads.size))
        root = spreads[:, None] * solve_triangular(factor, np.eye(spreads.size), lower=True).T
        mean, steps = root @ (root.T @ projected), slice(self._first, None)
        # Written with the prior's precision, as subtracting from the Gram matrix would lose all digits.
        shifts = (root @ root.T / spreads**2)[:, steps]
        curvature = (np.eye(self._days) - shifts[steps]) / spreads[steps, None] ** 2
        log_evidence = projected @ mean / 2 - np.log(factor.diagonal()).sum()
        return _GivenDrift(root, mean, shifts, curvature, (mean / spreads**2)[steps], float(log_evidence))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """(count, coefficients), and their mean with less Monte Carlo error."""
        slots: list[int | None] = [None] * _SLOTS
        points, centres = [], []
        # A small drift leaves the changes to the jumps, from where the sampler finds either explanation.
        choice = len(self._options) // 3
        for turn in range(-_WARM_UP, count):
            for slot in (turn % _SLOTS, (turn + _SLOTS // 2) % _SLOTS):
                others = [day for k, day in enumerate(slots) if day is not None and k != slot]
                slots[slot] = self._place_a_jump(self._options[choice], others, rng)
            days = [day for day in slots if day is not None]
            choice, jumps, spread = self._choose_drift(days, rng)
            option = self._options[choice]
            if turn >= 0:
                centres.append(option.mean + option.shifts[:, days] @ jumps)
                noise = option.root @ rng.standard_normal(option.mean.size)
                points.append(centres[-1] + option.shifts[:, days] @ spread + noise)
        return np.array(points), np.mean(centres, axis=0)

    def _place_a_jump(self, option: _GivenDrift, others: list[int], rng: np.random.Generator) -> int | None:
        crossed = option.curvature[others]
        explained = np.linalg.solve(crossed[:, others] + np.eye(len(others)) / _JUMP_VARIANCE, crossed)
        left = np.maximum(option.curvature.diagonal() - (crossed * explained).sum(axis=0), 0)
        pull = option.pull - option.pull[others] @ explained
        log_factors = (pull**2 / (left + 1 / _JUMP_VARIANCE) - np.log1p(left * _JUMP_VARIANCE)) / 2
        day = _draw(np.append(log_factors + self._log_odds, 0.0), rng)
        return day if day < self._days else None

    def _choose_drift(self, days: list[int], rng: np.random.Generator) -> tuple[int, Array, Array]:
        """Also the jumps' mean size under that drift, and a draw of their deviation from it."""
        precisions = self._curvatures[:, days][:, :, days] + np.eye(len(days)) / _JUMP_VARIANCE
        pulls = self._pulls[:, days]
        jumps = np.linalg.solve(precisions, pulls[..., None])[..., 0]
        log_factors = ((pulls * jumps).sum(axis=1) - np.linalg.slogdet(precisions)[1]) / 2
        choice = _draw(self._log_evidence + log_factors, rng)
        spread = np.linalg.solve(np.linalg.cholesky(precisions[choice]).T, rng.standard_normal(len(days)))
        return choice, jumps[choice], np.asarray(spread, float)


def _draw(log_weights: Array, rng: np.random.Generator) -> int:
    return int(np.argmax(log_weights + rng.gumbel(size=log_weights.size)))
