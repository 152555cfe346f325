"""The renewal equation run on past the data."""

from typing import TYPE_CHECKING

import numpy as np

from episweep.surveillance import growth_paths, weekday_factors
from episweep_plugins.annotations import Array
from episweep_plugins.estimators.renewal._days import Days

if TYPE_CHECKING:  # It would load the compiler.
    from episweep_plugins.estimators.renewal._latent import Latent

SAMPLES = 2000
_WEEK = 7
# People and governments answer a wave. Growth is halved at this multiple of the highest level so far.
_ALARMING = 10.0
_LARGEST_LEVEL_ERROR = 3.0


def run_on(past: Array, rt: Array, generation: Array, population: float) -> Array:
    """(samples, days) of infections, from `rt` on each day.

    `past` holds the highest level so far, and then the last days.
    """
    lags, daily = generation.size - 1, np.hstack([past, np.zeros(rt.shape)])
    alarming, used = _ALARMING * (np.median(past, axis=0).max() + 1), np.zeros(len(rt))
    for ahead, day in enumerate(range(past.shape[1], daily.shape[1])):
        force, own = daily[:, day - lags : day] @ generation[:0:-1], rt[:, ahead]
        own = np.minimum(own, own ** (1 / (1 + force / alarming))) * np.maximum(1 - used / population, 0)
        daily[:, day] = np.minimum(own * force, population - used)
        used += daily[:, day]
    return daily[:, past.shape[1] :]


def reports_ahead(
    latent: "Latent",
    days: Days,
    log_rt: Array,
    delay: Array,
    count: int,
    population: float,
    rng: np.random.Generator,
) -> Array:
    """(samples, count): the cases that are due on each of the next days."""
    generation, lead = latent.generation, latent.infections.size - log_rt.size
    shifts = latent.posterior.last_deviations(2 * lead, SAMPLES, rng)[:, ::2]
    recent = latent.infections[-lead:] * np.exp(np.clip(shifts, -_LARGEST_LEVEL_ERROR, _LARGEST_LEVEL_ERROR))
    highest = np.full((SAMPLES, 1), latent.infections[lead:].max())

    # Each sample's Rt goes with its own last infections. Over a generation, log Rt is about the growth rate.
    forces = [x[..., -generation.size : -1] @ generation[:0:-1] + 1e-300 for x in (recent, latent.infections)]
    own = np.log(recent[:, -1] / latent.infections[-1] * forces[1] / forces[0])
    interval = float(generation @ np.arange(generation.size))
    growth = growth_paths(log_rt / interval, count, rng, (log_rt[-1] + own) / interval)
    later = run_on(np.hstack([highest, recent]), np.exp(interval * growth), generation, population)

    infections, kept = np.hstack([recent, later]), delay[:lead] / delay[:lead].sum()
    due = sum(weight * infections[:, lead - lag : lead - lag + count] for lag, weight in enumerate(kept))
    week = np.ones(_WEEK)
    if (days.rhythm != 1).any():
        week = weekday_factors(np.where(days.is_covered, days.spread, np.nan), from_the_past=True)[-1]
    return np.asarray(due * week[np.arange(1, count + 1) % _WEEK])
