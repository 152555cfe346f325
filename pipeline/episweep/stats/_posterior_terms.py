"""The terms of a log posterior, which a single region's and a joint one add up in their own ways."""

import numpy as np

from episweep._arrays import Array
from episweep._system.priors import Prior
from episweep._system.quantities import Kind
from episweep.stats._likelihood import Likelihood, estimated_dispersions, estimated_parts
from episweep.stats._maximum import Maximum
from episweep.stats._transform import Transform

TOLERANCE = 1e-7  # Of the solver.
USUAL_INVERSE = Prior("exponential", (1.0,))  # For 1 / size and 1 / concentration.
_SOFTNESS = 0.25  # The distance in z over which a bound is approached, at most.
_INSIDE = 1e-3  # Of that distance, for a start on a bound.
_NEARLY_POISSON = 100  # A size that is this far above the largest count is as good as infinite.


class Terms:
    """x holds the unknowns and then the dispersions, z their `transform`, and a position has no bounds."""

    def __init__(self, likelihood: Likelihood, inverse_size: Prior) -> None:
        self.likelihood, self._problem, self._inverse_size = likelihood, likelihood.problem, inverse_size
        dispersions = estimated_dispersions(likelihood)
        self._quantities = [*self._problem.quantities.values(), *dispersions]
        self.transform = transform = Transform(self._problem, dispersions)
        self._count, self._estimated = len(self._problem.unknowns), estimated_parts(likelihood)
        self._softness = np.minimum((transform.upper - transform.lower) / 8, _SOFTNESS)
        self._families = [part.family for part in self._estimated]

    def start_at(self, maximum: Maximum) -> Array:
        dispersions = maximum.dispersions.copy()
        is_size = [family.dispersion == "size" for family in self._families]
        dispersions[is_size] = np.minimum(
            dispersions[is_size], _NEARLY_POISSON + self._problem.observed.max()
        )
        return np.append(maximum.point, dispersions)

    def log_likelihood(self, x: Array) -> tuple[float, Array]:
        """With its gradient by x."""
        count, y, gradient = self._count, self._problem.observed, np.zeros(x.size)
        mean, jacobian = self._problem.linearise(x[:count], TOLERANCE)
        likelihood = self.likelihood.at(x[:count])
        total = float(likelihood.log_density(mean, x[count:]))
        if np.isfinite(total):
            if likelihood is self.likelihood:  # The quick way, for variances that follow the mean alone.
                gradient[:count] = likelihood.score(mean, x[count:])[0] @ jacobian
            else:
                _, residuals, slopes = likelihood.linearise(x[:count], mean, jacobian, x[count:])
                gradient[:count] = -residuals @ slopes
            for i, part in enumerate(self._estimated, count):
                gradient[i] = part.family.dispersion_score(y[part.rows], mean[part.rows], x[i]) / x[i]
        return total, gradient

    def bounded(self, positions: Array) -> tuple[Array, Array, Array]:
        """z = u + softplus(lower - u) - softplus(u - upper) for the position u; log dz/du; and its slope."""
        from scipy.special import expit

        softness, transform = self._softness, self.transform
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

    def unbounded(self, z: Array) -> Array:
        """The inverse of `bounded`. A z beyond a bound is mirrored in it."""
        softness, lower, upper = self._softness, self.transform.lower, self.transform.upper
        z = np.where(z < lower, 2 * lower - z, np.where(z > upper, 2 * upper - z, z))
        z = np.clip(z, lower + _INSIDE * softness, upper - _INSIDE * softness)
        positions: Array = z + softness * np.log(
            np.expm1((lower - z) / softness) / np.expm1((z - upper) / softness)
        )
        return positions

    def log_priors(self, z: Array) -> tuple[Array, Array]:
        """Per coordinate, with its slope. A prior on x gains the factor dx/dz on the way to z."""
        x, slope = self.transform.point(z), self.transform.decode(z)[1]
        low, high = self.transform.ranges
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
                prior = self._inverse_size if is_size else USUAL_INVERSE
                terms[..., i] = prior.log_density(1 / value) - np.log(value)
                gradient[..., i] = -prior.slope(1 / value) / value - 1
        return terms, gradient
