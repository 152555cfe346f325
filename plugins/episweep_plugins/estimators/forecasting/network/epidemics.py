"""The epidemics that the network has been taught. It has seen no others, and no real data.

Each panel is one disease in several regions. Up to three strains follow an SIRS model, in steps of half a
week:

    Rt = R0 x S^heterogeneity x season x holiday x chance x measures x caution

Every setting is drawn anew for each panel, from the ranges below.
"""

from dataclasses import dataclass

import numpy as np

from episweep_plugins.annotations import AnyArray

STEP, YEAR = 3.5, 365.25  # Days.
_STRAINS = 3
_NORTHERN_WINTER = 5.0  # The day of the year on which transmission is highest.
# Around the New Year, schools close, adults meet more, and then less. Each is a middle day and half a length.
_SCHOOL_HOLIDAY, _FESTIVITIES, _LULL = (363.0, 8.0), (351.0, 10.0), (7.0, 10.0)


@dataclass(frozen=True)
class Mix:
    """The shares of diseases with a northern winter season, and with another.

    The rest emerge, and have little.
    """

    winter: float
    other_season: float
    longest_generation: float  # Days.


class Draws:
    """Random settings, shaped (panels, 1, 1) unless they are by region or by strain."""

    def __init__(self, rng: np.random.Generator, panels: int, regions: int) -> None:
        self.rng, self.panels, self.regions = rng, panels, regions

    def uniform(self, low: float, high: float, last: int = 1) -> AnyArray:
        return self.rng.uniform(low, high, (self.panels, 1, last)).astype(np.float32)

    def log_uniform(self, low: float, high: float, last: int = 1) -> AnyArray:
        return np.exp(self.uniform(np.log(low), np.log(high), last))

    def chance(self, probability: float, last: int = 1) -> AnyArray:
        return (self.uniform(0, 1, last) < probability).astype(np.float32)

    def common(self, last: int = 1) -> AnyArray:
        return self.rng.standard_normal((self.panels, 1, last), np.float32)

    def regional(self, last: int = 1) -> AnyArray:
        return self.rng.standard_normal((self.panels, self.regions, last), np.float32)


def days_from(day: AnyArray, middle: float) -> AnyArray:
    """From the nearest such day of the year."""
    return np.abs((day - middle + YEAR / 2) % YEAR - YEAR / 2)


def smoothed(noise: AnyArray, memory: AnyArray) -> AnyArray:
    """An autoregression along the last axis with a variance of 1. `memory` is in steps."""
    kept = np.exp(-1 / memory[..., 0])
    path = np.ascontiguousarray(np.moveaxis(noise, -1, 0))
    for step in range(1, len(path)):
        path[step] = kept * path[step - 1] + np.sqrt(1 - kept**2) * path[step]
    return np.moveaxis(path, 0, -1)


