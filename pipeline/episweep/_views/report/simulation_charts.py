"""The two figures of a simulation study: the nested-loop plot of error, and the zip plot of coverage.

Both tell their lines apart without colour, for print.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import cycle
from textwrap import fill
from typing import Any

import numpy as np

from episweep._arrays import TINY
from episweep._problem.estimate import Drawing
from episweep._results.folder import Folder
from episweep._results.performance import Replicates, replicates_in, share_of
from episweep._results.record import factors_of, shown
from episweep._views.drawing import as_text
from episweep._views.report.charts import MEASURES, logarithmic
from episweep._views.report.ranking import Board
from episweep._views.report.standings import Scenario

PAGE, COLUMN = 8.0, 3.4  # Widths in inches.
_FEWEST_SCENARIOS, _MOST_FACTORS, _MOST_LEVELS_NAMED, _MOST_MARKED = 3, 5, 4, 24
_FEWEST_INTERVALS, _MOST_INTERVALS = 20, 300
_STROKES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (4, 1, 1, 1)))
_MARKERS = "os^xD+v"
_CHARACTERS_PER_INCH = 17


def nested_loops(
    scenarios: Sequence[Scenario], colours: Mapping[str, str], width: float = PAGE
) -> list[Drawing]:
    """Every scenario in one figure, in the order of nested loops (Rücker and Schwarzer 2014)."""
    drawings: list[Drawing] = []
    for measure in MEASURES:
        boards = [b for each in scenarios for b in each.boards if b.measure == measure and b.compared]
        if len(boards) >= _FEWEST_SCENARIOS:
            drawings.append(partial(_draw_loops, boards, colours, width))
    return drawings


def _draw_loops(boards: list[Board], colours: Mapping[str, str], width: float, figure: Any) -> None:
    records = [board.compared[0].record for board in boards]
    factors = dict(sorted(factors_of(records).items(), key=lambda factor: len(factor[1])))
    factors = factors if len(factors) <= _MOST_FACTORS else {}  # Such a study is a list, and no grid.
    settings = [record.settings for record in records]
    levels = [
        [own.index(shown(each[key])) if key in each else -1 for key, own in factors.items()]
        for each in settings
    ]
    order = sorted(range(len(boards)), key=levels.__getitem__)
    edges = np.arange(len(boards) + 1) + 0.5
    methods = list(dict.fromkeys(entry.method for board in boards for entry in board.compared))
    columns = max(int(width * _CHARACTERS_PER_INCH) // (max(map(len, methods)) + 9), 1)
    below = 0.36 * len(factors) + 0.05

    figure.set_size_inches(width, 1.9 + 0.15 * width + below + 0.17 * -(-len(methods) // columns))
    axes, strip = figure.subplots(2, sharex=True, height_ratios=[1.4 + 0.15 * width, below])
    means = [{entry.method: entry.mean for entry in boards[i].compared} for i in order]
    for method, stroke, marker in zip(methods, cycle(_STROKES), cycle(_MARKERS), strict=False):
        errors = [each.get(method, np.nan) for each in means]
        axes.plot(
            np.column_stack([edges[:-1], edges[:-1] + 0.5, edges[1:]]).ravel(),
            np.repeat(errors, 3),
            color=colours[method],
            ls=stroke,
            lw=1.1,
            marker=marker,
            markevery=(1, 3 * -(-len(boards) // _MOST_MARKED)),
            ms=3.5,
            mfc="none",
            label=as_text(method),
        )
    logarithmic(axes.yaxis, [error for each in means for error in each.values()])
    axes.set_ylabel(f"mean {MEASURES[boards[0].measure]}")
    for row, (key, values) in enumerate(factors.items()):
        heights = np.array([levels[i][row] if levels[i][row] >= 0 else np.nan for i in order]) / (
            len(values) - 1
        )
        strip.stairs(0.4 * heights - row, edges, baseline=None, color="#555555", lw=0.8)
        named = ", ".join(values) if len(values) <= _MOST_LEVELS_NAMED else f"{values[0]} to {values[-1]}"
        strip.text(
            edges[0], 0.5 - row, as_text(f"{key}: {named}"[: int(width * _CHARACTERS_PER_INCH)]), size=7
        )
    strip.set(yticks=[], ylim=(0.9 - max(len(factors), 1), 0.9), xlabel="scenario")
    strip.spines["left"].set_visible(False)
    strip.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(loc="outside upper center", ncols=columns, fontsize=7, handlelength=3)


def zip_plots(folder: Folder, scenarios: Sequence[Scenario], most: int, width: float = PAGE) -> list[Drawing]:
    """For each unknown, at most `most` figures with a panel per cell (Morris, White and Crowther 2019)."""
    columns, rows = (4, 3) if width == PAGE else (2, 4)
    cells = [
        ("\n".join(filter(None, [method, scenario.name])), record)
        for scenario in scenarios
        for method, record in scenario.methods.items()
        if "coverage" in record.metrics and record.statuses.get("ok", 0) >= _FEWEST_INTERVALS
    ]
    panels: dict[str, list[tuple[str, Replicates]]] = {}
    for title, record in cells[: most * rows * columns]:
        for name, quantity in replicates_in(folder.cell(record.cell), record).items():
            if name in record.unknowns and not np.isnan(quantity.lower).all():
                panels.setdefault(name, []).append((title, quantity))
    return [
        partial(_draw_zips, name, own[first : first + rows * columns], columns, width)
        for name, own in panels.items()
        for first in range(0, len(own), rows * columns)
    ]


def _draw_zips(
    name: str, panels: list[tuple[str, Replicates]], columns: int, width: float, figure: Any
) -> None:
    rows, across = -(-len(panels) // columns), min(columns, len(panels))
    figure.set_size_inches(max(width * across / columns, COLUMN), 1.75 * rows + 0.4)
    grid = figure.subplots(rows, across, sharey=True, squeeze=False).ravel()
    for axes in grid[len(panels) :]:
        axes.remove()
    for (title, quantity), axes in zip(panels, grid, strict=False):
        _draw_zip(quantity, axes)
        lines = [fill(line, int(_CHARACTERS_PER_INCH * width / columns)) for line in title.splitlines()]
        axes.set_title(as_text("\n".join(lines)), size=6.5)
    figure.supxlabel(as_text(f"95% intervals of {name}, less its true value"), size=8)
    figure.supylabel("centile of the standardised error", size=8)


def _draw_zip(quantity: Replicates, axes: Any) -> None:
    known = ~np.isnan(quantity.lower + quantity.estimates) & ~np.isnan(quantity.upper)
    error, lower, upper = (
        x[known] - quantity.truth for x in (quantity.estimates, quantity.lower, quantity.upper)
    )
    covers = (lower <= 0) & (upper >= 0)
    # Over the reach towards the truth, which also suits an interval that is not symmetric.
    distance = np.abs(error) / (np.abs(error - np.where(error > 0, lower, upper)) + TINY)
    order = np.lexsort((distance, ~covers))
    places = np.unique(np.linspace(0, order.size - 1, _MOST_INTERVALS).round().astype(int))
    ends = np.abs(np.concatenate([lower, upper, error]))
    reach = 1.3 * np.quantile(ends[np.isfinite(ends)], 0.95) + TINY
    drawn = order[places]
    axes.hlines(
        100 * (places + 0.5) / order.size,
        *np.clip([lower[drawn], upper[drawn]], -reach, reach),
        colors=np.where(covers[drawn], "#b0b0b0", "#000000"),
        lw=0.6,
    )
    axes.axvline(0, color="#000000", lw=0.5)
    axes.axhline(95, color="#000000", lw=0.5, ls="--")
    share = share_of(int(covers.sum()), covers.size)
    label = f"{share.value:.0%} ± {100 * share.mcse:.1f}"
    axes.text(0.04, 0.04, label, size=6.5, transform=axes.transAxes, bbox={"fc": "white", "lw": 0, "pad": 1})
    axes.set(xlim=(-reach, reach), ylim=(0, 101), yticks=[5, 50, 95])
    axes.locator_params(axis="x", nbins=3)
    axes.xaxis.set_major_formatter("{x:.2g}")
    axes.tick_params(labelsize=6.5)
