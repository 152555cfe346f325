"""What a fit's curvature and its residuals say."""

import numpy as np

from episweep._arrays import TINY, Array

_SINGULAR = (
    1e-13  # Below this share of the largest eigenvalue, a direction is lost in the solver's own error.
)
_INVOLVED = 1e-6  # The squared share of a lost direction that an unknown must have to be lost with it.
_ROUNDING = 1e-10  # Of the data's sum of squares.
# Lag-1 autocorrelation counts as a pattern at 3.5 standard errors, but not below 0.5, and always above 0.75.
_PATTERN_ERRORS, _PATTERN_RANGE = 3.5, (0.5, 0.75)
_CHI_SQUARE_99 = 6.6


def invert(information: Array) -> Array:
    """The covariance. An unknown in a direction without information gets infinite variance."""
    if not information.size:
        return information
    diagonal = information.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    strengths, directions = np.linalg.eigh(information * scale * scale[:, None])
    kept = strengths > _SINGULAR * max(strengths[-1], 1.0)
    scaled = directions * scale[:, None]
    covariance: Array = (scaled * (kept / np.where(kept, strengths, 1.0))) @ scaled.T
    if not kept[0]:
        lost = np.flatnonzero((directions[:, ~kept] ** 2).sum(axis=1) > _INVOLVED)
        covariance[lost, lost] = np.inf
    return covariance


def is_rounding(residuals: Array, observed: Array) -> bool:
    return bool(residuals @ residuals <= _ROUNDING * (observed @ observed))


def is_patterned(residuals: Array, observed: Array | None = None) -> bool:
    """Whether residuals run in long stretches of one sign. Given `observed`, rounding errors do not count."""
    autocorrelation = float(residuals[1:] @ residuals[:-1]) / (float(residuals @ residuals) + TINY)
    lowest, highest = _PATTERN_RANGE
    beyond_chance = min(max(lowest, _PATTERN_ERRORS / residuals.size**0.5), highest)
    return autocorrelation > beyond_chance and (observed is None or not is_rounding(residuals, observed))


def varies_in_size(residuals: Array, predicted: Array) -> bool:
    """Koenker's test, at about 1%, that the squared residuals grow or shrink with the prediction."""
    squares = residuals * residuals
    a, b = squares - squares.sum() / squares.size, predicted - predicted.sum() / predicted.size
    return bool(residuals.size * float(a @ b) ** 2 > _CHI_SQUARE_99 * float(a @ a) * float(b @ b))
