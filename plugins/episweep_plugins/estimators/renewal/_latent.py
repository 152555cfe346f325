"""The renewal equation on latent infections, seen through reports that may come on another day.

    infections      I[t] = Rt[t] * sum(w[k] * (I[t - k] + imported[t - k]))
    due to report   m[t] = factor[t] * sum(delay[k] * I[t - k])
    count           y[t] = m[t] + e[t] + B[t - 1] - B[t]

B is the backlog at the end of a day. It only moves cases, and so cancels in a sum over days. It is free on
a day without a report, which is also how weekly and monthly rows enter. e is noise that does not cancel, of
variance m + dispersion * m^2. log Rt drifts, and now and then jumps.

The unknowns are each day's log I and B. Each round takes a Gauss-Newton step, and then updates the variances
from the posterior that this step implies (MacKay's evidence updates): the drift for the whole series, each
day's chance of a jump, and the sizes of e and B over the weeks around each day.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from episweep_plugins.annotations import Array
from episweep_plugins.estimators.renewal._banded import Posterior
from episweep_plugins.estimators.renewal._days import Days, Mask

_ROUNDS, _ROUNDS_BEFORE_OUTLIERS, _ROUNDS_BEFORE_JUMPS = 22, 3, 6
_LONGEST_STEP, _LEAST_LOG = 1.0, -14.0  # In log I.
_NEGLECTED_TAIL = 2e-3  # Of the generation interval and the delay.
_BACKGROUND = 0.01  # Infectiousness from outside, in cases a day, so that an outbreak can start again.
_FIRST_SMOOTHING = 4.0  # Days.
_BEND_BEFORE_THE_START = 0.003  # Of log I per day: unseen earlier infections grew nearly exponentially.

# Priors for the steps of log Rt: the drift's sd per day and its weight in steps; a jump's chance and
# variance.
_USUAL_DRIFT, _DRIFT_WEIGHT, _DRIFT_RANGE = 0.02, 2.0, (0.002, 0.3)
JUMP_CHANCE, _JUMP_VARIANCE, _JUMP_DAMPING = 1 / 300, 0.18, 0.5
_REPORTS_FOR_A_JUMP = 3  # Fewer cannot be told from outliers.

# The noise of reports: the half-life of the days that inform it, and the weight of the whole series in days.
_NOISE_HALF_LIFE, _WHOLE_SERIES_WEIGHT = 30.0, 4.0
_FIRST_NOISE, _DISPERSION_RANGE, _BACKLOG_RANGE = 0.02, (1e-6, 5.0), (1e-7, 50.0)
_OUTLIER, _LARGE_BACKLOG = 4.0, 2.0  # Standard deviations, beyond which a day's own variance grows.
_HOLDING_DAYS, _HELD_PER_DAY = 12, 0.3  # Before a release: for how long, and the sd of the share held back.
_DISPERSION_IF_MOVED = 0.1  # Where cases are plainly moved, scatter beyond this is taken as moved too.
_CLEARLY_MOVED = 0.1  # Of a day's cases.
_NO_CHANCE_ZERO = 20.0  # Expected cases, at which a day without any has had no report.


@dataclass(frozen=True, eq=False)
class Latent:
    """Per day, unless it says otherwise.

    infections: with the unseen days before the first. generation: as it was used, without its far tail.
    level_error: the sd of log I. jump_shares: how much of each step of log Rt is a jump.
    dispersion, backlog: the variances of e beyond Poisson's, and of B, both over m^2.
    moved: from 0 where every case is reported on its day, to 1 where many are not.
    """

    infections: Array
    generation: Array
    log_rt: Array
    log_rt_variance: Array
    level_error: Array
    jump_shares: Array
    expected: Array
    dispersion: Array
    backlog: Array
    moved: Array
    drift: float
    losses: list[float]
    posterior: Posterior


def fit_latent(days: Days, generation: Array, delay: Array, drift: float | None) -> Latent:
    model = _Model(days, _without_its_tail(generation), _without_its_tail(delay))
    variances, losses = _Variances(days, drift), []
    for done in range(_ROUNDS):
        posterior = model.step(variances)
        losses.append(posterior.loss)
        if 0 < done < _ROUNDS - 1:
            variances.update(*model.residuals(posterior), model.due, done)
    log_rt, variance, level_error = model.summary(posterior)
    return Latent(
        infections=np.exp(model.logs),
        generation=model.generation,
        log_rt=log_rt,
        log_rt_variance=variance,
        level_error=level_error,
        jump_shares=variances.jumps / (variances.jumps + variances.drift),
        expected=model.due * days.factors,
        dispersion=variances.dispersion,
        backlog=variances.backlog,
        moved=variances.moved(model.due),
        drift=float(np.sqrt(variances.drift)),
        losses=losses,
        posterior=posterior,
    )


def _without_its_tail(weights: Array) -> Array:
    kept = weights[: np.searchsorted(weights.cumsum(), 1 - _NEGLECTED_TAIL) + 1]
    return np.asarray(kept / kept.sum())


def _around(values: Array) -> Array:
    """Sums with weights that fall off to both sides."""
    from scipy.signal import lfilter

    poles = [1, -(0.5 ** (1 / _NOISE_HALF_LIFE))]
    return np.asarray(lfilter([1], poles, values) + lfilter([1], poles, values[::-1])[::-1] - values)


def _held_before(is_release: Mask) -> Array:
    """The sd of B over m. What is released at once has built up over the days before."""
    held = np.zeros(is_release.size)
    for day in np.flatnonzero(is_release):
        before = held[max(day - _HOLDING_DAYS, 0) : day]
        before[:] = np.maximum(before, _HELD_PER_DAY * np.arange(1, before.size + 1))
    return held


class _Variances:
    """Of each day's step of log Rt, of its e and of its B."""

    def __init__(self, days: Days, drift: float | None) -> None:
        self._days, self._learns_drift, size = days, drift is None, days.counts.size
        self.drift, self.jumps = (drift or 1.5 * _USUAL_DRIFT) ** 2, np.zeros(size)
        self.dispersion, self.backlog = np.full(size, _FIRST_NOISE), np.full(size, _FIRST_NOISE)
        self._outliers = np.ones((2, size))
        self._of_nowcasts, self._held = np.zeros((2, size)), _held_before(days.is_release)
        self._of_nowcasts[0] = np.sum(days.nowcasts**2, axis=0) / max(len(days.nowcasts), 1)
        self._is_judged = days.has_report[::-1].cumsum()[::-1] >= _REPORTS_FOR_A_JUMP
        waiting = np.cumsum(1 - days.rhythm, axis=1)
        self._held_by_weekdays = waiting.mean(axis=1) - waiting.min(axis=1)

    def of_rows(self, due: Array) -> Array:
        """(3, days)."""
        steps = np.append(1.0, self.drift + self.jumps[1:])  # The first is the prior of log Rt itself.
        noise, backlog = self._usual(due) * self._outliers + self._of_nowcasts
        return np.vstack([steps, noise, backlog + (self._held * due) ** 2])

    def _usual(self, due: Array) -> Array:
        noise = due * self._days.factors * (1 + self.dispersion * due)
        return np.array([noise + 1e-6, self.backlog * due**2 + 1e-9])

    def moved(self, due: Array) -> Array:
        missed = self._days.is_covered & ~self._days.has_report & (due > _NO_CHANCE_ZERO)
        irregular = _around(self._held_by_weekdays + missed) / _around(np.ones(due.size))
        share = np.sqrt(self.backlog) + irregular
        return np.asarray(share**2 / (share**2 + _CLEARLY_MOVED**2))

    def update(self, means: Array, errors: Array, due: Array, done: int) -> None:
        """`means` and `errors` are the (3, days) posterior means and variances of the steps, e and B."""
        days, priors, usual = self._days, self.of_rows(due), self._usual(due)
        # How far the data have settled each term, from 0 to 1, and its size beside its prior variance.
        settled, sizes = np.clip(1 - errors / priors, 1e-9, 1), means**2 / priors
        if self._learns_drift:
            share = self.drift / priors[0, 1:]
            squares = self.drift * share @ sizes[0, 1:] + _DRIFT_WEIGHT * _USUAL_DRIFT**2
            # One step less gives the posterior mean, which allows for how little a short series tells.
            learned = squares / (share @ settled[0, 1:] + _DRIFT_WEIGHT - 1)
            self.drift = float(np.clip(learned, *np.square(_DRIFT_RANGE)))
        share = days.is_covered * self.dispersion * due**2 * days.factors / (usual + self._of_nowcasts)[0]
        most = _DISPERSION_IF_MOVED + _DISPERSION_RANGE[1] * (1 - self.moved(due)) ** 2
        self.dispersion = np.clip(
            _local(self.dispersion, share, sizes[1], settled[1]), _DISPERSION_RANGE[0], most
        )
        is_usual = (days.has_report & (self._held == 0)).astype(float)
        self.backlog = np.clip(_local(self.backlog, is_usual, sizes[2], settled[2]), *_BACKLOG_RANGE)
        if done >= _ROUNDS_BEFORE_OUTLIERS:
            squares = (means[1:] ** 2 + errors[1:]) / (usual + self._of_nowcasts)
            limits = np.square([[_OUTLIER], [_LARGE_BACKLOG]])
            self._outliers = np.where([days.is_covered, days.has_report], np.maximum(squares / limits, 1), 1)
        if done >= _ROUNDS_BEFORE_JUMPS:
            self.jumps += _JUMP_DAMPING * (self._expected_jumps(means[0], errors[0], priors[0]) - self.jumps)

    def _expected_jumps(self, means: Array, errors: Array, priors: Array) -> Array:
        """Each step's chance of being a jump, times its expected square if it is one."""
        from scipy.special import expit

        # What the data and all other steps say about a step, without its own prior.
        precision, pull = np.maximum(1 / errors - 1 / priors, 1e-6), means / errors
        log_evidence = [
            (pull**2 / (precision + 1 / variance) - np.log1p(variance * precision)) / 2
            for variance in (_JUMP_VARIANCE, self.drift)
        ]
        chances = expit(log_evidence[0] - log_evidence[1] + np.log(JUMP_CHANCE))
        left = 1 / (precision + 1 / _JUMP_VARIANCE)
        return np.where(self._is_judged, chances * ((pull * left) ** 2 + left), JUMP_CHANCE * _JUMP_VARIANCE)


