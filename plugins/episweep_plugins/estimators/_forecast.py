"""Predictive samples for the rows of a problem's horizon."""

import dataclasses
from collections.abc import Callable, Collection, Mapping

import numpy as np

from episweep import Problem
from episweep.stats import Likelihood
from episweep_plugins._types import TINY, Array
from episweep_plugins.estimators._future import SAMPLES, continued, misfit_ahead, scattered
from episweep_plugins.estimators._weekdays import weekday_factors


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
    original: Problem,
    fitted: Problem,
    point: Array,
    means: Array,
    add_noise: Callable[[str, Array], Array],
    rng: np.random.Generator,
) -> dict[str, Array]:
    """`means` is (samples, predictions of `ahead`).

    Where the fit at `point` drifts off the data, so do they.
    """
    future, samples = ahead(original, fitted), {}
    parts, past = (
        by_stream(future, means[np.isfinite(means).all(axis=1)]),
        by_stream(fitted, fitted.predict(point)),
    )
    for name, keep in future.rows.items():
        if keep.all() and fitted.rows[name].any():
            own = parts[name]
            if fitted.model.has_flows and not fitted.streams[name].is_total:
                observed = fitted.observations.values[name][fitted.rows[name]]
                own = own * misfit_ahead(observed, past[name], own.shape[1], len(own), rng)
            samples[name] = add_noise(name, own)
    return as_observed(original, samples, [name for name in samples if not fitted.streams[name].is_total])


def by_stream(problem: Problem, predictions: Array) -> dict[str, Array]:
    ends = np.cumsum([keep.sum() for keep in problem.rows.values()])
    return dict(zip(problem.rows, np.split(predictions, ends[:-1], axis=-1), strict=True))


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
        np.median(points, axis=0),
        means,
        lambda name, mean: likelihood.sample(name, mean, solved, rng, trials.get(name)),
        rng,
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
    return from_means(original, fitted, point, means, add_noise, rng)


def from_curve(
    original: Problem, fitted: Problem, curves: Mapping[str, Array], rng: np.random.Generator
) -> dict[str, Array]:
    """For a method whose rates vary freely, and so say nothing of their future. `curves` are smooth fits."""
    assert original.horizon is not None
    data, ahead_times, samples = fitted.observations, original.horizon.times, {}
    for name, curve in curves.items():
        values = data.values[name]
        keep = np.isfinite(curve + values)
        if keep.sum() < 2 or curve[keep].max() <= 0 or values[keep].min() < 0:
            continue
        factors = weekday_factors(data, values) if fitted.streams[name].counts else np.ones(values.size)
        same_weekday = [np.flatnonzero((data.times - time) % 7 == 0) for time in ahead_times]
        later = np.array([factors[rows[-1]] if rows.size else 1.0 for rows in same_weekday])
        means = continued(data.times[keep], curve[keep], ahead_times, rng) * later
        samples[name] = scattered(values[keep], (curve * factors)[keep], means, rng)
    return as_observed(original, samples, [name for name in samples if not fitted.streams[name].is_total])
