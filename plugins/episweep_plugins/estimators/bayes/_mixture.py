"""A mixture of t distributions that learns a density from weighted samples (Cappé et al. 2008)."""

from dataclasses import dataclass

import numpy as np

from episweep_plugins.annotations import Array
from episweep_plugins.estimators.bayes._laplace import Normal

_DOF = 7
_LEAST_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Mixture:
    shares: Array
    parts: list[Normal]  # Each stands for the t distribution of that centre and scale.

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        units = rng.standard_normal((count, self.parts[0].centre.size))
        units *= np.sqrt(_DOF / rng.chisquare(_DOF, (count, 1)))
        chosen = rng.choice(len(self.parts), count, p=self.shares)
        for k, part in enumerate(self.parts):
            units[chosen == k] = part.centre + units[chosen == k] @ part.root.T
        return units

    def log_densities(self, points: Array) -> Array:
        """(parts, points), with the shares, up to one constant."""
        rows = []
        for share, part in zip(self.shares, self.parts, strict=True):
            squares = (((points - part.centre) @ np.linalg.inv(part.root).T) ** 2).sum(axis=1)
            scale = np.log(share) - np.linalg.slogdet(part.root)[1]
            rows.append(scale - (_DOF + part.centre.size) / 2 * np.log1p(squares / _DOF))
        return np.array(rows)

    def refitted(self, points: Array, weights: Array) -> "Mixture":
        """An EM step. A part with few effective points keeps some of its shape."""
        logs = self.log_densities(points)
        owned = np.exp(logs - np.logaddexp.reduce(logs)) * weights / weights.sum()
        parts = []
        for part, own in zip(self.parts, owned + 1e-30, strict=True):
            effective = own.sum() ** 2 / (own @ own)
            centre = own @ points / own.sum()
            measured = (points - centre).T * own @ (points - centre) / own.sum()
            trust = effective / (effective + 2 * centre.size)
            parts.append(
                Normal(centre, np.linalg.cholesky(trust * measured + (1 - trust) * part.root @ part.root.T))
            )
        shares = owned.sum(axis=1) + _LEAST_SHARE
        return Mixture(shares / shares.sum(), parts)

    def split(self, points: Array, weights: Array, count: int, rng: np.random.Generator) -> "Mixture":
        """`count` parts of the first one's shape, halfway towards points that are drawn by weight."""
        first = self.parts[0]
        towards = rng.choice(points, count, replace=False, p=weights / weights.sum())
        return Mixture(
            np.full(count, 1 / count), [Normal((first.centre + x) / 2, first.root) for x in towards]
        )
