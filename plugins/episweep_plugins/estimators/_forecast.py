"""Predictive samples for the rows that were held out."""

import dataclasses
from collections.abc import Callable, Collection, Mapping

import numpy as np

from episweep import Problem
from episweep.stats import Likelihood
from episweep_plugins._types import TINY, Array

SAMPLES = 2000


def ahead(original: Problem, fitted: Problem) -> Problem:
    """A problem whose predictions are the held-out rows of the observables of `fitted`."""
    assert original.horizon is not None
    blank = np.zeros(original.horizon.times.size)
    return dataclasses.replace(
        fitted,
        observations=original.horizon.with_values(dict.fromkeys(fitted.observations.values, blank)),
        horizon=None,
    )


def as_observed(original: Problem, samples: Mapping[str, Array], counts: Collection[str]) -> dict[str, Array]:
    """Forecast counts go on from the last total, where totals are what is observed.

    `counts` names the samples that are counts per row.
    """
    forecast = {}
    for name, stream in original.streams.items():
        last = original.observations.values[name][-1]
        if stream.is_total and stream.increments in counts:
            if np.isfinite(last):
                forecast[name] = last + samples[stream.increments].cumsum(axis=1)
        elif name in samples:
            forecast[name] = samples[name]
    return forecast


def from_means(
    original: Problem, fitted: Problem, means: Array, add_noise: Callable[[str, Array], Array]
) -> dict[str, Array]:
    """`means` is (samples, predictions of `ahead`)."""
    future = ahead(original, fitted)
    ends = np.cumsum([keep.sum() for keep in future.rows.values()])
    parts = dict(
        zip(future.rows, np.split(means[np.isfinite(means).all(axis=1)], ends[:-1], axis=1), strict=True)
    )
    samples = {
        name: add_noise(name, parts[name])
        for name, keep in future.rows.items()
        if keep.all() and fitted.rows[name].any()
    }
    return as_observed(original, samples, [name for name in samples if not fitted.streams[name].is_total])


def from_draws(
    original: Problem, likelihood: Likelihood, draws: Mapping[str, Array], rng: np.random.Generator
) -> dict[str, Array]:
    """`draws` holds the unknowns, and then the likelihood's dispersions."""
    if original.horizon is None:
        return {}
    trials = original.horizon.trials
    points, dispersions = np.hsplit(
        rng.permutation(np.column_stack(list(draws.values())))[:SAMPLES], [len(original.unknowns)]
    )
    means = ahead(original, likelihood.problem).predict(points, 1e-7)
    solved = dispersions[np.isfinite(means).all(axis=1)]
    return from_means(
        original,
        likelihood.problem,
        means,
        lambda name, mean: likelihood.sample(name, mean, solved, rng, trials.get(name)),
    )


def from_covariance(
    original: Problem,
    fitted: Problem,
    point: Array,
    covariance: Array,
    dof: float,
    add_noise: Callable[[str, Array], Array],
    rng: np.random.Generator,
) -> dict[str, Array]:
    """The mean is uncertain as the delta method says; in the logarithm, for what cannot be negative."""
    if original.horizon is None or not np.isfinite(covariance).all() or dof < 1:
        return {}
    mean, jacobian = ahead(original, fitted).linearise(point)
    scale = np.sqrt(covariance.diagonal()) + TINY
    shifts = np.zeros((SAMPLES, 0))
    if point.size:
        correlation = covariance / scale / scale[:, None]
        shifts = rng.multivariate_normal(0 * point, correlation, SAMPLES, check_valid="ignore") * scale
    changes = shifts @ jacobian.T * np.sqrt(dof / rng.chisquare(dof, (SAMPLES, 1)))
    means = (
        mean * np.exp(np.clip(changes / np.maximum(mean, TINY), -20, 20))
        if fitted.model.has_flows
        else mean + changes
    )
    return from_means(original, fitted, means, add_noise)
