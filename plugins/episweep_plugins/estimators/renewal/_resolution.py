"""What the counts cannot resolve of Rt: the very day of a jump, and single days where cases are moved."""

import numpy as np

from episweep_plugins.annotations import Array
from episweep_plugins.estimators.renewal._latent import Latent

_SMALLEST_JUMP, _JUMP_DAYS = 0.01, 5  # A jump may be shared among so many days.
# A jump lies where two lines of log I cross. The sd of that day is about so many times the error of log I,
# over the change of slope.
_CROSSING_ERROR, _DAY_ERROR_RANGE = 3.0, (0.3, 7.0)
_MOST_CHANCE, _DAYS_OF_CHANCE = 0.02, 14  # A daily variance, and the days over which Rt averages it.
_WINDOW_SD = 4.0  # Days. That of a two-week window.
_WEEK = 7
# In log Rt. At this size the grades of trend were right as often as they claim, on half of the JHU countries.
_LAST_DAY_ERROR = 0.16


def resolved_log_rt(latent: Latent, is_delayed: bool) -> tuple[Array, Array]:
    """Its mean and variance on each day."""
    logs, variance = _over_the_days_of_jumps(latent)
    if not is_delayed:  # The scatter of the counts may then be chance in transmission, which Rt follows.
        variance += (1 - latent.moved) * np.minimum(latent.dispersion, _MOST_CHANCE) / _DAYS_OF_CHANCE
    return _over_weeks(latent, logs, variance)


def _over_the_days_of_jumps(latent: Latent) -> tuple[Array, Array]:
    from scipy.special import ndtr

    logs, variance, days = latent.log_rt.copy(), latent.log_rt_variance.copy(), np.arange(latent.log_rt.size)
    jumps = np.diff(logs, prepend=logs[0]) * latent.jump_shares
    wholes = np.abs(np.convolve(jumps, np.ones(_JUMP_DAYS))[_JUMP_DAYS // 2 :]) + 1e-9
    interval = latent.generation @ np.arange(latent.generation.size)
    for day in np.flatnonzero(np.abs(jumps) > _SMALLEST_JUMP):
        error = np.clip(_CROSSING_ERROR * latent.level_error[day] * interval / wholes[day], *_DAY_ERROR_RANGE)
        passed = ndtr((days - day + 0.5) / error)
        passed = (passed - passed[0]) / (passed[-1] - passed[0])  # The chance that it has happened by then.
        logs += jumps[day] * (passed - (days >= day))
        variance += abs(jumps[day]) * wholes[day] * passed * (1 - passed)
    return logs, variance


def _over_weeks(latent: Latent, logs: Array, variance: Array) -> tuple[Array, Array]:
    """As far as cases are moved, Rt is the ratio of infections to infectiousness over the days around.

    The band still reaches the day's own value. In the last week it is wider, as no one can yet tell a change
    from cases that are waiting to be reported.
    """
    from scipy.ndimage import gaussian_filter1d

    infections, days = latent.infections[-logs.size :], np.arange(logs.size)
    caused, causing = (
        gaussian_filter1d(x, _WINDOW_SD) + 1e-300 for x in (infections, infections / np.exp(logs))
    )
    change = latent.moved * np.minimum(days / _WEEK, 1) * (np.log(caused / causing) - logs)
    unsettled = latent.moved * np.maximum(1 - days[::-1] / _WEEK, 0) * _LAST_DAY_ERROR**2
    return logs + change, variance + change**2 / 2 + unsettled