def epidemics(draw: Draws, mix: Mix, days: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Incidence (panels, regions, steps) on `days` (panels, 1, steps), and which panels are emerging."""
    kind = draw.uniform(0, 1)
    is_winter, is_emerging = kind < mix.winter, kind > mix.winter + mix.other_season
    # Regions may move as one, as states do, or each in its own way, as countries do.
    unlike = np.where(is_emerging, draw.uniform(0.2, 1), draw.uniform(0.05, 0.6))
    forcing = _season(draw, days, is_winter, is_emerging, unlike) + _chance(draw, days, is_emerging, unlike)

    generation = draw.log_uniform(2.5, mix.longest_generation) * np.exp(0.3 * draw.common(_STRAINS))
    excess = draw.log_uniform(0.15, 2.0) * np.exp(
        0.3 * draw.common(_STRAINS) + 0.3 * unlike * draw.regional()
    )
    waning = STEP / YEAR / (draw.log_uniform(0.2, 8.0) * np.exp(0.4 * draw.common(_STRAINS)))
    heterogeneity, mixing = draw.uniform(1, 3), draw.log_uniform(3e-4, 0.05) * (1 - unlike) ** 2
    imports = draw.log_uniform(1e-7, 1e-4) * np.exp(draw.common(_STRAINS) + unlike * draw.regional())
    # People grow careful, and governments act, some weeks after infections rise.
    caution = np.where(
        is_emerging, draw.uniform(0, 1) * draw.chance(0.8), draw.uniform(0, 0.3) * draw.chance(0.3)
    )
    alarming, alertness = draw.log_uniform(1e-4, 1e-2) * np.exp(draw.regional()), 1 / draw.uniform(2, 14)
    # A variant escapes a share of the immunity, over some weeks, and reaches the regions at different times.
    escapes_a_year, escape = draw.uniform(0, 2), draw.uniform(0, 0.5)
    arrival = 1 / (2 + draw.uniform(1, 14) * np.exp(unlike * draw.regional()))
    weights = np.exp(0.6 * draw.common(_STRAINS) + 0.3 * draw.regional(_STRAINS)) * draw.chance(0.8, _STRAINS)
    weights[..., 0] += 0.3

    susceptible = np.where(is_emerging, 1.0, (1 + excess) ** (-1 / heterogeneity)).astype(np.float32)
    infected = np.broadcast_to(imports * np.where(is_emerging, 1, 30), susceptible.shape).astype(np.float32)
    escaping, alarm = np.zeros_like(susceptible), np.zeros_like(alarming)
    rate, reports = STEP / generation, np.zeros_like(alarming)
    promptness = 1 / (1 + draw.uniform(0, 4))  # Of a report, which comes up to two weeks after infection.
    incidence = np.empty((days.shape[-1], draw.panels, draw.regions), np.float32)
    forcing = np.ascontiguousarray(np.moveaxis(np.exp(forcing), -1, 0), np.float32)
    for step in range(len(incidence)):
        restraint = 1 / (1 + caution * np.log1p(alarm / alarming))
        rt = (1 + excess) * susceptible**heterogeneity * (forcing[step, ..., None] * restraint)
        new = np.minimum(infected * rt * rate, 0.5 * susceptible)
        infected = infected * np.exp(np.minimum(rate * (rt - 1), 1.0)) + imports
        infected = np.minimum(infected + mixing * (infected.mean(axis=1, keepdims=True) - infected), 0.3)
        escaping += (
            draw.uniform(0, 1, _STRAINS) < escapes_a_year * STEP / YEAR
        ) * escape - arrival * escaping
        susceptible += (1 - susceptible) * np.minimum(waning + arrival * escaping, 0.5) - new
        total = np.einsum("prs,prs->pr", new, weights)[..., None]
        alarm += alertness * (total - alarm)
        reports += promptness * (total - reports)
        incidence[step] = reports[..., 0]
    return np.moveaxis(incidence, 0, -1), is_emerging


def _season(
    draw: Draws, days: AnyArray, is_winter: AnyArray, is_emerging: AnyArray, unlike: AnyArray
) -> AnyArray:
    """The logarithm of its factor on transmission, with that of the holidays."""
    is_northern = is_winter | (is_emerging & (draw.chance(0.6) > 0))
    highest = np.where(is_northern, _NORTHERN_WINTER + 22 * draw.common(), draw.uniform(0, YEAR))
    angle = 2 * np.pi / YEAR * (days - highest - 35 * unlike * draw.regional())
    size = np.where(is_emerging, draw.uniform(0, 0.12), draw.log_uniform(0.05, 0.4))
    second_wave = np.where(draw.chance(0.25), draw.uniform(0.4, 0.9), draw.uniform(0, 0.3))
    waves = (1 - second_wave) * np.cos(angle) + second_wave * np.cos(2 * angle + 0.8 * draw.common())
    holiday = draw.chance(0.75) * draw.uniform(0, 0.25) * np.exp(0.3 * draw.regional())
    is_holiday = days_from(days, _SCHOOL_HOLIDAY[0]) < _SCHOOL_HOLIDAY[1]
    gatherings = draw.chance(0.6) * draw.uniform(0, 0.25) * np.exp(0.3 * draw.regional())
    festive = 1.0 * (days_from(days, _FESTIVITIES[0]) < _FESTIVITIES[1]) - (
        days_from(days, _LULL[0]) < _LULL[1]
    )
    return np.asarray(
        size * np.exp(0.3 * draw.regional()) * waves - holiday * is_holiday + gatherings * festive
    )


def _chance(draw: Draws, days: AnyArray, is_emerging: AnyArray, unlike: AnyArray) -> AnyArray:
    """The logarithm of a factor on transmission: weather and habits that drift, and measures that come at
    once.
    """
    steps = days.shape[-1]

    def shared(common: AnyArray, regional: AnyArray) -> AnyArray:
        return np.asarray(np.sqrt(1 - unlike**2) * common + unlike * regional)

    def jumps(noise: AnyArray) -> AnyArray:
        return np.asarray(noise * (np.abs(noise) > 2.3))  # About two a year.

    drift = smoothed(shared(draw.common(steps), draw.regional(steps)), draw.log_uniform(2, 40))
    # Behaviour and new variants take weeks to spread, so growth rates have momentum.
    slow = smoothed(shared(draw.common(steps), draw.regional(steps)), draw.uniform(8, 30))
    ease = draw.uniform(2, 6)
    slow = (
        smoothed(slow, ease)
        / np.sqrt(2 * ease)
        * np.where(is_emerging, draw.uniform(0, 0.3), draw.uniform(0, 0.06))
    )
    measures = smoothed(shared(jumps(draw.common(steps)), jumps(draw.regional(steps))), draw.uniform(8, 40))
    size = np.where(is_emerging, draw.log_uniform(0.02, 0.2), draw.log_uniform(0.015, 0.15))
    return np.asarray(
        size * drift + slow + draw.uniform(0, 0.4) * np.where(is_emerging, 1, draw.chance(0.15)) * measures
    )