def _local(variances: Array, shares: Array, sizes: Array, settled: Array) -> Array:
    """`shares` are the parts of each row's variance that these make up."""
    weights = shares * settled + 1e-12
    whole = np.exp(np.average(np.log(variances), weights=weights)) * (shares @ sizes) / weights.sum()
    squares = _around(shares * variances * sizes) + _WHOLE_SERIES_WEIGHT * whole
    return np.asarray(squares / (_around(weights) + _WHOLE_SERIES_WEIGHT))


class _Model:
    """The unknowns alternate between a day's change of log I and its B, from `lead` days before the first.

    A row of the least-squares problem spans lead + 1 days, and ends on its own.
    """

    def __init__(self, days: Days, generation: Array, delay: Array) -> None:
        from scipy.ndimage import gaussian_filter1d

        self._days, self.generation, size = days, generation, days.counts.size
        self._lead = lead = max(generation.size, delay.size, 3)
        self._infecting, self._reporting = (np.pad(w, (0, lead - w.size))[::-1] for w in (generation, delay))
        lag = round(float(delay @ np.arange(delay.size)))
        smooth = gaussian_filter1d(days.spread, _FIRST_SMOOTHING, mode="nearest")
        self.logs: Array = np.log(np.pad(smooth, (lead, lag), mode="edge")[lag:] + 5 * _BACKGROUND)
        # Imported cases were infected a usual delay before their count.
        imported = np.append(days.imported, np.full(lag, days.imported[-7:].mean()))
        self._from_outside = np.convolve(imported, generation)[lag : lag + size] + _BACKGROUND

        self._rows = np.zeros((3 * size + 2 * lead, 2 * lead + 2))
        self._steps, self._counts, backlogs, before = np.split(self._rows, [size, 2 * size, 3 * size])
        self._firsts = np.append(np.tile(2 * np.arange(size), 3), np.zeros(2 * lead, np.int64))
        self._counts[:, -3], self._counts[:, -1], backlogs[:, -1] = 1, -1, 1
        for day in range(lead):
            before[lead + day, 2 * day + 1] = 1
        for day in range(lead - 1):
            before[day, 2 * day : 2 * day + 6 : 2] = 1, -2, 1

    def step(self, variances: _Variances) -> Posterior:
        days, lead = self._days, self._lead
        windows = sliding_window_view(np.exp(self.logs), lead)[1:]
        force = windows @ self._infecting + self._from_outside
        self._log_rt, self.due = self.logs[lead:] - np.log(force), windows @ self._reporting
        self._rt_rows = np.zeros(self._steps.shape)
        self._rt_rows[:, 2::2] = -windows * self._infecting / force[:, None]
        self._rt_rows[:, -2] += 1
        self._steps[:] = self._rt_rows
        self._steps[1:, :-2] -= self._rt_rows[:-1, 2:]
        self._counts[:, 2::2] = windows * self._reporting * days.factors[:, None]

        misses = [-np.diff(self._log_rt, prepend=0), days.counts - self.due * days.factors, 0 * self.due]
        self._targets = np.concatenate([*misses, -np.diff(self.logs[: lead + 1], 2), np.zeros(lead + 1)])
        precisions = 1 / variances.of_rows(self.due)
        precisions[1] *= days.is_covered
        earlier = np.repeat([_BEND_BEFORE_THE_START**-2, precisions[2, 0]], lead)
        precisions[2] *= days.has_report | ~days.is_covered
        self._weights, all_rows = precisions[1], np.append(precisions, earlier)
        posterior = Posterior(self._rows, self._firsts, self._targets, all_rows, 2 * self.logs.size)
        self.logs = np.maximum(
            self.logs + np.clip(posterior.mean[::2], -_LONGEST_STEP, _LONGEST_STEP), _LEAST_LOG
        )
        return posterior

    def residuals(self, posterior: Posterior) -> tuple[Array, Array]:
        rows = slice(3 * self.due.size)
        means, variances = posterior.moments(self._rows[rows], self._firsts[rows])
        return (means - self._targets[rows]).reshape(3, -1), np.maximum(variances, 1e-300).reshape(3, -1)

    def summary(self, posterior: Posterior) -> tuple[Array, Array, Array]:
        """log Rt, its variance, and the sd of log I."""
        firsts, own = self._firsts[: self.due.size], np.zeros(self._steps.shape)
        width = 2 * self._lead + 2
        own[:, -2] = 1
        changes, variance = posterior.moments(self._rt_rows, firsts)
        if len(nowcasts := self._days.nowcasts):  # They err together, which independent rows would hide.
            pulls = np.zeros((2 * self.logs.size, len(nowcasts)))
            for day in np.flatnonzero(nowcasts.any(axis=0)):
                pulls[2 * day :][:width] += np.outer(self._counts[day] * self._weights[day], nowcasts[:, day])
            responses = sliding_window_view(posterior.solve(pulls), width, axis=0)[::2]
            variance = variance + np.mean(np.einsum("dsw,dw->ds", responses, self._rt_rows) ** 2, axis=1)
        level_error = np.sqrt(np.abs(posterior.moments(own, firsts)[1]))
        return self._log_rt + np.clip(changes, -_LONGEST_STEP, _LONGEST_STEP), np.abs(variance), level_error
