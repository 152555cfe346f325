"""Judges and draws the output of a sampler."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from episweep_plugins._types import Array

STRICT_R_HAT = 1.01  # As Vehtari et al. (2021) advise.
LOOSE_R_HAT = 1.05  # For many short chains, or very costly ones.
_LEAST_ESS = 400
_STUCK = 1.1  # An R-hat that more draws seldom mend.
_MOST_NAMES = 7
_MOST_DOTS = 1500
_SHOWN_QUANTILES = (0.001, 0.995)  # A long tail must not squeeze the bulk of the draws.


@dataclass(frozen=True)
class Mixing:
    """ArviZ's bulk effective sample size and rank-normalised R-hat, each of the quantity that does worst."""

    ess: float
    r_hat: float
    worst: str

    @classmethod
    def of(cls, draws: Mapping[str, Array]) -> "Mixing":
        """Each quantity's draws are (chains, draws)."""
        from arviz_stats.base import array_stats

        table = np.array(list(draws.values()))
        sizes = np.nan_to_num(array_stats.ess(table), nan=0.0)
        r_hats = np.nan_to_num(array_stats.rhat(table), nan=np.inf, posinf=np.inf)
        return cls(float(sizes.min()), float(r_hats.max()), list(draws)[int(sizes.argmin())])

    def is_sound(self, wanted: int, most_r_hat: float = STRICT_R_HAT) -> bool:
        return self.ess >= min(wanted, _LEAST_ESS) and self.r_hat <= most_r_hat

    def complaint(self, remedy: str) -> str:
        figures = f"effective sample size {self.ess:.0f}, R-hat {self.r_hat:.3f}"
        if self.r_hat > _STUCK:
            remedy = (
                f"if the data hardly determine it, or allow separate values, set fit.priors.{self.worst} or "
                f"fix it; otherwise {remedy}"
            )
        return f"the chains have not mixed in {self.worst} ({figures}); {remedy}"


@dataclass(frozen=True, eq=False)
class Sampled:
    positions: Array  # (chains, draws, dimensions)
    losses: Array
    mixing: Mixing
    figures: Mapping[str, float]  # The sampler's own.

    @property
    def diagnostics(self) -> dict[str, float]:
        return {"ess": self.mixing.ess, "r_hat": self.mixing.r_hat, **self.figures}


def centres(draws: Mapping[str, Array], unknowns: Collection[str]) -> dict[str, float]:
    """Means; but medians for the dispersions, as a size has no finite mean when the counts may be Poisson."""
    return {name: float(np.mean(x) if name in unknowns else np.median(x)) for name, x in draws.items()}


def draw_pairs(draws: Mapping[str, Array], figure: Any) -> None:
    names = list(draws)[:_MOST_NAMES]
    size = len(names)
    width, height = 1.5 * size + 1.5, 1.4 * size + 1
    figure.set_size_inches(width, height)
    figure.set_layout_engine("none")
    grid = figure.add_gridspec(
        size,
        size,
        left=1 / width,
        bottom=0.6 / height,
        right=0.97,
        top=0.93,
        wspace=0.1,
        hspace=0.1,
    )
    figure.suptitle("Posterior draws")
    every = max(len(draws[names[0]]) // _MOST_DOTS, 1)
    limits = {name: np.quantile(draws[name], _SHOWN_QUANTILES) for name in names}
    for i, row in enumerate(names):
        for j, column in enumerate(names[: i + 1]):
            axes = figure.add_subplot(grid[i, j], xlim=limits[column])
            if i == j:
                axes.stairs(
                    *np.histogram(draws[row], bins=30, range=tuple(limits[row])), fill=True, color="#777777"
                )
                axes.set_yticks([])
            else:
                axes.plot(
                    draws[column][::every],
                    draws[row][::every],
                    ".",
                    ms=2,
                    alpha=0.25,
                    color="#333333",
                )
                axes.set(ylim=limits[row], ylabel=row if j == 0 else "")
            axes.locator_params(nbins=3)
            axes.tick_params(labelleft=j == 0, labelbottom=i == size - 1)
            axes.set_xlabel(column if i == size - 1 else "")
