"""The figure of a posterior's draws, pair by pair."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep._arrays import Array

_MOST_NAMES = 7
_MOST_DOTS = 1500
_SHOWN_QUANTILES = (0.001, 0.995)  # A long tail must not squeeze the bulk of the draws.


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
