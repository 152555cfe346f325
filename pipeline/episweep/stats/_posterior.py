"""The posterior density, in coordinates without bounds."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from episweep._arrays import Array
from episweep._errors import ConfigError
from episweep._problem.problem import Problem
from episweep._system.priors import Prior
from episweep._system.quantities import Kind, Quantity
from episweep.stats._families import Family
from episweep.stats._likelihood import Likelihood
from episweep.stats._maximum import Maximum
from episweep.stats._transform import Transform

_TOLERANCE = 1e-7  # Of the solver.
_INVERSE_SIZE = "inverse_size"
_USUAL_INVERSE = Prior("exponential", (1.0,))  # For 1 / size and 1 / concentration.
_SOFTNESS = 0.25  # The distance in z over which a bound is approached, at most.
_INSIDE = 1e-3  # Of that distance, for a start on a bound.
_WIDEST_START, _DISPERSION_STARTS, _TRIES = 0.2, (0.2, 4.0), 40
_NEARLY_POISSON = 100  # A size that is this far above the largest count is as good as infinite.


class LogPosterior:
    """Call it on positions, (..., len(names)), for their log density up to a constant.

    A position is the z of `Transform`, stretched near its bounds so that every vector is allowed. `priors`
    add to the problem's. Priors are cut to the bounds. The default is a normal in z as wide as the search
    range; for sd it is flat in the logarithm, and 1 / size is exponential with a mean of 1.

    names: the unknowns, and then the dispersions that are estimated.
    likelihood: with the bounds cut to where the priors allow.
    """

    def __init__(
        self, problem: Problem, default: str | Family = "auto", priors: Mapping[str, Prior] | None = None
    ) -> None:
        priors = dict(priors or {})
        self._inverse_size = priors.pop(_INVERSE_SIZE, _USUAL_INVERSE)
        self.likelihood = Likelihood(_with_priors(problem, priors), default)
        self._problem = self.likelihood.problem
        self._quantities = [*self._problem.quantities.values(), *self.likelihood._quantities]
        self._transform = transform = Transform(self._problem, self.likelihood._quantities)
        self.names, self._count = transform.names, len(problem.unknowns)
        self._softness = np.minimum((transform.upper - transform.lower) / 8, _SOFTNESS)
        self._families = [part.family for part in self.likelihood._estimated]

    def __call__(self, positions: Array) -> Array:
        rows = np.atleast_2d(positions)
        z, log_stretch, _ = self._bounded(rows)
        x = self._transform.point(z)
        means = self._problem.predict(x[:, : self._count], _TOLERANCE)
        total = (
            self.likelihood.log_density(means, x[:, self._count :])
            + self._log_priors(z)[0].sum(axis=-1)
            + log_stretch.sum(axis=1)
        )
        return np.where(np.isfinite(total), total, -np.inf).reshape(np.shape(positions)[:-1])

    def log_prior(self, positions: Array) -> Array:
        """The density without the likelihood, for a sampler that brings its own."""
        z, log_stretch, _ = self._bounded(positions)
        total: Array = (self._log_priors(z)[0] + log_stretch).sum(axis=-1)
        return total

    def positions(self, values: Mapping[str, Array]) -> Array:
        """The inverse of `values`."""
        x = np.stack([np.asarray(values[name], dtype=float) for name in self.names], axis=-1)
        return self._unbounded(self._transform.encode(np.clip(x, *self._transform._bounds)))

    def with_gradient(self, position: Array) -> tuple[float, Array]:
        """The log density at one position, and its gradient."""
        z, log_stretch, stretch_slope = self._bounded(position)
        x, slope = self._transform.decode(z)
        (log_likelihood, by_x), (log_priors, by_z) = self._log_likelihood(x), self._log_priors(z)
        total = log_likelihood + float(log_priors.sum() + log_stretch.sum())
        if not np.isfinite(total):
            return -np.inf, np.zeros(z.size)
        return total, (by_x * slope + by_z) * np.exp(log_stretch) + stretch_slope

    def values(self, positions: Array) -> dict[str, Array]:
        """By name, as `Estimate.draws` takes them."""
        x = self._transform.point(self._bounded(positions)[0])
        return dict(zip(self.names, np.moveaxis(x, -1, 0), strict=True))

    def around(self, maximum: Maximum, count: int, rng: np.random.Generator) -> Array:
        """Up to `count` possible positions, spread about the likelihood's maximum by its curvature."""
        jacobian, tries = maximum.descent.jacobian, _TRIES * count
        curvature = (
            jacobian.T @ jacobian * (1 + 1e-9 * np.eye(self._count)) + np.eye(self._count) / _WIDEST_START**2
        )
        shifts = np.linalg.solve(np.linalg.cholesky(curvature).T, rng.standard_normal((self._count, tries))).T
        # The later half is much wider in the dispersions, for a prior that excludes their best value.
        widths = np.repeat(_DISPERSION_STARTS, tries // 2)[:, None]
        z = self._transform.encode(self._start_at(maximum))
        z = z + np.hstack([shifts, widths * rng.standard_normal((tries, maximum.dispersions.size))])
        possible = np.empty((0, len(self.names)))
        for batch in np.array_split(self._unbounded(z), _TRIES):
            possible = np.vstack([possible, batch[np.isfinite(self(batch))]])
            if len(possible) >= count:
                break
        return possible[:count]

    def _start_at(self, maximum: Maximum) -> Array:
        dispersions = maximum.dispersions.copy()
        is_size = [family.dispersion == "size" for family in self._families]
        dispersions[is_size] = np.minimum(
            dispersions[is_size], _NEARLY_POISSON + self._problem.observed.max()
        )
        return np.append(maximum.point, dispersions)

    def _log_likelihood(self, x: Array) -> tuple[float, Array]:
        """With its gradient by x."""
        count, y, gradient = self._count, self._problem.observed, np.zeros(x.size)
        mean, jacobian = self._problem.linearise(x[:count], _TOLERANCE)
        total = float(self.likelihood.log_density(mean, x[count:]))
        if np.isfinite(total):
            gradient[:count] = self.likelihood.score(mean, x[count:])[0] @ jacobian
            for i, part in enumerate(self.likelihood._estimated, count):
                gradient[i] = part.family.dispersion_score(y[part.rows], mean[part.rows], x[i]) / x[i]
        return total, gradient

    def _bounded(self, positions: Array) -> tuple[Array, Array, Array]:
        """z = u + softplus(lower - u) - softplus(u - upper) for the position u; log dz/du; and its slope."""
        from scipy.special import expit

        softness, transform = self._softness, self._transform
        below, above = (transform.lower - positions) / softness, (positions - transform.upper) / softness
        z = positions + softness * (np.logaddexp(0, below) - np.logaddexp(0, above))
        # dz/dposition is expit(-below) * expit(-above), times a constant.
        constant = np.log1p(-np.exp((transform.lower - transform.upper) / softness))
        log_stretch = constant - np.logaddexp(0, below) - np.logaddexp(0, above)
        return (
            np.clip(z, transform.lower, transform.upper),
            log_stretch,
            (expit(below) - expit(above)) / softness,
        )

    def _unbounded(self, z: Array) -> Array:
        """The inverse of `_bounded`. A z beyond a bound is mirrored in it."""
        softness, lower, upper = self._softness, self._transform.lower, self._transform.upper
        z = np.where(z < lower, 2 * lower - z, np.where(z > upper, 2 * upper - z, z))
        z = np.clip(z, lower + _INSIDE * softness, upper - _INSIDE * softness)
        positions: Array = z + softness * np.log(
            np.expm1((lower - z) / softness) / np.expm1((z - upper) / softness)
        )
        return positions

    def _log_priors(self, z: Array) -> tuple[Array, Array]:
        """Per coordinate, with its slope. A prior on x gains the factor dx/dz on the way to z."""
        x, slope = self._transform.point(z), self._transform.decode(z)[1]
        low, high = self._transform.ranges
        gradient = ((low + high) / 2 - z) / (high - low) ** 2
        terms = -0.5 * (gradient * (high - low)) ** 2
        for i, quantity in enumerate(self._quantities):
            value, stretch = x[..., i], slope[..., i]
            if quantity.prior:
                terms[..., i] = quantity.prior.log_density(value) + np.log(stretch)
                gradient[..., i] = quantity.prior.slope(value) * stretch + (quantity.transform == "log")
            elif quantity.kind is Kind.DISPERSION and self._families[i - self._count].dispersion == "sd":
                terms[..., i] = gradient[..., i] = 0.0
            elif quantity.kind is Kind.DISPERSION:
                is_size = self._families[i - self._count].dispersion == "size"
                prior = self._inverse_size if is_size else _USUAL_INVERSE
                terms[..., i] = prior.log_density(1 / value) - np.log(value)
                gradient[..., i] = -prior.slope(1 / value) / value - 1
        return terms, gradient


def _with_priors(problem: Problem, priors: Mapping[str, Prior]) -> Problem:
    """With these priors too, and with bounds that lie within all of them."""
    dispersions = dict(problem.dispersions)
    for name in priors.keys() - problem.bounds.keys():
        is_fixed = name in dispersions and dispersions[name].bounds[0] == dispersions[name].bounds[1]
        if name in problem.system.quantities or is_fixed:
            raise ConfigError(
                f"{name} has a prior, but is not estimated. Estimate it, or set its prior to null."
            )
        given = dispersions.get(name, Quantity(name, Kind.DISPERSION))
        dispersions[name] = dataclasses.replace(given, prior=priors[name])
    for name, quantity in dispersions.items():
        dispersions[name] = dataclasses.replace(
            quantity, bounds=_supported(name, quantity.bounds, quantity.prior)
        )
    priors = {**problem.priors, **priors}
    bounds = {name: _supported(name, limits, priors.get(name)) for name, limits in problem.bounds.items()}
    start = {
        name: value for name, value in problem.start.items() if bounds[name][0] <= value <= bounds[name][1]
    }
    return dataclasses.replace(problem, bounds=bounds, start=start, priors=priors, dispersions=dispersions)


def _supported(name: str, bounds: tuple[float, float], prior: Prior | None) -> tuple[float, float]:
    if prior is None:
        return bounds
    low, high = max(bounds[0], prior.support[0]), min(bounds[1], prior.support[1])
    if not low < high:
        raise ConfigError(f"The prior of {name} lies outside its bounds. Change the prior, or fit.bounds.")
    return low, high
